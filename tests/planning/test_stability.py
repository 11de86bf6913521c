import cases
import pytest

import nmmcp
from nmmcp.network.demands import read_demands


@pytest.mark.parametrize(
    ("costs", "current", "expected"),
    [((1, 1), "01", "01"), ((1, 1), "10", "10"), ((1, 1), "00", "01"), ((1, 1, 9), "02", "01")],
)
def test_current_paths_are_retained_unless_an_objective_worsens(costs, current, expected):
    links = [("A", "B", {"cost": cost}, {"capacity": 10}) for cost in costs]
    network = nmmcp.from_document(cases.build_document(links))
    demands = read_demands([{"src": "A", "dst": "B", "bandwidth": 5}] * 2, network)
    in_place = [
        {"demand": f"d{index + 1}", "links": [link_id], "bandwidth": 5}
        for index, link_id in enumerate(current)
    ]
    plan = nmmcp.plan(network, demands, cost_metric="cost", in_place=in_place)
    routes = sorted(plan["solutions"][plan["chosen"]]["routes"], key=lambda route: route["demand"])
    used = "".join(route["links"][0] for route in routes)
    assert used == expected if current == expected else sorted(used) == sorted(expected)
