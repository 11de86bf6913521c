"""Formats a what-if study."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from nmmcp.cli.terminal import format_table
from nmmcp.cli.views.links import build_link_labels
from nmmcp.report.plan_tables import format_peak, format_rate, format_utilisation

if TYPE_CHECKING:
    from nmmcp.api.studies import LinkChange, WhatIf

_MAX_ROWS = 10
_OUTCOME_PHRASES = {
    "moved": "that move",
    "down": "that go down",
    "unprotected": "without a standby",
    "degraded": "that exceed a bound",
    "searching": "whose search timed out",
}


def format_what_if(study: WhatIf) -> Iterator[str]:
    before = study["before"]
    after = study["after"]
    states = before, after
    labels = build_link_labels(study["links"])
    yield from format_table(
        [
            ["", "before", "after"],
            ["peak load", *(format_peak(state["max_utilisation"]) for state in states)],
            ["busiest link", *(labels[state["busiest"]] for state in states)],
            ["room to grow", *(_format_growth(state["growth"]) for state in states)],
            ["demands out of bounds", *(str(len(state["out_of_bounds"])) for state in states)],
            ["demands disconnected", *(str(len(state["disconnected"])) for state in states)],
        ],
        text_columns=1,
    )
    for title, demands_after, demands_before in (
        ("Newly out of bounds", after["out_of_bounds"], {*before["out_of_bounds"]}),
        ("Newly disconnected", after["disconnected"], {*before["disconnected"]}),
        ("Back on the IGP, as their LSP or policy is down", study["unplaced"], set()),
        *(
            (f"Policies {_OUTCOME_PHRASES[kind]}", names, set[str]())
            for kind, names in study.get("outcome", {}).items()
        ),
    ):
        if names := [name for name in demands_after if name not in demands_before]:
            truncation_note = (
                f" and {len(names) - _MAX_ROWS} more" if len(names) > _MAX_ROWS else ""
            )
            yield from (
                "",
                *format_table([[f"{title}: {', '.join(names[:_MAX_ROWS])}{truncation_note}"]], 1),
            )
    if changed := [link for link in study["links"] if _has_changed(link)]:
        changed.sort(
            key=lambda link: (-link["after"] / (link["capacity"] or float("inf")), -link["after"])
        )
        rows = [
            [
                labels[link["id"]],
                format_utilisation(link["before"], link["capacity_before"]),
                format_utilisation(link["after"], link["capacity"]),
                format_rate(link["after"]),
            ]
            for link in changed[:_MAX_ROWS]
        ]
        yield from ("", f"The busiest of the {len(changed)} links that change:")
        yield from format_table([["link", "before", "after", "load"], *rows], text_columns=1)
    if study["upgrades"]:
        rows = [
            [
                labels[upgrade["link"]],
                format_rate(upgrade["capacity"]),
                _format_growth(upgrade["growth"]),
            ]
            for upgrade in study["upgrades"]
        ]
        yield from ("", "The upgrades that buy the most, link on top of those above:")
        yield from format_table([["link", "doubled to", "room to grow"], *rows], text_columns=1)


def _format_growth(factor: float | None) -> str:
    return "unlimited" if factor is None else f"{factor - 1:+.1%}"


def _has_changed(link: LinkChange) -> bool:
    is_resized = link["capacity"] != link["capacity_before"]
    return is_resized or abs(link["after"] - link["before"]) > 1e-9 * link["before"] + 1e-3
