import math
from pathlib import Path

import networkx as nx
import pytest

from nmmcp.formats import load
from nmmcp.formats.networkx_graph import from_networkx

SAMPLES = Path(__file__).parent / "samples"
DELAY_PER_DEGREE = 2 * math.pi * 6371 / 360 * 5


def build_equator_network(edges, **longitudes):
    graph = nx.Graph(edges)
    graph.add_nodes_from((node, {"lat": 0, "lon": lon}) for node, lon in longitudes.items())
    return from_networkx(graph)


def get_delay(network, src, dst):
    return network.links[f"{src}->{dst}"].metrics.get("delay")


def test_delay_follows_the_great_circle_across_the_date_line():
    assert get_delay(build_equator_network(["AB"], A=179, B=-179), *"AB") == pytest.approx(
        2 * DELAY_PER_DEGREE
    )


def test_any_explicit_delay_disables_derivation():
    network = build_equator_network([("A", "B", {"delay": 1}), ("B", "C", {})], A=1, B=2, C=3)
    assert (get_delay(network, *"AB"), get_delay(network, *"BC")) == (1, None)


def test_nodes_without_coordinates_are_interpolated():
    network = build_equator_network(["Ax", "xy", "yB"], A=177, B=-177)
    for ends in ("Ax", "xy", "yB"):
        assert get_delay(network, *ends) == pytest.approx(2 * DELAY_PER_DEGREE)
    assert network.nodes["x"].lat is None
    assert "placing 2 node(s)" in network.notes[0]


def test_estimated_length_is_never_zero():
    network = build_equator_network(["AB", "BC", "Cx", "yz"], A=1, B=2, C=9)
    assert get_delay(network, *"Cx") == pytest.approx(DELAY_PER_DEGREE)
    assert get_delay(network, *"yz") is None
    assert "2 link(s) have no delay" in network.notes[-1]
    assert get_delay(build_equator_network(["Ax"], A=1), *"Ax") is None
    assert get_delay(build_equator_network(["AB"], A=0, B=0), *"AB") is None


@pytest.mark.parametrize(
    ("sample", "old", "new"),
    [("sndlib.txt", "47.38", "470"), ("sndlib.xml", "geographical", "pixel")],
)
def test_pixel_coordinates_yield_no_delay(sample, old, new, tmp_path):
    path = tmp_path / sample
    path.write_text((SAMPLES / sample).read_text("utf-8").replace(old, new), "utf-8")
    assert "delay" in load(SAMPLES / sample).metrics
    assert "delay" not in load(path).metrics
    assert {node.lat for node in load(path).nodes.values()} == {None}


"""Tests the derivation of link delays from coordinates."""
