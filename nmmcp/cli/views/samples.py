"""Measured traffic as text."""

from collections.abc import Iterator, Mapping
from typing import Any

from nmmcp.cli.host_names import format_node
from nmmcp.cli.terminal import format_table
from nmmcp.network.units import format_quantity

type Entry = Mapping[str, Any]

_MAX_ROWS = 20


def format_report(result: Entry) -> list[str]:
    return [
        f"accepted {result['accepted']} values at {result['time']}",
        *_format_rejections(result),
    ]


def format_traffic(traffic: Entry) -> Iterator[str]:
    for alert in traffic["alerts"]:
        yield f"source {alert['source']} LOST since {alert['since']}: {alert['message']}"
    if traffic["time"] is None:
        yield "no samples"
        return
    yield f"newest sample: {traffic['time']}"
    links = sorted(traffic["links"].items(), key=lambda item: -(item[1]["utilisation"] or 0))
    link_rows = [
        [link_id, _format_rate(link["rate"]), _format_utilisation(link["utilisation"])]
        for link_id, link in links
    ]
    yield from _format_rows(["link", "rate", "utilisation"], link_rows)
    history_rows = [
        [link_id, point["time"], _format_rate(point["rate"])]
        for link_id, link in links
        for point in link.get("history", ())[-_MAX_ROWS:]
    ]
    if history_rows:
        yield from ["", *format_table([["link", "time", "rate"], *history_rows], 2)]
    policies = sorted(traffic["policies"].items(), key=lambda item: -item[1]["rate"])
    policy_rows = [[name, _format_rate(policy["rate"])] for name, policy in policies]
    yield from _format_rows(["policy", "rate"], policy_rows)
    demands = sorted(traffic["demands"], key=lambda demand: -demand["bandwidth"])
    demand_rows = [
        [
            f"{format_node(demand['src'])} to {format_node(demand['dst'])}",
            _format_rate(demand["bandwidth"]),
        ]
        for demand in demands
    ]
    yield from _format_rows([f"{traffic['demands_origin']} demand", "rate"], demand_rows)
    yield from _format_rejections(traffic)


def _format_rejections(result: Entry) -> list[str]:
    rows = [
        [f"{entry['kind']} {entry['name']}", entry["reason"].replace("_", " ")]
        for entry in result["rejected"]
    ]
    return _format_rows(["not used", "reason"], rows, result["rejected_count"], text_columns=2)


def _format_rows(
    titles: list[str], rows: list[list[str]], row_count: int = 0, text_columns: int = 1
) -> list[str]:
    """Return a table of the first rows. `row_count` is the total, if `rows` is incomplete."""
    if not rows:
        return []
    lines = ["", *format_table([titles, *rows[:_MAX_ROWS]], text_columns)]
    if (omitted_count := max(row_count, len(rows)) - _MAX_ROWS) > 0:
        lines.append(f"and {omitted_count} more; see --json")
    return lines


def _format_rate(rate: float) -> str:
    return format_quantity("bandwidth", rate, digits=4)


def _format_utilisation(utilisation: float | None) -> str:
    return "-" if utilisation is None else f"{utilisation:.1%}"
