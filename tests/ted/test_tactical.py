"""Tactical policies in the database, checked against networkx."""

import random
from itertools import pairwise

import networkx as nx
import pytest

from nmmcp import NmmcpError
from nmmcp.engine.budget import Budget
from nmmcp.network.document import from_document
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.calls import Handlers
from nmmcp.ted.database import Ted
from nmmcp.ted.state import State
from nmmcp.ted.tactical import InvalidListError, choose_tactical_name, put_tactical_policy


class Database:
    def __init__(self, edges):
        links = [
            {"id": f"{src}-{dst}", "src": src, "dst": dst, "metrics": {"igp": 1}}
            for edge in edges
            for src, dst in (edge, edge[::-1])
        ]
        nodes = [{"id": node} for node in sorted({link["src"] for link in links})]
        network = from_document({"nodes": nodes, "links": links})
        self.ted = Ted(State(Snapshot(network, Settings())))

    def call(self, method, **options):
        return Handlers(self.ted).bind(method, options)(Budget())

    def add_policy(self, src, midpoint, dst):
        with self.ted.begin_transaction() as transaction:
            name = choose_tactical_name(transaction, src, dst)
            segments = [{"node": midpoint}, {"node": dst}]
            put_tactical_policy(transaction, name, src, dst, segments, "a test")
        return name


@pytest.fixture
def ring():
    return Database(["ab", "bc", "ad", "de", "ec"])


def test_a_drain_withdraws_a_tactical_policy_and_is_not_refused(ring):
    name = ring.add_policy("a", "e", "c")
    change = {"op": "set_link", "id": "d-e", "drained": True}
    assert ring.call("update", changes=[change], dry_run=True)["released"] == [name]
    ring.call("schedule_maintenance", name="work", links=["d-e"])
    assert ring.call("reservations") == []
    event = ring.call("list_events", name=name)[-1]
    assert (event["event"], "work" in event["cause"]) == ("released", True)


def test_only_release_changes_a_tactical_policy(ring):
    name = ring.add_policy("a", "e", "c")
    before = ring.call("reservations")
    with pytest.raises(NmmcpError, match="is a tactical policy"):
        ring.call("update_policy", name=name, bandwidth=1)
    ring.call("reoptimize", name=name)
    ring.call("restore", backup=ring.call("backup"))
    assert ring.call("reservations") == before
    assert [segment["node"] for segment in before[0]["path"]["segments"]] == ["e", "c"]
    ring.call("release", name=name)
    assert ring.call("reservations") == []


def test_the_name_of_another_policy_is_not_reused(ring):
    ring.call("reserve", name="congestion/a/c", src="b", dst="c")
    assert ring.add_policy("a", "e", "c") == "congestion/a/c/2"
    with pytest.raises(NmmcpError, match="not a tactical"), ring.ted.begin_transaction() as draft:
        put_tactical_policy(draft, "congestion/a/c", "a", "c", [], "a test")


def list_branch_links(graph, waypoints):
    """Return the links of all ECMP branches, or None if a waypoint is unreachable."""
    try:
        return {
            f"{src}-{dst}"
            for start, end in pairwise(waypoints)
            for path in nx.all_shortest_paths(graph, start, end)
            for src, dst in pairwise(path)
        }
    except nx.NetworkXNoPath:
        return None


@pytest.mark.parametrize("seed", range(15))
def test_a_tactical_policy_stays_exactly_while_every_branch_is_usable(seed):
    rng = random.Random(seed)
    graph = nx.relabel_nodes(nx.grid_2d_graph(3, 4), lambda node: "n{}{}".format(*node))
    database = Database(graph.edges)
    graph = graph.to_directed()
    waypoints_by_name = {}
    for src in rng.sample(sorted(graph), 8):
        waypoints = [src, *rng.sample(sorted(set(graph) - {src}), 2)]
        try:
            waypoints_by_name[database.add_policy(*waypoints)] = waypoints
        except InvalidListError:
            continue
    assert len(waypoints_by_name) >= 4
    drained = set()
    for src, dst in rng.sample(sorted(graph.edges), 6):
        link_ids = [f"{src}-{dst}", f"{dst}-{src}"]
        if rng.random() < 0.5:
            drained.update(link_ids)
            change = {"drained": True}
        else:
            graph.remove_edges_from([(src, dst), (dst, src)])
            change = {"up": False}
        changes = [{"op": "set_link", "id": link_id, **change} for link_id in link_ids]
        database.call("update", changes=changes)
        policies = {entry["name"]: entry for entry in database.call("reservations")}
        for name, waypoints in list(waypoints_by_name.items()):
            links = list_branch_links(graph, waypoints)
            if links is None or links & drained:
                assert name not in policies
                del waypoints_by_name[name]
            else:
                path = policies[name]["path"]
                assert [segment["node"] for segment in path["segments"]] == waypoints[1:]
                assert set(path["links"]) <= links
