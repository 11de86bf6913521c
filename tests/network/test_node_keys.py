"""A graph's nodes name themselves in every call, and results go back to pandas and scipy."""

import json
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import dijkstra

import nmmcp


@pytest.fixture
def chain():
    return nmmcp.Router(nmmcp.from_networkx(nx.Graph([(3, 1), (1, 2), (2, 0)])))


@pytest.fixture
def grid():
    graph = nx.grid_2d_graph(3, 3)
    for index, (_, _, attributes) in enumerate(graph.edges(data=True)):
        attributes.update(igp=1 + index % 3, capacity=10)
    return graph


def list_strings(value):
    if isinstance(value, dict):
        value = [*value.keys(), *value.values()]
    if isinstance(value, list):
        return [string for item in value for string in list_strings(item)]
    return [value] if isinstance(value, str) else []


def test_integer_nodes_are_not_indexes(chain):
    assert chain.route(0, 1)["path"]["nodes"] == [0, 2, 1]
    assert chain.route_arrays([0], [1]).path(0)["nodes"] == [0, 2, 1]
    assert chain.route_arrays(np.array([3, 2]), 0).metrics["hops"].tolist() == [3, 1]
    assert chain.compute_distances([0], [3, 2]).tolist() == [[3, 1]]
    assert chain.route("0", np.int64(1))["path"]["nodes"] == [0, 2, 1]


def test_an_integer_that_is_no_node_is_refused(chain):
    for call in (lambda: chain.route(0, 4), lambda: chain.route_arrays([0], [4])):
        with pytest.raises(nmmcp.NmmcpError, match=r"dst.*'4'") as caught:
            call()
        assert caught.value.code == "unknown_node"


def test_integers_stay_indexes_among_tuples(grid):
    router = nmmcp.Router(nmmcp.from_networkx(grid))
    assert router.route_arrays([0], (0, 2)).path(0)["nodes"] == [(0, 0), (0, 1), (0, 2)]
    assert router.route_arrays([(0, 0), (0, 1)], [(0, 2)]).metrics["hops"].tolist() == [2, 1]


def test_no_result_names_a_tuple_node_by_its_id(grid):
    network = nmmcp.from_networkx(grid)
    router = nmmcp.Router(network)
    src, dst, centre = (0, 0), (2, 2), (1, 1)
    demands = [{"id": name, "src": src, "dst": dst, "bandwidth": 6} for name in "ab"]
    notifications = []
    results = [
        router.route(src, dst, via=[centre], exclude_nodes={(0, 1)}, detail=True),
        router.route_many([{"src": src, "dst": dst}]),
        router.paths(src, dst, count=2),
        router.pareto(src, dst, metrics=["igp", "hops"]),
        router.disjoint(src, dst),
        router.tree(src, [dst, centre]),
        router.watch(src, centre, lambda _, answer: notifications.append(answer)),
        router.reserve("video", src, dst, via=[(0, 2)], bandwidth=1),
        router.update_policy("video", dst=(2, 1)),
        router.set_demands(demands),
        router.analyse_failures(kinds=["node"]),
        router.schedule_maintenance("work", nodes=[(2, 0)]),
        router.update([{"op": "set_node", "id": (0, 1), "up": False}]),
        router.update([{"op": "set_node", "id": (1, 0), "drained": True}], force=True),
        router.list_maintenance(),
        router.reservations(),
        router.history("video"),
        router.overrides(),
        router.list_events(),
        nmmcp.plan_capacity(network, pd.DataFrame(demands), module=10, survive=["node"]),
    ]
    assert results[0]["path"]["nodes"][:3] == [src, (1, 0), centre]
    assert results[-5][0]["request"]["dst"] == (2, 1)
    assert notifications
    assert not set(list_strings([results, notifications])) & set(map(str, grid))


def test_an_added_node_keeps_its_key(chain):
    chain.update([{"op": "add_node", "id": 7}, {"op": "add_link", "src": 0, "dst": 7}])
    assert chain.route(2, 7)["path"]["nodes"] == [2, 0, 7]
    assert nmmcp.Router(chain.network).route(2, 7)["path"]["nodes"] == [2, 0, 7]


def test_a_pickled_router_has_the_same_state_and_is_independent(grid):
    router = nmmcp.Router(nmmcp.from_networkx(grid))
    router.reserve("video", (0, 0), (2, 2), bandwidth=8)
    router.schedule_maintenance("work", nodes=[(1, 1)])
    copy = pickle.loads(pickle.dumps(router))
    assert json.dumps(copy.backup()) == json.dumps(router.backup())
    assert copy.reservations() == router.reservations()
    failure = [{"op": "set_link", "id": router.reservations()[0]["path"]["links"][0], "up": False}]
    assert copy.update(failure, detail=True)["moved"] == ["video"]
    assert copy.version > router.version
    copy.cancel_maintenance("work")
    assert copy.route((1, 0), (1, 2))["path"]["nodes"] == [(1, 0), (1, 1), (1, 2)]
    assert (1, 1) not in router.route((1, 0), (1, 2))["path"]["nodes"]


def test_a_network_from_edges_pickles():
    network = pickle.loads(pickle.dumps(nmmcp.from_edges([(5, 3, 2.0), (3, "x", 1.0)])))
    router = pickle.loads(pickle.dumps(nmmcp.Router(network)))
    assert router.route(5, "x")["path"]["nodes"] == [5, 3, "x"]


def test_a_sparse_matrix_gives_scipy_the_same_distances(grid):
    network = nmmcp.from_networkx(
        nx.MultiGraph([*grid.edges(data=True), ((0, 0), (0, 1), {"igp": 9})])
    )
    matrix = nmmcp.to_sparse_matrix(network, "igp")
    expected = nmmcp.Router(network).compute_distances(metric="igp")
    assert (dijkstra(matrix) == expected).all()
    assert (
        nmmcp.Router(nmmcp.from_edges(matrix)).compute_distances(metric="weight") == expected
    ).all()
    link_id = next(iter(network.links))
    assert nmmcp.to_sparse_matrix(network, {link_id: 4}).sum() == 4
    with pytest.raises(nmmcp.NmmcpError, match="igpp"):
        nmmcp.to_sparse_matrix(network, "igpp")


def test_a_dataframe_of_links_reads_back():
    edges = pd.DataFrame({"src": [4, 2], "dst": [2, 9], "delay": [1.5, 2], "capacity": [1e9, None]})
    frame = nmmcp.to_dataframe(nmmcp.from_edges(edges))
    pd.testing.assert_frame_equal(frame[edges.columns], edges)
    pd.testing.assert_frame_equal(nmmcp.to_dataframe(nmmcp.from_edges(frame)), frame)


def test_answers_become_rows():
    router = nmmcp.Router(nmmcp.from_edges([(3, 1, 5), (1, 2, 7), (3, 2, 20)]))
    frame = nmmcp.to_dataframe(router.route_arrays([3, 2], [2, 3], minimize="weight"))
    assert frame["status"].tolist() == ["found", "infeasible"]
    assert frame["nodes"].tolist() == [[3, 1, 2], None]
    paths = router.paths(3, 2, count=2, minimize="weight")
    assert nmmcp.to_dataframe(paths)["weight"].tolist() == [12, 20]
    with pytest.raises(nmmcp.NmmcpError, match="takes a Network"):
        nmmcp.to_dataframe("answer")


@pytest.mark.parametrize(
    "nodes",
    [
        [3, 1, 2, 0],
        [(0, 1), (1, 0), (2, 2), (3, 0)],
        [frozenset({number, 8}) for number in range(4)],
        [0.5, 2.0, -1.25, 1e30],
        [7, (1, 2), frozenset({3}), "x"],
    ],
    ids=["integers", "tuples", "frozensets", "floats", "mixed"],
)
def test_nodes_survive_a_dataframe_and_a_matrix(nodes):
    graph = nx.path_graph(nodes)
    network = nmmcp.from_networkx(graph)
    for edges in (nmmcp.to_dataframe(network), nmmcp.to_sparse_matrix(network), [*graph.edges]):
        router = nmmcp.Router(nmmcp.from_edges(edges, nodes=nodes))
        request = {"src": nodes[0], "dst": nodes[-1], "via": [nodes[1]]}
        assert router.route(**request)["path"]["nodes"] == nodes
        assert router.answer(request)["path"]["nodes"] == nodes
        assert router.route(**request, bounds={"hops": 1})["nearest"]["nodes"] == nodes


def test_edges_identify_nodes_by_equality():
    assert str(frozenset([0, 8])) != str(frozenset([8, 0]))
    network = nmmcp.from_edges([("a", frozenset([0, 8])), (frozenset([8, 0]), "b")])
    assert nmmcp.Router(network).route("a", "b")["path"]["nodes"] == ["a", {0, 8}, "b"]
    with pytest.raises(nmmcp.NmmcpError, match="3 labels, but the matrix has 4 rows"):
        nmmcp.from_edges(nx.to_scipy_sparse_array(nx.path_graph(4)), nodes=["a", "b", "c"])
