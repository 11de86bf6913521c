import csv

import cases
import pytest


@pytest.mark.parametrize("number", range(1, 25))
def test_or_library_instances_give_their_published_optima(data, router_for, number):
    with (data / "orlib" / "optima.csv").open() as table:
        published = dict(csv.reader(table))[f"rcsp{number}"]
    nodes, _, count, *rest = map(int, (data / "orlib" / f"rcsp{number}.txt").read_text().split())
    names = ["cost", *(f"r{resource}" for resource in range(count))]
    arcs = rest[(2 + nodes) * count :]
    rows = [arcs[start : start + count + 3] for start in range(0, len(arcs), count + 3)]
    links = [
        (str(src), str(dst), dict(zip(names, weights, strict=True))) for src, dst, *weights in rows
    ]
    bounds = dict(zip(names[1:], rest[count : 2 * count], strict=True))

    router = router_for(cases.build_document(links), precompute=False)
    answer = router.route("1", str(nodes), bounds=bounds, minimize="cost", budget_ms=120_000)
    if published == "infeasible":
        assert answer["status"] == "infeasible"
    else:
        assert (answer["path"]["metrics"]["cost"], answer["optimal"]) == (int(published), True)
