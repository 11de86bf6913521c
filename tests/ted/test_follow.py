import random

import cases
import oracle
from ted_driver import Ted

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.routing.route import route
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.state import State


def build_empty_ted():
    return Ted(State(Snapshot(nmmcp.Network(), Settings())))


def test_applying_reports_yields_the_last_reported_network():
    rng, ted, before = random.Random(0), build_empty_ted(), None
    for _ in range(150):
        document = cases.generate_tagged_document(rng)
        after = nmmcp.from_document(document)
        ted.report(before, after)
        snapshot, before = ted.state.snapshot, after
        assert snapshot.network == after
        request = cases.generate_constrained_request(rng, document)
        oracle.check_answer(document, request, route(snapshot, request, Budget()))
        ted.report(before, after)
        assert ted.state.snapshot is snapshot


def test_an_operators_change_outlasts_reports_that_change_other_fields():
    first, second = (
        nmmcp.from_document(cases.build_document([("A", "B", {"igp": n})])) for n in (1, 2)
    )
    ted = build_empty_ted()
    ted.report(None, first)
    ted.update([{"op": "set_link", "id": "0", "up": False, "metrics": {"cost": 7}}])
    ted.report(first, second)
    link = ted.state.snapshot.network.links["0"]
    assert (link.up, link.metrics) == (False, {"igp": 2, "cost": 7})
