"""The report of a plan: its Pareto front or periods, maps of load, and the busiest links."""

from typing import Literal

from nmmcp.api.plans import Plan, PlannedPeriod, Solution
from nmmcp.network.link_states import copy_with_link_states
from nmmcp.network.model import Network
from nmmcp.report import layout, plan_periods, plan_tables
from nmmcp.report.chart import Point, render_scatter_chart
from nmmcp.report.map import build_strokes_for_loads, render_load_legend, render_map
from nmmcp.report.page import (
    Markup,
    render_bullets,
    render_columns,
    render_figure,
    render_page,
    render_section,
    render_table,
    render_tag,
)
from nmmcp.report.plan_tables import AXES, BASELINE, format_peak, format_rate, get_link_loads
from nmmcp.report.time_chart import render_time_chart

_MAX_ROWS = 20
_MAX_PERIODS = 48


def render_plan_page(title: str, network: Network, plan: Plan, index: int) -> str:
    """`index` is the solution that is shown in detail."""
    solution = plan["solutions"][index]
    busiest = plan_tables.build_busiest_rows(network, plan, index, _MAX_ROWS)
    periods = solution.get("periods")
    subject = f"solution {index}"
    if periods:
        subject = plan_periods.format_period_name(periods, plan_tables.find_busiest_period(periods))
    return render_page(
        title,
        render_tag("p", _format_headline(network, plan, index)),
        render_tag("p", plan_tables.format_verdict(plan)),
        render_bullets(plan["warnings"]),
        _render_periods(network, periods) if periods else "",
        _render_summary(plan, index)
        if periods and len(plan["solutions"]) == 1
        else _render_front(plan, index),
        _render_maps(network, plan, index, subject),
        render_section("Busiest links", f"In {subject}.", render_table(busiest, text_columns=3)),
        _render_policies(network, solution, subject) if solution.get("policies") else "",
        _render_unsurvivable(network, plan) if plan.get("unsurvivable") else "",
        _render_rejected(solution) if solution["rejected"] else "",
    )


def _format_headline(network: Network, plan: Plan, index: int) -> str:
    solution = plan["solutions"][index]
    carried = sum(route["bandwidth"] for route in solution["routes"])
    summary = f"carries {format_rate(carried)} on {solution['lsps']:,} LSPs"
    if "policies" in solution:
        steered = sum(policy["bandwidth"] for policy in solution["policies"])
        noun = "policy" if solution["lsps"] == 1 else "policies"
        summary = f"steers {format_rate(steered)} with {solution['lsps']:,} {noun}"
    if "periods" in solution:
        summary += " in its busiest period"
    planned_peak, baseline_peak = solution["max_utilisation"], plan["baseline"]["max_utilisation"]
    return (
        f"{len(network.nodes):,} nodes and {len(network.links):,} directed links, planned by "
        f"{plan['method']}. Solution {index} {summary}. "
    ) + (
        f"Its peak load is {planned_peak:.1%}, against {baseline_peak:.1%} on {BASELINE}."
        if planned_peak or baseline_peak
        else "It uses no link that has a capacity."
    )


def _render_front(plan: Plan, index: int) -> Markup:
    is_sr = plan["method"] == "sr"
    listed_indexes = plan_tables.select_solutions(len(plan["solutions"]), plan["chosen"], index)

    def build_point(
        solution: Solution, label: str, kind: Literal["plain", "marked", "reference"]
    ) -> Point:
        worst = solution.get("worst_utilisation", solution["max_utilisation"])
        x, y = (
            (solution["lsps"], 100 * worst)
            if is_sr
            else (solution["mean_cost"], solution["load_cost"])
        )
        return Point(x, y, label, _format_tooltip(solution), kind)

    points = [
        build_point(
            plan["solutions"][number], str(number), "marked" if number == index else "plain"
        )
        for number in listed_indexes
    ]
    baseline = build_point(plan["baseline"], BASELINE, "reference")
    explanation = "Lower is better on both axes."
    if not is_sr:
        explanation += " Load cost rises steeply as links fill."
        # An overloaded baseline would squeeze the whole front into a corner.
        if all(
            _is_near([getattr(point, axis) for point in points], getattr(baseline, axis))
            for axis in "xy"
        ):
            points.append(baseline)
        else:
            explanation += " Shortest-path routing lies off the chart."
    chart = render_tag("div", render_scatter_chart(points, *AXES[is_sr]), style="max-width:640px")
    return render_tag(
        "div", render_section("Pareto front", explanation, chart), _render_summary(plan, index)
    )


def _render_summary(plan: Plan, index: int) -> Markup:
    indexes = plan_tables.select_solutions(len(plan["solutions"]), plan["chosen"], index)
    rows = plan_tables.build_summary_rows(plan, indexes)
    table = render_table(rows, text_columns=1, marked=indexes.index(index) + 1)
    return render_section("Solutions", plan_tables.format_gap_note(plan), table)


def _render_periods(network: Network, periods: list[PlannedPeriod]) -> Markup:
    rows, text_columns = plan_periods.build_period_rows(network, periods, _MAX_PERIODS)
    return render_section(
        "Peak over time",
        "",
        render_time_chart(periods),
        render_tag("p", f"{plan_periods.format_period_summary(periods, _MAX_PERIODS)}."),
        render_table(rows, text_columns),
    )


def _render_policies(network: Network, solution: Solution, subject: str) -> Markup:
    rows = plan_tables.build_policy_rows(network, solution, _MAX_ROWS)
    return render_section(
        "Policies", f"The largest in {subject}.", render_table(rows, text_columns=2)
    )


def _render_unsurvivable(network: Network, plan: Plan) -> Markup:
    rows = plan_tables.build_unsurvivable_rows(network, plan, _MAX_ROWS)
    return render_section(
        "Failures that no routing survives", "The worst first.", render_table(rows, 1)
    )


def _is_near(values: list[float], other: float) -> bool:
    span = max(values) - min(values)
    return len(values) == 1 or min(values) - span <= other <= max(values) + span


def _format_tooltip(solution: Solution) -> str:
    unit = "policies" if "policies" in solution else "LSPs"
    return f"{solution['lsps']:,} {unit}, peak load {format_peak(solution['max_utilisation'])}"


def _render_maps(network: Network, plan: Plan, index: int, subject: str) -> Markup:
    if len(network.nodes) > layout.MAX_NODES:
        return render_section("Load", f"A map is drawn for up to {layout.MAX_NODES:,} nodes.")
    node_layout = layout.compute_layout(network)
    baseline_caption = BASELINE.capitalize()
    solution = plan["solutions"][index]
    solution_network = baseline_network = network
    if periods := solution.get("periods"):
        period = plan_tables.find_baseline_period(periods)
        baseline_network = _build_period_network(network, periods[period])
        solution_network = _build_period_network(
            network, periods[plan_tables.find_busiest_period(periods)]
        )
        baseline_caption += f", in {plan_periods.format_period_name(periods, period)}"

    def render_loads(caption: str, period_network: Network, routing: Solution) -> Markup:
        strokes = build_strokes_for_loads(period_network, get_link_loads(routing))
        return render_figure(caption, render_map(period_network, node_layout, strokes))

    maps = (
        render_loads(subject[0].upper() + subject[1:], solution_network, solution),
        render_loads(baseline_caption, baseline_network, plan["baseline"]),
    )
    explanation = "Each direction of a link keeps to its right. Point at a link for its figures."
    if any(period.get("links_down") for period in periods or ()):
        explanation += " Dotted links are down."
    if node_layout.guessed:
        explanation += " Hollow nodes have no coordinates, so are drawn near their neighbours."
    return render_section("Load", explanation, render_load_legend(network), render_columns(*maps))


def _build_period_network(network: Network, period: PlannedPeriod) -> Network:
    return copy_with_link_states(
        network, period.get("links_down", ()), period.get("links_drained", ())
    )


def _render_rejected(solution: Solution) -> Markup:
    rejected = solution["rejected"]
    return render_section(
        "Rejected traffic",
        f"{format_rate(sum(rejected.values()))} of {len(rejected):,} demand(s), the largest first.",
        render_table(plan_tables.build_rejected_rows(solution, _MAX_ROWS), text_columns=1),
    )
