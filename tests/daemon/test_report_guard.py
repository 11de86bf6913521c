"""Suspect reports: what is held, what applies meanwhile, and how the suspicion ends."""

import random
from dataclasses import replace

import pytest

import nmmcp
from nmmcp.network.model import Network
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.database import Ted
from nmmcp.ted.state import State
from nmmcpd.core.report_guard import ReportGuard
from nmmcpd.core.service import Service


def build_network(pairs):
    numbers = sorted({end for pair in pairs for end in pair})
    nodes = [{"id": f"n{n}", "sid_index": n, "srgb_base": 16000} for n in numbers]
    attributes = {"duplex": True, "metrics": {"igp": 10, "delay": 5}, "capacity": 1e9}
    links = [{"id": f"l{a}-{b}", "src": f"n{a}", "dst": f"n{b}", **attributes} for a, b in pairs]
    return nmmcp.from_document({"nodes": nodes, "links": links})


def modify_links(network, is_selected, **fields):
    links = {
        key: replace(link, **fields) if is_selected(link) else link
        for key, link in network.links.items()
    }
    return Network(network.nodes, links)


RING_PAIRS = [(n, (n + 1) % 40) for n in range(40)]
STAR_PAIRS = [(0, n) for n in range(1, 30)] + [(1, 2)]
SIX_PAIRS = [(0, 1), (0, 2), (1, 2), (1, 3), (1, 4), (2, 4), (3, 5), (4, 5)]
RING = build_network(RING_PAIRS)
TRUNCATED = build_network(RING_PAIRS[:10])


class Source:
    def __init__(self, network, is_partial=False):
        self.service = Service(Ted(State(Snapshot(network, Settings()))))
        self.now = 100.0
        self.guard = ReportGuard("test", self.service, 300, lambda: self.now)
        self.last_report = None
        self.is_partial = is_partial

    @property
    def network(self):
        return self.service.state.reported

    def report(self, network, delay=5):
        self.now += delay
        self.guard.submit(self.last_report, network, self.is_partial)
        self.last_report = network
        self.guard.check_timers()


@pytest.mark.parametrize("is_first_report", [False, True])
@pytest.mark.parametrize(
    ("network", "report"),
    [
        (RING, TRUNCATED),
        (RING, Network()),
        (RING, modify_links(RING, bool, up=False)),
        (RING, modify_links(RING, bool, metrics={"igp": 10})),
        (RING, modify_links(RING, bool, capacity=None)),
        (RING, Network({k: replace(n, sid_index=None) for k, n in RING.nodes.items()}, RING.links)),
        (RING, Network({k: replace(n, up=False) for k, n in RING.nodes.items()}, RING.links)),
        (build_network(STAR_PAIRS), build_network(STAR_PAIRS[:8])),
        (build_network(SIX_PAIRS), build_network(SIX_PAIRS[:3])),
        (build_network([(0, 1), (0, 2), (1, 3), (2, 3)]), build_network([(0, 1)])),
    ],
)
def test_a_large_loss_is_held_until_it_is_accepted(network, report, is_first_report):
    source = Source(network)
    if not is_first_report:
        source.report(network)
    source.report(report)
    assert source.guard.suspicion and source.network == network
    assert source.guard.accept() and source.network == report
    assert source.guard.suspicion is None and not source.guard.accept()


@pytest.mark.parametrize("pairs", [RING_PAIRS[:5], STAR_PAIRS, SIX_PAIRS])
def test_the_failure_of_any_one_router_applies_at_once(pairs):
    for number in range(6):
        source = Source(build_network(pairs))
        report = build_network([pair for pair in pairs if number not in pair])
        source.report(report)
        assert source.guard.suspicion is None and source.network == report


def test_failures_apply_while_a_report_is_held_and_a_good_report_ends_it():
    source = Source(RING)
    source.report(modify_links(TRUNCATED, lambda link: link.src == "n1", up=False))
    assert not source.network.links["l1-2"].up and len(source.network.links) == 80
    source.report(build_network(RING_PAIRS[:4] + RING_PAIRS[5:10]))
    assert "l4-5" not in source.network.links and len(source.network.links) == 78
    assert source.guard.suspicion
    source.report(good := build_network(RING_PAIRS[1:]))
    assert source.guard.suspicion is None and source.network == good


def test_the_timeout_runs_only_while_the_source_reports_links():
    source = Source(RING)
    source.report(TRUNCATED)
    source.guard.suspend_timeout()
    source.report(TRUNCATED, delay=1000)
    source.report(TRUNCATED, delay=299)
    assert source.network == RING
    source.report(TRUNCATED, delay=2)
    assert source.network == TRUNCATED
    source.report(Network())
    source.report(Network(), delay=1000)
    assert source.network == TRUNCATED and source.guard.suspicion.apply_at is None


def test_a_gradual_withdrawal_is_undone_and_a_gradual_refill_loses_nothing():
    source = Source(RING, is_partial=True)
    for count in range(40, 3, -1):
        source.report(build_network(RING_PAIRS[:count]), delay=0.5)
    assert source.guard.suspicion and source.network == RING
    for count in range(4, 41):
        source.report(build_network(RING_PAIRS[:count]), delay=0.5)
        assert source.network == RING
    assert source.guard.suspicion is None


@pytest.mark.parametrize("seed", range(30))
def test_any_series_of_reports_converges_on_the_last(seed):
    generator = random.Random(seed)
    source = Source(RING, is_partial=seed % 2 == 0)
    pairs = set(RING_PAIRS)
    for _ in range(25):
        toggled = generator.sample(RING_PAIRS, generator.choice([1, 1, 2, 6, 25]))
        pairs = generator.choice([pairs ^ set(toggled), pairs - set(toggled), pairs | set(toggled)])
        report = build_network(sorted(pairs) or RING_PAIRS[:1])
        report = modify_links(report, lambda _: generator.random() < 0.02, up=False)
        source.report(report, delay=generator.choice([0.1, 0.1, 5]))
        if generator.random() < 0.15:
            source.guard.accept()
        assert source.guard.suspicion or source.network == report
