"""Checks the Topology Zoo, SNDlib and REPETITA against their raw text and alternative formats."""

import gzip
import re
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

from nmmcp.errors import NmmcpError
from nmmcp.formats import load
from nmmcp.formats.detect import read_topology
from nmmcp.formats.geography import add_derived_delays
from nmmcp.network.document import from_document, to_document
from nmmcp.network.model import Link

SAMPLES = Path(__file__).parent / "samples"


def list_files(directory, pattern):
    paths = sorted(directory.glob(pattern))
    assert paths
    return paths


def read_raw_text(path):
    content = path.read_bytes()
    return (gzip.decompress(content) if path.suffix == ".gz" else content).decode("latin-1")


def count_links_ignoring_ids(network):
    return Counter(
        (link.src, link.dst, link.capacity, *link.metrics.items())
        for link in network.links.values()
    )


def test_sndlib_reads_capacity_and_cost():
    network = load(SAMPLES / "sndlib.txt")
    installed = network.links["zk"]
    empty = network.links["kp:rev"]
    assert (installed.capacity, installed.metrics["cost"]) == (622e6, 1.5)
    assert (empty.src, empty.capacity) == ("Paris", None)
    assert "took capacities as Mbit/s" in " ".join(network.notes)
    assert network == load(SAMPLES / "sndlib.xml")


def test_repetita_reads_metrics_and_coordinates():
    network = load(SAMPLES / "repetita.graph")
    assert network.links["back"] == Link(
        "back", "Köln", "Zürich", {"igp": 20, "delay": 2200}, 155e6, twin="there"
    )
    assert (network.nodes["Köln"].lat, network.nodes["Köln"].lon) == (50.94, 6.96)


def test_repetita_opposite_edges_become_twins_in_file_order():
    edges = ["a 0 1", "b 0 1", "c 1 0", "loop 1 1", "again 1 1", "d 1 0", "lone 1 0"]
    head = "NODES 2\nlabel x y\nA 0 0\nB 0 0\nEDGES 7\nlabel src dest weight bw delay\n"
    links = read_topology(head + "".join(f"{edge} 1 1 1\n" for edge in edges)).links
    twins = {link.id: link.twin for link in links.values()}
    assert twins == {"a": "c", "c": "a", "b": "d", "d": "b", "lone": None}


def test_zoo_gml_matches_raw_counts_and_graphml(data):
    for path in list_files(data, "zoo/gml/*.gml"):
        network = load(path)
        text = read_raw_text(path)
        ends = re.findall(r"^ +source (\d+)\s+target (\d+)", text, re.MULTILINE)
        assert len(network.nodes) == text.count("  node ["), path
        assert len(network.links) == 2 * sum(u != v for u, v in ends), path
        graphml_network = load(data / f"zoo/graphml/{path.stem}.graphml")
        assert graphml_network.nodes == network.nodes, path
        assert count_links_ignoring_ids(graphml_network) == count_links_ignoring_ids(network), path
        assert add_derived_delays(from_document(to_document(network))) == network, path


def test_zoo_files_match_networkx(data):
    for path in list_files(data, "zoo/graphml/*.graphml")[::5]:
        graph = nx.read_graphml(path)
        network = load(path)
        ids = dict(zip(graph, network.nodes, strict=True))
        edges = graph.to_directed().edges(data="LinkSpeedRaw")
        expected = [(ids[u], ids[v], speed) for u, v, speed in edges if u != v]
        actual = [(link.src, link.dst, link.capacity) for link in network.links.values()]
        assert Counter(edge[:2] for edge in actual) == Counter(edge[:2] for edge in expected), path
        assert {edge for edge in expected if edge[2]} <= set(actual), path


def test_new_york_is_1146_km_from_chicago(data):
    link = load(data / "zoo/gml/Abilene.gml").links["New York->Chicago"]
    assert link.metrics["delay"] == pytest.approx(1146 * 5, rel=0.005)


def test_sndlib_native_matches_raw_counts_and_xml(data):
    for path in list_files(data, "sndlib/native/*"):
        network = load(path)
        nodes, links = re.findall(
            r"^(?:NODES|LINKS) \(\s*\n(.*?)^\)", read_raw_text(path), re.M | re.S
        )
        assert len(network.nodes) == nodes.count("("), path
        # A line is a duplex link, unless the file has a line for each direction of every link.
        ends = re.findall(r"^\s*\S+ \( (\S+) (\S+) \)", links, re.M)
        is_per_direction = sorted(ends) == sorted((dst, src) for src, dst in ends)
        assert len(network.links) == len(ends) * (1 if is_per_direction else 2), path
        assert all(link.twin for link in network.links.values()), path
        for xml_path in data.glob(f"sndlib/xml/{path.name.partition('.')[0]}.*"):
            assert load(xml_path) == network, path
            assert ("delay" in network.metrics) == ('"geographical"' in read_raw_text(xml_path)), (
                path
            )


def test_repetita_node_and_link_counts_match_headers(data):
    for path in list_files(data, "repetita/*/*.graph"):
        nodes, edges = map(
            int, re.findall(r"^(?:NODES|EDGES) (\d+)", read_raw_text(path), re.MULTILINE)
        )
        network = load(path)
        assert (len(network.nodes), len(network.links)) == (nodes, edges), path
        assert all(link.twin for link in network.links.values()), path
    for path in list_files(data, "repetita/zoo/*.demands"):
        with pytest.raises(NmmcpError, match="holds demands, not a topology"):
            load(path)
