"""Tests the readers of IETF topology JSON and NetJSON."""

import copy
import json
from contextlib import suppress

import pytest

from nmmcp.errors import NmmcpError
from nmmcp.formats import load
from nmmcp.formats.detect import read_topology
from nmmcp.network.model import Link, Node

TE = "ietf-te-topology:te"
ATTRIBUTES = {
    "te-igp-metric": 10,
    "te-default-metric": 20,
    "te-delay-metric": 1500,
    "max-link-bandwidth": {"te-bandwidth": {"generic": "1250000000"}},
    "max-resv-link-bandwidth": {"te-bandwidth": {"generic": "0x1p10"}},
    "administrative-group": "00:00:01:05:00:00:00:02",
    "te-srlgs": {"value": [7]},
}
GRAPH = {
    "type": "NetworkGraph",
    "nodes": [{"id": "a", "local_addresses": ["10.0.0.1", "02:00:00:00:00:01"]}, {"id": "b"}],
    "links": [{"source": "10.0.0.1", "target": "b", "cost": 1.5}],
}


def build_ietf_document(attributes):
    first = {
        "node-id": "A",
        "ietf-te-topology:te-node-id": "192.0.2.1",
        TE: {"geolocation": {"latitude": "52.5", "longitude": "13.4"}},
        "ietf-network-topology:termination-point": [
            {"tp-id": "e0", "ietf-te-topology:te-tp-id": "10.0.0.1"}
        ],
    }
    link = {
        "link-id": "ab",
        "source": {"source-node": "A", "source-tp": "e0"},
        "destination": {"dest-node": "B"},
        TE: {"te-link-attributes": attributes},
    }
    nodes = [first, {"node-id": "B", TE: {"oper-status": "down"}}]
    network = {"network-id": "n", "node": nodes, "ietf-network-topology:link": [link]}
    return {"ietf-network:networks": {"network": [network]}}


def read_json(document):
    return read_topology(json.dumps(document))


def test_ietf_reads_te_attributes():
    network = read_json(build_ietf_document(ATTRIBUTES))
    assert list(network.nodes.values()) == [
        Node("A", 52.5, 13.4, addresses=("192.0.2.1",)),
        Node("B", up=False),
    ]
    metrics = {"igp": 10, "te": 20, "delay": 1500}
    groups = ("bit0", "bit2", "bit8", "bit33")
    link = Link("ab", "A", "B", metrics, 8192, groups, (7,), src_addresses=("10.0.0.1",))
    assert network.links == {"ab": link}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (build_ietf_document({"administrative-group": "red"}), r"link\[0\].*administrative-group"),
        (
            build_ietf_document({"max-link-bandwidth": {"te-bandwidth": {"generic": "x"}}}),
            "bytes per second",
        ),
        ({"ietf-network:networks": {}}, "holds no network"),
        ({"type": "networkgraph", "protocol": "OLSR", "metric": "ETX"}, "NetworkGraph"),
        ({"type": "NetworkRoutes"}, "NetworkRoutes is not a topology"),
        ({"type": "NetworkCollection", "collection": []}, "holds no NetworkGraph"),
    ],
)
def test_rejects_invalid_document(document, message):
    with pytest.raises(NmmcpError, match=message):
        read_json(document)


def test_a_mesh_link_is_duplex_unless_listed_both_ways():
    def get_costs(graph):
        return {link.src: link.metrics["cost"] for link in read_json(graph).links.values()}

    reverse_link = {"source": "b", "target": "a", "cost": 4}
    assert get_costs(GRAPH) == {"a": 1.5, "b": 1.5}
    assert get_costs(GRAPH | {"links": [*GRAPH["links"], reverse_link]}) == {"a": 1.5, "b": 4}
    assert read_json(GRAPH).nodes["a"].addresses == ("10.0.0.1",)


def test_a_collection_gives_the_graph_with_the_most_links():
    members = [{"type": "NetworkRoutes"}, GRAPH | {"links": []}, GRAPH]
    network = read_json({"type": "NetworkCollection", "collection": members})
    assert network == read_json(GRAPH)
    assert "left out 'collection[1]'" in network.notes[0]


def iter_members(container):
    for key in list(container) if isinstance(container, dict) else range(len(container)):
        yield container, key
        if isinstance(container[key], dict | list):
            yield from iter_members(container[key])


@pytest.mark.parametrize("valid_document", [build_ietf_document(ATTRIBUTES), GRAPH])
def test_wrong_member_type_yields_network_or_nmmcp_error(valid_document):
    document = copy.deepcopy(valid_document)
    for container, key in iter_members(document):
        original = container[key]
        for container[key] in (None, True, -1, "x", [], [[]], {}, {"x": 1}):
            with suppress(NmmcpError):
                assert read_json(document).nodes
        container[key] = original


@pytest.mark.parametrize(
    ("name", "nodes", "links", "note"),
    [
        ("ietf/mw-example2plus0", 2, 3, "left out 'L2-network'"),
        ("ietf/transportpce-openroadm-topology", 24, 80, "unlimited"),
        ("netjson/netjson", 147, 2 * 191, "duplex"),
        ("netjson/netjson-2-links", 3, 4, "duplex"),
        ("netjson/netjson-3-links", 4, 6, "duplex"),
        ("netjson/netjson-multipleInterfaces", 6, 4, "self-loop"),
        ("netjson/netjsongraph", 56, 2 * (191 - 165), "does not list"),
        ("netjson/netjsongraph-multipleLinks", 3, 6, ""),
        ("netjson/netjsonmap", 55, 2 * 25, "duplex"),
    ],
)
def test_published_files_have_expected_counts_and_notes(data, name, nodes, links, note):
    network = load(data / f"{name}.json")
    assert (len(network.nodes), len(network.links)) == (nodes, links)
    assert note in " ".join(network.notes)


@pytest.mark.parametrize(("name", "link_count"), [("eth", 2), ("otn", 7)])
def test_published_file_with_only_access_links_is_rejected(data, name, link_count):
    with pytest.raises(NmmcpError, match=rf"gives no links.* {link_count} link\(s\) with one end"):
        load(data / f"ietf/mpi1-{name}-topology.json")


@pytest.mark.parametrize(("te", "igp"), [({}, 7), ({"te-igp-metric": 10}, 10)])
def test_ietf_reads_layer_3_attributes(te, igp):
    document = build_ietf_document(te)
    module = "ietf-l3-unicast-topology"
    (ietf_network,) = document["ietf-network:networks"]["network"]
    ietf_network["node"][1][f"{module}:l3-node-attributes"] = {
        "name": "b1",
        "router-id": ["192.0.2.2"],
    }
    ietf_network["ietf-network-topology:link"][0][f"{module}:l3-link-attributes"] = {"metric1": "7"}
    network = read_json(document)
    assert network.links["ab"].metrics == {"igp": igp}
    assert network.nodes["B"] == Node("B", up=False, addresses=("192.0.2.2",), name="b1")
