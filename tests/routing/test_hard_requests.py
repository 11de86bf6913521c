"""Requests whose searches are long enough for the kernel to restart with Lagrangian bounds."""

import random
from collections import Counter
from operator import add, le

import cases
import pytest

import nmmcp


def generate_ladder(rng, length, metrics):
    """Return a chain of parallel links with anti-correlated metrics, some of which skip a node."""
    links = []
    for step in range(length):
        for span in (1, 1, 1, 2):
            weights = {metric: rng.randint(0, 9) * span for metric in metrics}
            weights[metrics[0]] = max(0, 6 * span * len(metrics) - sum(weights.values()))
            if rng.random() < 0.03:
                del weights[metrics[-1]]
            ends = f"n{step}", f"n{min(step + span, length)}"
            links.append((*ends, weights, {"capacity": rng.choice([1, 2, 2, 2, 2])}))
    return cases.build_document(links)


def enumerate_totals(document, request, metrics):
    """Return every vector of totals that a path can have. The ladder is acyclic."""
    via = {int(node[1:]) for node in request.get("via", ())}
    reached = {"n0": {(0,) * len(metrics)}}
    for link in document["links"]:
        skipped = range(int(link["src"][1:]) + 1, int(link["dst"][1:]))
        usable = link["capacity"] >= request.get("bandwidth", 0) and via.isdisjoint(skipped)
        if usable and len(link["metrics"]) == len(metrics):
            step = [link["metrics"][metric] for metric in metrics]
            sums = (
                tuple(map(add, totals, step, strict=False))
                for totals in reached.get(link["src"], ())
            )
            reached.setdefault(link["dst"], set()).update(sums)
    return reached.get(request["dst"], set())


@pytest.mark.parametrize(("metrics", "length"), [("ab", 16), ("abc", 7)])
def test_answers_equal_enumeration_where_metrics_are_anti_correlated(metrics, length):
    counts = Counter()
    for seed in range(25):
        rng = random.Random(seed)
        document = generate_ladder(rng, length, metrics)
        router = nmmcp.Router(nmmcp.from_document(document))
        request = {"src": "n0", "dst": f"n{length}", "budget_ms": 60_000}
        request |= rng.choice([{}, {"bandwidth": 2}, {"via": ["n3"]}])
        totals = enumerate_totals(document, request, metrics)
        for _ in range(20):
            bounds = [round(length * len(metrics) * rng.uniform(1, 1.8)) for _ in metrics]
            request["bounds"] = dict(zip(metrics, bounds, strict=True))
            if rng.random() < 0.3:
                del request["bounds"]["a"]
                bounds[0] = 10**9
            feasible = [vector for vector in totals if all(map(le, vector, bounds, strict=False))]
            best = router.answer({**request, "minimize": "a"})
            status = "found" if feasible else "infeasible"
            assert best["status"] == router.answer(request)["status"] == status
            counts[status, best["stage"]] += 1
            if feasible:
                assert (best["path"]["metrics"]["a"], best["optimal"]) == (min(feasible)[0], True)
                front = [min(feasible)[:2]]
                front += (vector[:2] for vector in sorted(feasible) if vector[1] < front[-1][1])
                paths = router.pareto(**request, metrics=["a", "b"])["paths"]
                assert [(path["metrics"]["a"], path["metrics"]["b"]) for path in paths] == front
    assert min(counts["found", "search"], counts["infeasible", "search"]) > 40


def test_infeasible_sum_of_bounds_is_proved_within_a_small_memory_cap():
    network = nmmcp.from_document(cases.generate_grid(random.Random(0), 32))
    router = nmmcp.Router(network, precompute=False, search_memory_mb=4)
    request = {"src": "0,0", "dst": "31,31", "budget_ms": 60_000}
    # Each of the 62 links adds 300 to the sum of the three metrics.
    assert (
        router.answer({**request, "bounds": dict.fromkeys("abc", 6199)})["status"] == "infeasible"
    )
    assert router.answer({**request, "bounds": dict.fromkeys("abc", 6220)})["status"] == "found"
