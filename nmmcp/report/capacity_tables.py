"""A capacity plan as sentences and rows of text, for the terminal, the page and CSV."""

import csv
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TextIO

from nmmcp.report.plan_tables import Formatter, Rows, escape_formula, format_rate, format_segments

if TYPE_CHECKING:
    from nmmcp.api.capacity import CapacityPlan, LinkUpgrade, NamedFailure, UpgradeList

_CSV_NUMBER_FIELDS = (
    "modules",
    "capacity",
    "new_capacity",
    "cost",
    "worst_load",
    "utilisation_before",
    "utilisation",
)


def _format_count(count: int, singular: str, plural: str = "") -> str:
    return f"{count:,} {singular if count == 1 else plural or f'{singular}s'}"


def _has_costs(upgrades: Sequence[LinkUpgrade]) -> bool:
    return any(upgrade["cost"] != upgrade["modules"] for upgrade in upgrades)


def _format_totals(upgrade_list: UpgradeList) -> str:
    upgrades = upgrade_list["upgrades"]
    modules = _format_count(upgrade_list["modules"], "module")
    cost = f", at a cost of {upgrade_list['cost']:,.10g}" * _has_costs(upgrades)
    return f"{modules} on {_format_count(len(upgrades), 'link')}{cost}"


def format_summary(plan: CapacityPlan) -> Iterator[str]:
    """Yield sentences on the peak, the upgrades, and what policies save."""
    failures = _format_count(plan["failure_count"], "failure")
    scope = f"intact or in any of {failures}" if plan["failure_count"] else "with no failure"
    yield (
        f"The peak load is {plan['max_utilisation_before']:.1%}, {scope}. "
        f"The target is {plan['target_utilisation']:.1%}."
    )
    if plan["upgrades"]:
        yield (
            f"Add {_format_totals(plan)}, each module {format_rate(plan['module'])}. "
            f"The peak is then {plan['max_utilisation']:.1%}."
        )
    else:
        yield "No upgrade is needed."
    if (baseline := plan.get("baseline")) is None or not baseline["upgrades"]:
        return
    if plan["policies"]:
        policies = _format_count(len(plan["policies"]), "policy", "policies")
        saving = 1 - plan["cost"] / baseline["cost"]
        yield (
            f"This relies on {policies}, and saves {saving:.0%}: "
            f"the IGP alone needs {_format_totals(baseline)}."
        )
    else:
        yield "No policies were found that save a module."
    if lower_bound := plan.get("lower_bound"):
        unit = "in cost" if _has_costs(baseline["upgrades"]) else "module(s)"
        yield f"Any routing needs at least {lower_bound:,.10g} {unit}."


def format_failure(failure: NamedFailure | None, format_node: Formatter = str) -> str:
    if failure is None:
        return "none"
    if failure["kind"] == "node":
        return f"node {format_node(str(failure['id']))}"
    text = f"{failure['kind']} {failure['id']}"
    if "src" in failure:
        text += f" ({format_node(failure['src'])} > {format_node(failure['dst'])})"
    return text


def _format_destination(upgrade: LinkUpgrade, format_node: Formatter) -> str:
    return f"lan {upgrade['lan']}" if "lan" in upgrade else format_node(upgrade["dst"])


def build_upgrade_rows(upgrades: Sequence[LinkUpgrade], format_node: Formatter) -> Rows:
    """The first four columns are text. The last, the cost, is absent if every module costs 1."""
    headings = ["link", "from", "to", "worst failure", "modules", "new capacity", "before", "after"]
    rows = [[*headings, "cost"]] + [
        [
            upgrade["link"],
            format_node(upgrade["src"]),
            _format_destination(upgrade, format_node),
            format_failure(upgrade["worst_failure"], format_node),
            f"{upgrade['modules']:,}",
            format_rate(upgrade["new_capacity"]),
            f"{upgrade['utilisation_before']:.1%}",
            f"{upgrade['utilisation']:.1%}",
            f"{upgrade['cost']:,.10g}",
        ]
        for upgrade in upgrades
    ]
    return rows if _has_costs(upgrades) else [row[:-1] for row in rows]


def list_avoided_upgrades(plan: CapacityPlan) -> list[LinkUpgrade]:
    """Return the IGP's upgrades of links that need none with the policies."""
    upgraded_links = {link_id for upgrade in plan["upgrades"] for link_id in upgrade["links"]}
    baseline = plan["baseline"]["upgrades"] if "baseline" in plan else []
    return [upgrade for upgrade in baseline if upgrade["link"] not in upgraded_links]


def build_avoided_rows(plan: CapacityPlan, format_node: Formatter) -> Rows:
    """Like `build_upgrade_rows`, with only the text columns and the modules."""
    return [row[:5] for row in build_upgrade_rows(list_avoided_upgrades(plan), format_node)]


def build_policy_rows(plan: CapacityPlan, format_node: Formatter) -> Rows:
    policies = sorted(plan.get("policies", ()), key=lambda policy: -policy["bandwidth"])
    return [["demand", "segments", "bandwidth"]] + [
        [policy["demand"], format_segments(policy, format_node), format_rate(policy["bandwidth"])]
        for policy in policies
    ]


def build_disconnection_rows(plan: CapacityPlan, format_node: Formatter) -> Rows:
    return [["failure", "lost"]] + [
        [format_failure(failure, format_node), format_rate(failure["lost"])]
        for failure in plan["disconnections"]
    ]


def write_upgrades(file: TextIO, plan: CapacityPlan) -> None:
    """Write a CSV row for each upgrade, in bit/s. `file` must be opened with newline=""."""
    writer = csv.writer(file)
    writer.writerow(["link", "src", "dst", "lan", "worst_failure", *_CSV_NUMBER_FIELDS])
    for upgrade in plan["upgrades"]:
        failure = upgrade["worst_failure"]
        names = (
            upgrade["link"],
            upgrade["src"],
            upgrade["dst"],
            upgrade.get("lan", ""),
            format_failure(failure) if failure else "",
        )
        numbers = (f"{upgrade[name]:.15g}" for name in _CSV_NUMBER_FIELDS)  # type: ignore[literal-required]
        writer.writerow([*map(escape_formula, names), *numbers])
