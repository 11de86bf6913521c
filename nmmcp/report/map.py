"""Renders a network as SVG, with given strokes or with links coloured by utilisation."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from nmmcp.network.model import Network, Node
from nmmcp.network.units import format_quantity
from nmmcp.report.layout import Layout
from nmmcp.report.page import Markup, render_legend, render_svg, render_tag

_LETTER_WIDTH, _LINE_HEIGHT = 7.0, 13.0
_MAX_LABEL_LENGTH = 18
_MAX_LABELS = 60


@dataclass(frozen=True, slots=True)
class Stroke:
    """The style of one directed link. Wider links are drawn on top, and `title` is the tooltip."""

    colour: str = "#a9b2bd"
    width: float = 1.0
    title: str = ""


def render_map(
    network: Network, layout: Layout, strokes: Mapping[str, Stroke], marked: Collection[str] = ()
) -> Markup:
    """Each direction of a link is offset to its right. The nodes in `marked` are highlighted."""
    node_spacing = (layout.width * layout.height / max(len(network.nodes), 1)) ** 0.5
    scale = min(1.0, max(0.35, node_spacing / 70))
    return render_svg(
        layout.width,
        layout.height,
        f"A map of {len(network.nodes)} nodes and {len(network.links)} links",
        render_tag("g", _render_links(network, layout, strokes, scale), stroke_linecap="round"),
        render_tag("g", _render_nodes(network, layout, marked, scale)),
        render_tag("g", _render_labels(network, layout, marked), class_="halo"),
    )


def _render_links(
    network: Network, layout: Layout, strokes: Mapping[str, Stroke], scale: float
) -> list[Markup]:
    lanes: Counter[tuple[str, str]] = Counter()
    lines_by_width = []
    for link in network.links.values():
        stroke = strokes.get(link.id, Stroke())
        start, end = layout.positions[link.src], layout.positions[link.dst]
        right = 1j * (end - start) / (abs(end - start) or 1)
        shift = right * scale * (0.4 + stroke.width / 2 + 4.5 * lanes[link.src, link.dst])
        lanes[link.src, link.dst] += 1
        start, end = start + shift, end + shift
        line = render_tag(
            "line", render_tag("title", stroke.title or link.id),
            x1=start.real, y1=start.imag, x2=end.real, y2=end.imag,
            stroke=stroke.colour, stroke_width=stroke.width * scale,
            stroke_dasharray=None if link.up else "2 5", data_link=link.id,
        )  # fmt: skip
        lines_by_width.append((stroke.width, line))
    return [line for _, line in sorted(lines_by_width, key=lambda entry: entry[0])]


def format_node_title(node: Node) -> str:
    title = f"{node.name} ({node.id})" if node.name not in (None, node.id) else node.id
    return title + ", drained" * node.drained + ", overload bit set" * node.overload


def _render_nodes(
    network: Network, layout: Layout, marked: Collection[str], scale: float
) -> Iterator[Markup]:
    for node in network.nodes.values():
        position = layout.positions[node.id]
        kind = " marked" if node.id in marked else " hollow" if node.id in layout.guessed else ""
        yield render_tag(
            "circle", render_tag("title", format_node_title(node) + ("" if node.up else " (down)")),
            cx=position.real, cy=position.imag, r=7 if node.id in marked else 5 * scale,
            class_=f"node{kind}", opacity=None if node.up else 0.3, data_node=node.id,
        )  # fmt: skip


def _render_labels(network: Network, layout: Layout, marked: Collection[str]) -> Iterator[Markup]:
    """Yield the labels that overlap no other, for marked nodes first and then by degree."""
    degree = Counter(link.src for link in network.links.values())
    ranked = sorted(network.nodes, key=lambda node: (node not in marked, -degree[node]))
    is_dense = len(ranked) > _MAX_LABELS
    # Each box is a centre and a width. On a dense map, a label may overlap nodes.
    boxes = [] if is_dense else [(position, 8.0) for position in layout.positions.values()]
    for node in ranked[: max(len(marked), _MAX_LABELS)]:
        # On a dense map, closer labels would hide the links of the core.
        clearance = _LINE_HEIGHT * (4 if is_dense and node not in marked else 1)
        name = network.nodes[node].name or node
        text = name if len(name) <= _MAX_LABEL_LENGTH else name[: _MAX_LABEL_LENGTH - 1] + "\u2026"
        width = len(text) * _LETTER_WIDTH
        for offset in (-14j, 14j, width / 2 + 9, -width / 2 - 9):
            position = layout.positions[node] + offset
            if width / 2 < position.real < layout.width - width / 2 and not any(
                abs(position.real - other.real) < (width + span) / 2
                and abs(position.imag - other.imag) < clearance
                for other, span in boxes
            ):
                boxes.append((position, width))
                yield render_tag(
                    "text", text, x=position.real, y=position.imag + 4, text_anchor="middle"
                )
                break


_IDLE = Stroke()
_UNLIMITED = Stroke("#6f7c8c", 1.5)
# The maximum utilisation of each band. Width grows too, so that it is readable without colour.
_BANDS = (
    (1 / 3, Stroke("#4a9bd8", 1.6), "to 33%"),
    (2 / 3, Stroke("#2fa58a", 2.2), "to 67%"),
    (0.9, Stroke("#e8b021", 2.9), "to 90%"),
    (1 + 1e-6, Stroke("#e8642c", 3.5), "to 100%"),
    (float("inf"), Stroke("#c2185b", 4.2), "overloaded"),
)


def get_stroke_for_load(load: float, capacity: float | None) -> Stroke:
    if load <= 0:
        return _IDLE
    if capacity is None:
        return _UNLIMITED
    return next(
        (stroke for max_utilisation, stroke, _ in _BANDS if load <= max_utilisation * capacity),
        _BANDS[-1][1],
    )


def build_strokes_for_loads(network: Network, loads: Mapping[str, float]) -> dict[str, Stroke]:
    """Return each link's stroke. `loads` is in bit/s by link id."""
    strokes = {}
    for link in network.links.values():
        load = loads.get(link.id, 0.0)
        title = f"{link.id}, {link.src} \u2192 {link.dst}: {format_quantity('bandwidth', load, 4)}"
        if link.capacity:
            title += f", {load / link.capacity:.1%} of {format_quantity('capacity', link.capacity)}"
        title += f", on the LAN {link.lan}" * bool(link.lan) + ", drained" * link.drained
        stroke = get_stroke_for_load(load, link.capacity)
        strokes[link.id] = Stroke(stroke.colour, stroke.width, title)
    return strokes


def render_load_legend(network: Network) -> Markup:
    entries = [(_IDLE.colour, "idle"), *((stroke.colour, text) for _, stroke, text in _BANDS)]
    if any(link.capacity is None for link in network.links.values()):
        entries.append((_UNLIMITED.colour, "used, unlimited"))
    return render_legend(entries)
