"""How router and interface labels are matched to links."""

from copy import replace

import pytest

from nmmcp.errors import NmmcpError
from nmmcp.network.model import Link, Network, Node
from nmmcpd.southbound.prometheus.mapping import Interface, LinkMatcher, read_mapping_file

NODES = [
    Node("10.255.0.1", name="oslo", addresses=("10.255.0.1", "2001:db8::1")),
    Node("10", name="twin"),
    Node("c", name="twin"),
]
LINKS = [
    Link("addressed", "10.255.0.1", "10", src_addresses=("10.1.0.1",)),
    Link("10.255.0.1:eth1", "10.255.0.1", "10"),
    Link("lan-1", "10.255.0.1", "10", src_addresses=("10.2.0.1",), lan="lan"),
    Link("lan-2", "10.255.0.1", "c", src_addresses=("10.2.0.1",), lan="lan"),
    Link("eth2", "10", "c"),
    Link("c:eth3", "c", "10"),
]
NETWORK = Network({node.id: node for node in NODES}, {link.id: link for link in LINKS})
ADDRESSES = {
    "oslo": {"eth0": ["10.1.0.1"], "lan": ["10.2.0.1"]},
    "management": {"lo": ["10.255.0.1"], "eth0": ["10.1.0.1"]},
    "server": {"eth0": ["10.1.0.1"]},
    "c": {"eth0": ["10.1.0.1"]},
}
LINK_IDS = {Interface("mapped", "x"): "c:eth3", Interface("mapped", "y"): "removed"}


@pytest.mark.parametrize(
    ("router", "interface", "expected"),
    [
        ("oslo", "eth0", "addressed"),
        ("management", "eth0", "addressed"),
        ("oslo.example.net:9100", "eth1", "10.255.0.1:eth1"),
        ("tcp://10.255.0.1:1161", "eth1", "10.255.0.1:eth1"),
        ("[2001:DB8:0::1]:9100", "eth1", "10.255.0.1:eth1"),
        ("2001:db8::1", "eth1", "10.255.0.1:eth1"),
        ("10.1.0.1:9100", "eth1", "10.255.0.1:eth1"),
        ("10", "eth2", "eth2"),
        ("mapped:9100", "x", "c:eth3"),
        ("c", "eth3", "several_series"),
        ("mapped", "y", "unknown_link"),
        ("server", "eth0", "unknown_router"),
        ("10.9.9.9", "eth2", "unknown_router"),
        ("", "", "unknown_router"),
        ("twin", "eth2", "ambiguous_router"),
        ("oslo", "eth2", "unknown_interface"),
        ("c", "eth0", "unknown_interface"),
        ("oslo", "lan", "several_links"),
    ],
)
def test_match(router, interface, expected):
    match = LinkMatcher(NETWORK, LINK_IDS, ADDRESSES).match_interface(Interface(router, interface))
    assert (match.id if isinstance(match, Link) else match) == expected


@pytest.mark.parametrize(
    ("link_fields", "node_fields", "is_reusable"),
    [
        ({"metrics": {"delay": 5}}, {"up": False}, True),
        ({"src_addresses": ("10.3.0.1",)}, {}, False),
        ({}, {"name": "bergen"}, False),
    ],
)
def test_matches_are_cached_until_a_name_changes(link_fields, node_fields, is_reusable):
    network = Network(
        {**NETWORK.nodes, NODES[0].id: replace(NODES[0], **node_fields)},
        {**NETWORK.links, LINKS[0].id: replace(LINKS[0], **link_fields)},
    )
    assert LinkMatcher(NETWORK, {}, ADDRESSES).try_set_network(network) is is_reusable


def test_mapping_file_allows_any_column_order(tmp_path):
    file = tmp_path / "map.csv"
    file.write_text('Link;note;Router;Interface\r\n"a;b";;r1;Gi0/1\r\n', encoding="utf-16")
    assert read_mapping_file(str(file)) == {Interface("r1", "Gi0/1"): "a;b"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r1,eth0,ab\n", "needs a header"),
        ("router,interface,link,link\nr1,eth0,a,b\n", "line 1: .*link"),
        ("router,interface,link\nr1,,ab\n", "line 2: interface is empty"),
        ("router,interface,link\nr1,eth0,ab\nr1,eth0,ac\n", "line 3: line 2 maps"),
    ],
)
def test_invalid_mapping_file(tmp_path, text, message):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(NmmcpError, match=message):
        read_mapping_file(str(tmp_path / "map.csv"))
