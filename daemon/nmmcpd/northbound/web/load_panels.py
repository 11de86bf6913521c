"""The panels on link loads: the busiest links, and the inspector of a node or a link."""

from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime

from nmmcp.network.model import Link, Network
from nmmcp.report.map import format_node_title
from nmmcp.report.page import Markup, render_table, render_tag
from nmmcp.report.plan_tables import format_rate
from nmmcp.traffic.samples import Status, format_sample_time
from nmmcpd.core.plans import FinishedPlan
from nmmcpd.northbound.web.labels import format_nodes
from nmmcpd.northbound.web.link_loads import LinkLoads

BUSIEST_LINK_COUNT = 20
_MAX_NODE_LINKS = 200
_MAX_LISTED_FAULTS = 10


def format_ends(network: Network, src: str, dst: str) -> str:
    return format_nodes(network, (src, dst))


def format_utc_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def render_age(seconds: float) -> Markup:
    """The page replaces the text with the age, so that the markup does not change with time."""
    text = format_utc_time(seconds)
    return render_tag("time", text, class_="age", datetime=format_sample_time(seconds), title=text)


def render_inspect_button(link_id: str) -> Markup:
    return render_tag("button", link_id, type="button", data_link=link_id)


def render_reserved_summary(loads: LinkLoads) -> Markup:
    return render_tag("p", "" if any(loads.rates.values()) else "No bandwidth is reserved.")


def render_planned_summary(plan: FinishedPlan | None, version: int) -> Markup:
    if plan is None:
        return render_tag("p", "There is no plan yet. A plan needs demands.")
    text = f", for version {plan.chosen.version}"
    if plan.chosen.version != version:
        text += f"; this is version {version}"
    return render_tag(
        "p", "Planned ", render_age(plan.finished_at), f"{text}. Colours span 0 to the peak."
    )


def render_measured_summary(loads: LinkLoads, sample_time: float | None) -> Markup:
    if sample_time is None:
        return render_tag("p", "There are no samples yet. Use --prometheus, or report_traffic.")
    links = loads.network.links
    congested_count = sum(
        (loads.get_utilisation(link) or 0) > loads.threshold for link in links.values()
    )
    counts = Counter(
        "stale" if status is Status.STALE else "invalid" for status in loads.faults.values()
    )
    counts["with no sample"] = len(links) - len(loads.rates) - len(loads.faults)
    parts = [f"{congested_count:,} above {loads.threshold:.0%}"]
    parts += (f"{count:,} {label}" for label, count in counts.items() if count)
    return render_tag("p", f"Sampled at {format_utc_time(sample_time)}. Links: {', '.join(parts)}.")


def render_busiest(loads: LinkLoads, summary: Markup) -> Markup:
    """List the busiest links, and then the first few whose samples are unusable."""
    links = loads.list_busiest(BUSIEST_LINK_COUNT)
    faulty_ids = [link_id for link_id in loads.faults if link_id in loads.network.links]
    links += (loads.network.links[link_id] for link_id in faulty_ids[:_MAX_LISTED_FAULTS])
    return render_tag("div", summary, _render_links(loads, "busiest links", links) if links else "")


def format_link_tooltip(loads: LinkLoads, link_id: str) -> str:
    if (link := loads.network.links.get(link_id)) is None:
        return link_id
    text = f"{link.id}, {format_ends(loads.network, link.src, link.dst)}: {loads.kind} "
    text += _format_load(loads, link)
    if (utilisation := loads.get_utilisation(link)) is not None:
        text += f", {utilisation:.1%} of {format_rate(link.capacity)}"
    return ", ".join([text, *_list_link_states(loads.network, link)])


def render_link(loads: LinkLoads, link_id: str, history: str) -> Markup:
    """Render both directions of a link. `history` is the chart of the direction `link_id`."""
    network = loads.network
    if (link := network.links.get(link_id)) is None:
        return render_tag("p", f"This version has no link {link_id}.")
    facts = [f"capacity {format_rate(link.capacity)}"]
    facts += (f"SRLG {srlg}" for srlg in link.srlgs)
    facts += (f"on the LAN {lan}" for lan in link.lans)
    twin = network.links.get(link.twin or "")
    return render_tag(
        "div",
        render_tag("h3", format_ends(network, link.src, link.dst)),
        render_tag("p", ", ".join(facts)),
        history,
        _render_links(loads, "link", [link, twin] if twin else [link]),
    )


def render_node(loads: LinkLoads, node_id: str) -> Markup:
    """Render a node and the links that leave it, the busiest first."""
    network = loads.network
    if (node := network.nodes.get(node_id)) is None:
        return render_tag("p", f"This version has no node {node_id}.")
    links = sorted(
        (link for link in network.links.values() if link.src == node_id),
        key=lambda link: (loads.get_utilisation(link) or 0, loads.rates.get(link.id, 0)),
        reverse=True,
    )
    is_truncated = len(links) > _MAX_NODE_LINKS
    return render_tag(
        "div",
        render_tag("h3", format_node_title(node), "" if node.up else ", down"),
        render_tag("p", f"{_MAX_NODE_LINKS} of {len(links):,} are listed.") if is_truncated else "",
        _render_links(loads, "outgoing links", links[:_MAX_NODE_LINKS]),
    )


def _render_links(loads: LinkLoads, heading: str, links: Iterable[Link]) -> Markup:
    rows = [[heading, loads.kind]]
    for link in links:
        ends = format_ends(loads.network, link.src, link.dst)
        details = ", ".join([ends, *_list_link_states(loads.network, link)])
        name = render_tag("span", render_inspect_button(link.id), render_tag("small", details))
        load = _format_load(loads, link)
        if (utilisation := loads.get_utilisation(link)) is not None:
            is_congested = utilisation > loads.threshold + 1e-6
            percentage = render_tag(
                "strong", f"{utilisation:.1%}", class_="refusal" if is_congested else None
            )
            load = render_tag("span", percentage, render_tag("small", load))
        rows.append([name, load])
    return render_table(rows, text_columns=1)


def _format_load(loads: LinkLoads, link: Link) -> str:
    if loads.kind != "measured" or link.id in loads.rates:
        return format_rate(loads.rates.get(link.id, 0.0))
    status = loads.faults.get(link.id)
    return f"sample {status.name.lower().replace('_', ' ')}" if status else "no sample"


def _list_link_states(network: Network, link: Link) -> list[str]:
    return ["down"] * (not network.is_link_up(link)) + ["drained"] * link.drained
