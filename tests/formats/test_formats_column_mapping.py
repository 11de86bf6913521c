"""Tests the mapping of columns and attributes to fields, which is the same in every format."""

import csv
import io
import json
from pathlib import Path

import networkx as nx
import pytest

from nmmcp import NmmcpError, Router, from_networkx, load
from nmmcp.formats import load_with_demands

TEST_DIRECTORY = Path(__file__).parent
COORDINATES = {"A": {"lat": 50, "lon": 8}, "B": {"lat": 52, "lon": 13}}


def build_graph(attributes, coordinates=COORDINATES, **graph_attributes):
    graph = nx.DiGraph([("A", "B", attributes)], **graph_attributes)
    nx.set_node_attributes(graph, coordinates)
    return graph


def write_csv(graph):
    text = io.StringIO()
    attributes = graph.edges["A", "B"]
    csv.writer(text).writerows([["src", "dst", *attributes], ["A", "B", *attributes.values()]])
    return text.getvalue()


WRITERS = {
    "gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "node-link": lambda graph: json.dumps(nx.node_link_data(graph)),
    "networkx": None,
    "csv": write_csv,
}
every_format = pytest.mark.parametrize("format", WRITERS)
every_graph = pytest.mark.parametrize("format", [name for name in WRITERS if name != "csv"])


@pytest.fixture
def read_text(tmp_path):
    def read(text, **options):
        (tmp_path / "net").write_text(text, "utf-8")
        return load(tmp_path / "net", **options)

    return read


@pytest.fixture
def read_graph(read_text, format):
    def read_graph(graph, **options):
        write = WRITERS[format]
        return read_text(write(graph), **options) if write else from_networkx(graph, **options)

    return read_graph


@every_format
def test_equivalent_attributes_yield_the_same_link(read_graph):
    for attributes in (
        {"delay": 1500, "bw": 2.5e9},
        {"DELAY_MS": 1.5, "capacityGbps": 2.5},
        {"Latency": "1.5 ms", "Bandwidth": "2.5 Gbit"},
        {"LinkDelay": "1500", "DataRate": "2500Mbps"},
        {"latency": 1.5, "latency_unit": "ms", "speed": 2.5, "SpeedUnits": "G"},
        {"propagation_delay_ms": 1.5, "capacity": 2.5e9, "bw": 7, "cost": float("nan")},
    ):
        link = read_graph(build_graph(attributes)).links["A->B"]
        assert (link.metrics, link.capacity) == ({"delay": 1500}, 2.5e9), attributes


@every_graph
def test_graph_attributes_state_units(read_graph):
    graph = build_graph({"delay": 2, "bw": 10}, delay_unit="ms", capacity_unit="Gbps")
    network = read_graph(graph)
    assert (network.links["A->B"].metrics, network.links["A->B"].capacity) == ({"delay": 2e3}, 1e10)
    assert "no unit" not in str(network.notes)


@every_format
def test_assumed_unit_is_noted_and_map_overrides_it(read_graph):
    for name, field in (("delay", "delay"), ("LinkDelay", "delay"), ("bw", "capacity")):
        notes = read_graph(build_graph({name: 7})).notes
        assert any(
            f"'{name}' has no unit" in note and f"--map {name}={field}:" in note for note in notes
        )
    network = read_graph(
        build_graph({"t": 7, "w": 2, "x": -1}), map=["T=delay:ms", "w=capacity:G", "x=ignore"]
    )
    assert (network.links["A->B"].metrics, network.links["A->B"].capacity) == ({"delay": 7e3}, 2e9)
    assert "--map" not in str(network.notes)


@every_format
def test_delay_like_attribute_disables_derived_delay(read_graph):
    for name in ("latency", "rtt_ms", "delay_max"):
        network = read_graph(build_graph({name: 7}))
        assert network.links["A->B"].metrics == {name: 7}
        assert f"--map {name}=delay:ms" in str(network.notes)
    assert read_graph(build_graph({"rtt_ms": 7}), map={"rtt_ms": "delay"}).links[
        "A->B"
    ].metrics == {"delay": 7000}


def test_unknown_or_unselected_delay_field_disables_derived_delay(read_text):
    nodes = [{"id": name, **coordinates} for name, coordinates in COORDINATES.items()]
    text = json.dumps({"nodes": nodes, "links": [{"src": "A", "dst": "B", "delay": 3}]})
    assert read_text(text).links["A->B"].metrics == {}
    assert read_text(text, map=["delay=delay:ms"]).links["A->B"].metrics == {"delay": 3000}
    network = from_networkx(build_graph({"delay": 3, "cost": 1}), ["cost"])
    assert network.links["A->B"].metrics == {"cost": 1}


@every_format
def test_status_attributes_set_up(read_graph):
    for attributes, up in (
        ({"Status": "Down"}, False),
        ({"state": "In Service"}, True),
        ({"admin_status": "up", "oper_status": "down"}, False),
        ({"disabled": "yes"}, False),
        ({"state": "Texas"}, True),
    ):
        assert read_graph(build_graph(attributes)).links["A->B"].up is up, attributes


def test_direction_columns_set_duplex(read_text):
    for heading, duplex_value, directed_value in (
        ("Type", "Undirected", "Directed"),
        ("directed", "false", "true"),
        ("one-way", "0", "1"),
        ("Direction", "both", "forward"),
    ):
        network = read_text(f"src,dst,{heading}\nA,B,{duplex_value}\nB,C,{directed_value}\n")
        assert list(network.links) == ["A->B", "B->A", "B->C"]
    assert list(read_text("src,dst,type\nA,B,fibre\n").links) == ["A->B"]
    with pytest.raises(NmmcpError, match=r"line 3: duplex must be .* not 'Undirected\.'"):
        read_text("src,dst,type\nA,B,Directed\nB,C,Undirected.\n")
    assert "--duplex" in read_text("src,dst\nA,B\n").notes[0]
    assert "two directions of one circuit" in read_text("src,dst\nA,B\nB,A\n", duplex=True).notes[0]
    assert list(from_networkx(build_graph({"oneway": False})).links) == ["A->B"]


@every_graph
def test_coordinates_on_a_plane_give_no_delay(read_graph):
    far = {"A": {"lon": 412.5, "lat": 730.0}, "B": {"lon": 95.0, "lat": 26.0}}
    near = {"A": {"lon": 0.0, "lat": 3.0}, "B": {"lon": 4.0, "lat": 0.0}}
    for coordinates in (far, near):
        network = read_graph(build_graph({"dist": 5}, coordinates))
        assert (network.links["A->B"].metrics, network.nodes["B"].lat) == ({"dist": 5}, None)
        assert "not degrees" in network.notes[0]
    axes = {"A": {"y": 50, "x": 8}, "B": {"y": 52, "x": 13}}
    assert read_graph(build_graph({}, axes), map=["y=lat", "x=lon"]) == read_graph(build_graph({}))


def test_map_applies_to_fixed_formats():
    repetita = load(TEST_DIRECTORY / "samples/repetita.graph", map=["bw=capacity:M", "weight=cost"])
    assert repetita.links["back"].capacity == 155e9
    assert repetita.links["back"].metrics == {"cost": 20, "delay": 2200}
    mapping = {"capacity": "capacity:Gbit/s", "cost": "delay:ms"}
    network, traffic = load_with_demands(TEST_DIRECTORY / "samples/sndlib.txt", map=mapping)
    assert (network.links["zk"].capacity, network.links["zk"].metrics) == (622e9, {"delay": 1500})
    assert traffic.demands[0].bandwidth == 20e9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"map": ["cots=igp"]}, "no column 'cots'; did you mean 'cost'"),
        ({"map": ["cost"]}, "give COLUMN=FIELD"),
        ({"map": ["cost=igp:ms"]}, "'igp' takes no unit"),
        ({"map": ["cost=delay:km"]}, "cannot read delay"),
        ({"map": ["cost=igp", "COST=te"]}, "two meanings"),
        ({"map": ["cost=lat"]}, "not a position"),
        ({"columns": "a,b,c"}, "must name src and dst"),
        ({"columns": "src,dst"}, "line 2: 3 cell"),
    ],
)
def test_inapplicable_options_are_rejected(read_text, options, cause):
    with pytest.raises(NmmcpError, match=cause):
        read_text("src,dst,cost\nA,B,1\n", **options)


def test_bandwidth_request_warns_if_no_link_has_capacity(read_text):
    router = Router(read_text("src,dst,cost\nA,B,1\n"))
    assert "no link has a capacity" in router.route("A", "B", bandwidth="1T")["warnings"][0]
    assert (
        "no link has a capacity"
        in router.paths("A", "B", bandwidth="1T", minimize="cost")["warnings"][0]
    )
    assert "warnings" not in router.route("A", "B")
    router.update([{"op": "set_link", "id": "A->B", "capacity": "2T"}])
    assert "warnings" not in router.route("A", "B", bandwidth="1T")
    router.update([{"op": "set_link", "id": "A->B", "capacity": None}])
    assert "warnings" in router.route("A", "B", bandwidth="1T")
