"""Topologies as inventories and graph libraries export them."""

import gzip
import json
import random

import networkx as nx
import pytest

from nmmcp import Router, from_networkx, load
from nmmcp.errors import NmmcpError


@pytest.fixture
def read(tmp_path):
    def write_and_load(content, **options):
        path = tmp_path / "network"
        path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
        return load(path, **options)

    return write_and_load


def list_links(network, metric):
    links = network.links.values()
    return sorted((link.src, link.dst, link.metrics.get(metric)) for link in links)


def build_node_link(*edges, nodes="ABC", **keys):
    links = [{"source": src, "target": dst, **attributes} for src, dst, attributes in edges]
    return {"nodes": [{"id": node} for node in nodes], "links": links, **keys}


def build_netjson(*edges):
    return build_node_link(*edges, type="NetworkGraph", protocol="olsr", version="1", metric="etx")


@pytest.mark.parametrize(
    "cells", [("172.116.200.101", "172.116.200.105"), ("10.0.0.1", "n/a"), ("3.11.2026", "21.4.1")]
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_dotted_text_is_no_metric_and_sets_no_decimal_mark(read, cells, delimiter):
    text = f"src,dst,delay_ms,peer\nA,B,3.500,{cells[0]}\nB,C,1.025,{cells[1]}\n"
    network = read(text.replace(",", delimiter))
    assert [link.metrics for link in network.links.values()] == [{"delay": 3500}, {"delay": 1025}]


def test_list_of_numbers_does_not_make_a_point_a_thousands_separator(read):
    text = 'src,dst,delay_ms,vlans\nA,B,3.500,"10,20"\n'
    with pytest.raises(NmmcpError, match=r"'3\.500' is ambiguous"):
        read(text)
    assert list_links(read(text, map={"vlans": "ignore"}), "delay") == [("A", "B", 3500)]
    german = read("src;dst;capacity (Mbit/s);km\nA;B;2.500;10,5\n").links["A->B"]
    assert (german.capacity, german.metrics) == (2.5e9, {"km": 10.5})


@pytest.mark.parametrize("graph_class", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_adjacency_json_has_the_edges_of_its_graph(read, graph_class):
    rng = random.Random(4)
    graph = graph_class(delay_unit="ms")
    for _ in range(40):
        graph.add_edge(*rng.sample(range(6), 2), delay=rng.randrange(1, 4))
    expected = [(str(u), str(v), 1000 * delay) for u, v, delay in graph.edges(data="delay")]
    expected += [] if graph.is_directed() else [(v, u, delay) for u, v, delay in expected]
    for document in (nx.adjacency_data(graph), nx.node_link_data(graph)):
        assert list_links(read(document), "delay") == sorted(expected)


def test_adjacency_lists_must_match_the_nodes(read):
    with pytest.raises(NmmcpError, match="adjacency has 1 lists, for 2 nodes"):
        read({"nodes": [{"id": 0}, {"id": 1}], "adjacency": [[{"id": 1}]]})


@pytest.mark.parametrize(
    ("src", "dst", "mapping"),
    [("from", "to", None), ("src", "dst", None), ("u", "v", {"u": "src", "v": "dst"})],
)
def test_node_link_json_has_integer_ids_and_other_end_keys(read, src, dst, mapping):
    links = [{"id": 7.0, src: 0, dst: 1, "metric": 12, "capacity": 500}]
    document = {"directed": True, "nodes": [{"id": 0}, {"id": 1}], "links": links}
    (link,) = read(document, map=mapping).links.values()
    assert (link.id, link.src, link.dst) == ("7", "0", "1")
    assert (link.metrics, link.capacity) == ({"metric": 12}, 500)


def test_roadef_network_has_the_links_of_its_file(data):
    path = data / "roadef/setA-01-net.json.gz"
    document = json.loads(gzip.decompress(path.read_bytes()))
    names = {node["id"]: node["name"] for node in document["nodes"]}
    assert {
        link.id: (link.src, link.dst, link.metrics["metric"], link.capacity)
        for link in load(path).links.values()
    } == {
        str(link["id"]): (names[link["from"]], names[link["to"]], link["metric"], link["capacity"])
        for link in document["links"]
    }


def build_gml(*edges):
    nodes = "".join(f'node [ id "{node}" ] ' for node in "ABC")
    blocks = (f'edge [ source "{src}" target "{dst}" {rest} ] ' for src, dst, rest in edges)
    return f"graph [ {nodes}{''.join(blocks)}]"


EDGES_BOTH_WAYS = (("A", "B", {"cost": 1}), ("B", "C", {"cost": 3}), ("B", "A", {"cost": 2}))


@pytest.mark.parametrize(
    "content",
    [
        build_node_link(*EDGES_BOTH_WAYS),
        build_node_link(*EDGES_BOTH_WAYS, directed=False, multigraph=False),
        build_netjson(*EDGES_BOTH_WAYS),
        build_gml(("A", "B", "cost 1"), ("B", "C", "cost 3"), ("B", "A", "cost 2")),
        "src,dst,cost\nA,B,1\nB,C,3\nB,A,2\n",
        "id,src,dst,cost\nx,A,B,1\ny,B,C,3\nx,B,A,2\n",
        "id,src,dst,cost\nab,A,B,1\nbc,B,C,3\nba,B,A,2\ncb,C,B,3\n",
        "Circuit ID,src,dst,cost\n17,A,B,1\n18,B,C,3\n17,B,A,2\n",
    ],
)
def test_circuit_listed_both_ways_is_one_circuit(read, content):
    network = read(content, duplex=True)
    assert list_links(network, "cost") == [
        ("A", "B", 1),
        ("B", "A", 2),
        ("B", "C", 3),
        ("C", "B", 3),
    ]
    assert all(link.twin for link in network.links.values())
    assert Router(network).disjoint("A", "B")["status"] == "infeasible"


@pytest.mark.parametrize(
    "content",
    [
        "src,dst\nA,B\nA,B\n",
        "Circuit ID,src,dst\n17,A,B\n18,B,A\n",
        "id,src,dst\nnorth,A,B\nsouth,B,A\nspur,B,C\n",
        build_node_link(("A", "B", {}), ("B", "A", {}), multigraph=True),
    ],
)
def test_circuits_that_the_file_distinguishes_stay_parallel(read, content):
    assert list_links(read(content, duplex=True), "cost").count(("A", "B", None)) == 2


def test_both_directions_share_the_state_and_risks_of_either_entry(read):
    network = read("src,dst,up,srlgs\nA,B,yes,1\nB,A,no,2\n", duplex=True)
    assert [(link.up, link.srlgs) for link in network.links.values()] == [(False, (1, 2))] * 2


def test_dimacs_edge_listed_both_ways_is_one_circuit(read):
    assert list(read("p edge 2 2\ne 1 2\ne 2 1\n").links) == ["1->2", "2->1"]


@pytest.mark.parametrize("build", [build_netjson, build_node_link])
def test_status_in_properties_takes_links_and_nodes_down(read, build):
    document = build(
        ("A", "B", {"cost": 1, "properties": {"status": "down"}}),
        ("B", "C", {"cost": 1, "properties": {"status": "up"}}),
    )
    document["nodes"][2]["properties"] = {"status": "down"}
    network = read(document)
    assert {link.id for link in network.links.values() if not link.up} == {"A->B", "B->A"}
    assert [node.up for node in network.nodes.values()] == [True, True, False]


@pytest.mark.parametrize(
    ("properties", "is_up"),
    [
        ({"up": False}, False),
        ({"oper_status": "DOWN"}, False),
        ({"disabled": True}, False),
        ({"disabled": False, "state": "Bavaria"}, True),
        ({"up": 0, "down": 1}, True),
    ],
)
def test_netjson_takes_every_status_field(read, properties, is_up):
    document = build_netjson(("A", "B", {"cost": 1, "properties": properties}))
    assert read(document).links["A->B"].up == is_up
    assert read(document, map=dict.fromkeys(properties, "ignore")).links["A->B"].up


NESTED = {"te": {"Delay": {"min": 2}}, "properties": {"speed": 40}}
NATIVE_NESTED = {"nodes": [{"id": "A"}, {"id": "B"}], "links": [{"src": "A", "dst": "B", **NESTED}]}


@pytest.mark.parametrize(
    "content",
    [
        build_node_link(("A", "B", NESTED)),
        build_netjson(("A", "B", NESTED)),
        NATIVE_NESTED,
        build_gml(("A", "B", "te [ Delay [ min 2 ] ] properties [ speed 40 ]")),
    ],
)
def test_map_names_nested_attributes_by_path(read, content):
    mapping = {"te.delay.min": "delay:ms", "properties.speed": "capacity:Gbit/s"}
    link = read(content, map=mapping).links["A->B"]
    assert (link.metrics, link.capacity) == ({"delay": 2000}, 40e9)
    with pytest.raises(NmmcpError, match=r"--map: there is no column 'te\.jitter'"):
        read(content, map={"te.jitter": "jitter"})


def test_attributes_in_a_container_are_read_and_other_nested_ones_are_noted(read):
    attributes = {"data": {"cost": "9", "delay": "2ms"}, "optics": {"loss": 3}}
    document = build_node_link((0, 1, attributes), nodes=(0, 1), directed=True)
    document["nodes"][0] |= {"data": {"name": "Bergen"}, "place": {"y": 60}}
    network = read(document, map={"place.y": "lat"})
    assert network.links["Bergen->1"].metrics == {"cost": 9, "delay": 2000}
    assert network.nodes["Bergen"].lat == 60
    assert "--map optics.loss=FIELD" in " ".join(network.notes)
    graph = nx.DiGraph([("A", "B", {"attr_dict": {"cost": 4}})])
    assert from_networkx(graph).links["A->B"].metrics == {"cost": 4}


@pytest.mark.parametrize(
    "content",
    [
        {"nodes": [{"id": "A"}, {"id": "B"}], "links": []},
        build_node_link(multigraph=False),
        build_netjson(("A", "X", {"cost": 1})),
        build_gml(),
        '<graphml><graph><node id="A"/></graph></graphml>',
        "src,dst\nA,A\n",
        "p sp 2 0\n",
    ],
)
def test_file_without_links_is_rejected(read, content):
    with pytest.raises(NmmcpError, match="no links"):
        read(content)


def test_export_of_an_empty_network_opens(read):
    assert not read({"format": "nmmcp-topology/1", "nodes": [], "links": []}).links


NETBOX_CIRCUITS = """\
ID,Circuit ID,Provider,Account,Type,Status,Side A,Side Z,Installed,Commit Rate,Distance,Created
4,100234,Acme,5521,Wave,Active,Bergen,Oslo,2026-01-05,10000000,463 km,2026-01-02 10:15
5,W-9,Acme,5521,Wave,Provisioning,Oslo,Bergen,,1544,2 mi,2026-01-02 10:16
6,T-1,Acme,5521,Transit,Active,Oslo,,,1000000,,2026-01-02 10:17
"""


@pytest.mark.parametrize("mapping", [None, {"Side A": "src", "Side Z": "dst"}])
@pytest.mark.parametrize("account", ["Account", "Provider Account"])
def test_netbox_circuits_are_duplex_links_with_their_commit_rates(read, mapping, account):
    network = read(NETBOX_CIRCUITS.replace("Account", account), map=mapping)
    assert {
        link.id: (link.src, link.up, link.capacity, link.metrics) for link in network.links.values()
    } == {
        "100234": ("Bergen", True, 10e9, {"distance": 463}),
        "100234:rev": ("Oslo", True, 10e9, {"distance": 463}),
        "W-9": ("Oslo", False, 1544e3, {"distance": pytest.approx(3.218688)}),
        "W-9:rev": ("Bergen", False, 1544e3, {"distance": pytest.approx(3.218688)}),
    }
    assert "left out 1 row(s) that lack an end (first at line 4)" in network.notes


NETBOX_CABLES = """\
ID,Label,Termination A,Termination B,Device A,Device B,Rack A,Site A,Site B,Status,Type,Length
1,12,1,2,r1,r2,101,Oslo,Bergen,Connected,SMF,1.50 km
2,,"3,4","1,2","r2,r2","r3,r3",102,Bergen,Bergen,Decommissioning,SMF,250 m
3,,PSU0,7,r1,pdu1,101,Oslo,Oslo,Connected,Power,2 m
4,,9,"1,1",r1,"r2,r3",101,Oslo,Oslo,Connected,MMF,3 m
"""


def test_netbox_cables_join_devices_or_the_mapped_ends(read):
    network = read(NETBOX_CABLES)
    assert [(link.src, link.up, link.metrics) for link in network.links.values()] == [
        ("r1", True, {"length": 1.5}),
        ("r2", True, {"length": 1.5}),
        ("r2", False, {"length": 0.25}),
        ("r3", False, {"length": 0.25}),
    ]
    sites = read(NETBOX_CABLES, map={"Site A": "src", "Site B": "dst"})
    assert list_links(sites, "length") == [("Bergen", "Oslo", 1.5), ("Oslo", "Bergen", 1.5)]
    with pytest.raises(NmmcpError, match="export the columns Device A and Device B"):
        read("ID,Termination A,Termination B\n1,eth0,eth1\n")


def test_table_with_its_own_ends_is_not_netbox(read):
    assert list(read("Node A,Node Z,Termination A,Termination B\nA,B,x,y\n").links) == ["A->B"]


def test_committed_rate_is_a_capacity_in_any_table(read):
    link = read("src,dst,CIR (Mbit/s)\nA,B,200\n").links["A->B"]
    assert (link.capacity, link.metrics) == (200e6, {})


def test_units_of_each_row_are_converted_or_must_agree(read):
    network = read("src,dst,Length (m),Length unit\nA,B,3,km\nB,C,100,ft\nC,D,7,\n")
    assert [link.metrics["length"] for link in network.links.values()] == [3000, 30.48, 7]
    other = read("src,dst,wavelength,wavelength_unit\nA,B,1550,nm\n")
    assert other.links["A->B"].metrics == {"wavelength": 1550}
    with pytest.raises(NmmcpError, match="line 3: length '7' has no unit"):
        read("src,dst,length\nA,B,3 km\nB,C,7\n")
    with pytest.raises(NmmcpError, match="line 3: 'cost_unit' is 'usd', but 'eur' earlier"):
        read("src,dst,cost,cost_unit\nA,B,3,EUR\nB,C,7,USD\n")


@pytest.mark.parametrize(("heading", "cell"), [("", ""), ("circuit_id\t", "1\t")])
def test_pyntm_capacity_is_the_reservable_share(read, heading, cell):
    text = (
        "INTERFACES_TABLE\nnode_object_name\tremote_node_object_name\tname\tcost\tcapacity\t"
        f"{heading}rsvp_enabled\tpercent_reservable_bandwidth\n"
        f"A\tB\tab\t1\t400\t{cell}True\t25\nB\tA\tba\t1\t400\t{cell}False\n"
    )
    links = read(text).links
    assert (links["ab"].capacity, links["ba"].capacity, links["ab"].twin) == (100e6, 400e6, "ba")
    whole = read(text, map={"percent_reservable_bandwidth": "ignore"})
    assert whole.links["ab"].capacity == 400e6


def test_ietf_te_node_name_is_the_host_name(read):
    nodes = [{"node-id": "1", "te": {"te-node-attributes": {"name": "bergen"}}}, {"node-id": "2"}]
    link = {"link-id": "l", "source": {"source-node": "1"}, "destination": {"dest-node": "2"}}
    network = read({"ietf-network:network": {"network-id": "n", "node": nodes, "link": [link]}})
    assert network.find("bergen") == "1"
