import copy
import json
import random
from contextlib import suppress
from itertools import pairwise

import pytest

import nmmcp
from nmmcp.errors import NmmcpError
from nmmcp.formats.detect import read_topology


def load_step(data, protocol, number):
    return nmmcp.load(data / "frr" / protocol / f"ted_step{number}.json")


def make_edge(src, dst, local, remote, origin="OSPFv2", sids=(), **attributes):
    family = "-v6" if ":" in local else ""
    attributes = {key.replace("_", "-"): value for key, value in attributes.items()}
    return {
        "origin": origin,
        "local-vertex-id": src,
        "remote-vertex-id": dst,
        "metric": 10,
        "edge-attributes": {f"local-address{family}": local, f"remote-address{family}": remote}
        | attributes,
        "segment-routing": [{"adj-sid": sid, "flags": flags} for sid, flags in sids],
    }


def read_te_database(*edges, subnets=()):
    vertices = [{"vertex-id": n, "router-id": f"192.0.2.{n}"} for n in (1, 2, 3)]
    ted = {"vertices": vertices, "edges": edges, "subnets": subnets}
    return read_topology(json.dumps({"ted": ted}))


def test_every_dump_loads_with_each_edge_in_exactly_one_link(data):
    files = sorted((data / "frr").glob("*/*.json"))
    assert len(files) >= 19
    for file in files:
        ted = json.loads(file.read_text())["ted"]
        network = nmmcp.load(file)
        assert set(network.nodes) == {vertex["router-id"] for vertex in ted["vertices"]}
        attributes = [ted_edge["edge-attributes"] for ted_edge in ted["edges"]]
        local = [entry.get("local-address") or entry["local-address-v6"] for entry in attributes]
        assert sorted(local) == sorted(
            address for link in network.links.values() for address in link.src_addresses
        )


def test_lab_dump_matches_router_configuration(data):
    network = nmmcp.load(data / "frr" / "ospf" / "lab_frr84.json")
    node = network.nodes["10.255.0.1"]
    link = network.links["10.0.12.1"]
    assert node.addresses == ("10.255.0.1",)
    assert (node.sid_index, node.srgb_base, node.max_sid_depth) == (1, 16000, 8)
    assert (link.src, link.dst, link.twin) == ("10.255.0.1", "10.255.0.2", "10.0.12.2")
    assert (link.src_addresses, link.dst_addresses) == (("10.0.12.1",), ("10.0.12.2",))
    assert link.metrics == {"igp": 10, "te": 30, "delay": 3000}
    assert (link.capacity, link.groups, link.sid) == (8e9, ("bit0", "bit1"), 15003)


def test_a_dual_stack_link_is_one_link(data):
    network = load_step(data, "isis", 7)
    assert len(network.links) == 10
    assert all(link.twin for link in network.links.values())
    for number in (1, 7):
        link = load_step(data, "isis", number).links["10.0.1.2"]
        assert link.src_addresses == ("10.0.1.2", "2001:db8:1::1:2")
    assert network.links["10.0.0.1"].groups == ("bit0", "bit31", "bit32", "bit128")
    node = network.nodes["10.0.255.4"]
    assert (node.addresses, node.sid_index) == (("10.0.255.4", "2001:db8:ffff::4"), 400)


@pytest.mark.parametrize(("protocol", "steps"), [("ospf", 7), ("isis", 11)])
def test_link_ids_are_stable_across_dumps(data, protocol, steps):
    networks = [load_step(data, protocol, number + 1) for number in range(steps)]
    assert networks[0].links.keys() - networks[1].links.keys() == {"10.0.1.1", "10.0.1.2"}
    assert {"10.0.1.1", "10.0.1.2"} <= networks[4].links.keys()
    for before, after in pairwise(networks):
        for key in before.links.keys() & after.links.keys():
            old = before.links[key]
            new = after.links[key]
            assert (old.src, old.dst, old.twin) == (new.src, new.dst, new.twin)


def test_the_order_of_a_dump_does_not_matter(data):
    document = json.loads((data / "frr" / "isis" / "ted_step7.json").read_text())
    for key in ("vertices", "edges", "subnets"):
        random.Random(1).shuffle(document["ted"][key])
    assert read_topology(json.dumps(document)) == load_step(data, "isis", 7)


def test_converts_units_and_masks_the_anomalous_flag():
    attributes = {"delay": 2**31 + 700, "jitter": 30, "loss": 1.5, "srlgs": [{"srlg": 7}]}
    network = read_te_database(
        make_edge(1, 2, "10.0.0.1", "10.0.0.2", max_link_bandwidth=125, **attributes)
    )
    link = network.links["10.0.0.1"]
    assert link.metrics == {"igp": 10, "delay": 700, "jitter": 30, "loss": 0.015}
    assert (link.capacity, link.srlgs, link.twin) == (1000, (7,), None)


@pytest.mark.parametrize(
    ("origin", "backup", "primary"), [("OSPFv2", "0xe0", "0x60"), ("ISIS_L2", "0x70", "0x30")]
)
def test_backup_adjacency_sid_is_skipped(origin, backup, primary):
    sids = [(5000, backup), (5001, primary)]
    assert (
        read_te_database(make_edge(1, 2, "10.0.0.1", "10.0.0.2", origin, sids))
        .links["10.0.0.1"]
        .sid
        == 5001
    )


def test_anycast_sid_is_not_a_node_sid():
    shared = {"subnet-id": "198.51.100.1/32", "segment-routing": {"pref-sid": 9, "flags": "0x0"}}
    network = read_te_database(subnets=[shared | {"vertex-id": n} for n in (1, 2)])
    assert [node.sid_index for node in network.nodes.values()] == [None] * 3


def test_dangling_edge_is_omitted_with_a_note():
    network = read_te_database(make_edge(1, 9, "10.0.0.1", "10.0.0.2"))
    assert not network.links
    assert "'10.0.0.1'" in network.notes[0]


def test_ipv6_edge_without_te_merges_into_its_ipv4_edge():
    ipv4_edge = make_edge(1, 2, "10.0.0.1", "10.0.0.2", max_link_bandwidth=125, te_metric=5)
    (link,) = read_te_database(make_edge(1, 2, "fd00::1", "fd00::2"), ipv4_edge).links.values()
    assert (link.capacity, link.src_addresses) == (1000, ("10.0.0.1", "fd00::1"))


def test_edge_with_another_routers_address_is_omitted():
    network = read_te_database(
        make_edge(1, 3, "fd00::1", "fd00::2"), make_edge(2, 1, "fd00::2", "fd00::1")
    )
    assert list(network.links) == ["fd00::2"]
    assert "'fd00::1'" in network.notes[0]


def test_invalid_value_error_names_its_field():
    with pytest.raises(NmmcpError, match=r"ted.edges\[0\]: delay must be a whole number"):
        read_te_database(make_edge(1, 2, "10.0.0.1", "10.0.0.2", delay="slow"))


def test_corrupt_dump_yields_network_or_nmmcp_error(data):
    original = json.loads((data / "frr" / "isis" / "ted_step7.json").read_text())
    rng = random.Random(5)
    rejected_count = 0
    for _ in range(200):
        container = document = copy.deepcopy(original)
        key = "ted"
        while isinstance(container[key], dict | list) and container[key] and rng.random() < 0.9:
            container = container[key]
            key = rng.choice(
                list(container) if isinstance(container, dict) else range(len(container))
            )
        container[key] = rng.choice([None, -1, 1e300, "x", [], [[]], {}, True])
        rejected_count += 1
        with suppress(NmmcpError):
            read_topology(json.dumps(document))
            rejected_count -= 1
    assert 0 < rejected_count < 200


@pytest.mark.parametrize("origin", ["OSPFv2", "ISIS_L2"])
def test_a_dump_alone_gives_no_usable_node_sid(origin):
    loopback = {"subnet-id": "192.0.2.2/32", "vertex-id": 2, "segment-routing": {"pref-sid": 9}}
    network = read_te_database(make_edge(1, 2, "10.0.0.1", "10.0.0.2", origin), subnets=[loopback])
    assert (network.nodes["192.0.2.2"].sid_index, network.nodes["192.0.2.2"].origins) == (9, ())
    assert "--frr" in network.notes[-1]
    assert ("modulo 256" in network.notes[-1]) == (origin == "OSPFv2")


def test_link_without_te_has_zero_capacity_if_others_have_te():
    edge_without_te = make_edge(1, 2, "10.0.0.1", "10.0.0.2")
    te_edge = make_edge(2, 3, "10.0.1.2", "10.0.1.3", te_metric=5)
    assert [
        link.capacity for link in read_te_database(edge_without_te, te_edge).links.values()
    ] == [0, None]
    assert read_te_database(edge_without_te).links["10.0.0.1"].capacity is None


"""Tests the reader of FRR's TE database JSON."""
