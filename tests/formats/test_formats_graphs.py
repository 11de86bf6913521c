"""Checks the readers of GML, GraphML and in-memory graphs against networkx."""

import random

import networkx as nx
import numpy as np
import pytest

from nmmcp.errors import NmmcpError
from nmmcp.formats import load
from nmmcp.formats.detect import read_topology
from nmmcp.formats.networkx_graph import from_networkx


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("write", [None, nx.write_gml, nx.write_graphml])
def test_every_networkx_edge_becomes_a_link(kind, write, tmp_path):
    rng = random.Random(1)
    graph = kind()
    for _ in range(40):
        ends = rng.sample(["Köln", "R&D", 'the "hub"', "4", "New York"], 2)
        graph.add_edge(*ends, w1=rng.random(), capacity=10**10, owner="us", lit=True)
    expected = [(u, v, w) for u, v, w in graph.to_directed().edges(data="w1")]
    if write:
        write(graph, tmp_path / "graph")
    network = load(tmp_path / "graph") if write else from_networkx(graph)
    links = network.links.values()
    assert sorted((link.src, link.dst, link.metrics["w1"]) for link in links) == sorted(expected)
    assert {link.capacity for link in links} == {1e10}
    assert {link.twin is None for link in links} == {graph.is_directed()}


def test_selects_metrics_and_converts_numpy_scalars():
    attributes = {"delay": np.float32(1.5), "toll": np.int64(2), "tilt": -1, "up": np.False_}
    graph = nx.DiGraph([((0, 1), 2, attributes)])
    link = from_networkx(graph, ["delay", "toll"]).links["(0, 1)->2"]
    assert (link.metrics, link.up) == ({"delay": 1.5, "toll": 2}, False)
    with pytest.raises(NmmcpError, match=r"edge '\(0, 1\)' to '2': tilt -1 is negative"):
        from_networkx(graph)
    with pytest.raises(NmmcpError, match="did you mean 'delay'"):
        from_networkx(graph, ["delai"])


def test_rejects_nodes_with_equal_string_form():
    with pytest.raises(NmmcpError, match="1 and '1' would share the id"):
        from_networkx(nx.Graph([(1, "1")]))


def test_duplicate_labels_get_unique_suffixes():
    nodes = (f'node [ id {i} label "{label}" ]' for i, label in enumerate(["A", "A", "A#1", ""]))
    network = read_topology(f"graph [ {' '.join(nodes)} ]")
    assert list(network.nodes) == ["A#0", "A#1#1", "A#1", "3"]
    assert "share labels" in network.notes[0]


def test_edges_with_duplicate_ids_are_all_kept():
    edges = 'edge [ source 0 target 1 id "e" ] ' * 2
    network = read_topology(f"graph [ directed 1 node [ id 0 ] node [ id 1 ] {edges} ]")
    assert list(network.links) == ["0->1", "0->1#2"]
    assert "repeat an id" in network.notes[0]


def test_graphml_edge_direction_nested_graphs_and_yed_labels():
    network = read_topology(
        """<graphml><key id="g" yfiles.type="nodegraphics"/><graph edgedefault="directed">
        <node id="a"><data key="g"><y:Shape><y:NodeLabel>Oslo</y:NodeLabel></y:Shape></data></node>
        <node id="b"><graph edgedefault="directed"><node id="c"/></graph></node>
        <edge source="a" target="b"/><edge source="b" target="c" directed="false"/>
        </graph></graphml>"""
    )
    assert list(network.links) == ["Oslo->b", "b->c", "c->b"]
