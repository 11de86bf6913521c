"""Random writes. After each, policies, watches and overrides are checked against brute force."""

import random
from copy import deepcopy

import cases
import oracle
import pytest

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.network.versioned import VersionedMap
from nmmcp.policies.impact import Impact
from nmmcp.routing.constraints import build_route_if_valid
from nmmcp.routing.request import SEGMENT_OPTIONS, read_request
from nmmcp.routing.route import route
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.search import SegmentSearch


def generate_fields(rng):
    return rng.choice(
        [
            {"up": rng.random() < 0.6},
            {"capacity": rng.choice([None, 1, 2, 3, 5, 9])},
            {"metrics": {"delay": rng.randint(1, 6)}},
            {"groups": rng.sample(["red", "blue"], rng.randint(0, 1))},
            {"srlgs": rng.sample([1, 2], rng.randint(0, 1))},
            {"drained": rng.random() < 0.4},
            {"lan": rng.choice([None, "east", "east", "west"])},
        ]
    )


def generate_link(rng, nodes, name):
    src, dst = rng.sample(nodes, 2)
    link = {"id": name, "src": src, "dst": dst, "capacity": rng.choice([2, 3, 5])}
    return link | {"metrics": {"delay": rng.randint(1, 6)}} | rng.choice([{}, {"lan": "east"}])


def generate_request(rng, nodes):
    request = {"src": rng.choice(nodes), "dst": rng.choice(nodes), "bandwidth": rng.randint(0, 3)}
    extras = [{"bounds": {"delay": rng.randint(3, 14)}}, {"exclude_any": ["red"]}]
    return request | rng.choice([{}, {"exclude_srlgs": [1]}, {"via": [rng.choice(nodes)]}, *extras])


class Model:
    """The reported network and the pins, kept as plain maps."""

    def __init__(self, document):
        self.entries = {k: {e["id"]: e for e in document[f"{k}s"]} for k in ("node", "link")}
        self.pins = {}

    def apply(self, change):
        verb, kind = change["op"].split("_")
        key, entries = change["id"], self.entries[kind]
        fields = {k: v for k, v in change.items() if k not in ("op", "pin", "id")}
        if verb == "unpin":
            self.pins.pop((kind, key), None)
        elif change.get("pin") or "drained" in fields:
            self.pins.setdefault((kind, key), {}).update(fields)
        elif verb != "remove":
            entries.setdefault(key, {"id": key}).update(fields)
        else:
            del entries[key]
            links = self.entries["link"].items()
            self.entries["link"] = {k: e for k, e in links if key not in (e["src"], e["dst"])}

    def build_document(self):
        def apply_pins(kind, entry):
            fields = entry | self.pins.get((kind, entry["id"]), {})
            return {name: value for name, value in fields.items() if value is not None}

        return {
            f"{k}s": [apply_pins(k, e) for e in all.values()] for k, all in self.entries.items()
        }


def generate_change(rng, model, nodes):
    kind = rng.choice(["link"] * 5 + ["node"])
    key = rng.choice(nodes) if kind == "node" else f"k{rng.randrange(2 * len(nodes))}"
    present = list(model.entries["node"])
    if key not in model.entries[kind]:
        fields = generate_link(rng, present, key) if kind == "link" else {"id": key}
        return {"op": f"add_{kind}", **fields}
    if (chance := rng.random()) < 0.3 and len(present) > 3:
        return {"op": f"{'remove' if chance < 0.1 else 'unpin'}_{kind}", "id": key}
    if kind == "link":
        fields = generate_fields(rng)
    else:
        field = rng.choice(["up", "drained", "overload"])
        fields = {field: (rng.random() < 0.7) == (field == "up")}
    return {"op": f"set_{kind}", "id": key, "pin": rng.random() < 0.25, **fields}


def list_feasible_paths(document, request):
    names = {node["id"] for node in document["nodes"]}
    has_delay = any(link["metrics"] for link in document["links"])
    if not {request["src"], request["dst"], *request.get("via", ())} <= names:
        return []
    if "bounds" in request and not has_delay:
        return []
    return [oracle.get_link_ids(path) for path in oracle.list_feasible_paths(document, request)]


def check(router, model, watched):
    document = model.build_document()
    expected = nmmcp.from_document(document)
    assert list(router.network.nodes.items()) == list(expected.nodes.items())
    assert list(router.network.links.items()) == list(expected.links.items())
    left = deepcopy(document)
    held = router.reservations()
    for link in left["links"]:
        holders = (
            entry for entry in held if entry["path"] and link["id"] in entry["path"]["links"]
        )
        link["load"] = sum(entry["bandwidth"] for entry in holders)
    assert oracle.has_capacity(left, [(link, 0) for link in left["links"]])
    for entry in held:
        request = entry["request"]
        if entry["state"] == "up":
            assert entry["path"]["links"] in list_feasible_paths(document, request)
            continue
        own_links = entry["path"]["links"] if entry["path"] else []
        freed = [
            link | {"load": link["load"] - entry["bandwidth"] * (link["id"] in own_links)}
            for link in left["links"]
        ]
        assert not list_feasible_paths(left | {"links": freed}, request), entry
        if entry["path"]:
            unbounded = {option: value for option, value in request.items() if option != "bounds"}
            assert entry["state"] == "degraded" and own_links in list_feasible_paths(
                document, unbounded
            )
    for request, answer in watched.values():
        paths = list_feasible_paths(left, request)
        assert answer["path"]["links"] in paths if "path" in answer else not paths, request


@pytest.mark.parametrize("seed", range(24))
def test_paths_are_valid_and_only_infeasible_policies_are_down(seed):
    rng = random.Random(seed)
    nodes = [f"n{number}" for number in range(rng.choice([4, 6, 14]))]
    links = [generate_link(rng, nodes, f"k{number}") for number in range(2 * len(nodes))]
    document = {"nodes": [{"id": node} for node in nodes], "links": links}
    router, model = nmmcp.Router(nmmcp.from_document(document)), Model(document)
    watched = {}

    def record_answer(watch, answer):
        watched[watch][1] = answer

    for step in range(150):
        request, chance = generate_request(rng, list(model.entries["node"])), rng.random()
        if "delay" not in router.network.metrics:
            request.pop("bounds", None)
        if chance < 0.3:
            router.reserve(f"r{step}", **request)
        elif chance < 0.38:
            watched_route = router.watch(on_change=record_answer, **request)
            watched[watched_route["watch"]] = [request, watched_route["answer"]]
        elif chance < 0.48 and (held := router.reservations()):
            router.release(rng.choice(held)["name"])
        else:
            changes = []
            for _ in range(rng.choice([1, 1, 1, 4])):
                changes.append(generate_change(rng, model, nodes))
                model.apply(changes[-1])
            router.update(changes, force=True)
        check(router, model, watched)


def generate_igp_fields(rng, kind, nodes, has_areas):
    if kind == "node":
        border = {"area": "b", "by": rng.choice(nodes), "cost": 1, "preference": rng.randint(0, 1)}
        origins = [None, [{"area": "a"}, border], [{"area": "b"}]] if has_areas else [None, []]
        return rng.choice(
            [
                *({flag: rng.random() < 0.3} for flag in ("drained", "overload")),
                {"up": rng.random() < 0.8},
                {"srgb_base": rng.choice([None, 100, 200, 300])},
                {"srgb_size": rng.choice([3, 50, 60])},
                {"sid_index": rng.randrange(12)},
                {"origins": rng.choice(origins)},
            ]
        )
    metric = {"metrics": {rng.choice(["igp", "delay"]): rng.choice([1, 2, 3] * 5 + [0])}}
    flags = [{"up": rng.random() < 0.6}] * 3 + [{"drained": rng.random() < 0.4}]
    areas = [{}, {"a": None}, {"a": None, "b": 2}, {"b": None}] if has_areas else [None]
    others = {"areas": rng.choice(areas)}, {"sid": rng.randint(20, 23)}
    return rng.choice([metric, metric, metric, *flags, *others])


@pytest.mark.parametrize("seed", range(16))
def test_segment_lists_stay_valid_and_appear_when_they_can(seed):
    """A newly built snapshot gives the expected answers for the watches and policies."""
    rng, nodes, has_areas, links = random.Random(seed), list("ABCDEF"), seed % 4 > 1, []
    for number in range(11):
        ends, areas = rng.sample(nodes, 2), rng.choice(["a", "b", "ab", "ab"])
        for half, (src, dst) in enumerate((ends, ends[::-1]), 2 * number):
            metrics = {"igp": rng.randint(1, 2), "delay": rng.randint(1, 4)}
            link = {"id": str(half), "src": src, "dst": dst, "metrics": metrics, "sid": 20 + half}
            links.append(link | ({"areas": dict.fromkeys(areas)} if has_areas else {}))
            links[-1] |= {"twin": str(half ^ 1)} if seed % 2 else {}
    routers = [{"id": n, "sid_index": i, "srgb_base": 100} for i, n in enumerate(nodes)]
    router = nmmcp.Router(nmmcp.from_document({"nodes": routers, "links": links}))
    watched, deltas = {}, []
    router._ted.subscribe(deltas.append)

    def record_answer(watch, answer):
        watched[watch][1] = answer

    def is_valid(snapshot, request, path):
        read = read_request(snapshot, request, extra_options=SEGMENT_OPTIONS)
        held = build_route_if_valid(snapshot, read.query, path["links"])
        return held and SegmentSearch(snapshot, read).is_list_valid(held[0], path["segments"])

    for number in range(10):
        src, dst = rng.sample(nodes, 2)
        request = {"src": src, "dst": dst, "max_sid_depth": 1 + number % 2, "bounds": {"delay": 6}}
        watched_route = router.watch(on_change=record_answer, **request)
        watched[watched_route["watch"]] = [request, watched_route["answer"]]
        router.reserve(f"r{number}", bandwidth=1, **request)
    for _ in range(50):
        kind = rng.choice(["link"] * 4 + ["node"])
        key = rng.choice(nodes if kind == "node" else "0123456789")
        fields = generate_igp_fields(rng, kind, nodes, has_areas)
        change = {"op": f"set_{kind}", "id": key, "pin": rng.random() < 0.2, **fields}
        earlier = [(request, answer.get("path")) for request, answer in watched.values()]
        change = {"op": f"unpin_{kind}", "id": key} if rng.random() < 0.1 else change
        deltas.clear()
        router.update([change], force=True)
        delta = deltas[0]
        before, after = delta.before.snapshot, delta.after.snapshot
        fresh = Snapshot(after.network, after.settings, reported=after.reported_network)
        if not Impact(before, after, delta.nodes, delta.links).may_break_segment_lists():
            for request, path in earlier:
                if path and all(after.network.get_up_link(link) for link in path["links"]):
                    assert is_valid(fresh, request, path) is not False
        for request, answer in watched.values():
            assert answer["status"] == route(fresh, request, Budget(9))["status"]
            assert "path" not in answer or is_valid(fresh, request, answer["path"])
        for entry in router.reservations():
            is_possible = route(fresh, entry["request"], Budget(9))["status"] == "found"
            assert (entry["state"] == "up") == is_possible
            assert not is_possible or is_valid(fresh, entry["request"], entry["path"])


@pytest.mark.parametrize(
    ("fields", "keeps_graph", "may_break"),
    [
        ({"capacity": 5}, True, False),
        ({"metrics": {"delay": 5}}, True, True),
        ({"drained": True}, True, True),
        ({"up": False}, False, False),
    ],
)
def test_a_change_costs_segment_lists_only_what_it_may_move(fields, keeps_graph, may_break):
    links = [(a, b, {"igp": 1, "delay": 1}) for a, b in ("AB", "BC", "AC")]
    router, deltas = nmmcp.Router(nmmcp.from_document(cases.build_document(links))), []
    router._ted.subscribe(deltas.append)
    router.route("A", "C", segments=True)
    router.update([{"op": "set_link", "id": "0", **fields}])
    before, after = deltas[0].before.snapshot, deltas[0].after.snapshot
    assert (before.igp is after.igp) == keeps_graph
    assert Impact(before, after, (), ["0"]).may_break_segment_lists() == may_break


def test_a_versioned_map_is_a_dict_at_every_version():
    rng = random.Random(1)
    versions = [(VersionedMap(), {})]
    for _ in range(400):
        versioned, plain = rng.choice(versions[-3:])
        draft, plain = versioned.create_draft(), dict(plain)
        for _ in range(rng.randint(1, 20)):
            key = rng.randrange(120)
            if key in plain and rng.random() < 0.4:
                del draft[key], plain[key]
            else:
                draft[key] = plain[key] = rng.random()
        versions.append((draft.freeze(), plain))
    for versioned, plain in versions:
        assert list(versioned.items()) == list(plain.items()) and len(versioned) == len(plain)
        assert [versioned.get(key) for key in range(120)] == [plain.get(key) for key in range(120)]
