"""Tests a real daemon with a scripted PCC. tshark then decodes everything that the daemon sent."""

import json
import re
import shutil
import subprocess
import time
from struct import pack, unpack

import pcc
import pytest
from harness import DIRECT, VIA_R2, VIA_R3, build_topology
from pcc import (
    DELAY,
    END_OF_SYNC,
    HOPS,
    IGP,
    LOSS,
    TE,
    encode_bandwidth,
    encode_bound,
    encode_hop,
    encode_object,
    encode_objective,
    encode_report,
)

import nmmcp
from nmmcp.cli.dispatch import dispatch


class PceDaemon:
    def __init__(self, start_daemon, topology, received_log):
        self._start = start_daemon
        self._topology = topology
        self._received_log = received_log
        self.opened = []
        self.daemon = None

    def start(self, *flags):
        if self.daemon:
            self.daemon.stop()
        self.daemon = self._start("--topology", self._topology, "--pcep", "127.0.0.1:0", *flags)
        self.port = int(re.search(r"pcep listens on \S*:(\d+)", self.daemon.log)[1])
        self.opened.append(client := nmmcp.Client(self.daemon.address))
        self.call = client.call
        return self

    def connect(self, *reports, **options):
        self.opened.append(router := pcc.Pcc(self.port, self._received_log, **options))
        router.send(*reports, END_OF_SYNC)
        return router

    def set_link(self, link, **fields):
        self.call("update", changes=[{"op": "set_link", "id": link, **fields}])

    def get_policy_links(self):
        return {
            policy["name"]: policy["path"] and policy["path"]["links"]
            for policy in self.call("reservations")
        }

    def assert_converges(self, get_value, expected):
        """Wait until `get_value()` equals `expected`, and check that it stays so."""
        deadline = time.monotonic() + 10
        while get_value() != expected and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.05)
        assert get_value() == expected


@pytest.fixture(scope="module")
def received_log():
    return []


@pytest.fixture
def unstarted_pce(start_daemon, tmp_path, received_log):
    (tmp_path / "net.json").write_text(json.dumps(build_topology()))
    pce = PceDaemon(start_daemon, tmp_path / "net.json", received_log)
    yield pce
    for connection in pce.opened:
        connection.close()


@pytest.fixture
def pce(unstarted_pce):
    return unstarted_pce.start()


def encode_xro(*subobjects):
    return encode_object(pcc.XRO, bytes(4) + b"".join(subobjects))


def test_requests_meet_their_constraints(pce):
    request_path = pce.connect().request_path
    assert request_path().hops == VIA_R2
    assert request_path(encode_bound(DELAY, 2000), encode_bound(TE, 30)).hops == VIA_R3
    assert (
        request_path(encode_bound(HOPS, 1)).hops
        == request_path(encode_bound(LOSS, 0.4)).hops
        == DIRECT
    )
    assert request_path(encode_object(pcc.OF, pack("!HH", 9, 0))).hops == DIRECT
    lowest_delay = request_path(
        encode_objective(DELAY), encode_objective(IGP), encode_bandwidth(1e11)
    )
    assert (lowest_delay.hops, lowest_delay.metrics) == (VIA_R3, {DELAY: 2000, IGP: 30})
    assert request_path(pcc.encode_lspa(exclude=1 << 2)).hops == VIA_R3
    assert request_path(pcc.encode_lspa(include_all=1 << 4)).hops == DIRECT
    assert request_path(encode_object(pcc.IRO, encode_hop("10.0.0.3"))).hops == VIA_R3
    for excluded in (
        encode_hop("10.0.0.2", 1),
        encode_hop("10.2.4.2"),
        pack("!BBIBB", 34, 8, 2, 0, 2),
    ):
        assert request_path(encode_xro(excluded)).hops == VIA_R3
    assert (
        request_path(encode_xro(encode_hop("10.0.0.2", 1, top_bit=0x80)), encode_bound(TE, 20)).hops
        == VIA_R2
    )
    optional_hops = (encode_hop(address, 1, top_bit=0x80) for address in ("10.0.0.2", "10.0.0.4"))
    assert request_path(encode_xro(*optional_hops)).hops == VIA_R3
    assert request_path(src="fc00::1", dst="fc00::4").hops == ["fc00::2", "fc00::4"]
    assert request_path(sr=True).hops == [16004]
    assert request_path(encode_bound(DELAY, 2000), sr=True).hops == [16003, 16004]
    assert request_path(encode_bound(DELAY, 3000), encode_bound(pcc.DEPTH, 1), sr=True).hops == [
        15014
    ]
    assert request_path(encode_object(200, bytes(4), is_mandatory=False)).hops == VIA_R2


def test_no_path_lists_unsatisfied_constraints_and_unsupported_objects_get_pcerr(pce):
    request_path = pce.connect(sid_depth=1).request_path
    refusal = request_path(encode_bound(DELAY, 1999), encode_bound(TE, 500), encode_bandwidth(1e6))
    assert (refusal.bodies[pcc.NO_PATH][1], refusal.metrics, pcc.BANDWIDTH in refusal.bodies) == (
        0x80,
        {DELAY: 1999},
        False,
    )
    assert request_path(encode_bound(DELAY, 2500), encode_bound(TE, 25)).metrics == {
        DELAY: 2500,
        TE: 25,
    }
    assert [
        kind for kind, _ in request_path(encode_bound(TE, 99), encode_bandwidth(2e11)).objects
    ] == [2, 3, 5]
    assert [kind for kind, _ in request_path(pcc.encode_lspa(include_any=1 << 9)).objects] == [
        2,
        3,
        9,
    ]
    assert request_path(encode_bound(pcc.JITTER, 5)).metrics == {pcc.JITTER: 5}
    assert request_path(encode_bound(DELAY, 2000), sr=True).metrics == {pcc.DEPTH: 1}
    assert request_path(dst="10.9.9.9").bodies[pcc.NO_PATH][4:] == pcc.encode_tlv(1, pack("!I", 2))
    assert request_path(encode_object(200, bytes(4))).error == (3, 1)
    assert request_path(encode_object(14, bytes(8))).error == (4, 1)
    assert (
        request_path(encode_bound(99, 1)).error
        == request_path(encode_object(pcc.OF, pack("!HH", 3, 0))).error
        == (4, 4)
    )
    assert request_path(encode_bound(TE, float("nan"))).error == (10, 11)
    assert request_path(encode_bound(pcc.DEPTH, 2), sr=True).error == (10, 9)


def test_delegated_lsp_becomes_a_policy_and_is_rerouted(pce):
    constraints = encode_bandwidth(6e10), encode_bound(DELAY, 3000)
    router = pce.connect(
        encode_report(1, "a", VIA_R3, *constraints), encode_report(2, "b", VIA_R2, flags=0x18)
    )
    pce.assert_converges(pce.get_policy_links, {"pcep/127.0.0.1/a": ["13", "34"]})
    assert router.request_path(*constraints).hops == DIRECT
    assert (
        router.request_path(*constraints, encode_object(pcc.LSP, pack("!I", 1 << 12))).hops
        == VIA_R3
    )
    assert [lsp["path"]["links"] for lsp in pce.call("lsps")] == [["13", "34"], ["12", "24"]]
    assert [(peer["node"], peer["state"], peer["lsps"]) for peer in pce.call("peers")] == [
        ("r1", "up", 2)
    ]

    for link, up, expected in (("34", False, DIRECT), ("14", False, []), ("34", True, VIA_R3)):
        pce.set_link(link, up=up)
        update = router.read()
        assert (update.kind, update.plsp_id, update.hops) == (pcc.PCUPD, 1, expected)
        router.send(encode_report(1, "a", expected, *constraints, srp=update.srp))
    router.send(encode_report(1, "a", VIA_R3, encode_bandwidth(9e10), encode_bound(DELAY, 3000)))
    pce.assert_converges(lambda: round(pce.call("reservations")[0]["bandwidth"] / 1e9), 90)
    assert router.is_quiet()
    router.send(encode_report(1, "a", VIA_R3, *constraints, flags=0x18))
    pce.assert_converges(pce.get_policy_links, {})
    assert re.search(r"audit who=127.0.0.1 via=pcep .*pcep/127.0.0.1/a", pce.daemon.log)
    assert "who=nmmcpd via=internal" not in pce.daemon.log


def test_an_update_repeats_every_constraint(pce):
    router = pce.connect(
        encode_report(
            1,
            "a",
            VIA_R2,
            encode_object(pcc.OF, pack("!HH", 1, 0)),
            encode_xro(encode_hop("10.0.0.3", 1)),
        )
    )
    pce.assert_converges(pce.get_policy_links, {"pcep/127.0.0.1/a": ["12", "24"]})
    pce.set_link("24", up=False)
    update = router.read()
    assert (update.hops, [kind for kind, _ in update.objects]) == (DIRECT, [33, 32, 7, 21, 17])


@pytest.mark.parametrize("succeeds", [True, False])
def test_make_before_break_never_loses_the_lsp(pce, succeeds):
    going_up = 0x49
    going_down = 0x39
    removed = 0x0D
    router = pce.connect(encode_report(1, "a", VIA_R2, encode_bound(DELAY, 2000)))
    update = router.read()
    router.send(encode_report(1, "a", VIA_R3, flags=going_up, srp=update.srp, instance=2))
    if succeeds:
        router.send(
            encode_report(1, "a", VIA_R3, instance=2),
            encode_report(1, "a", VIA_R2, flags=going_down),
        )
    router.send(encode_report(1, "a", [], flags=removed, instance=1 if succeeds else 2))
    expected = (VIA_R3, None) if succeeds else (VIA_R2, "the router could not set up the new route")
    pce.assert_converges(
        lambda: [(lsp["reported"], lsp["error"]) for lsp in pce.call("lsps")], [expected]
    )
    assert pce.get_policy_links() == {"pcep/127.0.0.1/a": ["13", "34"]}
    assert router.is_quiet()
    router.send(encode_report(1, "a", [], flags=removed, instance=2 if succeeds else 1))
    pce.assert_converges(pce.get_policy_links, {})


def test_all_zero_lsp_identifiers_keep_the_end_points(pce):
    pce.connect(
        encode_report(1, "a", VIA_R2),
        encode_report(1, "a", VIA_R2, encode_bandwidth(8e6), instance=0),
    )
    pce.assert_converges(
        lambda: [policy["bandwidth"] for policy in pce.call("reservations")], [8e6]
    )


def test_a_refused_update_is_not_repeated_and_an_unsupported_delegation_is_returned(pce):
    router = pce.connect(encode_report(1, "a", VIA_R2, encode_bound(DELAY, 2000)))
    update = router.read()
    assert update.hops == VIA_R3
    router.send(
        pcc.encode_message(
            pcc.PCERR,
            encode_object(pcc.SRP, pack("!II", 0, update.srp)),
            encode_object(pcc.ERROR, bytes([0, 0, 24, 1])),
        )
    )
    router.send(encode_report(1, "a", VIA_R2, encode_bound(DELAY, 2000), srp=update.srp))
    pce.assert_converges(
        lambda: pce.call("lsps")[0]["error"], "the router answered PCErr type 24 value 1"
    )
    assert router.is_quiet()
    router.send(encode_report(2, "b", VIA_R2, encode_bound(99, 1)))
    assert router.read().error == (4, 4)
    assert router.read().bodies[pcc.LSP][3] & 1 == 0


def test_segment_list_is_updated_only_when_it_becomes_invalid(pce):
    router = pce.connect(encode_report(1, "a", [16004], encode_bandwidth(1e6), sr=True))
    pce.assert_converges(pce.get_policy_links, {"pcep/127.0.0.1/a": ["12", "24"]})
    pce.set_link("13", metrics={"igp": 11, "te": 1})
    time.sleep(0.05)
    assert router.is_quiet()
    pce.set_link("13", metrics={"igp": 5})  # Now the node SID would also send traffic by r3.
    assert router.read().hops == [16002, 16004]


@pytest.mark.parametrize("durable", [False, True])
def test_lsps_are_recognised_after_a_reconnect_and_a_restart(unstarted_pce, tmp_path, durable):
    flags = ("--state", tmp_path / "state") if durable else ()
    pce = unstarted_pce.start(*flags)
    router = pce.connect(
        encode_report(1, "a", DIRECT, encode_bandwidth(1e9)), encode_report(2, "gone", VIA_R2)
    )
    pce.call(
        "reserve", name="ours", src="r1", dst="r4", bandwidth=1234567891, bounds={"delay": 2000}
    )
    assert router.read().hops == VIA_R3
    expected = {"pcep/127.0.0.1/a": ["14"], "ours": ["13", "34"]}
    initiated_report = encode_report(
        8, "ours", VIA_R3, encode_bandwidth(1234567891), encode_bound(DELAY, 2000), flags=0x99
    )
    for restart in (False, True):
        router.close()
        if restart:
            pce.start(*flags)
            if not durable:
                expected["pcep/127.0.0.1/ours"] = expected.pop("ours")
        router = pce.connect(encode_report(7, "a", DIRECT, encode_bandwidth(1e9)), initiated_report)
        pce.assert_converges(pce.get_policy_links, expected)
        assert router.is_quiet()
        assert [lsp["plsp_id"] for lsp in pce.call("lsps")] == [7, 8]
    pce.call(
        "reserve", name="ours", src="r1", dst="r4", bandwidth=1234567891, bounds={"delay": 2000}
    )
    pce.assert_converges(pce.get_policy_links, {"pcep/127.0.0.1/a": ["14"], "ours": ["13", "34"]})
    assert router.is_quiet()
    router.close()
    pce.call("release", name="ours")
    assert pce.connect(initiated_report).read().is_removal


def test_router_created_lsp_is_never_removed(unstarted_pce, tmp_path):
    """FRR sets the C flag on its own dynamic paths."""
    pce = unstarted_pce.start("--state", tmp_path / "state")
    router = pce.connect(
        encode_report(1, "own", VIA_R2, flags=0x99),
        encode_report(2, "plan/d/1", VIA_R3, flags=0x99),
    )
    pce.assert_converges(
        pce.get_policy_links, {"pcep/127.0.0.1/own": ["12", "24"], "plan/d/1": ["13", "34"]}
    )
    assert router.is_quiet()


def test_the_install_state_is_reset_by_a_restart(unstarted_pce, start_daemon, tmp_path):
    def list_install_states(call):
        return [entry.get("install_state") for entry in call("reservations")]

    state = "--state", tmp_path / "state"
    pce = unstarted_pce.start(*state)
    router = pce.connect(encode_report(1, "a", VIA_R2, encode_bandwidth(9e10)))
    pce.assert_converges(lambda: list_install_states(pce.call), ["installed"])
    pce.set_link("24", drained=True)
    assert (router.read().hops, list_install_states(pce.call)) == (VIA_R3, ["pending"])
    on_old_path = {"src": "r1", "dst": "r2", "bandwidth": 9e10}
    assert list_install_states(pce.start(*state).call) == ["no_session"]
    assert pce.call("route", **on_old_path)["status"] == "infeasible"
    pce.daemon.stop()
    with nmmcp.Client(start_daemon(*state).address) as client:
        assert list_install_states(client.call) == [None]
        assert client.call("route", **on_old_path)["status"] == "found"


def test_policy_lsp_is_initiated_updated_and_removed(pce):
    router = pce.connect(setup_types=(1,))
    pce.call(
        "reserve",
        name="gold",
        src="r1",
        dst="r4",
        bandwidth=8e6,
        bounds={"delay": 3000},
        minimize="te",
    )
    created = router.read()
    assert (created.kind, created.plsp_id, created.hops) == (pcc.PCINITIATE, 0, [16003, 16004])
    assert (created.bodies[pcc.LSP][8:], unpack("!f", created.bodies[pcc.BANDWIDTH])) == (
        b"gold",
        (1e6,),
    )
    router.send(encode_report(5, "gold", created.hops, flags=0x99, srp=created.srp, sr=True))
    pce.set_link("13", up=False)
    moved = router.read()
    assert (moved.kind, moved.plsp_id, moved.hops) == (pcc.PCUPD, 5, [15014])
    pce.call("release", name="gold")
    removal = router.read()
    assert (removal.kind, removal.plsp_id, removal.is_removal) == (pcc.PCINITIATE, 5, 1)
    router.send(encode_report(5, "gold", [], flags=0x85, srp=removal.srp))
    pce.assert_converges(lambda: pce.call("lsps"), [])


def test_an_applied_plan_is_initiated(pce):
    router = pce.connect()
    pce.call("set_demands", demands=[{"id": "d", "src": "r1", "dst": "r2", "bandwidth": 1e6}])
    pce.assert_converges(lambda: pce.call("plan") is None, False)
    pce.call("apply_plan")
    created = router.read()
    assert (created.bodies[pcc.LSP][8:], created.hops) == (b"plan/d/1", ["10.1.2.2"])


def test_multicast_policy_is_not_initiated(pce):
    router = pce.connect()
    for name, ends in [("tree", {"dsts": ["r2", "r4"]}), ("path", {"dst": "r2"})]:
        assert pce.call("reserve", name=name, src="r1", **ends, bandwidth=1)["status"] == "found"
    assert router.read().bodies[pcc.LSP][8:] == b"path"
    assert [lsp["name"] for lsp in pce.call("lsps")] == ["path"]


def test_cli_shows_peer_capabilities_and_lsp_errors(pce, capsys):
    pce.connect(encode_report(1, "a", [], dst="10.9.9.9"))
    pce.assert_converges(lambda: [bool(lsp["error"]) for lsp in pce.call("lsps")], [True])
    for command in ("lsps", "peers"):
        assert dispatch([command, "--connect", pce.daemon.address]) == 0
    output = capsys.readouterr().out
    assert "error: no node has the address 10.9.9.9" in output
    assert "may initiate: yes, setups: rsvp sr" in output


def test_faulty_peer_does_not_affect_other_sessions(pce):
    healthy = pce.connect()
    malformed, truncated, unread = (pce.connect(source=f"127.0.0.{n}") for n in (2, 3, 4))
    idle = pce.connect(source="127.0.0.5", dead_timer=1)
    malformed.send(b"GET / HTTP/1.1\r\n\r\n")
    truncated.send(pcc.encode_request("10.0.0.1", "10.0.0.4")[:9])
    unread.send(pcc.encode_request("10.0.0.1", "10.0.0.4") * 3000)
    assert healthy.request_path().hops == VIA_R2
    assert (
        malformed.read().bodies[pcc.CLOSE_OBJECT][3],
        idle.read().bodies[pcc.CLOSE_OBJECT][3],
    ) == (3, 2)


def test_tshark_decodes_every_sent_message(pce, received_log, tmp_path):
    if not shutil.which("tshark"):
        pytest.skip("needs Debian's tshark")
    router = pce.connect(associations=(1, 2, 6))
    router.request_path(
        encode_object(
            pcc.ASSOCIATION, pack("!4xHH4x", 2, 1) + pcc.encode_tlv(46, pack("!I", 0x11))
        ),
        sr=True,
    )
    for name, attributes in (("sr", {"color": 7, "binding_sid": 1111}), ("rsvp", {})):
        pce.call("reserve", name=name, src="r1", dst="r4", standby="link", **attributes)
        assert [router.read().kind, router.read().kind] == [pcc.PCINITIATE] * 2
    sent = sorted(set(received_log))
    (tmp_path / "hex").write_text("".join(f"000000 {message.hex(' ')}\n" for message in sent))
    run_options = {"check": True, "capture_output": True, "text": True, "cwd": tmp_path}
    subprocess.run(["text2pcap", "-T", "4189,5000", "hex", "pcap"], **run_options)
    field_options = ["-e", "pcep.msg", "-e", "_ws.malformed", "-e", "_ws.expert.message"]
    lines = subprocess.run(
        ["tshark", "-r", "pcap", "-T", "fields", *field_options], **run_options
    ).stdout
    assert [line.strip() for line in lines.splitlines()] == [str(message[1]) for message in sent]
