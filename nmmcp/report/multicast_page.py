"""The report of a multicast plan: its front, its trees on the map, and the correlations."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from nmmcp.multicast.objectives import NAMES, OBJECTIVES
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.planning.results import MulticastPlan, MulticastSolution, Subflow
from nmmcp.report import layout, multicast_tables
from nmmcp.report.chart import Axis, render_parallel_chart
from nmmcp.report.map import Stroke, build_strokes_for_loads, render_load_legend, render_map
from nmmcp.report.page import (
    Markup,
    render_bullets,
    render_columns,
    render_figure,
    render_legend,
    render_page,
    render_section,
    render_table,
    render_tag,
)
from nmmcp.report.plan_tables import format_rate, sum_link_loads

_MAX_MAPS = 24
_COLOURS = ("#1f6fc5", "#e8642c", "#2fa58a", "#c2185b", "#e8b021", "#8a5cd0")
_SHARED_COLOUR = "var(--ink)"


def render_multicast_page(
    title: str, network: Network, demands: Sequence[Demand], plan: MulticastPlan, index: int
) -> str:
    """`index` is the solution that is shown in detail."""
    return render_page(
        title,
        render_tag("p", multicast_tables.format_headline(plan, index)),
        render_bullets(plan["warnings"]),
        _render_sections(network, demands, plan, index)
        if plan["solutions"][index]["trees"]
        else "",
    )


def _render_sections(
    network: Network, demands: Sequence[Demand], plan: MulticastPlan, index: int
) -> Iterator[Markup]:
    solution = plan["solutions"][index]
    values = multicast_tables.group_values_by_objective(plan)
    axes = [
        Axis(NAMES[objective], objective_values, OBJECTIVES[objective].format_value)
        for objective, objective_values in values.items()
    ]
    yield render_section(
        "Pareto front",
        f"Each line is a solution, and lower is better. The bold one is solution {index}.",
        render_parallel_chart(axes, index) if len(axes) > 1 else "",
        render_table(multicast_tables.build_objective_rows(plan, index), text_columns=1),
    )
    if len(network.nodes) > layout.MAX_NODES:
        yield render_section("Maps", f"A map is drawn for up to {layout.MAX_NODES:,} nodes.")
    else:
        yield _render_maps(network, demands, solution)
    yield render_section(
        "Trees", "", render_table(multicast_tables.build_tree_rows(solution), text_columns=3)
    )
    if len(axes) > 1:
        yield render_section(
            "Correlation of the objectives",
            "Over the front. Near 1, minimising one does for both; below 0, they conflict.",
            render_table(multicast_tables.build_correlation_rows(plan), text_columns=1),
        )
    yield render_section(
        "All solutions", "", render_table(multicast_tables.build_front_rows(plan), 1, marked=index)
    )


def _render_maps(
    network: Network, demands: Sequence[Demand], solution: MulticastSolution
) -> Markup:
    node_layout = layout.compute_layout(network)
    trees: dict[str, list[Subflow]] = defaultdict(list)
    for tree in solution["trees"]:
        trees[tree["demand"]].append(tree)
    loads = sum_link_loads(solution["trees"])
    carried_demands = [demand for demand in demands if demand.id in trees]
    maps = [
        _render_flow_map(network, node_layout, demand, trees[demand.id])
        for demand in carried_demands[:_MAX_MAPS]
    ]
    load = render_figure(
        "Load of all flows",
        render_map(network, node_layout, build_strokes_for_loads(network, loads)),
    )
    explanation = "Large nodes are the source and the receivers. Wider links carry more of a flow."
    if len(carried_demands) > _MAX_MAPS:
        explanation += f" The first {_MAX_MAPS} flows are drawn."
    return render_section(
        "Maps",
        explanation,
        render_columns(*maps, render_tag("div", load, render_load_legend(network))),
    )


def _render_flow_map(
    network: Network, node_layout: layout.Layout, demand: Demand, trees: list[Subflow]
) -> Markup:
    trees_by_link: dict[str, list[int]] = defaultdict(list)
    for number, tree in enumerate(trees):
        for link in tree["links"]:
            trees_by_link[link].append(number)
    colours = [_COLOURS[number % len(_COLOURS)] for number in range(len(trees))]
    strokes = {}
    for link, numbers in trees_by_link.items():
        load = sum(trees[number]["bandwidth"] for number in numbers)
        colour = colours[numbers[0]] if len(numbers) == 1 else _SHARED_COLOUR
        strokes[link] = Stroke(
            colour, 2 + 3 * load / demand.bandwidth, f"{link}: {format_rate(load)}"
        )
    legend_entries = [
        (colours[tree_index], format_rate(tree["bandwidth"]))
        for tree_index, tree in enumerate(trees)
    ]
    if any(len(numbers) > 1 for numbers in trees_by_link.values()):
        legend_entries.append((_SHARED_COLOUR, "several trees"))
    ends = {demand.src, *(demand.dsts or [demand.dst or ""])}
    picture = render_map(network, node_layout, strokes, ends)
    return render_tag(
        "div",
        render_figure(f"{demand.id}, from {demand.src}", picture),
        render_legend(legend_entries),
    )
