"""Plans for unicast and multicast traffic."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from nmmcp.cli.terminal import format_count, format_table
from nmmcp.report import plan_periods, plan_tables
lazy from nmmcp.report.multicast_tables import (
    build_objective_rows,
    build_tree_rows,
    format_headline,
)

if TYPE_CHECKING:
    from nmmcp import MulticastPlan, Network, Plan

_MAX_ROWS = 5
_MAX_PERIODS = 24
_MAX_TREES = 20


def format_plan(network: Network, plan: Plan, index: int) -> Iterator[str]:
    if "version" in (document := dict(plan)):
        yield f"planned for version {document['version']}"
    timeout_note = "" if plan["complete"] else ", cut short by the time limit"
    yield f"{plan['method']}: {format_count(len(plan['solutions']), 'solution')}{timeout_note}"
    yield ""
    solution_indices = plan_tables.select_solutions(len(plan["solutions"]), plan["chosen"], index)
    yield from format_table(plan_tables.build_summary_rows(plan, solution_indices), text_columns=1)
    yield from ("", plan_tables.format_verdict(plan))
    solution = plan["solutions"][index]
    subject = f"solution {index}"
    if periods := solution.get("periods"):
        rows, text_columns = plan_periods.build_period_rows(network, periods, _MAX_PERIODS)
        yield from ("", f"{plan_periods.format_period_summary(periods, _MAX_PERIODS)}:")
        yield from format_table(rows, text_columns)
        subject = plan_periods.format_period_name(periods, plan_tables.find_busiest_period(periods))
    if len(busiest := plan_tables.build_busiest_rows(network, plan, index, _MAX_ROWS)) > 1:
        yield from ("", f"The busiest links in {subject}:")
        yield from format_table(busiest, text_columns=3)
    if solution.get("policies"):
        yield from ("", f"The largest policies in {subject}; --csv and --json list all:")
        yield from format_table(
            plan_tables.build_policy_rows(network, solution, 2 * _MAX_ROWS), text_columns=2
        )
    if unsurvivable := plan.get("unsurvivable"):
        yield from (
            "",
            f"No routing survives {format_count(len(unsurvivable), 'failure')}; the worst:",
        )
        yield from format_table(
            plan_tables.build_unsurvivable_rows(network, plan, 2 * _MAX_ROWS), text_columns=1
        )
    if rejected := solution["rejected"]:
        yield ""
        yield f"Traffic of {format_count(len(rejected), 'demand')} is rejected; the most:"
        yield from format_table(
            plan_tables.build_rejected_rows(solution, _MAX_ROWS), text_columns=1
        )


def format_multicast_plan(plan: MulticastPlan, index: int) -> Iterator[str]:
    yield format_headline(plan, index)
    if trees := plan["solutions"][index]["trees"]:
        yield from ("", *format_table(build_objective_rows(plan, index), 1, last_is_text=True), "")
        rows = build_tree_rows(plan["solutions"][index])[: _MAX_TREES + 1]
        yield from format_table(rows, text_columns=1, last_is_text=True)
        if len(trees) > _MAX_TREES:
            yield f"and {len(trees) - _MAX_TREES} more; --json and --report list them all"
