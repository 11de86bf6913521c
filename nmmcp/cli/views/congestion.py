"""A round of congestion mitigation, and the daemon's status of it."""

from collections.abc import Iterator, Mapping
from typing import Any

from nmmcp.cli.host_names import format_node
from nmmcp.cli.terminal import format_count, format_table

type Entry = Mapping[str, Any]

_MAX_LINKS = 10
_MAX_RECENT_CHANGES = 10
_HOLD_REASONS = {
    "no_samples": "no traffic has been reported",
    "source_lost": "the source of samples is lost",
    "unconfirmed": "a head-end has yet to confirm a change",
    "hourly_limit": "the limit on changes in an hour is reached",
}


def format_mitigation(result: Entry, is_pending: bool) -> Iterator[str]:
    """`is_pending` means that the changes have not been applied."""
    if changes := result["changes"]:
        titles = ["change", "policy", "reason", "link", "segments"]
        yield from format_table([titles, *map(_build_change_row, changes)], text_columns=5)
        utilisations = result["predicted_utilisations"]
        busiest = sorted(utilisations, key=utilisations.get, reverse=True)[:_MAX_LINKS]
        yield "predicted: " + ", ".join(f"{link} {utilisations[link]:.1%}" for link in busiest)
    elif hold_reason := result.get("hold_reason"):
        yield f"no changes, since {_HOLD_REASONS[hold_reason]}"
    else:
        yield "no changes"
    if result["max_utilisation"] is not None:
        yield _format_peak(result)
    if links := result["congested_links"]:
        yield f"still congested: {', '.join(links)}"
    if links := result.get("unattributed_links"):
        yield f"no known flow is large enough to relieve {', '.join(links)}; report a matrix"
    if changes and is_pending:
        yield f"to apply: nmmcp mitigate-congestion --if-recommendation {result['recommendation']}"
    elif changes:
        yield f"version {result['version']}"


def format_congestion(congestion: Entry) -> Iterator[str]:
    yield from format_table(build_congestion_rows(congestion), text_columns=2)
    if recommendation := congestion["recommendation"]:
        yield ""
        yield from format_mitigation(recommendation, is_pending=True)
    if recent_changes := congestion["recent_changes"][-_MAX_RECENT_CHANGES:]:
        titles = ["sample time", "change", "policy", "reason", "link", "segments"]
        rows = [[entry["time"], *_build_change_row(entry["change"])] for entry in recent_changes]
        yield ""
        yield from format_table([titles, *rows], text_columns=6)


def build_congestion_rows(status: Entry | None) -> list[list[str]]:
    """Return the label and text of each line for `congestion` of `status`."""
    if status is None:
        return []
    summary = f"{status['mode']}, above {100 * status['threshold']:g}%"
    rows = [["congestion", f"{summary}; tactical policies: {status['policies']}"]]
    if hold_reason := status["hold_reason"]:
        label = "POLICIES FROZEN" if hold_reason == "source_lost" else "mitigation waits"
        rows.append([label, _HOLD_REASONS[hold_reason]])
    if recommendation := status["recommendation"]:
        count = format_count(len(recommendation["changes"]), "change")
        rows.append(["RECOMMENDED", f"{count}; {_format_peak(recommendation)}"])
    if links := status["congested_links"]:
        rows.append(["STILL CONGESTED", ", ".join(links)])
    if status["error"]:
        rows.append(["mitigation error", status["error"]])
    return rows


def _format_peak(result: Entry) -> str:
    peak = f"peak {result['initial_max_utilisation'] or 0:.1%}"
    return f"{peak}, predicted {result['max_utilisation'] or 0:.1%}" if result["changes"] else peak


def _build_change_row(change: Entry) -> list[str]:
    targets = (
        format_node(entry["node"]) if "node" in entry else f"link {entry['link']}"
        for entry in change["segments"]
    )
    reason = change["reason"].replace("_", " ")
    if "maintenance" in change:
        reason = f"maintenance {change['maintenance']}"
    segments = " > ".join(targets) or "the IGP"
    return [change["action"], change["name"], reason, change["link"] or "-", segments]
