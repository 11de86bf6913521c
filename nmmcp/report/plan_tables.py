"""A plan as rows of text, headings first, for the terminal, the page and CSV."""

import csv
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TextIO

from nmmcp.network.model import Network
from nmmcp.network.units import format_quantity

if TYPE_CHECKING:
    from nmmcp.api.plans import Plan, PlannedPeriod, PlannedPolicy, Route, Solution
    from nmmcp.planning.results import Subflow

type Rows = list[list[str]]
type Formatter = Callable[[str], str]
"""Returns the text that shows a node or link, given its id."""

BASELINE = "shortest paths"
AXES = {False: ("mean cost", "load cost"), True: ("policies", "peak load, %")}
"""The axis titles of the chart of a front, by whether the method is sr."""

_MAX_LISTED_SOLUTIONS = 25
_POLICY_HEADINGS = ("demand", "bandwidth", "segments")


def format_rate(bandwidth: float | None) -> str:
    return "unlimited" if bandwidth is None else format_quantity("bandwidth", bandwidth, 4)


def format_utilisation(load: float, capacity: float | None) -> str:
    return f"{load / capacity:.1%}" if capacity else "-"


def format_peak(max_utilisation: float) -> str:
    """Return "-" for exactly 0, which means that no link with a capacity is used."""
    return f"{max_utilisation:.1%}" if max_utilisation else "-"


def format_link(network: Network, link_id: str) -> str:
    """Return the link's id and its two ends. A daemon's plan may name a link that is gone."""
    link = network.links.get(link_id)
    if link is None or link_id == f"{link.src}->{link.dst}":
        return link_id
    return f"{link_id} ({get_host_name(network, link.src)} > {get_host_name(network, link.dst)})"


def get_host_name(network: Network, node_id: str) -> str:
    """Return `node_id` if the node has no host name, or is gone."""
    node = network.nodes.get(node_id)
    return (node and node.name) or node_id


def sum_link_loads(routes: Iterable[Route | Subflow]) -> dict[str, float]:
    loads: dict[str, float] = defaultdict(float)
    for route in routes:
        for link in route["links"]:
            loads[link] += route["bandwidth"]
    return dict(loads)


def get_link_loads(solution: Solution) -> dict[str, float]:
    return solution["loads"] if "loads" in solution else sum_link_loads(solution["routes"])


def find_busiest_period(periods: Sequence[PlannedPeriod]) -> int:
    """Return the index of the period that the solution's own fields describe."""
    return max(range(len(periods)), key=lambda index: periods[index]["max_utilisation"])


def find_baseline_period(periods: Sequence[PlannedPeriod]) -> int:
    """Return the index of the period that the plan's baseline describes: the IGP's busiest."""
    return max(range(len(periods)), key=lambda index: periods[index].get("baseline_utilisation", 0))


def format_number(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1000 else f"{amount:#.4g}"


def select_solutions(count: int, *required: int) -> list[int]:
    """Return the indexes to list: `required`, and a sample that is denser near the start."""
    if count <= _MAX_LISTED_SOLUTIONS:
        return list(range(count))
    steps = _MAX_LISTED_SOLUTIONS // 2
    return sorted(
        {*required, *(round((count - 1) * (step / steps) ** 2) for step in range(steps + 1))}
    )


def build_summary_rows(plan: Plan, indexes: list[int]) -> Rows:
    """Return rows for the baseline and the solutions at `indexes`, with costs relative to it."""
    baseline, is_sr = plan["baseline"], plan["method"] == "sr"
    names = [
        BASELINE,
        *(f"{index} (chosen)" if index == plan["chosen"] else str(index) for index in indexes),
    ]
    listed = [baseline, *(plan["solutions"][index] for index in indexes)]

    def format_relative(
        amount: float | None, base: float | None, format_amount: Callable[[float], str]
    ) -> str:
        if amount is None:
            return "-"
        change = round(amount / base - 1, 3) if base else 0
        return f"{format_amount(amount)} ({change:+.1%})" if change else format_amount(amount)

    columns: dict[str, Callable[[Solution], str]] = {
        "peak load": lambda solution: format_peak(solution["max_utilisation"]),
        "after a failure": lambda solution: format_peak(solution["worst_utilisation"]),
        "if survivable": lambda solution: format_peak(solution.get("survivable_utilisation", 0)),
        "policies" if is_sr else "LSPs": lambda solution: (
            "-" if solution is baseline else str(solution["lsps"])
        ),
        "mean cost": lambda solution: format_relative(
            solution["mean_cost"], baseline["mean_cost"], format_number
        ),
        "mean delay": lambda solution: format_relative(
            solution["mean_delay"],
            baseline["mean_delay"],
            lambda delay: format_quantity("delay", delay, 3),
        ),
        "rejected": lambda solution: (
            format_rate(sum(solution["rejected"].values())) if solution["rejected"] else "-"
        ),
        "gap": lambda solution: "-" if solution["gap"] is None else f"{solution['gap']:.2%}",
    }
    if "worst_utilisation" not in baseline:
        del columns["after a failure"]
    if not any(failure["lower_bound"] > 1 for failure in plan.get("unsurvivable", ())):
        del columns["if survivable"]
    if baseline["mean_delay"] is None:
        del columns["mean delay"]
    rows = (
        [name, *(format_cell(solution) for format_cell in columns.values())]
        for name, solution in zip(names, listed, strict=True)
    )
    return [["solution", *columns], *rows]


def format_gap_note(plan: Plan) -> str:
    """Explain the summary's gap column, or return "" if it has no values."""
    if all(solution["gap"] is None for solution in plan["solutions"]):
        return ""
    objective = "peak" if plan["method"] in ("sr", "min-utilisation") else "objective"
    return (
        f"The gap is the share of a solution's {objective} that is above a proved lower bound: "
        "0% is optimal."
    )


def format_verdict(plan: Plan) -> str:
    text = f"Solution {plan['chosen']} is chosen: {plan['reason']}."
    if bound := plan.get("lower_bound"):
        what = "worst peak" if "unsurvivable" in plan else "peak"
        text += f" No routing has a {what} below {bound:.1%}."
    return text


def build_policy_rows(network: Network, solution: Solution, max_rows: int) -> Rows:
    largest = sorted(solution["policies"], key=lambda policy: -policy["bandwidth"])[:max_rows]
    rows = (
        [
            policy["demand"],
            format_segments(policy, partial(get_host_name, network), partial(format_link, network)),
            format_rate(policy["bandwidth"]),
        ]
        for policy in largest
    )
    return [["demand", "segments", "bandwidth"], *rows]


def format_segments(
    policy: PlannedPolicy, format_node_id: Formatter = str, format_link_id: Formatter = str
) -> str:
    return " > ".join(
        format_node_id(segment["node"])
        if "node" in segment
        else f"link {format_link_id(segment['link'])}"
        for segment in policy["segments"]
    )


def build_unsurvivable_rows(network: Network, plan: Plan, max_rows: int) -> Rows:
    worst = sorted(
        plan["unsurvivable"], key=lambda failure: (-failure["lower_bound"], -failure["lost"])
    )
    return [["failure", "least possible peak", "cut off"]] + [
        [
            f"link {format_link(network, str(failure['id']))}"
            if failure["kind"] == "link"
            else f"node {get_host_name(network, str(failure['id']))}"
            if failure["kind"] == "node"
            else f"{failure['kind']} {failure['id']}",
            format_peak(failure["lower_bound"]),
            format_rate(failure["lost"]) if failure["lost"] else "-",
        ]
        for failure in worst[:max_rows]
    ]


def build_busiest_rows(network: Network, plan: Plan, index: int, max_rows: int) -> Rows:
    """Return links by descending utilisation, followed by unlimited links by load."""
    solution = plan["solutions"][index]
    loads, before = get_link_loads(solution), get_link_loads(plan["baseline"])
    lsps = Counter(link for route in solution["routes"] for link in route["links"])
    links = [link for link in network.links.values() if link.id in loads]
    links.sort(
        key=lambda link: (-loads[link.id] / (link.capacity or float("inf")), -loads[link.id])
    )
    rows = [["link", "from", "to", "LSPs", "load", "capacity", "used", f"on {BASELINE}"]] + [
        [
            link.id,
            get_host_name(network, link.src),
            get_host_name(network, link.dst),
            str(lsps[link.id] or "-"),
            format_rate(loads[link.id]),
            format_rate(link.capacity),
            format_utilisation(loads[link.id], link.capacity),
            format_utilisation(before.get(link.id, 0), link.capacity),
        ]
        for link in links[:max_rows]
    ]
    periods = solution.get("periods")
    if periods and find_baseline_period(periods) != find_busiest_period(periods):
        return [row[:-1] for row in rows]  # The baseline's loads are of another period.
    return rows


def build_rejected_rows(solution: Solution, max_rows: int) -> Rows:
    largest = sorted(solution["rejected"].items(), key=lambda item: -item[1])[:max_rows]
    return [
        ["demand", "rejected"],
        *([name, format_rate(bandwidth)] for name, bandwidth in largest),
    ]


def write_lsps(file: TextIO, network: Network, solution: Solution) -> None:
    """Write a CSV row for each path or policy, in bit/s. `file` must be opened with newline=""."""
    writer = csv.writer(file)
    if "periods" in solution:
        writer.writerow(["period", "start", *_POLICY_HEADINGS])
        for index, period in enumerate(solution["periods"]):
            start = escape_formula(period.get("start", ""))
            writer.writerows(
                [index, start, *_build_policy_cells(policy)] for policy in period["policies"]
            )
        return
    if "policies" in solution:
        writer.writerow(_POLICY_HEADINGS)
        writer.writerows(map(_build_policy_cells, solution["policies"]))
        return
    writer.writerow(["demand", "service", "src", "dst", "bandwidth", "hops", "nodes", "links"])
    for route in solution["routes"]:
        if links := [network.links[link] for link in route["links"]]:
            nodes = [links[0].src, *(link.dst for link in links)]
            names = route["demand"], route.get("service", ""), nodes[0], nodes[-1]
            path = " > ".join(nodes), " > ".join(route["links"])
            bandwidth = f"{route['bandwidth']:.12g}"
            writer.writerow(
                [*map(escape_formula, names), bandwidth, len(links), *map(escape_formula, path)]
            )


def _build_policy_cells(policy: PlannedPolicy) -> list[str]:
    return [
        escape_formula(policy["demand"]),
        f"{policy['bandwidth']:.12g}",
        escape_formula(format_segments(policy)),
    ]


def escape_formula(cell: str) -> str:
    """Quote a cell that a spreadsheet would evaluate as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
