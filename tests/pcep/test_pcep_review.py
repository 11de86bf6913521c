"""An incremental review visits only affected LSPs, and gives the same result as a full one."""

import gc
import weakref
from random import Random

import pcc
import pytest
from harness import DIRECT, VIA_R2, VIA_R3, create_table_and_peer, feed_session, open_session

from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError
from nmmcpd.southbound.pcep.addresses import AddressIndex, get_address_index
from nmmcpd.southbound.pcep.reconciler import LspReconciler


def send_report(table, peer, message):
    table.handle_report(peer, *feed_session(open_session(), message))


def review_until_idle(table):
    assert any(table.reconcile(0) != 0 for _ in range(20))


def set_link(ted, link, **fields):
    ted.update([{"op": "set_link", "id": link, **fields}])


def run_random_operation(random, ted, table, peer):
    number = random.randint(1, 4)
    link = random.choice(["12", "24", "13", "34", "14"])
    match random.randrange(9):
        case 0 | 1:
            hops = random.choice([VIA_R2, VIA_R3, DIRECT, [16004], [16003, 16004]])
            flags = random.choice([0x19, 0x19, 0x18, 0x1D])  # Delegated, undelegated or removed.
            bandwidth = pcc.encode_bandwidth(random.choice([0, 6e10]))
            is_sr = type(hops[0]) is int
            send_report(
                table,
                peer,
                pcc.encode_report(number, f"l{number}", hops, bandwidth, flags=flags, sr=is_sr),
            )
        case 2:
            set_link(ted, link, up=random.random() < 0.7)
        case 3:
            set_link(ted, link, metrics={"igp": random.randint(1, 10**6)})
        case 4:
            set_link(ted, link, dst_addresses=[f"10.{link[0]}.{link[1]}.{number}"])
        case 5:
            ends = {"src": "r1", "dst": random.choice(["r3", "r4"]), "bandwidth": 1e9}
            ted.reserve({"name": f"c{number}", **ends}, Budget())
        case 6:
            ted.release(random.choice([f"c{number}", f"{peer.prefix}l{number}"]))
        case 7:  # The router sets up, or removes, an LSP that it was asked for.
            flags = random.choice([0x99, 0x9D])
            send_report(
                table, peer, pcc.encode_report(10 + number, f"c{number}", VIA_R2, flags=flags)
            )
        case 8:
            addresses = random.choice([[f"10.0.0.{number}"]] * 3 + [[f"10.9.0.{number}"]])
            ted.update([{"op": "set_node", "id": f"r{number}", "addresses": addresses}])


@pytest.mark.parametrize("seed", range(8))
def test_full_review_after_an_incremental_one_changes_nothing(seed):
    random = Random(seed)
    (ted, table, peer) = create_table_and_peer()
    sent = []
    peer.send = sent.append
    for step in range(150):
        try:
            run_random_operation(random, ted, table, peer)
        except NmmcpError as error:
            assert "reserv" in str(error) or "policy" in str(error)
        review_until_idle(table)
        state_before = len(sent), ted.state.snapshot.version, list(peer.lsps)
        peer.dirty = dict.fromkeys(peer.lsps.values())
        table._initiator.invalidate_head_ends(recheck_policies=True)
        review_until_idle(table)
        assert (len(sent), ted.state.snapshot.version, list(peer.lsps)) == state_before, step
        network = ted.state.snapshot.network
        assert vars(get_address_index(network)) == vars(AddressIndex(network))
    assert len(sent) > 10


def test_only_affected_lsps_are_reviewed(monkeypatch):
    (ted, table, peer) = create_table_and_peer()
    reviewed_names = []
    for number in range(1, 51):
        send_report(table, peer, pcc.encode_report(number, f"l{number}", VIA_R2))
    send_report(table, peer, pcc.encode_report(51, "direct", DIRECT))
    send_report(table, peer, pcc.encode_report(52, "sr", [16003, 16004], sr=True))
    review_until_idle(table)
    address_index = get_address_index(ted.state.snapshot.network)
    monkeypatch.setattr(
        LspReconciler, "reconcile", lambda *args: reviewed_names.append(args[2].name)
    )
    set_link(ted, "14", up=False)
    review_until_idle(table)
    set_link(ted, "14", up=True)
    review_until_idle(table)
    assert set(reviewed_names) == {"direct"}
    assert get_address_index(ted.state.snapshot.network) is address_index


def test_old_states_are_not_retained():
    ted, table, peer = create_table_and_peer()
    send_report(table, peer, pcc.encode_report(1, "a", VIA_R2))
    table.reconcile(0)
    # A retained State would also retain its snapshot and network.
    old_references = [weakref.ref(ted.state.snapshot), weakref.ref(ted.state.snapshot.network)]
    gc.disable()
    try:
        set_link(ted, "14", up=False)
        assert [reference() for reference in old_references] == [None, None]
    finally:
        gc.enable()
