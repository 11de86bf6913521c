import csv
import io
from itertools import combinations
from statistics import mean
from xml.etree import ElementTree

import networkx as nx
import pytest

from nmmcp import from_document, from_networkx
from nmmcp.network.demands import Demand
from nmmcp.planning import plan
from nmmcp.report.chart import Point, render_scatter_chart
from nmmcp.report.layout import compute_layout
from nmmcp.report.map import get_stroke_for_load
from nmmcp.report.plan_page import render_plan_page
from nmmcp.report.plan_tables import write_lsps


def build_grid(side, located):
    graph = nx.grid_2d_graph(side, side)
    for row, column in graph:
        if located(row, column):
            graph.nodes[row, column].update(lat=row, lon=column)
    return from_networkx(graph)


@pytest.mark.parametrize(
    "network",
    [
        build_grid(12, lambda *_: False),
        build_grid(12, lambda row, column: (row + column) % 3 == 0),
        build_grid(12, lambda row, column: row < 6),
        from_networkx(nx.balanced_tree(3, 4)),
        from_networkx(nx.disjoint_union(nx.cycle_graph(20), nx.path_graph(9))),
    ],
)
def test_neighbours_are_near_and_no_node_hides_another(network):
    layout = compute_layout(network)
    positions = layout.positions
    distances = [abs(one - other) for one, other in combinations(positions.values(), 2)]
    assert min(distances) > 8
    assert (
        mean(abs(positions[link.src] - positions[link.dst]) for link in network.links.values())
        < mean(distances) / 3
    )
    assert all(
        0 < position.real < layout.width and 0 < position.imag < layout.height
        for position in positions.values()
    )
    assert compute_layout(network) == layout


def test_north_is_up_the_antimeridian_is_crossed_and_equal_coordinates_are_separated():
    coordinates = {"Tokyo": (36, 140), "Sydney": (-34, 151), "LA1": (34, -118), "LA2": (34, -118)}
    nodes = [{"id": name, "lat": lat, "lon": lon} for name, (lat, lon) in coordinates.items()]
    layout = compute_layout(from_document({"nodes": [*nodes, {"id": "lost"}], "links": []}))
    positions = layout.positions
    assert positions["Tokyo"].real < positions["Sydney"].real < positions["LA1"].real
    assert positions["Tokyo"].imag < positions["Sydney"].imag
    assert 8 < abs(positions["LA1"] - positions["LA2"]) < 40
    assert layout.guessed == {"lost"}


@pytest.mark.parametrize("count", [0, 1, 2, 7])
def test_nodes_without_links_are_placed(count):
    assert (
        len(set(compute_layout(from_networkx(nx.empty_graph(count))).positions.values())) == count
    )


@pytest.mark.parametrize("values", [[0], [5, 5], [1e13, 1.000001e13], [1e-9, 3e-9], [0, 1e90]])
def test_a_chart_holds_its_points_at_any_scale(values):
    chart = ElementTree.fromstring(
        render_scatter_chart([Point(value, value) for value in values], "x", "y")
    )
    dots = sorted(
        (float(element.get("cx")), float(element.get("cy"))) for element in chart.iter("circle")
    )
    assert len(set(dots)) == len(set(values))
    assert all(0 < x < 600 and 0 < y < 360 for x, y in dots)
    assert dots[0][1] >= dots[-1][1]
    ticks = [element.text for element in chart.iter("text") if element.get("text-anchor") == "end"]
    assert len(set(ticks)) == len(ticks) > 1


def test_names_stay_text_in_the_page_and_the_csv():
    unsafe_name = '=<script>"&'
    link = {"id": unsafe_name, "src": unsafe_name, "dst": "B", "capacity": 10}
    network = from_document({"nodes": [{"id": unsafe_name}, {"id": "B"}], "links": [link]})
    result = plan(network, [Demand(unsafe_name, unsafe_name, "B", 15)])
    page = render_plan_page(unsafe_name, network, result, 0)
    assert "<script" not in page
    assert "http" not in page.replace("http-equiv", "")
    body = ElementTree.fromstring(page[page.index("<body") : page.index("</html>")])
    assert [unsafe_name, unsafe_name, "B", "1", "10 bit/s", "10 bit/s", "100.0%", "150.0%"] in [
        [cell.text for cell in row] for row in body.iter("tr")
    ]
    colours = [
        line.get("stroke") for line in body.iter("line") if line.get("data-link") == unsafe_name
    ]
    assert colours == [get_stroke_for_load(95, 100).colour, get_stroke_for_load(200, 100).colour]
    assert colours[0] != colours[1]

    file = io.StringIO()
    write_lsps(file, network, result["solutions"][0])
    safe = f"'{unsafe_name}"
    _, row = csv.reader(file.getvalue().splitlines())
    assert float(row.pop(4)) == pytest.approx(10)
    assert row == [safe, "", safe, "B", "1", f"{safe} > B", safe]
