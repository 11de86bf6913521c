"""Install states, held bandwidth, and the order of updates."""

from struct import pack

import pcc
import pytest
from harness import (
    CREATED,
    VIA_R2,
    VIA_R3,
    InProcessPce,
    Router,
    build_topology,
    confirm_initiation,
    create_policy,
    decode_messages,
    feed_session,
    find_link,
    list_routes,
    open_session,
    take_messages,
)
from pcc import (
    DELAY,
    decode_tlvs,
    encode_bandwidth,
    encode_bound,
    encode_message,
    encode_object,
    encode_report,
)

import nmmcp
from nmmcp.policies.model import Role
from nmmcp.policies.state_machine import TRANSITIONS, LspState
from nmmcpd.southbound.pcep.lsps import RESEND_SECONDS, STATE_TIMEOUT_SECONDS, LspTable
from nmmcpd.southbound.pcep.membership import ABSENCE_SECONDS
from nmmcpd.southbound.pcep.names import get_symbolic_name
from nmmcpd.southbound.pcep.peers import Peer

BANDWIDTH = 6e10  # Two LSPs of this bandwidth do not fit on one link.


def get_install_states(router):
    return [entry["install_state"] for entry in router.pce.call("reservations")]


def list_held_links(router):
    return sorted(router.ted.state.held)


def encode_error(update, error_type):
    return encode_message(
        pcc.PCERR,
        encode_object(pcc.SRP, pack("!II", 0, update.srp)),
        encode_object(pcc.ERROR, bytes([0, 0, error_type, 1])),
    )


def test_every_lsp_state_has_incoming_and_outgoing_transitions():
    changes = {(old, row.state) for (old, _), row in TRANSITIONS.items() if row.state is not old}
    assert {old for old, _ in changes} == {new for _, new in changes} == set(LspState)


def test_the_install_state_follows_the_routers_answers():
    router = Router(synchronised=False)
    assert (create_policy(router, "a"), get_install_states(router)) == ([], ["no_session"])
    (initiate,) = router.exchange(pcc.END_OF_SYNC)
    assert get_install_states(router) == ["pending"]
    confirm_initiation(router, 1, initiate)
    assert get_install_states(router) == ["installed"]
    (update,) = router.change_network("set_link", "24", drained=True)
    assert (router.exchange(encode_error(update, 19)), get_install_states(router)) == (
        [],
        ["rejected"],
    )
    (retry,) = router.exchange(now=RESEND_SECONDS)
    assert (retry.hops, get_install_states(router)) == (VIA_R3, ["rejected"])
    router.exchange(encode_report(1, "a", VIA_R3, flags=CREATED, srp=retry.srp), now=RESEND_SECONDS)
    assert get_install_states(router) == ["installed"]
    router.table.disconnect(router.peer, RESEND_SECONDS)
    router.exchange(now=RESEND_SECONDS)
    assert get_install_states(router) == ["no_session"]


def test_bandwidth_is_held_until_the_router_confirms_a_move_or_a_removal():
    router = Router()
    confirm_initiation(router, 1, *create_policy(router, "a", bandwidth=BANDWIDTH))
    (update,) = router.change_network("set_link", "24", drained=True)
    assert list_held_links(router) == ["12", "13", "24", "34"]
    router.exchange(encode_report(1, "a", VIA_R3, flags=CREATED, srp=update.srp))
    router.ted.release("a")
    assert list_held_links(router) == ["13", "34"]
    (removal,) = router.exchange()
    assert list_held_links(router) == ["13", "34"]
    router.exchange(encode_report(1, "a", [], flags=CREATED | 4, srp=removal.srp))
    assert list_held_links(router) == []


def test_a_lost_session_holds_its_old_path_until_the_timeout():
    router = Router()
    confirm_initiation(router, 1, *create_policy(router, "a", bandwidth=BANDWIDTH))
    router.table.disconnect(router.peer, 100)
    router.change_network("set_link", "24", drained=True)
    router.exchange(now=99 + STATE_TIMEOUT_SECONDS)
    assert list_held_links(router) == ["12", "13", "24", "34"]
    router.exchange(now=100 + STATE_TIMEOUT_SECONDS)
    assert list_held_links(router) == ["13", "34"]


def test_deadlock_is_broken_by_withdrawing_the_lower_priority_lsp():
    router = Router()
    for plsp_id, name in enumerate("ab", 1):
        confirm_initiation(
            router, plsp_id, *create_policy(router, name, bandwidth=BANDWIDTH, priority=plsp_id)
        )
    with router.ted.begin_transaction() as transaction:
        first = transaction.policies["a"]
        second = transaction.policies["b"]
        transaction.put(first.copy_with_links(second.links))
        transaction.put(second.copy_with_links(first.links))
    (withdrawal,) = router.exchange()
    assert list_routes([withdrawal]) == [(2, [])]
    (move,) = router.exchange(encode_report(2, "b", [], flags=CREATED, srp=withdrawal.srp))
    assert list_routes([move]) == [(1, VIA_R3)]
    assert list_routes(
        router.exchange(encode_report(1, "a", VIA_R3, flags=CREATED, srp=move.srp))
    ) == [(2, VIA_R2)]


def test_adopted_lsp_that_exceeds_a_bound_keeps_its_segment_list():
    router = Router()
    assert (
        router.exchange(encode_report(1, "a", [16002, 16004], encode_bound(DELAY, 10), sr=True))
        == []
    )
    (entry,) = router.pce.call("reservations")
    assert [segment["label"] for segment in entry["path"]["segments"]] == [16002, 16004]
    assert (entry["state"], entry["install_state"]) == ("degraded", "installed")


@pytest.mark.parametrize("hops", [VIA_R3, [16003, 16004]], ids=["rsvp", "sr"])
def test_lsp_stays_installed_and_gets_no_update_while_it_becomes_degraded(hops):
    def get_states():
        (entry,) = router.pce.call("reservations")
        return entry["state"], entry["install_state"]

    router = Router()
    assert (
        router.exchange(encode_report(1, "a", hops, encode_bound(DELAY, 2000), sr=hops != VIA_R3))
        == []
    )
    assert get_states() == ("up", "installed")
    topology = build_topology()
    find_link(topology, "34")["metrics"]["delay"] = 1500
    router.ted.report(None, nmmcp.from_document(topology))  # This only queues the search.
    router.table.reconcile(0)
    assert (take_messages(router.session), get_states()) == ([], ("searching", "installed"))
    assert (router.exchange(), get_states()) == ([], ("degraded", "installed"))


def test_a_router_that_may_be_frr_gets_no_ipv6_endpoint():
    def remove_ipv4_address(topology):
        topology["nodes"][3]["addresses"] = ["fc00::4"]
        find_link(topology, "24")["dst_addresses"] = []

    router = Router(remove_ipv4_address, setup_types=(1,))
    assert (create_policy(router, "a"), get_install_states(router)) == ([], ["rejected"])
    assert "IPv6 endpoint" in router.list_lsp_field("error")[0]
    assert create_policy(Router(remove_ipv4_address, setup_types=(1,), associations=(6,)), "a")


def test_long_names_are_shortened_and_stay_distinct():
    names = {get_symbolic_name("é" * 40 + tail, role) for tail in "ab" for role in Role}
    assert (len(names), max(len(name.encode()) for name in names)) == (4, 63)
    (initiate,) = create_policy(Router(), "x" * 80)
    assert len(decode_tlvs(initiate.bodies[pcc.LSP][4:])[17]) == 63


class Member:
    """One cluster member's session with the router. The members of a test share one database."""

    def __init__(self, pce, member_id):
        self.member_id = member_id
        self.output = []
        self._pce = pce
        self._session = open_session()
        pce.service.store.member_id = member_id
        self.table = LspTable(pce.service, 0)
        self.peer = Peer("10.0.0.1", self._session.peer, self.output.append, 0)
        self.table.connect(self.peer)

    def exchange(self, *messages, now=0):
        self._pce.service.store.member_id = self.member_id
        self._pce.table = self.table
        for event in feed_session(self._session, b"".join(messages)):
            self.table.handle_report(self.peer, event)
        self._pce.run_until_idle(now)
        sent = decode_messages(b"".join(self.output))
        self.output.clear()
        return sent


def test_only_the_member_with_the_delegation_counts_and_steers_an_lsp():
    pce = InProcessPce(build_topology())
    live_members = {"one", "two"}
    pce.service.store.list_live_members = lambda: live_members
    first_member = Member(pce, "one")
    second_member = Member(pce, "two")
    second_member.exchange(
        encode_report(1, "a", VIA_R2, encode_bandwidth(BANDWIDTH), flags=0x18), pcc.END_OF_SYNC
    )
    first_member.exchange(
        encode_report(1, "a", VIA_R2, encode_bandwidth(BANDWIDTH)), pcc.END_OF_SYNC
    )
    second_member.exchange()
    assert round(pce.ted.state.get_reserved_bandwidth("12") / BANDWIDTH, 3) == 1

    # The first session is half-open when the router delegates to the other member.
    second_member.exchange(encode_report(1, "a", VIA_R2, encode_bandwidth(BANDWIDTH)))
    pce.ted.update([{"op": "set_link", "id": "24", "up": False}])
    assert (first_member.exchange(), list_routes(second_member.exchange())) == ([], [(1, VIA_R3)])
    second_member.exchange(encode_report(1, "a", VIA_R3, encode_bandwidth(BANDWIDTH)))
    version = pce.ted.state.snapshot.version
    first_member.table.disconnect(first_member.peer, 0)
    assert (
        first_member.exchange()
        + second_member.exchange()
        + first_member.exchange(now=2 * STATE_TIMEOUT_SECONDS)
        == []
    )
    assert pce.ted.state.snapshot.version == version
    assert [entry["install_state"] for entry in pce.call("reservations")] == ["installed"]


def test_one_member_initiates_an_lsp_and_another_takes_over_when_it_leaves():
    pce = InProcessPce(build_topology())
    live_members = {"one", "two"}
    pce.service.store.list_live_members = lambda: live_members
    first_member = Member(pce, "one")
    second_member = Member(pce, "two")
    pce.call("reserve", name="a", src="r1", dst="r4")
    assert [len(member.exchange(pcc.END_OF_SYNC)) for member in (first_member, second_member)] == [
        1,
        0,
    ]
    live_members.remove("one")
    assert second_member.exchange(now=1) == []
    assert list_routes(second_member.exchange(now=1 + ABSENCE_SECONDS)) == [(0, VIA_R2)]
