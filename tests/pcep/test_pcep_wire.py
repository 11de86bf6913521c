"""Decoding of reports and requests, and deferral of requests, with a session and no sockets."""

from ipaddress import ip_address
from struct import pack

import pcc
import pytest
from harness import VIA_R2, VIA_R3, build_topology
from pcc import (
    TE,
    encode_bandwidth,
    encode_bound,
    encode_hop,
    encode_message,
    encode_object,
    encode_report,
    encode_tlv,
    pack_address,
)

import nmmcp
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcpd.southbound.pcep.codec import ObjectClass, PcepErrorCode
from nmmcpd.southbound.pcep.messages import Report
from nmmcpd.southbound.pcep.replies import find_requested_lsps
from nmmcpd.southbound.pcep.session import MAX_DEFERRED_REQUESTS, PcepSession
from nmmcpd.southbound.pcep.svec import RequestSet

HEAD_END = "10.0.0.1"
ENDPOINT = "10.0.0.4"
PCNTF = 5
REOPTIMIZATION_FLAG = 0x08


def read_events(session, *messages):
    session.receive(b"".join(messages))
    events = []
    while (batch := session.read_events(0)) is not None:
        events += batch
    return events


def open_session(**options):
    session = PcepSession(0, 0, **options)
    read_events(session, pcc.encode_open(), encode_message(pcc.KEEPALIVE))
    session.take_output(0)
    return session


def decode_history(*messages):
    """Decode successive reports of one LSP, each completed from the previous one."""
    reports = read_events(open_session(), *messages)
    for previous, current in zip([None, *reports], reports, strict=False):
        current.merge_previous(previous)
    return reports


def encode_association(kind, tlvs=b""):
    return encode_object(pcc.ASSOCIATION, pack("!4xHH", kind, 1) + pack_address(HEAD_END) + tlvs)


def encode_rro(addresses):
    return encode_object(pcc.RRO, b"".join(map(encode_hop, addresses)))


def encode_signalled_bandwidth(bits_per_second):
    return encode_object(pcc.BANDWIDTH, pack("!f", bits_per_second / 8), object_type=2)


def encode_binding(label, is_removed=False):
    return encode_tlv(55, bytes([0, 0x80 * is_removed, 0, 0]) + pack("!I", label << 12)[:3])


def build_request(request_id, *objects, flags=0):
    end_points = encode_object(pcc.END_POINTS, pack_address(HEAD_END) + pack_address(ENDPOINT))
    return encode_message(
        pcc.PCREQ, encode_object(pcc.RP, pack("!II", flags, request_id)), end_points, *objects
    )


def test_requests_wait_for_a_topology_in_order_and_can_be_cancelled():
    nodes = []
    session = open_session(has_topology=lambda: bool(nodes))
    cancellation = encode_message(
        PCNTF,
        encode_object(pcc.NOTIFICATION, b"\0\0\1\1"),
        encode_object(pcc.RP, pack("!II", 0, 2)),
    )
    events = read_events(
        session, *map(build_request, (1, 2, 3)), cancellation, encode_report(1, "a", [])
    )
    assert isinstance(events[-1], Report)
    assert not any(isinstance(event, RequestSet) for event in events)
    assert (session.has_ready_requests, session.take_output(0)) == (False, b"")
    nodes.append("r1")
    assert session.has_ready_requests
    assert [event.requests[0].id for event in read_events(session, build_request(4))] == [1, 3, 4]
    assert not session.has_ready_requests


def test_too_many_deferred_requests_close_the_session_without_a_no_path():
    session = open_session(has_topology=lambda: False)
    read_events(session, *map(build_request, range(1, MAX_DEFERRED_REQUESTS + 1)))
    assert session.state == "up"
    read_events(session, build_request(MAX_DEFERRED_REQUESTS + 1))
    assert (session.state, pcc.ReceivedMessage(session.take_output(0)).kind) == (
        "closed",
        pcc.CLOSE,
    )


@pytest.mark.parametrize(
    ("endpoint", "instance", "expected"),
    [
        ("10.0.0.3", 0, "10.0.0.3"),
        ("fc00::3", 0, "fc00::3"),
        ("0.0.0.0", 0, None),
        ("10.0.0.3", 1, ENDPOINT),
    ],
)
def test_the_policy_association_gives_the_ends_without_lsp_identifiers(
    endpoint, instance, expected
):
    association = encode_association(6, encode_tlv(31, pack("!I", 77) + pack_address(endpoint)))
    (decoded,) = decode_history(encode_report(1, "a", [], association, sr=True, instance=instance))
    assert decoded.ends == (expected and (ip_address(HEAD_END), ip_address(expected)))


def test_binding_labels_are_added_replaced_and_removed():
    steps = [
        (encode_binding(11), 11),
        (b"", 11),
        (encode_binding(11, is_removed=True) + encode_binding(22), 22),
        (encode_binding(33) + encode_binding(22, is_removed=True), 33),
        (encode_binding(22, is_removed=True), 33),
        (encode_binding(33, is_removed=True), None),
    ]
    reports = decode_history(*(encode_report(1, "a", [16004], tlvs=tlvs) for tlvs, _ in steps))
    assert [decoded.sr_policy.binding_sid for decoded in reports] == [label for _, label in steps]


def test_the_signalled_bandwidth_applies_until_an_intended_one_is_reported():
    rro = encode_rro(VIA_R2)
    steps = [
        ([encode_signalled_bandwidth(8e6), rro], 8e6),
        ([encode_signalled_bandwidth(16e6), rro], 16e6),
        ([encode_bound(TE, 99)], 16e6),
        ([encode_signalled_bandwidth(16e6), rro, encode_bandwidth(0)], 0),
        ([encode_signalled_bandwidth(16e6), rro, encode_bandwidth(4e6)], 4e6),
        ([encode_signalled_bandwidth(16e6), rro], 4e6),
    ]
    reports = decode_history(*(encode_report(1, "a", VIA_R2, *objects) for objects, _ in steps))
    assert [decoded.constraints.bits_per_second for decoded in reports] == [
        rate for _, rate in steps
    ]
    (repeated_in_update,) = reports[1].constraints.list_objects(ObjectClass.BANDWIDTH)
    assert (repeated_in_update.type, repeated_in_update.body) == (1, pack("!f", 2e6))


@pytest.mark.parametrize(
    ("kind", "tlvs", "is_refused"),
    [
        (3, b"", False),
        (3, encode_tlv(48, b"gold"), True),
        (5, encode_tlv(54, pack("!I", 1)), False),
        (5, encode_tlv(54, pack("!I", 2)), True),
        (4, encode_tlv(54, pack("!I", 3)), True),
        (9, b"", True),
        (0xFFE1, encode_tlv(0xFFE3, bytes(8)), False),
    ],
)
def test_an_unsupported_association_is_refused_only_if_it_constrains_the_path(
    kind, tlvs, is_refused
):
    association = encode_association(kind, tlvs)
    session = open_session()
    (decoded,) = decode_history(encode_report(1, "a", VIA_R2, association))
    assert decoded.refusal == (PcepErrorCode.UNSUPPORTED_ASSOCIATION if is_refused else None)
    assert bool(read_events(session, build_request(1, association))) != is_refused


def test_only_a_disjoint_association_makes_protection_strict():
    protection = encode_association(1)
    disjoint = encode_association(2, encode_tlv(46, pack("!I", 0x11)))
    reports = decode_history(
        encode_report(1, "a", VIA_R2, protection), encode_report(1, "a", VIA_R2, disjoint)
    )
    assert [(decoded.diversity.by, decoded.diversity.is_strict) for decoded in reports] == [
        (("link",), False),
        (("link",), True),
    ]


@pytest.mark.parametrize(
    ("objects", "flags", "request_count", "expected"),
    [
        ([encode_rro(VIA_R2)], REOPTIMIZATION_FLAG, 1, {2}),
        ([encode_rro(["10.0.0.2", ENDPOINT])], REOPTIMIZATION_FLAG, 1, {2}),
        ([encode_rro(VIA_R2)], REOPTIMIZATION_FLAG, 2, {2, 3}),
        ([encode_rro(VIA_R2), encode_signalled_bandwidth(2e9)], REOPTIMIZATION_FLAG, 1, {4}),
        ([encode_rro(["10.1.4.4"])], REOPTIMIZATION_FLAG, 1, set()),
        ([encode_rro(VIA_R2)], 0, 1, set()),
        (
            [encode_rro(VIA_R2), encode_object(pcc.LSP, pack("!I", 1 << 12))],
            REOPTIMIZATION_FLAG,
            1,
            {1},
        ),
    ],
)
def test_a_reoptimization_request_matches_one_lsp_by_route_and_bandwidth(
    objects, flags, request_count, expected
):
    session = open_session()
    snapshot = Snapshot(nmmcp.from_document(build_topology()), Settings())
    lsps = {1: (VIA_R3, 1e9), 2: (VIA_R2, 1e9), 3: (VIA_R2, 1e9), 4: (VIA_R2, 2e9)}
    reports = read_events(
        session,
        *(
            encode_report(plsp_id, f"t{plsp_id}", hops, encode_bandwidth(rate))
            for plsp_id, (hops, rate) in lsps.items()
        ),
    )
    (request_set,) = read_events(
        session, build_request(1, encode_bandwidth(1e9), *objects, flags=flags)
    )
    assert find_requested_lsps(snapshot, request_set.requests * request_count, reports) == expected
