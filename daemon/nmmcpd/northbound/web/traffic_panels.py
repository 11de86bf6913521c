"""The panels on measured traffic: lost sources, recommended changes, and a link's history."""

import heapq
from collections.abc import Iterator, Sequence
from datetime import datetime

from msgspec import Struct

from nmmcp.api.congestion import AppliedChange, Congestion, Mitigation, TacticalChange
from nmmcp.network.model import Link, Network
from nmmcp.report.page import Markup, render_table, render_tag
from nmmcp.report.plan_tables import format_rate, get_host_name
from nmmcp.traffic.decisions import MitigationSettings
from nmmcp.traffic.history import History
from nmmcpd.core.traffic import SourceAlert
from nmmcpd.northbound.web.history_chart import ChangeMark, render_history_chart
from nmmcpd.northbound.web.link_loads import LinkLoads
from nmmcpd.northbound.web.load_panels import (
    format_ends,
    format_utc_time,
    render_inspect_button,
)

_MAX_ALERTS = 5
_MAX_PREDICTIONS = 8
_MAX_RECENT_CHANGES = 20

_MODE_TEXTS = {
    "off": "Mitigation is off. The threshold is {:.0%}.",
    "recommend": "Above {:.0%}, changes are recommended here, and wait for you.",
    "auto": "Above {:.0%}, changes are applied automatically.",
}
_HOLD_TEXTS = {
    "no_samples": "there are no usable samples",
    "source_lost": "a traffic source is lost",
    "unconfirmed": "a head-end has yet to confirm a change",
    "hourly_limit": "the hourly limit on changes is reached",
}
_REASON_TEXTS = {
    "congestion": "to relieve",
    "outage": "for a maintenance, to protect",
    "invalid_path": "its path is invalid",
    "superseded": "another policy steers its traffic",
    "regression": "to undo a change that loaded",
    "not_needed": "no longer needed",
}
_ACTION_SYMBOLS = {"add": "+", "move": "~", "remove": "\u2212"}


class TrafficPanels(Struct, frozen=True):
    """All but `recommendation_id` are markup. `status` is empty until there is a sample."""

    alerts: str
    status: str = ""
    recommendation_id: str | None = None
    recent_changes: str = ""


def get_threshold(congestion: Congestion | None) -> float:
    return congestion["threshold"] if congestion else MitigationSettings().threshold


def render_traffic(
    alerts: Sequence[SourceAlert], congestion: Congestion | None, measured: LinkLoads | None
) -> TrafficPanels:
    """`measured` is None if there has been no sample."""
    alert_markup = "".join(map(_render_alert, alerts[:_MAX_ALERTS]))
    if len(alerts) > _MAX_ALERTS:
        alert_markup += render_tag("p", f"{len(alerts) - _MAX_ALERTS:,} more sources are lost.")
    if congestion is None or measured is None:
        return TrafficPanels(alert_markup)
    recommendation = congestion["recommendation"]
    status = render_tag(
        "div",
        _render_status(congestion),
        _render_recommendation(recommendation, measured) if recommendation else "",
    )
    return TrafficPanels(
        alert_markup,
        status,
        recommendation["recommendation"] if recommendation else None,
        _render_recent_changes(congestion["recent_changes"], measured.network),
    )


def render_link_history(link: Link, history: History, congestion: Congestion | None) -> str:
    """Mark every change. Emphasise those to the policies that were made or moved for `link`."""
    if not history.times:
        return ""
    related_names = set()
    marks = []
    for applied in congestion["recent_changes"] if congestion else ():
        change = applied["change"]
        if change["link"] == link.id:
            related_names.add(change["name"])
        time = datetime.fromisoformat(applied["time"]).timestamp()
        title = f"{format_utc_time(time)}: {change['action']} {change['name']}"
        symbol = _ACTION_SYMBOLS[change["action"]]
        marks.append(ChangeMark(time, symbol, title, change["name"] in related_names))
        if change["action"] == "remove":
            related_names.discard(change["name"])
    return render_history_chart(history, link.capacity, get_threshold(congestion), marks)


def _render_alert(alert: SourceAlert) -> Markup:
    return render_tag(
        "p",
        f"The traffic source {alert.source} has been lost since {format_utc_time(alert.since)}: "
        f"{alert.message}. Policies do not follow the traffic until it returns.",
    )


def _render_status(congestion: Congestion) -> Iterator[Markup]:
    text = _MODE_TEXTS[congestion["mode"]].format(congestion["threshold"])
    yield render_tag("p", f"{text} Tactical policies: {congestion['policies']:,}.")
    if hold_reason := congestion["hold_reason"]:
        yield render_tag("p", f"Changes are held: {_HOLD_TEXTS[hold_reason]}.", class_="unknown")
    if error := congestion["error"]:
        yield render_tag("p", f"The last round failed: {error}", class_="refusal")
    if link_ids := congestion["congested_links"]:
        text = f"No change was found that relieves {', '.join(link_ids)}."
        yield render_tag("p", text, class_="refusal")


def _render_recommendation(recommendation: Mitigation, measured: LinkLoads) -> Iterator[Markup]:
    title = "Recommended"
    before, after = recommendation["initial_max_utilisation"], recommendation["max_utilisation"]
    if before is not None and after is not None:
        title += f": the peak would go from {before:.1%} to {after:.1%}"
    yield render_tag("h3", title)
    rows = [["change", "traffic", "rate"]]
    for change in recommendation["changes"]:
        description = _render_change(change, measured.network)
        rows.append([change["action"], description, format_rate(change["rate"])])
    yield render_table(rows, text_columns=2)
    if recommendation["predicted_utilisations"]:
        yield _render_predictions(recommendation, measured)


def _render_predictions(recommendation: Mitigation, measured: LinkLoads) -> Markup:
    """List the links that are the busiest before or after the changes."""
    predicted = recommendation["predicted_utilisations"]
    links = measured.network.links
    current = {
        link_id: measured.get_utilisation(links[link_id]) if link_id in links else None
        for link_id in predicted
    }
    rows = [["link", "now", "predicted"]]
    for link_id in heapq.nlargest(
        _MAX_PREDICTIONS, predicted, key=lambda key: max(predicted[key], current[key] or 0)
    ):
        now = "-" if current[link_id] is None else f"{current[link_id]:.1%}"
        rows.append([render_inspect_button(link_id), now, f"{predicted[link_id]:.1%}"])
    return render_table(rows, text_columns=1)


def _render_recent_changes(changes: Sequence[AppliedChange], network: Network) -> str:
    if not changes:
        return ""
    rows = [["applied (UTC)", "change", "traffic"]]
    for applied in reversed(changes[-_MAX_RECENT_CHANGES:]):
        change = applied["change"]
        time = datetime.fromisoformat(applied["time"]).strftime("%b\u00a0%d\u00a0%H:%M")
        rows.append([time, change["action"], _render_change(change, network)])
    return render_table(rows, text_columns=3)


def _render_change(change: TacticalChange, network: Network) -> Markup:
    text = format_ends(network, change["src"], change["dst"])
    waypoints = [
        f"link {segment['link']}" if "link" in segment else get_host_name(network, segment["node"])
        for segment in change["segments"]
        if "link" in segment or segment["node"] != change["dst"]
    ]
    text += f", via {', '.join(waypoints)}" if waypoints else ""
    reason = _REASON_TEXTS.get(change["reason"], change["reason"])
    link_id = change["link"] if change["reason"] in ("congestion", "outage", "regression") else None
    link_button = [" ", render_inspect_button(link_id)] if link_id else ""
    return render_tag("span", text, render_tag("small", reason, link_button))
