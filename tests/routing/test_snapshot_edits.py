"""Chains and forks of edits, compared with snapshots that are built from scratch."""

import random
from math import inf

import numpy as np
import pytest

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import Query
from nmmcp.engine.versioned_array import VersionedArray
from nmmcp.network.changes import ChangeApplier
from nmmcp.network.editor import Editor
from nmmcp.routing.constraints import apply_constraints, read_constraints
from nmmcp.routing.route import route
from nmmcp.routing.snapshot import Settings, Snapshot

NODES = [f"n{number}" for number in range(9)]


def generate_link_fields(rng):
    return {
        "metrics": {"delay": rng.choice([0, 1, 2, 5, 9, 10**7]), "cost": rng.randint(1, 9)},
        "capacity": rng.choice([10, 100]),
        "groups": rng.sample(["red", "blue", "green"], rng.choice([0, 0, 0, 1, 2])),
        "srlgs": rng.sample(range(12), rng.choice([0, 0, 0, 1])),
    }


def generate_link(rng, name, src, dst):
    return {"id": name, "src": src, "dst": dst, **generate_link_fields(rng)}


def generate_snapshot(rng, **settings):
    ends = [
        (src, dst) for src in NODES[:6] for dst in NODES[:6] if src != dst and rng.random() < 0.6
    ]
    links = [generate_link(rng, src + dst, src, dst) for src, dst in ends]
    document = {"nodes": [{"id": node} for node in NODES[:6]], "links": links}
    network = nmmcp.from_document({"format": "nmmcp-topology/1", **document})
    return Snapshot(network, Settings(**settings))


def generate_change(rng, network):
    node = rng.choice(NODES)
    (src, dst) = rng.sample([*network.nodes], 2)
    roll = rng.random()
    if roll < 0.2:
        if node not in network.nodes:
            return {"op": "add_node", "id": node}
        if roll < 0.04 and len(network.nodes) > 4:
            return {"op": "remove_node", "id": node}
        sid = rng.choice([None, None, None, NODES.index(node)])
        return {"op": "set_node", "id": node, "up": rng.random() < 0.8, "sid_index": sid}
    name = src + dst if roll < 0.9 else "movable"
    if name not in network.links:
        return {"op": "add_link", **generate_link(rng, name, src, dst)}
    if rng.random() < 0.25:
        return {"op": "remove_link", "id": name}
    settings = [*generate_link_fields(rng).items(), ("up", rng.random() < 0.7)]
    return {"op": "set_link", "id": name, **dict(rng.sample(settings, 2))}


def build_edit(snapshot, changes):
    editor = Editor(snapshot.network, snapshot.list_incident_links)
    ChangeApplier(editor, {}, snapshot.network).apply(changes)
    return editor.finish()


def apply_changes(snapshot, changes):
    return snapshot.apply_edit(build_edit(snapshot, changes))


def describe_by_id(snapshot):
    """Return the snapshot's contents by id, independent of its numbering."""
    nodes = snapshot.node_ids
    ids = snapshot.link_ids
    numbers = snapshot.link_numbers
    dead = np.delete(snapshot.weights, [*numbers.values()], axis=0)
    assert (dead == inf).all()
    return {
        "nodes": {name: nodes[number] for name, number in snapshot.node_numbers.items()},
        "links": {
            name: (
                (
                    ids[number],
                    nodes[snapshot.src[number]],
                    nodes[snapshot.dst[number]],
                    snapshot.link_heads[number],
                ),
                dict(zip(snapshot.metrics, snapshot.weights[number], strict=True)),
                (snapshot.capacity[number], snapshot.reserved[number]),
            )
            for name, number in numbers.items()
        },
        "tags": [
            (
                bool(index),
                {tag: sorted(ids[number] for number in links) for tag, links in index.items()},
            )
            for index in snapshot.tags
        ],
        "outgoing": sorted(
            (nodes[tail], ids[number], nodes[head])
            for tail, links in enumerate(snapshot.outgoing)
            for number, head in links
            if numbers.get(ids[number]) == number
        ),
        "rest": (snapshot.has_sids, snapshot.missing_metric_counts),
    }


def find_min_total(snapshot, src, dst, metric):
    try:
        answer = route(snapshot, {"src": src, "dst": dst, "minimize": metric}, Budget())
    except nmmcp.NmmcpError as error:
        return error.code
    return answer["path"]["metrics"][metric] if "path" in answer else answer["status"]


def check_against_rebuild(rng, snapshot, reserved):
    fresh = Snapshot(snapshot.network, Settings()).copy_with_reserved_bandwidth(reserved)
    assert describe_by_id(snapshot) == describe_by_id(fresh)
    for node in NODES:
        links = [
            link.id for link in snapshot.network.links.values() if node in (link.src, link.dst)
        ]
        assert sorted(snapshot.list_incident_links(node)) == sorted(links)
    for _ in range(6):
        request = rng.choice(NODES), rng.choice(NODES), rng.choice(snapshot.metrics)
        assert find_min_total(snapshot, *request) == find_min_total(fresh, *request)


@pytest.mark.parametrize(
    "settings",
    [{}, {"tree_memory_mb": 0.002}, {"kernel": "python"}],
    ids=["large_cache", "small_cache", "python"],
)
def test_chains_and_forks_of_edits_equal_fresh_snapshots(settings):
    for seed in range(4):
        rng = random.Random(seed)
        versions = [(generate_snapshot(rng, **settings), {})]
        for _ in range(150):
            snapshot, reserved = versions[-1] if rng.random() < 0.7 else rng.choice(versions)
            network = snapshot.network
            changes = []
            for _ in range(rng.choice([1, 1, 1, 5])):
                changes.append(generate_change(rng, network))
                network = build_edit(snapshot, changes).network
            before = snapshot.network.links
            snapshot = apply_changes(snapshot, changes)
            reserved = {
                name: amount
                for name, amount in reserved.items()
                if (link := network.links.get(name))
                and (link.src, link.dst) == (before[name].src, before[name].dst)
            }
            new_loads = {name: rng.randrange(9) for name in network.links if rng.random() < 0.1}
            versions.append(
                (snapshot.copy_with_reserved_bandwidth(new_loads), reserved | new_loads)
            )
            while len(versions) > rng.randint(1, 8):  # Frees buffers for later versions to reuse.
                del versions[rng.randrange(len(versions) - 1)]
            check_against_rebuild(rng, *versions[-1])
            check_against_rebuild(rng, *rng.choice(versions))


def test_old_snapshots_stay_correct_after_the_change_log_is_truncated():
    rng = random.Random(1)
    first = newest = generate_snapshot(rng)
    first.precompute(10)
    for step in range(2500):
        link = rng.choice(first.link_ids)
        change = {"op": "set_link", "id": link, "metrics": {"cost": step}, "capacity": step + 1}
        newest = apply_changes(newest, [change])
        if step % 500 == 499:
            for snapshot in (first, apply_changes(first, [change]), newest):
                check_against_rebuild(rng, snapshot, {})


def test_an_array_keeps_its_values_when_it_outlives_its_snapshot():
    snapshot = generate_snapshot(random.Random(1))
    arrays = []
    link = snapshot.link_ids[0]
    for step in range(1, 20):
        change = {"op": "set_link", "id": link, "metrics": {"cost": step}, "capacity": step}
        snapshot = apply_changes(snapshot, [change]).copy_with_reserved_bandwidth({link: step})
        costs = snapshot.weights[:, snapshot.metric_numbers["cost"]]
        arrays.append((step, [costs, snapshot.capacity[:1], snapshot.reserved[:1]]))
    for step, views in arrays:
        assert [(view[0], view.flags.writeable) for view in views] == [(step, False)] * 3


def test_removing_and_adding_a_link_reuses_buffers():
    rng = random.Random(1)
    snapshot = generate_snapshot(rng)
    link = snapshot.network.links[snapshot.link_ids[0]]
    allocations = []
    for step in range(20):
        added = {"op": "add_link", **generate_link(rng, link.id, link.src, link.dst)}
        snapshot = apply_changes(snapshot, [{"op": "remove_link", "id": link.id}])
        snapshot = apply_changes(snapshot, [added]).copy_with_reserved_bandwidth({link.id: step})
        tables = snapshot.weights, snapshot.capacity, snapshot.reserved, snapshot.src
        # The copies would be allocated over any table that was freed instead of being pooled.
        allocations += [(table.ctypes.data, table.copy()) for table in tables]
        del tables
    assert snapshot.link_numbers[link.id] == 0
    assert len({address for address, _ in allocations}) <= 8


def test_new_links_use_reserved_capacity_before_reallocating():
    rng = random.Random(1)
    first = snapshot = generate_snapshot(rng)
    tables = []
    for step in range(100):
        added = generate_link(rng, f"new{step}", *rng.sample(NODES[:6], 2))
        snapshot = apply_changes(snapshot, [{"op": "add_link", **added}])
        tables.append(snapshot.src)
        check_against_rebuild(rng, snapshot, {})
    check_against_rebuild(rng, first, {})
    assert 1 < len({table.ctypes.data for table in tables}) < 50
    assert snapshot.link_ids is first.link_ids


def test_columns_equal_plain_copies_under_small_and_large_changes():
    rng = random.Random(1)
    versions = [(VersionedArray(np.zeros(3000)), np.zeros(3000))]
    for step in range(600):
        column, expected = rng.choice([versions[-1], rng.choice(versions)])
        rows = dict.fromkeys(rng.sample(range(3000), rng.choice([1] * 9 + [300, 1500])), step)
        added = rng.choice([0, 0, 1, 50])
        column = column.copy_with_appended_zeros(added)
        expected = np.append(expected, [0] * added)
        rows[len(expected) - 1] = step
        expected[[*rows]] = step
        versions.append((column.copy_with_rows(rows), expected))
        while len(versions) > rng.randint(1, 20):
            del versions[rng.randrange(len(versions) - 1)]
        assert all((column.values == expected).all() for column, expected in versions)


def is_link_admitted(snapshot, constraints, number):
    """The oracle for the kernel's link filter."""
    link = snapshot.network.links[snapshot.link_ids[number]]
    groups = set(link.groups)
    bandwidth = constraints.get("bandwidth")
    return (
        (not bandwidth or snapshot.reserved[number] + bandwidth <= snapshot.capacity[number])
        and groups.isdisjoint(constraints.get("exclude_any", ()))
        and ("include_any" not in constraints or not groups.isdisjoint(constraints["include_any"]))
        and groups.issuperset(constraints.get("include_all", ()))
        and set(link.srlgs).isdisjoint(constraints.get("exclude_srlgs", ()))
    )


@pytest.mark.parametrize("tag_count", [5, 300])
def test_kernel_link_filter_matches_the_oracle(tag_count):
    rng = random.Random(tag_count)
    versions = [generate_snapshot(rng)]
    verdicts = []

    def choose_tags(kind, max_count):
        # Some are 64 apart, and so share a bit in the kernel.
        pool = range(tag_count) if rng.random() < 0.5 else range(0, tag_count, 64)
        return [kind(rng.choice(pool)) for _ in range(rng.randint(0, max_count))]

    def format_group(number):
        return f"g{number}"

    for _ in range(300):
        snapshot = rng.choice([versions[-1], versions[-1], rng.choice(versions)])
        snapshot = apply_changes(snapshot, [generate_change(rng, snapshot.network)])
        if not (links := [*snapshot.network.links]):
            continue
        link_fields = {
            "groups": choose_tags(format_group, 6),
            "srlgs": choose_tags(int, 6),
            "lan": rng.choice([None, "lan"]),
        }
        snapshot = apply_changes(
            snapshot, [{"op": "set_link", "id": rng.choice(links), **link_fields}]
        )
        versions.append(
            snapshot.copy_with_reserved_bandwidth(
                {rng.choice(links): rng.choice([0, 4, 9, 95, 200])}
            )
        )
        for snapshot in (versions[-1], rng.choice(versions)):
            options = {
                name: choose_tags(format_group, 2)
                for name in ("exclude_any", "include_any", "include_all")
            }
            options |= {
                "exclude_srlgs": choose_tags(int, 9),
                "bandwidth": rng.choice([1, 6, 10, 100]),
            }
            constraints = read_constraints(
                snapshot, dict(rng.sample([*options.items()], 2)), is_stored=False
            )
            if link_filter := apply_constraints(
                snapshot, Query(0, 1, [0], [1]), constraints
            ).filter:
                for link in snapshot.link_numbers.values():
                    verdicts.append(is_link_admitted(snapshot, constraints, link))
                    assert link_filter.admits(link) == verdicts[-1], constraints
    assert 0.1 < np.mean(verdicts) < 0.9
