"""Nodes called by an alias, a host name or an address."""

import cases
import pytest

import nmmcp


@pytest.fixture
def router():
    document = cases.build_document([(*ends, {"cost": 1}) for ends in ("AB", "BD", "AC", "CD")])
    for number, node in enumerate(document["nodes"], 1):
        node.update(name=f"host-{node['id']}", addresses=[f"2001:db8::{number}", "192.0.2.1"])
    return nmmcp.Router(document)


def test_every_option_takes_a_name_and_stores_the_id(router):
    options = {"via": ["host-C"], "exclude_nodes": ["host-B"], "bandwidth": 1}
    assert router.reserve("r", "host-A", "2001:DB8:0::3", **options)["path"]["nodes"] == list("ACD")
    stored = router.reservations()[0]["request"]
    assert [stored["src"], stored["dst"], *stored["via"], *stored["exclude_nodes"]] == list("ADCB")
    assert router.tree("host-A", ["host-B"])["tree"]["nodes"] == ["A", "B"]
    assert router.route_arrays("host-A", ["host-C"]).path(0)["nodes"] == ["A", "C"]
    assert router.route("A", "B", detail=True)["path"]["names"] == {"A": "host-A", "B": "host-B"}
    router.set_demands([{"id": "d", "src": "host-A", "dst": "host-B", "bandwidth": 1}])
    assert router.route("host-A", demand="d")["path"]["nodes"] == ["A", "B"]


def test_a_shared_address_is_refused_until_only_one_node_has_it(router):
    with pytest.raises(nmmcp.NmmcpError, match=r"dst: .*ambiguous.*'A', 'B', 'C', 'D'"):
        router.route("A", "192.0.2.1")
    with pytest.raises(nmmcp.NmmcpError, match="ambiguous"):
        router.update([{"op": "remove_node", "id": "192.0.2.1"}])
    cleared = [{"op": "set_node", "id": f"host-{node}", "addresses": None} for node in "AD"]
    router.update([*cleared, {"op": "remove_node", "id": "host-B"}])
    assert router.route("A", "192.0.2.1")["path"]["nodes"] == ["A", "C"]


def test_an_id_outranks_a_name_and_a_pinned_name_replaces_the_reported_one(router):
    router.update([{"op": "set_node", "id": "B", "name": "C"}])
    assert router.route("A", "C")["path"]["nodes"] == ["A", "C"]
    router.update([{"op": "set_node", "id": "D", "name": "far", "pin": True}])
    router.update([{"op": "add_link", "id": "new", "src": "far", "dst": "host-A"}])
    assert router.route("far", "A")["path"]["links"] == ["new"]
    with pytest.raises(nmmcp.NmmcpError, match="no node 'host-D'"):
        router.update([{"op": "remove_node", "id": "host-D"}])


def test_reservations_and_pins_outlast_their_node_becoming_an_alias(router):
    router.reserve("r", "A", "D", bandwidth=1)
    router.update([{"op": "set_node", "id": "A", "drained": True}])
    router.update([{"op": "remove_node", "id": "A"}])
    assert router.reservations()[0]["state"] == "down"
    router.update([{"op": "set_node", "id": "C", "aliases": ["A"]}])
    assert router.reservations()[0]["path"]["nodes"] == ["C", "D"]
    assert router.reserve("r", "A", "D", bandwidth=1)["status"] == "found"
    assert router.network.nodes["C"].drained
    router.restore(router.backup())
    assert router.network.nodes["C"].drained and router.reservations()[0]["state"] == "up"
    router.update([{"op": "set_node", "id": "C", "drained": False}])
    assert not router.network.nodes["C"].drained and router.overrides() == []
