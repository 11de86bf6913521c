"""Interoperability with real routers' behaviour and with the RFCs, on a simulated clock."""

from random import Random
from struct import pack

import networkx as nx
import pcc
import pytest
from harness import (
    ADMIN_DOWN,
    CREATED,
    DIRECT,
    DOWN,
    REMOVED,
    VIA_R2,
    VIA_R3,
    Router,
    feed_session,
    find_link,
    list_routes,
    take_messages,
)
from pcc import (
    DELAY,
    IGP,
    TE,
    encode_bandwidth,
    encode_bound,
    encode_hop,
    encode_message,
    encode_object,
    encode_objective,
    encode_report,
    encode_tlv,
)

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.routing.route import route
from nmmcpd.southbound.pcep import lsps, reports
from nmmcpd.southbound.pcep.session import PcepSession

LOOSE = 0x80


def encode_optional_association(kind):
    return encode_object(pcc.ASSOCIATION, pack("!4xHH4x", kind, 1), is_mandatory=False)


def test_open_has_nested_and_top_level_sr_capability_with_unlimited_depth():
    session = PcepSession(0, 0)
    feed_session(session, pcc.encode_open())
    tlvs = pcc.decode_tlvs(take_messages(session)[0].bodies[pcc.OPEN_OBJECT][4:])
    assert tlvs[26][2] == pcc.decode_tlvs(tlvs[34][8:])[26][2] & 1 == 1


@pytest.mark.parametrize(
    ("capability", "error"),
    [
        (b"\0\0\0\1\2", (21, 2)),
        (b"\0\0\0\1\1", (10, 12)),
        (b"\0\0\0\1\1\0\0\0" + encode_tlv(26, bytes(4)), (10, 21)),
    ],
)
def test_inconsistent_open_is_refused(capability, error):
    session = PcepSession(0, 0)
    feed_session(
        session,
        encode_message(
            pcc.OPEN, encode_object(pcc.OPEN_OBJECT, b"\x20\1\4\0" + encode_tlv(34, capability))
        ),
    )
    assert (take_messages(session)[-1].error, session.state) == (error, "closed")


def test_timers_are_negotiated_once():
    proposal = encode_message(
        pcc.PCERR,
        encode_object(pcc.ERROR, b"\0\0\1\4"),
        encode_object(pcc.OPEN_OBJECT, bytes([0x20, 10, 40, 0])),
    )
    session = PcepSession(0, 0)
    insistent_session = PcepSession(0, 0)
    feed_session(session, pcc.encode_open() + proposal + encode_message(pcc.KEEPALIVE))
    assert (tuple(take_messages(session)[-1].bodies[pcc.OPEN_OBJECT][1:3]), session.state) == (
        (10, 40),
        "up",
    )
    session.check_timers(10)
    assert session.take_output(10) == encode_message(pcc.KEEPALIVE)
    feed_session(insistent_session, pcc.encode_open() + proposal * 2)
    assert (take_messages(insistent_session)[-1].error, insistent_session.state) == (
        (1, 6),
        "closed",
    )


def test_informational_objects_are_accepted():
    router = Router()
    colour = encode_object(pcc.VENDOR, pack("!I", 9) + encode_tlv(1, pack("!I", 7)))
    informational_objects = (
        encode_object(pcc.BANDWIDTH, pack("!f", 1e12), object_type=5),
        colour,
        encode_optional_association(6),
    )
    assert list_routes(
        router.exchange(encode_report(1, "a", [], *informational_objects, sr=True))
    ) == [(1, [16004])]
    assert router.list_lsp_field("bandwidth") == [0]


def test_unsupported_constraints_are_refused_even_without_the_p_flag():
    def encode_optional_lspa(flags=0, tlvs=b""):
        return encode_object(pcc.LSPA, pack("!12xBBBx", 7, 7, flags) + tlvs, is_mandatory=False)

    request_path = Router().request_path
    assert request_path(encode_optional_association(9)).error == (26, 1)
    assert request_path(encode_optional_association(2)).error == (6, 15)
    strict_lspa = encode_optional_lspa(tlvs=encode_tlv(66, b"\0\0\1\x80"))
    assert request_path(strict_lspa, sr=True).error == (19, 33)
    assert request_path(encode_optional_lspa(flags=3)).error == (4, 4)
    assert request_path(
        encode_object(pcc.XRO, bytes(4) + b"\x20\4\0\1", is_mandatory=False)
    ).error == (4, 4)
    assert request_path(encode_optional_lspa(1), sr=True).hops == [16004]
    assert request_path(request_id=0).error == (8, 0)
    assert request_path(
        encode_object(pcc.METRIC, pack("!HBBf", 0, 1, 99, 5), is_mandatory=False)
    ).metrics == {99: 5}


def test_a_delegation_is_returned_once_and_only_after_synchronisation():
    router = Router(synchronised=False)
    assert router.exchange(encode_report(1, "a", VIA_R2, encode_optional_association(9))) == []
    error, returned = router.exchange(pcc.END_OF_SYNC)
    assert (error.error, returned.bodies[pcc.LSP][3] & 1) == ((26, 1), 0)
    assert (
        router.exchange(encode_report(1, "a", [], encode_optional_association(9), srp=returned.srp))
        == []
    )
    assert router.list_lsp_field("error") == ["delegation refused: unsupported association"]
    assert list_routes(router.exchange(encode_report(1, "a", [], encode_bound(TE, 99)))) == [
        (1, VIA_R2)
    ]


def test_a_delegation_without_the_update_capability_is_an_error():
    assert [
        message.error for message in Router(flags=0).exchange(encode_report(1, "a", VIA_R2))
    ] == [(19, 1)]


def test_too_many_lsps_end_the_session(monkeypatch):
    monkeypatch.setattr(reports, "MAX_LSPS_PER_PEER", 1)
    notice, close = Router().exchange(encode_report(1, "a", VIA_R2), encode_report(2, "b", VIA_R2))
    assert (notice.bodies[pcc.NOTIFICATION][2:], close.kind) == (b"\4\1", pcc.CLOSE)


def test_only_a_router_that_resolves_addresses_gets_segments_without_sids():
    def remove_sids(topology):
        for entry in topology["nodes"] + topology["links"]:
            for field in ("sid", "sid_index", "srgb_base"):
                entry.pop(field, None)

    router = Router(remove_sids)
    assert pcc.NO_PATH in router.request_path(sr=True).bodies
    assert (router.exchange(encode_report(1, "a", [], sr=True)), router.get_policy_links()) == (
        [],
        {},
    )
    assert "no SIDs" in router.list_lsp_field("error")[0]
    assert (
        Router(remove_sids, sid_depth=0x204).request_path(sr=True).bodies[pcc.ERO]
        == b"\x24\x08\x10\x04\x0a\0\0\4"
    )


def test_request_without_a_topology_returns_pce_unavailable():
    router = Router()
    router.ted.load(nmmcp.Network())
    assert router.request_path().bodies[pcc.NO_PATH][4:] == encode_tlv(1, pack("!I", 1))


def test_igp_sid_depth_limits_segment_lists_and_changes_are_applied():
    router = Router(sid_depth=10)
    delay_bound = encode_bound(DELAY, 2000)
    router.change_network("set_node", "r1", max_sid_depth=1)
    assert router.request_path(delay_bound, sr=True).metrics == {pcc.DEPTH: 1}
    assert router.exchange(encode_report(1, "a", [], delay_bound, sr=True)) == []
    assert list_routes(router.change_network("set_node", "r1", max_sid_depth=2)) == [
        (1, [16003, 16004])
    ]


@pytest.mark.parametrize("seed", range(20))
def test_the_least_te_metric_counts_igp_where_te_is_missing(seed):
    random = Random(seed)
    graph = nx.DiGraph()

    def randomize_metrics(topology):
        for entry in topology["links"]:
            names = ["igp", "te"][: random.randint(1, 2)]
            metrics = entry["metrics"] = {name: random.randint(1, 50) for name in names}
            graph.add_edge(entry["src"], entry["dst"], weight=metrics.get("te", metrics["igp"]))

    request_path = Router(randomize_metrics).request_path
    best = nx.dijkstra_path_length(graph, "r1", "r4")
    assert request_path(encode_objective(TE)).metrics == {TE: best}
    assert pcc.ERO in request_path(encode_bound(TE, best)).bodies
    assert request_path(encode_bound(TE, best - 1)).metrics == {TE: best - 1}


def test_a_delegated_lsp_counts_igp_for_te_but_a_clients_request_does_not():
    router = Router(lambda topology: find_link(topology, "24")["metrics"].pop("te"))
    assert list_routes(router.exchange(encode_report(1, "a", [], encode_bound(TE, 25)))) == [
        (1, VIA_R2)
    ]
    assert router.list_lsp_field("path")[0]["metrics"]["te"] == 20
    answer = route(
        router.ted.state.snapshot, {"src": "r1", "dst": "r4", "minimize": "te"}, Budget()
    )
    assert (answer["path"]["links"], answer["left_out"]) == (["13", "34"], {"te": 1})
    assert list_routes(router.change_network("set_link", "24", metrics={"igp": 16})) == []
    assert [entry["state"] for entry in router.pce.call("reservations")] == ["degraded"]
    assert list_routes(router.change_network("set_link", "34", metrics={"igp": 5, "te": None})) == [
        (1, VIA_R3)
    ]


def test_a_te_bound_is_restated_when_the_first_te_metric_appears():
    router = Router(lambda topology: [entry["metrics"].pop("te") for entry in topology["links"]])
    assert (
        router.exchange(encode_report(1, "a", VIA_R2, encode_bound(TE, 30), encode_objective(IGP)))
        == []
    )
    assert list_routes(router.change_network("set_link", "24", metrics={"igp": 10, "te": 99})) == [
        (1, VIA_R3)
    ]


def test_constraints_before_the_rro_count_unless_restated():
    router = Router()
    rro = encode_object(pcc.RRO, b"".join(map(encode_hop, VIA_R2)))
    first = encode_report(1, "a", VIA_R2, pcc.encode_lspa(1 << 2), encode_bandwidth(8e6), rro)
    second = encode_report(
        2,
        "b",
        VIA_R2,
        encode_bandwidth(8e6),
        encode_bound(TE, 1),
        rro,
        encode_bandwidth(16e6),
        encode_bound(TE, 20),
    )
    assert list_routes(router.exchange(first, second)) == [(1, VIA_R3)]
    assert router.list_lsp_field("bandwidth") == [8e6, 16e6]


def test_admin_down_lsp_has_no_policy_until_it_is_enabled():
    router = Router()
    router.exchange(encode_report(1, "a", VIA_R2, encode_bandwidth(1e9)))
    assert (
        router.exchange(encode_report(1, "a", [], flags=ADMIN_DOWN)),
        router.get_policy_links(),
    ) == ([], {})
    assert list_routes(router.exchange(encode_report(1, "a", [], flags=DOWN))) == [(1, VIA_R2)]


def test_a_setup_failure_is_shown_until_the_lsp_is_up():
    router = Router()
    # Only one path meets the bound.
    (update,) = router.exchange(encode_report(1, "a", [], encode_bound(TE, 20)))
    failed = encode_report(
        1, "a", VIA_R2, flags=DOWN, srp=update.srp, tlvs=encode_tlv(20, pack("!I", 8))
    )
    assert router.exchange(failed, encode_report(1, "a", VIA_R2, flags=DOWN)) == []
    assert router.list_lsp_field("error") == [
        "the router could not set it up: RSVP signalling failed"
    ]
    router.exchange(encode_report(1, "a", VIA_R2))
    assert router.list_lsp_field("error") == [None]


def test_ignored_update_is_retried_once_per_timer_period():
    router = Router()
    (update,) = router.exchange(encode_report(1, "a", [], sr=True))
    (retry,) = router.exchange(encode_report(1, "a", [], sr=True, srp=update.srp))
    assert router.exchange(encode_report(1, "a", [], sr=True, srp=retry.srp)) == []
    assert "not taken" in router.list_lsp_field("error")[0]
    for minute in (1, 2):  # The second time, the router has not answered at all.
        assert list_routes(router.exchange(now=minute * lsps.RESEND_SECONDS)) == [(1, [16004])]
    router.exchange(encode_report(1, "a", [16004], sr=True), now=130)
    assert (router.exchange(now=500), router.list_lsp_field("error")) == ([], [None])


def test_equivalent_reported_route_confirms_the_update():
    router = Router()
    (update,) = router.exchange(encode_report(1, "a", []))
    assert router.exchange(encode_report(1, "a", ["10.1.2.1", *VIA_R2], srp=update.srp)) == []
    assert (router.exchange(now=500), router.list_lsp_field("error")) == ([], [None])
    assert list_routes(router.exchange(encode_report(1, "a", DIRECT))) == [(1, VIA_R2)]


def test_duplicate_symbolic_names_get_a_suffix_until_the_first_lsp_is_removed():
    router = Router()
    sent = router.exchange(
        encode_report(1, "a", []), encode_report(2, "a", [], encode_bound(DELAY, 2000))
    )
    assert list_routes(sent) == [(1, VIA_R2), (2, VIA_R3)]
    assert router.get_policy_links() == {"a": ("12", "24"), "a#2": ("13", "34")}
    assert (
        router.exchange(encode_report(2, "a", VIA_R3), encode_report(1, "a", [], flags=REMOVED))
        == []
    )
    assert (router.get_policy_links(), router.list_lsp_field("plsp_id")) == (
        {"a": ("13", "34")},
        [2],
    )


def test_initiated_lsp_replacement_and_creation_failure():
    router = Router()
    for name in "ab":
        options = {"src": "r1", "dst": "r4", "bandwidth": 8, "minimize": "igp"}
        router.ted.reserve({"name": name, **options}, Budget())
    first, second = router.exchange()
    router.exchange(
        encode_report(1, "a", VIA_R2, encode_bandwidth(8), flags=CREATED, srp=first.srp)
    )
    router.exchange(encode_report(2, "b", [], flags=0x8D, srp=second.srp))
    assert router.list_lsp_field("error") == [None, "the router did not create it"]
    assert (1, VIA_R3) in list_routes(router.change_network("set_link", "24", up=False))
    assert list_routes(
        router.exchange(encode_report(3, "a", VIA_R2, encode_bandwidth(8), flags=CREATED))
    ) == [(3, VIA_R3)]


def test_a_strict_hop_is_reached_by_one_link():
    def encode_iro(*hops):
        return encode_object(pcc.IRO, b"".join(hops))

    router = Router()
    assert router.request_path(encode_iro(encode_hop("10.0.0.4"))).hops == DIRECT
    assert router.request_path(encode_iro(encode_hop("10.0.0.4", top_bit=LOOSE))).hops == VIA_R2
    assert (
        router.request_path(
            encode_iro(encode_hop("10.0.0.1"), encode_hop("10.1.3.1"), encode_hop("10.3.4.4"))
        ).hops
        == VIA_R3
    )
    assert [
        object_class
        for object_class, _ in router.request_path(
            encode_iro(encode_hop("10.0.0.2"), encode_hop("10.0.0.3"))
        ).objects
    ] == [2, 3, 10]
    assert router.request_path(
        encode_iro(encode_hop("10.0.0.2", top_bit=LOOSE), encode_hop("10.0.0.4"))
    ).error == (4, 4)


def test_a_reported_loose_hop_is_replaced_by_a_strict_route():
    loose = encode_report(1, "a", ["10.0.0.4"]).replace(
        encode_hop("10.0.0.4"), encode_hop("10.0.0.4", top_bit=LOOSE)
    )
    assert list_routes(Router().exchange(loose)) == [(1, VIA_R2)]


def test_node_address_hop_requires_every_parallel_link_to_be_acceptable():
    def add_unnumbered_parallel_link(topology):
        del find_link(topology, "34")["dst_addresses"]
        parallel = {
            "id": "34b",
            "src": "r3",
            "dst": "r4",
            "metrics": find_link(topology, "34")["metrics"],
        }
        topology["links"].append(parallel)

    router = Router(add_unnumbered_parallel_link)
    delay_bound = encode_bound(DELAY, 3000)
    by_node = ["10.1.3.3", "10.0.0.4"]
    assert router.request_path(delay_bound).hops == by_node
    assert router.request_path(delay_bound, encode_bandwidth(8)).hops == DIRECT
    assert router.exchange(encode_report(1, "a", by_node, delay_bound)) == []
    unused = ({"34", "34b"} - set(router.get_policy_links()["a"])).pop()
    assert list_routes(router.change_network("set_link", unused, metrics={"delay": 9000})) == []
    assert "parallel link" in router.list_lsp_field("error")[0]
    assert router.request_path(delay_bound).hops == DIRECT


@pytest.mark.parametrize(
    "subobject",
    [encode_hop("10.3.4.44", top_bit=0x80), pack("!BBIBB", 0x80 | 34, 8, 77, 0, 2)],
    ids=["interface", "srlg"],
)
def test_node_address_hop_is_avoided_if_it_permits_an_avoided_link(subobject):
    def add_avoided_parallel_link(topology):
        link = find_link(topology, "34")
        parallel = {"id": "34b", "src": "r3", "dst": "r4", "metrics": link["metrics"]}
        topology["links"].append(parallel | {"srlgs": [77], "dst_addresses": ["10.3.4.44"]})
        del link["dst_addresses"]

    request_path = Router(add_avoided_parallel_link).request_path
    xro = encode_object(pcc.XRO, bytes(4) + subobject)
    assert request_path(encode_bound(DELAY, 3000)).hops[0] == VIA_R3[0]
    assert request_path(encode_bound(DELAY, 3000), xro).hops == DIRECT
    assert request_path(encode_bound(DELAY, 2000), xro).hops[0] == VIA_R3[0]  # No other path fits.


def test_segment_list_is_resent_when_a_sid_index_changes():
    router = Router()
    assert router.exchange(encode_report(1, "a", [16003, 16004], sr=True)) == []
    assert list_routes(router.change_network("set_node", "r3", sid_index=9)) == [
        (1, [16009, 16004])
    ]


def test_a_reported_label_is_read_as_the_routers_forward_it():
    router = Router()
    router.exchange(encode_report(1, "a", [16004], flags=0x18, sr=True))
    assert router.list_lsp_field("path")[0]["links"] == ["12", "24"]
    router.change_network("set_node", "r3", sid_index=4)
    assert router.list_lsp_field("path") == [None]
