"""Answers with one path, several paths or a tree: a verdict, then tables."""

from collections.abc import Iterator, Mapping, Sequence
from time import strftime
from typing import TYPE_CHECKING, Any

from nmmcp.cli.host_names import format_node, format_reason, get_host_name
from nmmcp.cli.terminal import format_count, format_table
from nmmcp.network.units import format_quantity, parse_quantity

if TYPE_CHECKING:
    from nmmcp.api.results import Answer, Path, PathsAnswer, TreeAnswer, Verdict

# The router's relative tolerance: a total within it of its bound has zero slack.
_TOLERANCE = 1e-9


def format_route_answer(request: Mapping[str, Any], answer: Answer) -> Iterator[str]:
    """Format a route answer. The request must have set `detail`."""
    if answer.get("planned"):
        yield f"demand {request['demand']}: planned, {format_count(len(answer['paths']), 'path')}"
        for path in answer["paths"]:
            yield from ("", f"{format_quantity('bandwidth', path['bandwidth'] or 0)}:")
            yield from _format_path_tables(request, path)
        return
    if "demand" in request:
        subject = f"demand {request['demand']} (no planned path holds)"
    else:
        subject = f"{request['src']} to {request.get('dst') or format_destination(request)}"
    yield f"{subject}: {_format_route_verdict(request, answer)}"
    yield from _format_explanation(request, answer)
    if "path" in answer:
        yield ""
        yield from _format_path_tables(request, answer["path"])


def _format_explanation(request: Mapping[str, Any], answer: Answer | PathsAnswer) -> Iterator[str]:
    """Yield the reason, the minimum totals and the nearest path, where `answer` has them."""
    if "reason" in answer:
        yield format_reason(answer["reason"])
    if minimums := answer.get("least"):
        yield ""
        yield from _format_minimum_table(minimums, _parse_bounds(request))
    if nearest := answer.get("nearest"):
        yield ""
        yield "Near miss:"
        yield from _format_path_tables(request, nearest)


def _list_requested_metrics(request: Mapping[str, Any]) -> list[str]:
    objective = [request["minimize"]] if "minimize" in request else []
    bounded_metrics = [
        *request["bounds"],
        *request.get("at_least", ()),
        *request.get("max_difference", ()),
    ]
    return list(dict.fromkeys([*request.get("metrics", ()), *bounded_metrics, *objective]))


def _format_optimality(answer: Verdict) -> str:
    return "proved" if answer.get("optimal") else "so far, not proved"


def format_destination(request: Mapping[str, Any]) -> str:
    if peer := request.get("egress_peer"):
        return f"peer {peer}"
    return ", ".join(map(format_node, request.get("dsts") or [request["dst"]]))


def format_segment_list(path: Path) -> str:
    """Format the SIDs in order, each with its label or address and its flexible algorithm."""
    return f"segments: {', '.join(map(_format_segment, path['segments'])) or 'none'}"


def _format_segment(segment: Mapping[str, Any]) -> str:
    kind = next(kind for kind in ("node", "link", "peer") if kind in segment)
    value = segment.get("sid", segment.get("label"))
    details = [] if value is None else [str(value)]
    if algorithm := segment.get("algorithm"):
        details.append(f"algorithm {algorithm}")
    target = get_host_name(segment[kind]) if kind == "node" else segment[kind]
    return f"{kind} {target}" + (f" ({', '.join(details)})" if details else "")


def _parse_bounds(request: Mapping[str, Any]) -> dict[str, float]:
    return {metric: parse_quantity(metric, bound) for metric, bound in request["bounds"].items()}


def _format_path_tables(request: Mapping[str, Any], path: Path) -> Iterator[str]:
    yield from _format_hop_table(path, _list_requested_metrics(request))
    yield ""
    yield from _format_totals_table(path["metrics"], _parse_bounds(request))
    if "segments" in path:
        yield from ("", format_segment_list(path))
    if containers := path.get("containers"):
        yield f"containers: {', '.join(containers)}"
    if unavoided := _list_unavoided(path):
        yield from ("", f"not avoided: {', '.join(unavoided)}")


def _list_unavoided(path: Path) -> list[str]:
    if (unavoided := path.get("unavoided")) is None:
        return []
    return [
        *(f"node {_format_node(path, node)}" for node in unavoided["nodes"]),
        *(f"link {link}" for link in unavoided["links"]),
        *(f"SRLG {srlg}" for srlg in unavoided["srlgs"]),
    ]


def _format_bandwidth(path: Path) -> str:
    bandwidth = path["bandwidth"]
    return "unlimited" if bandwidth is None else format_quantity("bandwidth", bandwidth)


def _format_route_verdict(request: Mapping[str, Any], answer: Answer) -> str:
    if answer["status"] != "found":
        return answer["status"]
    verdict = f"found, {format_count(len(answer['path']['links']), 'hop')}"
    objectives = ["fewest avoided elements"] if _list_unavoided(answer["path"]) else []
    if "maximize" in request:
        objectives.append(f"widest at {_format_bandwidth(answer['path'])}")
    objectives += [f"least {request['minimize']}"] if "minimize" in request else []
    return (
        f"{verdict}, {', then '.join(objectives)} ({_format_optimality(answer)})"
        if objectives
        else verdict
    )


def _format_minimum_table(minimums: Mapping[str, float], bounds: Mapping[str, float]) -> list[str]:
    rows = [
        [metric, _format_metric(metric, bounds), _format_metric(metric, minimums)]
        for metric in minimums
    ]
    return format_table([["metric", "bound", "least possible"], *rows], text_columns=1)


def _format_node(path: Path, node: str) -> str:
    """A path with `steps` was requested with `detail`, so it has the names that exist."""
    return format_node(node, path.get("names", {}) if "steps" in path else None)


def _format_hop_table(path: Path, requested_metrics: list[str]) -> list[str]:
    """Format one row per hop, with columns for `requested_metrics`, or for all if it is empty."""
    metrics = [metric for metric in requested_metrics if metric != "hops"]
    metrics = metrics or [metric for metric in path["metrics"] if metric != "hops"]
    rows = [
        ["hop", "node", "by link", *(title for metric in metrics for title in (metric, "total"))],
        ["0", _format_node(path, path["nodes"][0])],
    ]
    hops = zip(path["nodes"][1:], path["links"], path["steps"], strict=True)
    for number, (node, link, step) in enumerate(hops, start=1):
        columns = (step["metrics"], step["totals"])
        values = (_format_metric(metric, column) for metric in metrics for column in columns)
        rows.append([str(number), _format_node(path, node), link, *values])
    return format_table(rows, text_columns=3)


def _format_totals_table(totals: Mapping[str, float], bounds: Mapping[str, float]) -> list[str]:
    rows = [["metric", "total", "bound", "slack"] if bounds else ["metric", "total"]]
    for metric, bound in bounds.items():
        slack = _format_slack(metric, totals[metric], bound) if metric in totals else "-"
        rows.append([metric, _format_metric(metric, totals), _format_metric(metric, bounds), slack])
    rows += ([metric, _format_metric(metric, totals)] for metric in totals if metric not in bounds)
    return format_table(rows, text_columns=1)


def _format_slack(metric: str, total: float, bound: float) -> str:
    difference = abs(bound - total)
    if difference <= bound * _TOLERANCE:
        return _format_amount(metric, 0)
    return ("over by " if total > bound else "") + _format_amount(metric, difference)


def _format_metric(metric: str, values: Mapping[str, float]) -> str:
    return _format_amount(metric, values[metric]) if metric in values else "-"


def _format_amount(metric: str, value: float) -> str:
    # Losses multiply, so their totals would otherwise read 0.00199999%.
    return format_quantity(metric, value, digits=4 if metric == "loss" else 6)


def format_paths_answer(
    method: str, request: Mapping[str, Any], answer: PathsAnswer
) -> Iterator[str]:
    """Format an answer of `method`, which is `paths`, `pareto` or `disjoint`."""
    is_found = answer["status"] == "found"
    verdict = _VERDICT_FORMATTERS[method](request, answer) if is_found else answer["status"]
    yield f"{request['src']} to {request['dst']}: {verdict}"
    yield from _format_explanation(request, answer)
    if paths := answer.get("paths"):
        metrics = _list_requested_metrics(request) or [
            metric for path in paths for metric in path["metrics"]
        ]
        yield from ("", *_format_paths_table("path", range(1, len(paths) + 1), paths, metrics))
        if "segments" in paths[0]:
            yield ""
            for number, path in enumerate(paths, start=1):
                yield f"path {number} {format_segment_list(path)}"


def _format_paths_verdict(request: Mapping[str, Any], answer: PathsAnswer) -> str:
    paths = format_count(len(answer["paths"]), "path")
    widest = "widest and then " if "maximize" in request else ""
    is_flex = request.get("flex_algorithm", "any") != "any"
    metric = request.get("minimize", "in the algorithm's metric" if is_flex else "hops")
    verdict = f"{paths}, {widest}least {metric} first"
    return verdict if answer["complete"] else f"{verdict} (the search was cut short)"


def _format_pareto_verdict(request: Mapping[str, Any], answer: PathsAnswer) -> str:
    trade_offs = format_count(len(answer["paths"]), "trade-off")
    completeness = "complete" if answer["complete"] else "the search was cut short"
    return f"{trade_offs} between {' and '.join(request['metrics'])} ({completeness})"


def _format_disjoint_verdict(request: Mapping[str, Any], answer: PathsAnswer) -> str:
    shared: Mapping[str, Any] = answer.get("shared", {})
    overlaps = [f"{kind} {', '.join(map(str, names))}" for kind, names in shared.items() if names]
    is_pair = len(answer["paths"]) == 2
    paths = "a pair" if is_pair else format_count(len(answer["paths"]), "path")
    if overlaps:
        optimality = _format_optimality(answer)
        return f"{paths} that share{'s' * is_pair} least ({optimality}): {'; '.join(overlaps)}"
    verdict = f"{paths} disjoint by {' and '.join(request.get('by', ['link']))}"
    objectives = ["widest"] if "maximize" in request else []
    objectives += [f"least total {request['minimize']}"] if "minimize" in request else []
    return (
        f"{verdict}, {', then '.join(objectives)} ({_format_optimality(answer)})"
        if objectives
        else verdict
    )


_VERDICT_FORMATTERS = {
    "paths": _format_paths_verdict,
    "pareto": _format_pareto_verdict,
    "disjoint": _format_disjoint_verdict,
}


def format_tree_answer(request: Mapping[str, Any], answer: TreeAnswer) -> Iterator[str]:
    subject = f"{request['src']} to {format_count(len(request['dsts']), 'receiver')}"
    if "tree" not in answer:
        yield from (f"{subject}: {answer['status']}", format_reason(answer["reason"]))
        if unserved := [
            [format_node(entry["dst"]), format_reason(entry["reason"])]
            for entry in answer["unserved"]
        ]:
            yield ""
            yield from format_table(
                [["receiver", "why"], *unserved], text_columns=1, last_is_text=True
            )
        return
    tree = answer["tree"]
    objective = request.get("minimize", "hops")
    total = f"total {objective} {_format_metric(objective, tree['metrics'])}"
    size = format_count(len(tree["links"]), "link")
    yield from (f"{subject}: a tree of {size}, {total} (least {_format_optimality(answer)})", "")
    receivers = [_format_node(path, path["nodes"][-1]) for path in tree["paths"]]
    metrics = _list_requested_metrics(request) or list(tree["metrics"])
    yield from _format_paths_table("receiver", receivers, tree["paths"], metrics)


def _format_paths_table(
    title: str, labels: Sequence[object], paths: Sequence[Path], metrics: list[str]
) -> list[str]:
    metrics = list(dict.fromkeys([*metrics, "hops"]))
    rows = [
        [str(label), *(_format_metric(metric, path["metrics"]) for metric in metrics), text]
        for label, path, text in zip(labels, paths, _format_node_lists(paths), strict=True)
    ]
    if "bandwidth" in paths[0]:
        metrics.insert(0, "bandwidth")
        for row, path in zip(rows, paths, strict=True):
            row.insert(1, _format_bandwidth(path))
    return format_table([[title, *metrics, "nodes"], *rows], text_columns=1, last_is_text=True)


def format_node_list(path: Path) -> str:
    return " > ".join(_format_node(path, node) for node in path["nodes"])


def _format_node_lists(paths: Sequence[Path]) -> Iterator[str]:
    """Yield each path's nodes, with link IDs where `paths` use parallel links."""
    hops = [
        list(zip(path["nodes"], path["nodes"][1:], path["links"], strict=False)) for path in paths
    ]
    links_by_endpoints: dict[tuple[str, str], set[str]] = {}
    for tail, head, link in (hop for path_hops in hops for hop in path_hops):
        links_by_endpoints.setdefault((tail, head), set()).add(link)
    for path, path_hops in zip(paths, hops, strict=True):
        yield _format_node(path, path["nodes"][0]) + "".join(
            (f" [{link}]> " if len(links_by_endpoints[tail, head]) > 1 else " > ")
            + _format_node(path, head)
            for tail, head, link in path_hops
        )


def format_route_change(request: Mapping[str, Any], answer: Answer) -> str:
    prefix = f"{strftime('%H:%M:%S')}  version {answer['version']}  {answer['status']}"
    if "path" not in answer:
        return f"{prefix}  {format_reason(answer['reason'])}"
    path = answer["path"]
    metrics = _list_requested_metrics(request) or ["hops"]
    totals = ", ".join(f"{metric} {_format_metric(metric, path['metrics'])}" for metric in metrics)
    totals += f", bandwidth {_format_bandwidth(path)}" if "bandwidth" in path else ""
    segments = f"  {format_segment_list(path)}" if "segments" in path else ""
    return f"{prefix}  {totals}  {format_node_list(path)}{segments}"
