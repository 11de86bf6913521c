"""HTML and SVG elements, and the frame, style and tables of a page. Every string is escaped."""

from collections.abc import Iterable, Sequence
from html import escape


class Markup(str):
    """Text that is already safe to put in a page."""


def render_tag(
    name: str, /, *children: str | Iterable[str], **attributes: str | float | None
) -> Markup:
    """`class_` is written as class, `stroke_width` as stroke-width, and None is left out."""
    attribute_text = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_format_attribute(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{attribute_text}>{''.join(map(_render_child, children))}</{name}>")


def render_svg(width: float, height: float, label: str, *children: str | Iterable[str]) -> Markup:
    """Return an image that scales to its container. `label` is its text for screen readers."""
    return render_tag(
        "svg", *children, viewBox=f"0 0 {width:.0f} {height:.0f}", role="img", aria_label=label
    )


def _format_attribute(value: str | float) -> str:
    return escape(value) if isinstance(value, str) else f"{round(value, 1):g}"


def _render_child(child: str | Iterable[str]) -> str:
    if isinstance(child, str):
        return child if isinstance(child, Markup) else escape(child)
    return "".join(map(_render_child, child))


STYLE = Markup("""
:root { color-scheme: light dark; --ink: #1c2430; --soft: #5d6877; --rule: #d9dee5;
  --paper: #fff; --panel: #f6f8fa; --accent: #1f6fc5; }
@media (prefers-color-scheme: dark) { :root { --ink: #e4e8ee; --soft: #9aa5b4; --rule: #39424f;
  --paper: #14181e; --panel: #1c222b; --accent: #6db1fa; } }
body { font: 15px/1.45 system-ui, sans-serif; color: var(--ink); background: var(--paper);
  max-width: 1200px; margin: 0 auto; padding: 16px 24px 48px; }
h1 { font-size: 24px; margin-bottom: 4px; overflow-wrap: anywhere; }
h2 { font-size: 18px; margin: 32px 0 4px; }
p, li { color: var(--soft); margin: 4px 0 12px; overflow-wrap: anywhere; }
.columns { display: grid; gap: 20px; align-items: start;
  grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)); }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: 13px;
  font-variant-numeric: tabular-nums; }
th, td { padding: 3px 6px; border-bottom: 1px solid var(--rule); text-align: right;
  white-space: nowrap; }
th { color: var(--soft); font-weight: 600; }
.text { text-align: left; }
tr.marked { background: var(--panel); font-weight: 600; }
figure { margin: 0; }
figcaption { font-weight: 600; margin-bottom: 4px; }
svg { display: block; width: 100%; background: var(--panel); border-radius: 6px; }
svg text { font-size: 12px; fill: var(--ink); }
.halo { paint-order: stroke; stroke: var(--panel); stroke-width: 3px; pointer-events: none; }
.node { fill: var(--ink); stroke: var(--panel); }
.node.hollow { fill: var(--panel); stroke: var(--ink); }
.node.marked { fill: var(--accent); }
.grid { stroke: var(--rule); }
.point { fill: var(--panel); stroke: var(--accent); stroke-width: 2; }
.point.marked { fill: var(--accent); }
.point.reference { fill: var(--soft); stroke: none; }
.key { display: inline-block; margin-right: 12px; }
.swatch { display: inline-block; width: 18px; height: 8px; margin: 0 6px 1px; border-radius: 2px; }
""")


def render_page(title: str, *body: str | Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        f"{render_tag('title', title)}{render_tag('style', STYLE)}</head>"
        f"{render_tag('body', render_tag('h1', title), *body)}</html>\n"
    )


def render_section(title: str, explanation: str, *body: str | Iterable[str]) -> Markup:
    return render_tag(
        "section",
        render_tag("h2", title),
        render_tag("p", explanation) if explanation else "",
        *body,
    )


def render_bullets(lines: Sequence[str]) -> str:
    return render_tag("ul", (render_tag("li", line) for line in lines)) if lines else ""


def render_columns(*parts: Markup) -> Markup:
    """Arrange `parts` side by side if the page is wide enough."""
    return render_tag("div", parts, class_="columns")


def render_figure(caption: str, picture: Markup) -> Markup:
    return render_tag("figure", render_tag("figcaption", caption), picture)


def _render_swatch(colour: str) -> Markup:
    return render_tag("span", class_="swatch", style=f"background:{colour}")


def render_legend(entries: Iterable[tuple[str, str]]) -> Markup:
    """Each entry is a colour and what it means."""
    return render_tag(
        "p",
        (
            render_tag("span", _render_swatch(colour), text, class_="key")
            for colour, text in entries
        ),
    )


def render_table(
    rows: Sequence[Sequence[str]], text_columns: int, marked: int | None = None
) -> Markup:
    """`rows` starts with the headings, and `marked` is the index of a body row to highlight.

    The first `text_columns` columns are left-aligned.
    """

    def render_cells(kind: str, row: Sequence[str]) -> list[Markup]:
        return [
            render_tag(kind, cell, class_="text" if index < text_columns else None)
            for index, cell in enumerate(row)
        ]

    body = (
        render_tag("tr", render_cells("td", row), class_="marked" if index == marked else None)
        for index, row in enumerate(rows[1:])
    )
    element = render_tag(
        "table",
        render_tag("thead", render_tag("tr", render_cells("th", rows[0]))),
        render_tag("tbody", body),
    )
    return render_tag("div", element, class_="scroll")
