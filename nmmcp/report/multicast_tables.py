"""A multicast plan as rows of text, headings first, for the terminal and the page alike."""

from itertools import combinations
from statistics import correlation

from nmmcp.multicast.objectives import NAMES, OBJECTIVES
from nmmcp.planning.results import MulticastPlan, MulticastSolution
from nmmcp.report.plan_tables import Rows, format_rate


def format_headline(plan: MulticastPlan, index: int) -> str:
    solution = plan["solutions"][index]
    if not solution["trees"]:
        return "No flow is carried."
    flows = len({tree["demand"] for tree in solution["trees"]})
    rejected = f", and rejects {len(solution['rejected'])}" if solution["rejected"] else ""
    return (
        f"{len(plan['solutions'])} solution(s); {plan['chosen']} is recommended. "
        f"Solution {index} carries {flows} flow(s) on {len(solution['trees'])} tree(s){rejected}."
    )


def group_values_by_objective(plan: MulticastPlan) -> dict[int, list[float]]:
    """Map the index of each minimised objective to its value in every solution."""
    return {
        objective: [solution["objectives"][objective] or 0 for solution in plan["solutions"]]
        for objective in map(NAMES.index, plan["minimized"])
    }


def build_objective_rows(plan: MulticastPlan, index: int) -> Rows:
    rows = [["objective", f"solution {index}", "best", "worst", "best is in"]]
    for objective, values in group_values_by_objective(plan).items():
        name, listed_values = NAMES[objective], (values[index], min(values), max(values))
        best = index if values[index] == min(values) else values.index(min(values))
        proof = ", proved optimal" if name in plan["proved"] else ""
        rows.append(
            [
                f"{objective + 1:>2} {name}",
                *map(OBJECTIVES[objective].format_value, listed_values),
                f"{best}{proof}",
            ]
        )
    return rows


def build_tree_rows(solution: MulticastSolution) -> Rows:
    return [["demand", "bandwidth", "links"]] + [
        [tree["demand"], format_rate(tree["bandwidth"]), " ".join(tree["links"])]
        for tree in solution["trees"]
    ]


def build_front_rows(plan: MulticastPlan) -> Rows:
    return [["solution", *NAMES]] + [
        [
            str(number),
            *(
                kind.format_value(value)
                for kind, value in zip(OBJECTIVES, solution["objectives"], strict=True)
            ),
        ]
        for number, solution in enumerate(plan["solutions"])
    ]


def build_correlation_rows(plan: MulticastPlan) -> Rows:
    """Return Pearson's coefficient of each pair over the front. It is undefined for a constant."""
    values = group_values_by_objective(plan)
    cells = {
        (first, second): f"{correlation(values[first], values[second]):.2f}"
        if len(set(values[first])) > 1 and len(set(values[second])) > 1
        else "-"
        for first, second in combinations(values, 2)
    }
    order = list(values)
    return [["", *(NAMES[objective] for objective in order[1:])]] + [
        [NAMES[first], *(cells.get((first, second), "") for second in order[1:])]
        for first in order[:-1]
    ]
