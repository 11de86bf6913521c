"""The panels for routes and plans, as markup in which every name is escaped."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nmmcp.api.results import Answer, Path, PathsAnswer
from nmmcp.network.model import Network
from nmmcp.network.units import TIME_QUANTITIES, format_quantity, parse_quantity
from nmmcp.report.chart import Point, render_scatter_chart
from nmmcp.report.page import Markup, render_table, render_tag
from nmmcp.report.plan_tables import AXES, format_number, format_rate, select_solutions
from nmmcpd.core.plans import FinishedPlan
from nmmcpd.northbound.web import labels

type View = dict[str, object]
"""A panel's markup in `html`, and the data that the page's script needs with it."""

MAX_ROWS = 200

_STATUS_LABELS = {"found": "Found", "infeasible": "No route", "unknown": "Undecided"}


def render_route(network: Network, request: Mapping[str, Any], answer: Answer) -> View:
    """The view's `links` are those of the path that it shows. `found` means that it fits."""
    path = answer.get("path") or answer.get("nearest")
    summary = ""
    if "path" in answer and request.get("minimize"):
        summary = f"least {request['minimize']}, {'' if answer['optimal'] else 'not '}proved"
    html = render_tag(
        "div",
        _render_status(network, answer, summary),
        render_tag("h3", "Near miss") if "nearest" in answer else "",
        render_path(network, request, path, answer.get("least", {})) if path else "",
    )
    links = path["links"] if path else []
    return {"html": html, "links": links, "found": "path" in answer, "miss": "nearest" in answer}


def render_pareto(network: Network, request: Mapping[str, Any], answer: PathsAnswer) -> View:
    """The view's `routes` has a view like that of `render_route` for each row."""
    paths = answer["paths"]
    (x, y) = request["metrics"]
    if not paths:
        return {"html": _render_status(network, answer, "")}
    summary = f"{len(paths):,} on the curve" + ("" if answer["complete"] else ", so far")
    if len(paths) > MAX_ROWS:
        summary += f"; {MAX_ROWS} are shown"
        paths = [paths[index * (len(paths) - 1) // (MAX_ROWS - 1)] for index in range(MAX_ROWS)]
    rows = [["path", x, y, "links"]]
    points = []
    routes = []
    for number, path in enumerate(paths, 1):
        values = [_format_metric(metric, path["metrics"]) for metric in (x, y)]
        rows.append(
            [render_link_button(str(number), path["links"]), *values, str(len(path["links"]))]
        )
        coordinates = (path["metrics"][metric] * _get_axis(metric)[1] for metric in (x, y))
        title = f"{number}: {', '.join(values)}"  # The page finds a point's row by this number.
        points.append(Point(next(coordinates), next(coordinates), str(number), title))
        status = _render_status(network, answer, f"path {number} of the trade-off")
        html = render_tag("div", status, render_path(network, request, path, {}))
        routes.append({"html": html, "links": path["links"], "found": True})
    chart = render_scatter_chart(points, _get_axis(x)[0], _get_axis(y)[0])
    table = render_table(rows, text_columns=1)
    html = render_tag("div", _render_status(network, answer, summary), chart, table)
    return {"html": html, "routes": routes}


def render_error(text: str) -> Markup:
    return render_tag("p", text, class_="refusal")


def render_plan(plan: FinishedPlan | None, error: str | None) -> Markup:
    failure = render_error(f"The planner's last run failed: {error}") if error else ""
    if plan is None:
        return render_tag(
            "div", failure or render_tag("p", "There is none yet. A plan needs demands.")
        )
    solutions = plan.summary["solutions"]
    chosen = plan.summary["chosen"]
    is_sr = plan.summary["method"] == "sr"
    listed_indexes = select_solutions(len(solutions), chosen)
    rows = [["solution", "mean cost", "peak load", "policies" if is_sr else "LSPs", "rejected"]]
    points = []
    for number in listed_indexes:
        solution = solutions[number]
        peak = f"{solution['max_utilisation']:.1%}"
        rejected = format_rate(solution["rejected"]) if solution["rejected"] else "-"
        rows.append(
            [
                str(number),
                format_number(solution["mean_cost"]),
                peak,
                str(solution["lsps"]),
                rejected,
            ]
        )
        coordinates = (
            (solution["lsps"], 100 * solution["max_utilisation"])
            if is_sr
            else (solution["mean_cost"], solution["load_cost"])
        )
        title = f"peak load {peak}"
        points.append(
            Point(*coordinates, str(number), title, "marked" if number == chosen else "plain")
        )
    summary = f"By {plan.summary['method']}, for version {plan.chosen.version}. "
    summary += f"Solution {chosen} is chosen: {plan.summary['reason']}."
    if not plan.summary["complete"]:
        summary += " The time limit cut the work short."
    chart = render_scatter_chart(points, *AXES[is_sr]) if len(points) > 1 else ""
    return render_tag(
        "div",
        failure,
        render_tag("p", summary),
        chart,
        render_table(rows, 1, marked=listed_indexes.index(chosen)),
    )


def _render_status(network: Network, answer: Answer | PathsAnswer, summary: str) -> Markup:
    badge = render_tag(
        "strong", _STATUS_LABELS[answer["status"]], class_=f"badge {answer['status']}"
    )
    notes = [answer.get("reason"), *answer.get("warnings", ())]
    return render_tag(
        "div",
        render_tag("p", badge, " ", summary, class_="verdict"),
        (render_tag("p", labels.format_reason(network, note)) for note in notes if note),
    )


def render_path(
    network: Network, request: Mapping[str, Any], path: Path, minimums: Mapping[str, float]
) -> Markup:
    requested_bounds = request.get("bounds") or {}
    bounds = {name: parse_quantity(name, bound) for name, bound in requested_bounds.items()}
    totals = path["metrics"]
    columns = {"total": totals, "bound": bounds, "least possible": minimums}
    columns = {title: values for title, values in columns.items() if values}
    rows = [
        [name, *(_format_metric(name, column_values) for column_values in columns.values())]
        for name in totals
    ]
    node_list = render_tag(
        "p",
        render_tag("span", labels.format_nodes(network, path["nodes"]), class_="stops"),
        labels.render_segment_list(network, path),
    )
    return render_tag("div", node_list, render_table([["metric", *columns], *rows], text_columns=1))


def _format_metric(metric: str, values: Mapping[str, float]) -> str:
    digits = 4 if metric == "loss" else 6
    return format_quantity(metric, values[metric], digits) if metric in values else "-"


def _get_axis(metric: str) -> tuple[str, float]:
    """Return the axis title, and the factor that converts a value to the title's unit."""
    if metric in TIME_QUANTITIES:
        return f"{metric} (ms)", 1e-3
    return ("loss (%)", 100) if metric == "loss" else (metric, 1)


def render_link_button(text: str, links: Iterable[str], dotted: Sequence[str] = ()) -> Markup:
    """Return a button that highlights `links`, and `dotted` as a dotted line, on the map."""
    dotted_json = json.dumps(dotted) if dotted else None
    return render_tag(
        "button", text, type="button", data_links=json.dumps(list(links)), data_dotted=dotted_json
    )
