"""Drains and the overload bit: incremental repair of shortest-path trees, and explanations."""

import random

import cases
import networkx as nx
import pytest


@pytest.mark.parametrize("megabytes", [0, 256])
def test_shortest_paths_equal_networkx_as_drains_change(router_for, megabytes):
    rng = random.Random(1)
    document = cases.generate_grid(rng, 6)
    router = router_for(document, tree_memory_mb=megabytes)
    nodes = list(router.network.nodes)
    for step in range(60):
        kind, field = rng.choice([("node", "drained"), ("node", "overload"), ("link", "drained")])
        key = rng.choice(nodes[::3]) if kind == "node" else str(rng.randrange(30))
        changes = [{"op": f"set_{kind}", "id": key, field: rng.random() < 0.4}]
        if step % 20 == 19:
            link = {
                "src": rng.choice(nodes),
                "dst": f"new{step}",
                "metrics": dict.fromkeys("abc", 1),
            }
            changes += [{"op": "add_node", "id": f"new{step}"}, {"op": "add_link", **link}]
        router.update(changes)
        network = router.network
        src = rng.choice(nodes)
        graph = nx.DiGraph()
        graph.add_node(src)
        for link in network.links.values():
            tail = network.nodes[link.src]
            if not link.drained and (tail.id == src or not (tail.drained or tail.overload)):
                graph.add_edge(link.src, link.dst, **link.metrics)
        distances = nx.single_source_dijkstra_path_length(graph, src, weight="a")
        totals = router.route_arrays(src, nodes, minimize="a").metrics["a"]
        expected = [distances.get(node, float("nan")) for node in nodes]
        assert totals.tolist() == pytest.approx(expected, nan_ok=True)
        answer = router.route(src, dst := rng.choice(nodes), minimize="a")
        assert answer.get("path", {}).get("metrics", {}).get("a") == pytest.approx(
            distances.get(dst)
        )


def test_infeasible_reason_names_the_drain_or_overload(router_for):
    links = [("A", "B", {"cost": 1}), ("B", "D", {"cost": 1}), ("A", "D", {"cost": 9})]
    router = router_for(cases.build_document(links))
    router.update([{"op": "set_node", "id": "B", "overload": True}])
    assert router.route("A", "B")["status"] == router.route("B", "D")["status"] == "found"
    assert "B has the overload bit" in router.route("A", "D", bounds={"cost": 5})["reason"]
    assert "overload" not in router.route("A", "D", bounds={"cost": 1})["reason"]
    answer = router.route("A", "D", via=["B"])
    assert answer["conflict"] == ["via"] and "B has the overload bit" in answer["reason"]
    router.update([{"op": "set_link", "id": "2", "drained": True}])
    assert "the link 2 is drained" in router.route("A", "D")["reason"]
    assert router.tree("A", ["B", "D"])["unserved"][0]["dst"] == "D"
