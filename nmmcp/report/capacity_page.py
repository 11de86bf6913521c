"""The report of a capacity plan: its upgrades on a map and in a table."""

from functools import partial

from nmmcp.api.capacity import CapacityPlan, LinkUpgrade
from nmmcp.network.model import Network
from nmmcp.report import capacity_tables, layout
from nmmcp.report.map import Stroke, render_map
from nmmcp.report.page import (
    Markup,
    render_bullets,
    render_legend,
    render_page,
    render_section,
    render_table,
    render_tag,
)
from nmmcp.report.plan_tables import Rows, format_link, format_rate, get_host_name

_UPGRADE_COLOUR = "#c2185b"
_AVOIDED_COLOUR = "#2fa58a"
_MIN_WIDTH = 3.0
_MAX_WIDTH = 7.0


def render_capacity_page(title: str, network: Network, plan: CapacityPlan) -> str:
    format_node = partial(get_host_name, network)
    return render_page(
        title,
        render_tag("p", " ".join(capacity_tables.format_summary(plan))),
        render_bullets(plan["warnings"]),
        _render_upgrade_map(network, plan),
        _render_rows(
            "Upgrades",
            "Before and after are the worst utilisation, without and with the modules.",
            capacity_tables.build_upgrade_rows(plan["upgrades"], format_node),
            text_columns=4,
        ),
        _render_rows(
            "Upgrades that policies avoid",
            "The IGP alone needs these modules.",
            capacity_tables.build_avoided_rows(plan, format_node),
            text_columns=4,
        ),
        _render_rows(
            "Policies",
            "The largest first.",
            capacity_tables.build_policy_rows(plan, format_node),
            text_columns=2,
        ),
        _render_rows(
            "Failures that lose traffic",
            "No upgrade helps: this traffic needs another path.",
            capacity_tables.build_disconnection_rows(plan, format_node),
            text_columns=1,
        ),
    )


def _render_rows(title: str, explanation: str, rows: Rows, text_columns: int) -> str:
    """Return a section with the table, or nothing if `rows` has only the headings."""
    if len(rows) == 1:
        return ""
    return render_section(title, explanation, render_table(rows, text_columns))


def _render_upgrade_map(network: Network, plan: CapacityPlan) -> Markup:
    if len(network.nodes) > layout.MAX_NODES:
        return render_section("Map", f"A map is drawn for up to {layout.MAX_NODES:,} nodes.")
    upgrades = plan["upgrades"]
    avoided = capacity_tables.list_avoided_upgrades(plan)
    max_modules = max((upgrade["modules"] for upgrade in upgrades), default=1)
    strokes: dict[str, Stroke] = {}
    for upgrade in avoided:
        stroke = Stroke(
            _AVOIDED_COLOUR, _MIN_WIDTH, _format_tooltip(network, upgrade, "policies avoid")
        )
        strokes |= dict.fromkeys(upgrade["links"], stroke)
    for upgrade in upgrades:
        fraction = (upgrade["modules"] - 1) / max(max_modules - 1, 1)
        width = _MIN_WIDTH + fraction * (_MAX_WIDTH - _MIN_WIDTH)
        stroke = Stroke(_UPGRADE_COLOUR, width, _format_tooltip(network, upgrade, "add"))
        strokes |= dict.fromkeys(upgrade["links"], stroke)
    legend = [(_UPGRADE_COLOUR, "upgraded"), (Stroke().colour, "unchanged")]
    if avoided:
        legend.insert(1, (_AVOIDED_COLOUR, "upgrade avoided by policies"))
    return render_section(
        "Map",
        "A wider link gains more modules. Point at a link for its figures.",
        render_legend(legend),
        render_map(network, layout.compute_layout(network), strokes),
    )


def _format_tooltip(network: Network, upgrade: LinkUpgrade, action: str) -> str:
    return (
        f"{format_link(network, upgrade['link'])}: {action} "
        f"{format_rate(upgrade['capacity'])}, for a worst load of "
        f"{upgrade['utilisation_before']:.1%}"
    )
