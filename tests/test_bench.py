"""The benchmarks' generators and checks are right, and each benchmark runs. Nothing is timed."""

from dataclasses import replace
from math import dist
from statistics import mean

import networkx as nx
import pytest

from bench.__main__ import main
from bench.checks import check_agreement, check_answer
from bench.errors import BenchError, UnavailableError
from bench.report import Figure, Report, render_report
from bench.size import Size
from bench.suite import load_benchmarks
from bench.timing import compute_percentile, run_interleaved
from bench.workloads.graphs import Graph, generate_waxman
from bench.workloads.requests import Request, generate_critical_requests


def to_networkx(graph):
    return nx.DiGraph(
        (*ends, graph.to_metric_map(weights)) for ends, weights in graph.links.items()
    )


def test_graph_and_requests_are_deterministic_for_a_seed():
    graph = generate_waxman(50)
    assert graph == generate_waxman(50) != generate_waxman(50, seed=2)
    requests = generate_critical_requests(graph, 30)
    assert (
        requests
        == generate_critical_requests(graph, 30)
        != generate_critical_requests(graph, 30, seed=2)
    )


@pytest.mark.parametrize("degree", [1, 2, 6])
def test_waxman_graphs_are_connected(degree):
    oracle = to_networkx(generate_waxman(300, degree=degree))
    assert len(oracle) == 300
    assert nx.is_strongly_connected(oracle)
    assert nx.number_of_selfloops(oracle) == 0


def test_waxman_links_are_short_and_their_weights_uniform():
    graph = generate_waxman(500)
    assert len(graph.links) == pytest.approx(500 * 6, rel=0.01)
    # Two random points of the unit square are 0.52 apart on average.
    assert mean(dist(graph.points[a], graph.points[b]) for a, b in graph.links) < 0.35
    for weights in zip(*graph.links.values(), strict=True):
        assert (min(weights), max(weights)) == (1, 300)
        assert mean(weights) == pytest.approx(150.5, abs=6)


def test_critical_bounds_span_the_range_of_the_primary_paths():
    graph = generate_waxman(80)
    oracle = to_networkx(graph)
    requests = generate_critical_requests(graph, 210)
    assert len(requests) == 210
    positions = []
    for request in requests:
        assert nx.shortest_path_length(oracle, request.src, request.dst) >= 2
        for number, name in enumerate(graph.metrics):
            totals = [primary[number] for primary in request.primaries]
            assert totals[number] == nx.shortest_path_length(oracle, request.src, request.dst, name)
            low, high = int(0.8 * min(totals)), 1.2 * max(totals)
            positions.append((request.bounds[number] - low) / (high - low))
    assert 0 <= min(positions) < 0.02
    assert 0.98 < max(positions) <= 1


LINE = Graph([(0, 0)] * 3, ("w1",), {(0, 1): (2,), (1, 2): (3,)})
ACROSS = Request(0, 2, bounds=(5,), primaries=((5,),))


def build_answer(nodes, total):
    return {"status": "found", "path": {"nodes": nodes.split(), "metrics": {"w1": total}}}


def test_correct_answers_pass_the_check():
    assert check_answer(LINE, ACROSS, build_answer("n0 n1 n2", 5)) == (5,)
    assert check_answer(LINE, replace(ACROSS, bounds=(4,)), {"status": "infeasible"}) is None


@pytest.mark.parametrize(
    ("bound", "answer"),
    [
        (5, build_answer("n0 n2", 5)),
        (5, build_answer("n0 n1", 2)),
        (5, build_answer("n0 n1 n2", 4)),
        (4, build_answer("n0 n1 n2", 5)),
        (5, {"status": "infeasible"}),
        (4, {"status": "unknown"}),
    ],
)
def test_wrong_answers_fail_the_check(bound, answer):
    with pytest.raises(BenchError):
        check_answer(LINE, replace(ACROSS, bounds=(bound,)), answer)


def test_disagreement_fails_the_check():
    with pytest.raises(BenchError, match="gives 5 and Boost gives 6"):
        check_agreement([ACROSS], [5], [6], "Boost")


def test_a_figure_is_printed_with_its_ratio():
    text = render_report(Report([], [Figure("rate", "req/s", 990, 10), Figure("start", "s", 6)]))
    rows = [line.split() for line in text.splitlines()[-2:]]
    assert rows == [["rate", "req/s", "990", "10", "99x"], ["start", "s", "6"]]


def test_rounds_alternate():
    turns = iter(range(4)).__next__
    assert run_interleaved({"a": turns, "b": turns}, 2) == {"a": [0, 3], "b": [1, 2]}


def test_percentiles():
    assert [compute_percentile(range(200, 0, -1), percent) for percent in (50, 99)] == [100, 198]


@pytest.mark.parametrize("name", load_benchmarks())
def test_benchmark_runs_and_its_answers_agree(name):
    try:
        report = load_benchmarks()[name].run(Size.TINY)
    except UnavailableError as reason:
        pytest.skip(str(reason))
    scores = [figure.score for figure in report.figures]
    # A count or a share that depends on the clock may be 0.
    assert all(0 <= score < float("inf") for score in scores)
    assert any(scores)


def test_an_unknown_benchmark_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["bost"])
    assert "boost" in capsys.readouterr().err
