"""Host names in reasons, against the templates that produce them."""

from collections import defaultdict

import pytest

import nmmcp
from nmmcp.report.reasons import format_reason
from nmmcp.routing.egress import EgressFault
from nmmcp.routing.messages import FlexMessage, Message, PlaneFault, SidRefusal, WaypointFault
from nmmcp.routing.sr.given import ListFault

TEMPLATES = (*Message, *SidRefusal, *FlexMessage, *PlaneFault, *WaypointFault)
TEMPLATES += (*EgressFault, *ListFault)


def fill_template(template, node, other_value):
    values = dict.fromkeys(("node", "src", "dst", "end"), node)
    values |= {"waypoints": f"{node}, unnamed, {node}", "constraints": f"srlgs {other_value}"}
    return template.format_map(defaultdict(lambda: other_value, values))


@pytest.mark.parametrize("node_id", ["1", "a", "0000.0000.0001", "fc00::1", "New York, NY"])
def test_only_the_nodes_of_a_template_are_replaced(node_id):
    """Every link, count and metric has the same text as the node's id."""
    for template in TEMPLATES:
        reason = fill_template(template, node_id, node_id)
        formatted = format_reason(reason, lambda text: "HOST" if text == node_id else text)
        assert formatted == fill_template(template, "HOST", node_id)


def test_lists_of_nodes_are_replaced():
    router = nmmcp.Router(nmmcp.from_edges([(1, 2), (2, 3), (3, 4)], duplex=True))
    names = {"1": "oslo", "2": "kiel", "3": "bonn", "4": "graz"}
    for answer, expected in (
        (
            router.route(1, 4, exclude_nodes=[2, 3]),
            "oslo to graz is allowed by exclude_nodes kiel, bonn",
        ),
        (router.tree(1, [3, 4], bounds={"hops": 1}), "for bonn, graz"),
        (router.disjoint(1, 3, by=["node"]), "node kiel"),
    ):
        assert expected in format_reason(answer["reason"], lambda text: names.get(text, text))
