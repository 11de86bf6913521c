"""SR policies, disjointness groups, standby paths, priorities and setup failures."""

from itertools import combinations, product
from random import Random
from struct import pack, unpack

import networkx as nx
import pcc
import pytest
from harness import (
    CREATED,
    DIRECT,
    DOWN,
    LINK,
    NODE,
    REMOVED,
    SHORTEST_FIRST,
    SRLG,
    STRICT,
    VIA_R2,
    VIA_R3,
    Router,
    confirm_initiation,
    create_policy,
    encode_association,
    encode_disjoint_association,
    encode_uint32,
    find_link,
    list_routes,
    take_messages,
)
from pcc import (
    TE,
    decode_tlvs,
    encode_bandwidth,
    encode_bound,
    encode_hop,
    encode_lspa,
    encode_message,
    encode_object,
    encode_report,
    encode_tlv,
    pack_address,
)

from nmmcp.network.demands import Demand
from nmmcp.policies.reoptimization import reoptimize
from nmmcp.ted.planned import ServedPlan, apply_served_plan
from nmmcpd.southbound.pcep import lsps, svec

# The flags of an LSP that is not delegated.
UNDELEGATED = 0x18
UNDELEGATED_DOWN = 0x08
UNDELEGATED_REMOVED = 0x0C
LARGE_BANDWIDTH = encode_bandwidth(6e10)  # 60% of a link's capacity.


def decode_cisco_tlvs(initiate):
    assert initiate.bodies[pcc.VENDOR][:4] == encode_uint32(9)
    return {
        kind: unpack("!I", value)[0]
        for kind, value in decode_tlvs(initiate.bodies[pcc.VENDOR][4:]).items()
    }


def encode_request_set(flags, *requests, ids=None):
    """Encode one PCReq, with an SVEC unless `flags` is None. Each request is a list of objects."""
    ids = ids or range(1, len(requests) + 1)
    bodies = (
        pcc.encode_request("10.0.0.1", "10.0.0.4", *objects, request_id=index + 1)
        for index, objects in enumerate(requests)
    )
    svec_objects = (
        []
        if flags is None
        else [
            encode_object(pcc.SVEC, b"".join(map(encode_uint32, (flags, *ids))), is_mandatory=False)
        ]
    )
    return encode_message(pcc.PCREQ, *svec_objects, *(body[4:] for body in bodies))


def list_reply_hops(replies):
    return [reply.hops if pcc.ERO in reply.bodies else None for reply in replies]


def test_sr_policy_association_is_used_if_the_router_supports_it():
    router = Router(associations=(6,))
    (sent,) = create_policy(router, "a", color=100, preference=200, binding_sid=1111)
    assert [kind for kind, _ in sent.objects] == [33, 32, 4, 7, 40, 5]
    assert sent.bodies[pcc.ASSOCIATION][:12] == pack("!4xHH", 6, 1) + pack_address("10.0.0.1")
    tlvs = decode_tlvs(sent.bodies[pcc.ASSOCIATION][12:])
    assert (tlvs[31], tlvs[59]) == (
        encode_uint32(100) + pack_address("10.0.0.4"),
        encode_uint32(200),
    )
    assert (tlvs[57][0], len(tlvs[57])) == (10, 28)
    assert decode_tlvs(sent.bodies[pcc.LSP][4:]) == {17: b"a", 55: b"\0\0\0\0\x00\x45\x70"}
    confirm_initiation(
        router, 1, sent, encode_object(pcc.ASSOCIATION, sent.bodies[pcc.ASSOCIATION])
    )
    (update,) = router.change_network("set_link", "24", drained=True)
    assert [kind for kind, _ in update.objects[:4]] == [33, 32, 40, 7]
    assert (update.bodies[pcc.ASSOCIATION], 55 in decode_tlvs(update.bodies[pcc.LSP][4:])) == (
        sent.bodies[pcc.ASSOCIATION],
        True,
    )


def test_planned_policy_keeps_its_exact_segment_list():
    router = Router()

    def apply(*nodes):
        policy = {"demand": "d", "segments": [{"node": node} for node in nodes]}
        with router.ted.begin_transaction() as transaction:
            apply_served_plan(transaction, ServedPlan([policy], router.ted.state))
        return router.exchange()

    with router.ted.begin_transaction() as transaction:
        transaction.demands = {"d": Demand("d", "r1", "r4", 1e6)}
    (sent,) = apply("r2", "r4")
    assert sent.hops == [16002, 16004]
    confirm_initiation(router, 1, sent)
    assert apply("r2", "r4") == []
    assert list_routes(apply("r3", "r4")) == [(1, [16003, 16004])]


def test_vendor_objects_are_sent_in_the_order_that_frr_parses():
    (sent,) = create_policy(Router(), "a", color=100, preference=200, binding_sid=1111)
    assert list(decode_cisco_tlvs(sent).items()) == [(1, 100), (3, 200)]
    tlvs = decode_tlvs(sent.bodies[pcc.LSP][4:])
    assert (list(tlvs), tlvs[65505]) == ([17, 65505, 55], bytes(2) + encode_uint32(1111 << 12))


def test_a_router_without_segment_routing_gets_no_policy():
    router = Router(setup_types=(0,))
    assert create_policy(router, "a", color=1) == []
    assert "no segment routing" in router.list_lsp_field("error")[0]


def test_default_color_is_1_and_then_derived_from_the_name():
    def assign_colors(names):
        router = Router()
        sent = {
            name: decode_cisco_tlvs(create_policy(router, name, segments=True)[0])[1]
            for name in names
        }
        assert router.list_lsp_field("color") == list(sent.values())
        return sent

    assert assign_colors("abc") == assign_colors("acb")
    assert assign_colors("abc")["a"] == assign_colors("cba")["c"] == 1
    assert len({*assign_colors("abc").values()}) == 3


def test_default_color_is_reused_once_it_is_free():
    router = Router()
    confirm_initiation(router, 1, *create_policy(router, "other", color=7))
    (first,) = create_policy(router, "a", segments=True)
    assert decode_cisco_tlvs(first)[1] == 1
    confirm_initiation(router, 2, first)
    router.ted.release("a")
    router.exchange()
    router.exchange(encode_report(2, "a", first.hops, flags=CREATED | 4))
    assert decode_cisco_tlvs(*create_policy(router, "b", segments=True))[1] == 1


def test_recreating_a_policy_with_another_color_replaces_its_lsp():
    router = Router()
    confirm_initiation(router, 1, *create_policy(router, "a", color=1))
    router.ted.release("a")
    (removal,) = create_policy(router, "a", color=2)
    (retry,) = router.exchange(encode_report(1, "a", [], flags=0x8D, srp=removal.srp))
    assert (removal.is_removal, decode_cisco_tlvs(retry)) == (1, {1: 2})


def test_duplicate_candidate_path_waits_for_the_first_to_be_removed():
    router = Router()
    confirm_initiation(router, 1, *create_policy(router, "a", color=1))
    (second,) = create_policy(router, "b", color=1, preference=5)
    assert router.exchange(encode_report(1, "a", [16004], flags=CREATED, srp=second.srp)) == []
    assert [bool(error) for error in router.list_lsp_field("error")] == [False, True]
    router.ted.release("a")
    (removal,) = router.exchange()
    (retry,) = router.exchange(encode_report(1, "a", [], flags=0x8D, srp=removal.srp))
    assert decode_cisco_tlvs(retry) == {1: 1, 3: 5}


def test_sr_policy_attributes_are_read_from_standard_and_vendor_objects():
    router = Router()
    label = encode_uint32(1111 << 12)
    standard = encode_association(6, encode_tlv(31, encode_uint32(77) + pack_address("10.0.0.4")))
    vendor = encode_object(
        pcc.VENDOR,
        encode_uint32(9)
        + encode_tlv(1, encode_uint32(8))
        + encode_tlv(2, b"gold")
        + encode_tlv(3, encode_uint32(50)),
    )

    def list_attributes():
        return list(
            zip(*map(router.list_lsp_field, ("color", "preference", "binding_sid")), strict=True)
        )

    router.exchange(
        encode_report(1, "a", [16004], standard, tlvs=encode_tlv(55, bytes(4) + label[:3])),
        encode_report(2, "b", [16004], vendor, tlvs=encode_tlv(65505, bytes(2) + label)),
        encode_report(1, "a", [16004]),  # Omitted associations and bindings persist.
    )
    assert list_attributes() == [(77, 100, 1111), (8, 50, 1111)]
    removal = encode_association(6, association_id=0xFFFF, is_removal=True)
    router.exchange(
        encode_report(1, "a", [16004], removal, tlvs=encode_tlv(55, b"\0\x80\0\0" + label[:3]))
    )
    assert list_attributes()[0] == (None, None, None)


def test_sr_standby_is_a_candidate_path_with_lower_preference():
    router = Router()
    (first,) = create_policy(router, "a", color=5, standby="node")
    # Sent together, FRR might keep the standby alone.
    (second,) = confirm_initiation(router, 1, first)
    assert [decode_cisco_tlvs(first), decode_cisco_tlvs(second)] == [{1: 5, 3: 100}, {1: 5, 3: 99}]
    assert (first.hops, second.hops) == ([16004], [16003, 16004])
    assert confirm_initiation(router, 2, second) == []
    assert [path["links"] for path in router.list_lsp_field("path")] == [["12", "24"], ["13", "34"]]
    # The standby carries the traffic until the first LSP has its path.
    assert list_routes(router.change_network("set_link", "24", up=False)) == [(1, second.hops)]
    assert list_routes(router.exchange(encode_report(1, "a", second.hops, flags=CREATED))) == [
        (2, [15014])
    ]
    router.exchange(encode_report(2, "a#standby", [15014], flags=CREATED))
    assert list_routes(router.change_network("set_link", "14", up=False)) == [(2, [])]
    router.ted.release("a")
    assert [(message.plsp_id, message.is_removal) for message in router.exchange()] == [
        (1, 1),
        (2, 1),
    ]


def test_an_rsvp_standby_protects_and_is_recognised_after_a_reconnect():
    router = Router(associations=(1,))
    sent = create_policy(router, "a", standby="link", priority=3)
    tlvs = [decode_tlvs(message.bodies[pcc.ASSOCIATION][12:]) for message in sent]
    assert [association_tlvs[38][3] for association_tlvs in tlvs] == [0, 1]
    assert (tlvs[0][31], sent[0].bodies[pcc.LSPA][12:14]) == (tlvs[1][31], bytes([7, 3]))
    router.peer = lsps.Peer("10.0.0.1", router.session.peer, router.session.send, 0)
    router.table.connect(router.peer)
    retry = (
        encode_report(7, "a#standby", VIA_R3, flags=CREATED),
        encode_report(8, "a", VIA_R2, flags=CREATED),
    )
    assert (router.exchange(*retry, pcc.END_OF_SYNC), list(router.get_policy_links())) == (
        [],
        ["a"],
    )
    assert list_routes(router.change_network("set_link", "24", up=False)) == [(8, VIA_R3)]
    assert list_routes(router.exchange(encode_report(8, "a", VIA_R3, flags=CREATED))) == [
        (7, DIRECT)
    ]


def test_association_persists_until_the_lsp_is_removed_from_it():
    router = Router()
    (update,) = router.exchange(
        encode_report(1, "a", VIA_R2, encode_disjoint_association()),
        encode_report(2, "b", VIA_R2, encode_disjoint_association()),
    )
    assert (update.hops, decode_tlvs(update.bodies[pcc.ASSOCIATION][12:])[47]) == (
        VIA_R3,
        encode_uint32(LINK),
    )
    router.exchange(encode_report(2, "b", VIA_R3, srp=update.srp))
    assert router.list_lsp_field("group") == ["pcep/10.0.0.1/1"] * 2
    assert list_routes(router.change_network("set_link", "34", up=False)) == [(2, DIRECT)]
    router.exchange(encode_report(2, "b", DIRECT, encode_disjoint_association(is_removal=True)))
    assert list_routes(router.change_network("set_link", "14", up=False)) == [(2, VIA_R2)]


def test_every_branch_of_a_members_list_is_disjoint():
    router = Router(lambda topology: find_link(topology, "13")["metrics"].update(igp=5))
    sent = router.exchange(
        *(
            encode_report(n, f"l{n}", [16004], encode_disjoint_association(), sr=True)
            for n in (1, 2)
        )
    )
    assert sorted(message.hops for message in sent) == [[16002, 16004], [16003, 16004]]


@pytest.mark.parametrize(("flags", "hops"), [(LINK | STRICT, []), (LINK, VIA_R2)])
def test_only_a_non_strict_group_relaxes_disjointness(flags, hops):
    router = Router(lambda topology: topology["links"].remove(find_link(topology, "14")))
    router.exchange(
        encode_report(1, "a", VIA_R2, encode_disjoint_association(flags)),
        encode_report(2, "b", VIA_R3, encode_disjoint_association(flags)),
    )
    (update,) = router.change_network("set_link", "34", up=False)
    assert (update.hops, decode_tlvs(update.bodies[pcc.ASSOCIATION][12:])[47]) == (
        hops,
        encode_uint32(0),
    )
    router.exchange(encode_report(2, "b", hops, srp=update.srp))
    assert [bool(error) for error in router.list_lsp_field("error")] == [False, bool(hops)]
    assert list_routes(router.change_network("set_link", "34", up=True)) == [(2, VIA_R3)]
    assert router.list_lsp_field("error") == [None, None]


def test_shortest_first_member_reroutes_the_other_members():
    router = Router()
    router.exchange(encode_report(1, "a", VIA_R2, encode_disjoint_association()))
    sent = router.exchange(
        encode_report(2, "b", [], encode_disjoint_association(LINK | STRICT | SHORTEST_FIRST))
    )
    assert dict(list_routes(sent)) == {1: VIA_R3, 2: VIA_R2}
    assert dict(list_routes(router.change_network("set_link", "24", up=False))) == {
        1: DIRECT,
        2: VIA_R3,
    }


def test_members_and_requests_avoid_an_undelegated_member():
    router = Router()
    router.exchange(
        encode_report(1, "own", VIA_R2, encode_disjoint_association(), flags=UNDELEGATED)
    )
    assert list_routes(
        router.exchange(encode_report(2, "b", [], encode_disjoint_association()))
    ) == [(2, VIA_R3)]
    assert router.request_path(encode_disjoint_association()).hops == DIRECT
    assert router.request_path(encode_disjoint_association(association_id=2)).hops == VIA_R2
    assert list_reply_hops(
        router.send_requests(
            encode_request_set(
                None, [encode_disjoint_association()], [encode_disjoint_association()]
            )
        )
    ) == [None, None]
    assert list_reply_hops(
        router.send_requests(encode_request_set(None, *[[encode_disjoint_association(LINK)]] * 2))
    ) == [VIA_R2, VIA_R2]
    first = [encode_disjoint_association(LINK | SHORTEST_FIRST, association_id=2)]
    assert list_reply_hops(
        router.send_requests(
            encode_request_set(None, [encode_disjoint_association(association_id=2)], first)
        )
    ) == [VIA_R3, VIA_R2]
    assert router.request_path(
        encode_disjoint_association(), encode_disjoint_association(association_id=2)
    ).error == (26, 7)


@pytest.mark.parametrize("seed", range(30))
def test_an_svec_gets_the_cheapest_disjoint_paths(seed):
    random = Random(seed)
    graph = nx.DiGraph()
    flags = random.choice([LINK, NODE, SRLG])
    limits = random.choices([15, 25, 99], k=2)

    def randomize_links(topology):
        topology["links"] += [find_link(topology, "13") | {"id": "23", "src": "r2"}]
        for entry in topology["links"]:
            te = random.randint(1, 12)
            remote_address = f"10.{entry['id'][0]}.{entry['id'][1]}.{entry['id'][1]}"
            entry.update(
                metrics={"te": te}, srlgs=[random.randint(1, 5)], dst_addresses=[remote_address]
            )
            entry["src_addresses"] = []
            graph.add_edge(
                entry["src"], entry["dst"], te=te, far=remote_address, srlg=entry["srlgs"][0]
            )

    router = Router(randomize_links)
    paths = {}
    for edges in nx.all_simple_edge_paths(graph, "r1", "r4"):
        data = [graph.edges[edge] for edge in edges]
        risks = {
            NODE: {b for _, b in edges[:-1]},
            SRLG: {edge_data["srlg"] for edge_data in data},
            LINK: set(),
        }
        paths[tuple(edge_data["far"] for edge_data in data)] = (
            sum(edge_data["te"] for edge_data in data),
            {*edges, *risks[flags]},
        )
    costs = {
        pair: sum(paths[hops][0] for hops in pair)
        for pair in product(
            *([hops for hops in paths if paths[hops][0] <= max_te] for max_te in limits)
        )
        if all(paths[a][1].isdisjoint(paths[b][1]) for a, b in combinations(pair, 2))
    }
    reply_hops = list_reply_hops(
        router.send_requests(
            encode_request_set(flags, *([encode_bound(TE, max_te)] for max_te in limits))
        )
    )
    if costs:
        assert costs[tuple(map(tuple, reply_hops))] == min(costs.values())
    else:
        assert reply_hops == [None, None]


def test_requests_under_an_svec_share_the_bandwidth():
    replies = Router().send_requests(encode_request_set(0, *[[LARGE_BANDWIDTH]] * 4))
    assert list_reply_hops(replies) == [VIA_R2, VIA_R3, DIRECT, None]
    # PCE unavailable: infeasibility is not proved.
    assert replies[3].bodies[pcc.NO_PATH][4:] == encode_tlv(1, encode_uint32(1))


def test_svec_waits_for_later_requests_until_the_sync_timer_expires():
    router = Router()
    second, free = (pcc.encode_request("10.0.0.1", "10.0.0.4", request_id=n) for n in (2, 3))
    assert list_reply_hops(
        router.send_requests(encode_request_set(LINK, [], ids=(1, 2)), free)
    ) == [VIA_R2]
    assert sorted(list_reply_hops(router.send_requests(second))) == [VIA_R2, VIA_R3]
    assert router.send_requests(encode_request_set(LINK, [], ids=(1, 2))) == []
    router.session.check_timers(svec.SYNC_TIMER_SECONDS)
    error = take_messages(router.session)[0]
    assert (error.error, decode_tlvs(error.bodies[pcc.ERROR][4:])) == (
        (7, 0),
        {3: encode_uint32(2)},
    )


def test_every_request_of_an_invalid_set_gets_pcerr():
    def list_errors(*messages):
        return [message.error for message in Router().send_requests(*messages)]

    assert list_errors(encode_request_set(LINK, [encode_bound(99, 1)], [])) == [(4, 4), (7, 0)]
    assert list_errors(encode_request_set(0x08, [], [])) == [(4, 4)] * 2
    assert list_errors(encode_request_set(LINK, *[[]] * 9)) == [(4, 4)] * 9
    overlapping = encode_message(
        pcc.PCREQ,
        encode_object(pcc.SVEC, pack("!3I", LINK, 2, 3)),
        encode_request_set(LINK, [], [], [], ids=(1, 2))[4:],
    )
    assert list_errors(overlapping) == [(4, 4)] * 3
    cancel = encode_message(
        5, encode_object(pcc.RP, pack("!II", 0, 2)), encode_object(pcc.NOTIFICATION, b"\0\0\1\1")
    )
    assert list_errors(encode_request_set(LINK, [], ids=(1, 2)), cancel) == [(7, 0)]


def test_undelegated_lsp_uses_bandwidth_while_it_is_up():
    router = Router()
    for flags, hops in (
        (UNDELEGATED, VIA_R3),
        (UNDELEGATED_DOWN, VIA_R2),
        (UNDELEGATED, VIA_R3),
        (UNDELEGATED_REMOVED, VIA_R2),
    ):
        router.exchange(encode_report(1, "own", VIA_R2, LARGE_BANDWIDTH, flags=flags))
        assert (router.request_path(LARGE_BANDWIDTH).hops, router.get_policy_links()) == (hops, {})
    router.exchange(
        encode_report(
            1,
            "own",
            ["10.0.0.4"],
            LARGE_BANDWIDTH,
            encode_object(pcc.RRO, b"".join(map(encode_hop, VIA_R2))),
            flags=UNDELEGATED,
        )
    )
    assert router.request_path(LARGE_BANDWIDTH).hops == VIA_R3  # The recorded route counts.
    assert list_routes(router.exchange(encode_report(2, "b", VIA_R2, LARGE_BANDWIDTH))) == [
        (2, VIA_R3)
    ]
    router.table.disconnect(router.peer, 0)
    router.table.reconcile(lsps.STATE_TIMEOUT_SECONDS)
    assert router.request_path(LARGE_BANDWIDTH).hops == VIA_R2


def test_bandwidth_is_counted_once_across_delegation_changes():
    router = Router()
    for flags in (UNDELEGATED, 0x19, UNDELEGATED):
        assert router.exchange(encode_report(1, "a", VIA_R2, LARGE_BANDWIDTH, flags=flags)) == []
        assert router.request_path(encode_bandwidth(4e10)).hops == VIA_R2
        assert router.request_path(LARGE_BANDWIDTH).hops == VIA_R3
    # The delegation is returned.
    router.exchange(encode_report(1, "a", VIA_R2, LARGE_BANDWIDTH, encode_bound(99, 1)))
    assert router.request_path(LARGE_BANDWIDTH).hops == VIA_R3


def test_the_load_of_a_segment_list_follows_the_igp_over_every_branch():
    router = Router()
    router.exchange(encode_report(1, "own", [16004], LARGE_BANDWIDTH, flags=UNDELEGATED))
    assert router.request_path(LARGE_BANDWIDTH).hops == VIA_R3
    router.change_network("set_link", "13", metrics={"igp": 5})
    assert router.request_path(LARGE_BANDWIDTH).hops == DIRECT
    router.change_network("set_link", "34", metrics={"igp": 16})
    assert router.request_path(LARGE_BANDWIDTH).hops == VIA_R3
    router.change_network("set_link", "24", up=False)
    assert router.request_path(LARGE_BANDWIDTH).hops == DIRECT


@pytest.mark.parametrize(
    ("holding_priority", "priority_objects", "does_preempt"),
    [
        (5, [encode_lspa(setup_priority=4)], True),
        (4, [encode_lspa(setup_priority=4)], False),
        (7, [], False),
    ],
)
def test_setup_priority_preempts_only_a_worse_holding_priority(
    holding_priority, priority_objects, does_preempt
):
    router = Router()
    constraints = (LARGE_BANDWIDTH, encode_bound(TE, 20))
    router.exchange(
        encode_report(
            1,
            "low",
            VIA_R2,
            encode_lspa(setup_priority=7, holding_priority=holding_priority),
            *constraints,
        )
    )
    assert (pcc.ERO in router.request_path(*priority_objects, *constraints).bodies) == does_preempt
    sent = router.exchange(encode_report(2, "high", [], *priority_objects, *constraints))
    assert list_routes(sent) == ([(1, [])] if does_preempt else [])
    if does_preempt:  # The winner gets the link once the loser has left it.
        assert list_routes(router.exchange(encode_report(1, "low", [], srp=sent[0].srp))) == [
            (2, VIA_R2)
        ]


def test_setup_failure_is_followed_by_the_next_best_route():
    router = Router()
    failed = encode_tlv(20, encode_uint32(8))
    (first,) = router.exchange(encode_report(1, "a", []))
    (second,) = router.exchange(encode_report(1, "a", [], flags=DOWN, srp=first.srp, tlvs=failed))
    refusal = encode_message(
        pcc.PCERR,
        encode_object(pcc.SRP, pack("!II", 0, second.srp)),
        encode_object(pcc.ERROR, bytes([0, 0, 24, 3])),
    )
    (third,) = router.exchange(refusal)
    assert [first.hops, second.hops, third.hops] == [VIA_R2, VIA_R3, DIRECT]
    assert (
        router.exchange(encode_report(1, "a", DIRECT, flags=DOWN, srp=third.srp, tlvs=failed)) == []
    )
    assert "signalling failed" in router.list_lsp_field("error")[0]


def test_route_independent_failure_causes_no_reroute():
    router = Router()
    (sent,) = router.exchange(encode_report(1, "a", []))
    assert (
        router.exchange(
            encode_report(
                1, "a", VIA_R2, flags=DOWN, srp=sent.srp, tlvs=encode_tlv(20, encode_uint32(2))
            )
        )
        == []
    )


def test_failed_initiation_is_retried_with_another_route():
    router = Router()
    (first,) = create_policy(router, "a")
    (second,) = router.exchange(
        encode_report(1, "a", [], flags=0x8D, srp=first.srp, tlvs=encode_tlv(20, encode_uint32(8)))
    )
    assert (second.kind, second.hops) == (pcc.PCINITIATE, VIA_R3)


def test_failed_reoptimization_keeps_the_policy_on_its_old_path():
    router = Router()
    assert router.exchange(encode_report(1, "a", VIA_R3, LARGE_BANDWIDTH)) == []
    reoptimize(router.ted, None)
    (update,) = router.exchange()
    assert update.hops == VIA_R2
    router.exchange(encode_report(1, "a", VIA_R2, flags=0x49, srp=update.srp, instance=2))
    assert router.exchange(encode_report(1, "a", [], flags=REMOVED, instance=2)) == []
    assert (router.get_policy_links(), router.list_lsp_field("error")) == (
        {"a": ("13", "34")},
        [None],
    )
