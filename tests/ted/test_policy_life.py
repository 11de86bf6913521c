"""Random policies under random writes, checked against brute force after each write."""

import json
import random
from itertools import combinations

import pytest
from policy_model import Model

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.policies.model import UndelegatedLsp
from nmmcp.ted.delegation import delegate

NODES = "ABCDEF"
GROUPS = {"red": "link", "blue": "node", "green": ["node", "srlg"]}
MARGIN = 0.05


def generate_network(rng):
    links = []
    for number, ends in enumerate(rng.sample([*combinations(NODES, 2)], 10)):
        metrics = {"igp": rng.randint(1, 3), "delay": rng.randint(1, 9)}
        fields = {"metrics": metrics, "capacity": rng.randint(3, 6), "srlgs": generate_srlgs(rng)}
        for half, (src, dst) in enumerate((ends, ends[::-1]), 2 * number):
            links.append(
                {"id": f"k{half}", "twin": f"k{half ^ 1}", "src": src, "dst": dst} | fields
            )
    return {"nodes": [{"id": node} for node in NODES], "links": links}


def generate_srlgs(rng):
    return rng.sample([1, 2, 3], rng.choice([0, 0, 1]))


def generate_request(rng):
    request = {"src": rng.choice("AAB"), "dst": rng.choice("CEFF"), "bandwidth": rng.randint(0, 3)}
    request |= rng.choice([{}, {"minimize": "delay"}, {"bounds": {"delay": rng.randint(8, 16)}}])
    group = rng.choice([*GROUPS])
    member = {"group": group, "by": GROUPS[group]}
    diverse = rng.choice(
        [{}, {}, member, member, {"standby": rng.choice(["link", "node", "srlg"])}]
    )
    if (diverse or request["bandwidth"]) and rng.random() < 0.4:
        request["max_sid_depth"] = rng.randint(1, 3)
    flags = {name: True for name in ("reoptimize", "preempt", "strict") if rng.random() < 0.5}
    priority = rng.randint(0, 3)
    hold = {"hold_priority": rng.randint(0, priority)} if rng.random() < 0.2 else {}
    return request | diverse | flags | hold, priority


def generate_change(rng, model):
    if rng.random() < 0.12:
        return {"op": "set_node", "id": rng.choice(NODES), "up": rng.random() < 0.8}
    closed = [k for k, link in model.links.items() if link.get("drained") or "up" in link]
    if closed and rng.random() < 0.35:
        link, fields = rng.choice(closed), {"up": True, "drained": False}
    else:
        metrics = {"metrics": {rng.choice(["igp", "delay"]): rng.randint(1, 9)}}
        others = {"capacity": rng.randint(1, 8)}, {"srlgs": generate_srlgs(rng)}, {"drained": True}
        link, fields = rng.choice([*model.links]), rng.choice([{"up": False}, metrics, *others])
    return {"op": "set_link", "id": link, "duplex": True, **fields}


def check_safe(model):
    for link, fields in model.links.items():
        load = model.get_load(link)
        assert load <= fields["capacity"] or load == model.get_load(link, model.entries), link
    for name, entry in model.entries.items():
        request, paths = entry["request"], model.get_paths(name)
        assert entry["state"] in ("up", "degraded", "down"), entry
        if entry["state"] == "degraded":
            assert entry["violations"] == ["delay"] and "strict" not in request, entry
            assert paths[0] not in model.list_feasible_paths(request), entry
            request = request | {"bounds": {}}
        assert all(path in model.list_feasible_paths(request) for path in paths), entry
        assert len(paths) < 2 or model.check_disjoint(*paths, request["standby"]), entry
        for path in filter(None, (entry["path"], entry.get("standby"))):
            assert "segments" not in request or model.list_branch_links(path) == {*path["links"]}, (
                entry
            )
    for group, by in GROUPS.items():
        paths = [[model.get_paths(name)[0]] for name in model.list_members(group)]
        assert model.can_be_disjoint(paths, by, model.list_undelegated_paths(group)), group


def check_nothing_is_missed(model):
    for name, entry in model.entries.items():
        request, paths = entry["request"], model.get_paths(name)
        if entry["state"] != "up":
            others = model.copy_without(name)
            victims = others.list_preemptable(request, entry["priority"])
            assert not others.can_fit(request, 1, victims), entry
            assert not others.can_fit_with_moves(request, victims), entry
        elif "standby" in request:
            assert len(paths) == 2 or not model.can_fit(request, 2, [name]), entry
        elif request.get("reoptimize"):
            group = request.get("group")
            others = [
                model.get_paths(member)[0] for member in model.list_members(group) if member != name
            ]
            taken, present = (
                others + model.list_undelegated_paths(group),
                model.get_cost(request, paths[0]),
            )
            if not any(
                model.entries[k]["request"].get("reoptimize")
                for k in {*model.list_members(group)} - {name}
            ):
                for path in model.list_feasible_paths(request, [name]):
                    if model.can_be_disjoint([[path]], request.get("by"), taken):
                        assert model.get_cost(request, path) >= present * (1 - MARGIN), entry


def check_causes(router, before, after, since, subject):
    """`subject` is what the call named. A cause must be true of the network, not just present."""
    for name in before.entries.keys() & after.entries.keys():
        old, new, request = (
            before.get_paths(name),
            after.get_paths(name),
            after.entries[name]["request"],
        )
        events = [event for event in router.history(name) if event["version"] > since]
        last = router.history(name)[-1]
        assert [last[k]["links"] for k in ("path", "standby") if last.get(k)] == new
        events = [event for event in events if event["event"] not in ("segments", "degraded")]
        is_updated = events and events[0]["event"] in ("standby", "updated", "up")
        if not events or not old or is_updated or "update_policy" in events[0]["cause"]:
            continue
        kind, cause = events[0]["event"], events[0]["cause"]
        is_crowded = any(before.get_load(k) > after.links[k]["capacity"] for k in old[0])
        is_crowded |= any(set(old[0]) & set(lsp.links) for lsp in after.loads.values())
        if kind == "preempted":
            winner = after.entries[cause.removeprefix("pre-empted by ")]
            assert winner["request"]["preempt"] and winner["priority"] < before.get_hold_priority(
                name
            )
        elif kind == "reoptimized":
            assert request.get("reoptimize")
            is_alone = not {"group", "standby"} & request.keys()
            moved_to = events[0]["path"]["links"]
            assert not is_alone or after.get_cost(request, moved_to) < after.get_cost(
                request, old[0]
            )
        elif before.entries[name]["state"] == "degraded":
            continue
        elif "made way" in cause:
            assert after.entries[cause.split()[4].rstrip(",")]["group"] == request["group"]
        elif old[0] not in after.list_feasible_paths(request) or is_crowded:
            assert any(word in cause for word in subject), (cause, subject)
        elif "srlgs" in cause or "undelegated" in cause:
            assert {"group", "standby"} & request.keys()
        elif "standby" not in request:
            assert "its igp" in cause and request["reoptimize"], (name, cause)
        else:
            assert len(old) == 1 or old[1] not in new or "its igp" in cause


def reserve(router, model, rng, name):
    request, priority = generate_request(rng)
    answer = router.reserve(name, priority=priority, **request)
    paths = 1 + ("standby" in request)
    fits, fits_together = model.can_fit(request, paths), model.can_fit_with_moves(request)
    least = None if fits or fits_together else model.find_least_preemption(request, priority, paths)
    needs_both = not (fits or fits_together or least) and model.can_fit_with_moves(
        request, model.list_preemptable(request, priority)
    )
    is_possible = fits or fits_together or least or needs_both
    assert answer["status"] == ("found" if is_possible else "infeasible")
    assert bool(answer.get("moved")) == (needs_both or (fits_together and not fits))
    if not needs_both:
        assert (
            model.get_preemption_cost(answer["preempted"]) if answer.get("preempted") else None
        ) == least
    if answer.get("standby"):
        costs = [model.get_cost(request, answer[role]["links"]) for role in ("path", "standby")]
        assert costs == sorted(costs)


def update(router, model, rng):
    changes = [generate_change(rng, model) for _ in range(rng.choice([1, 1, 1, 2]))]
    version, preview = router.version, router.update(changes, dry_run=True)
    assert router.version == preview["version"] == version
    assert router.reservations() == [*model.entries.values()]
    try:
        router.update(changes)
    except nmmcp.NmmcpError as error:
        assert error.code == "conflict" and any(change.get("drained") for change in changes)
        assert router.version == version and preview["down"]
        router.update(changes, force=True)
    entries = {entry["name"]: entry for entry in router.reservations()}
    last_events = {event["name"]: event for event in preview["events"]}
    for name, event in last_events.items():
        assert event["path"] == entries[name]["path"]
    changed_states = {
        n: e["state"] for n, e in entries.items() if e["state"] != model.entries[n]["state"]
    }
    assert preview["down"] == sorted(n for n, state in changed_states.items() if state == "down")
    ids = [change["id"] for change in changes]
    return ids + [model.links[link]["twin"] for link in ids if link in model.links]


def update_policy(router, model, rng):
    name = rng.choice([*model.entries])
    entry = model.entries[name]
    changes = rng.choice(
        [{"bandwidth": rng.randint(1, 5)}, {"bounds": {"delay": rng.randint(6, 16)}}]
    )
    request = entry["request"] | changes
    others = model.copy_without(name)
    victims = others.list_preemptable(request, entry["priority"])
    path_count = 1 + ("standby" in request)
    is_possible = others.can_fit(request, path_count, victims) or others.can_fit_with_moves(
        request, victims
    )
    status = router.update_policy(name, **changes)["status"]
    if status == "infeasible":
        assert router.reservations() == [*model.entries.values()]
    is_decidable = not ("standby" in request and request.get("preempt"))
    if entry["request"] != request and entry["state"] != "degraded" and is_decidable:
        assert status == ("found" if is_possible else "infeasible")


def report_undelegated(router, model, rng, loads):
    name, request = rng.choice(["own1", "own2"]), {"src": rng.choice("ABD"), "dst": "F"}
    load = None
    if loads.pop(name, None) is None and (paths := model.list_feasible_paths(request)):
        load = UndelegatedLsp(
            tuple(rng.choice(paths)), rng.randint(1, 3), rng.choice([None, *GROUPS])
        )
        loads[name] = load
    delegate(router._ted, [], [], {name: load})
    router._ted.drain_queue()
    router._reoptimizer.run_until_stable(Budget())
    return [name]


def run_random_writes(seed, steps, kernel=None):
    rng, loads = random.Random(seed), {}
    router = nmmcp.Router(generate_network(rng), kernel=kernel)
    model = Model(router.topology(), [], loads)
    for step in range(steps):
        chance, version, subject = rng.random(), router.version, []
        if chance < 0.4 and len(model.entries) < 10:
            reserve(router, model, rng, f"r{step}")
        elif chance < 0.48 and model.entries:
            router.release(rng.choice([*model.entries]))
        elif chance < 0.54:
            subject = report_undelegated(router, model, rng, loads)
        elif chance < 0.57:
            previewed = router.reoptimize(dry_run=True)["moved"]
            assert router.reoptimize()["moved"] == previewed
        elif chance < 0.59:
            router.restore(json.loads(json.dumps(router.backup())))
            assert router.reservations() == [*model.entries.values()]
        elif chance < 0.65 and model.entries:
            update_policy(router, model, rng)
        else:
            subject = update(router, model, rng)
        before, model = model, Model(router.topology(), router.reservations(), loads)
        check_safe(model)
        check_nothing_is_missed(model)
        check_causes(router, before, model, version, subject)


@pytest.mark.parametrize("seed", range(8))
def test_policies_are_safe_up_where_they_can_be_and_move_only_for_a_cause(seed):
    run_random_writes(seed, 80, "python" if seed == 0 else None)
