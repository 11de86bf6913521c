"""What the page says about a past state: its position in the journal, and its policies."""

from msgspec import Struct

from nmmcp.report.page import render_table, render_tag
from nmmcp.report.plan_tables import format_rate
from nmmcp.ted.journal.entries import Journal
from nmmcp.ted.journal.times import Time, parse_position
from nmmcp.ted.state import State
from nmmcpd.northbound.web.load_panels import format_ends, format_utc_time
from nmmcpd.northbound.web.panels import MAX_ROWS, render_link_button


class Past(Struct, frozen=True):
    title: str
    policies: str = ""
    """Markup."""
    earlier_version: int | None = None
    later_version: int | None = None


def describe_past(journal: Journal, at: str, state: State) -> Past:
    """`state` is the state at the position `at` of `journal`."""
    position = parse_position("at", at)
    version = state.snapshot.version
    index = journal.find_first_after(version)
    entry = journal[index - 1] if index > journal.imported_count else None
    next_entry = journal[index] if index < len(journal) else None
    if isinstance(position, Time):
        text = f"{format_utc_time(position.microseconds / 1e6)}, version {version}"
        if not entry or entry.time_us > position.microseconds:
            entry = next_entry = None  # The version is that of a restored backup's daemon.
    else:
        text = f"version {version}"
        text += f", from {format_utc_time(entry.time_us / 1e6)}" if entry else ""
    return Past(
        f"The past: {text}. Read-only.",
        _render_policies(state),
        entry.previous_version if entry else None,
        next_entry.version if next_entry else None,
    )


def _render_policies(state: State) -> str:
    if not state.policies:
        return render_tag("p", "There were none.")
    network = state.snapshot.network
    policies = sorted(
        state.policies.values(), key=lambda policy: (bool(policy.links), -policy.bandwidth)
    )
    rows = [["name", "ends", "state", "bandwidth"]]
    for policy in policies[:MAX_ROWS]:
        destination = policy.endpoint or "a tree"
        rows.append(
            [
                render_link_button(policy.name, policy.links or ()),
                format_ends(network, policy.request["src"], destination),
                policy.state.value,
                format_rate(policy.bandwidth) if policy.bandwidth else "-",
            ]
        )
    count = f"{MAX_ROWS} of {len(policies):,} are listed. " * (len(policies) > MAX_ROWS)
    hint = render_tag("p", f"{count}Click one to see the path that it had.")
    return render_tag("div", hint, render_table(rows, text_columns=3))
