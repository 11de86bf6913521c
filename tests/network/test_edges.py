"""Compares `from_edges` with the same network read from a native document."""

import copy
import pickle
import random
from dataclasses import replace

import numpy as np
import pytest

from nmmcp import NmmcpError, Router, from_document, from_edges, to_document
from nmmcp.network import edge_table

ATTRIBUTES = ["delay", "loss", "capacity"]


def generate_rows(seed, nodes):
    """Return rows with parallel edges and missing values. `nodes` first appear in order."""
    rng = random.Random(seed)
    ends = [*zip(nodes, nodes[1:] + nodes[:1], strict=True)]
    ends += (rng.sample(nodes, 2) for _ in range(30))
    return [
        (src, dst, rng.randrange(100), rng.choice([0.001, 0.3, None]), rng.choice([1e9, None]))
        for src, dst in ends
    ]


def build_expected_network(rows, nodes, duplex):
    links = [
        {
            "src": str(src),
            "dst": str(dst),
            "metrics": {"delay": delay, "loss": loss},
            "capacity": capacity,
            "duplex": duplex,
        }
        for src, dst, delay, loss, capacity in rows
    ]
    return from_document({"nodes": [{"id": str(node)} for node in nodes], "links": links})


def convert_to_columns(rows):
    return dict(zip(["src", "dst", *ATTRIBUTES], zip(*rows, strict=True), strict=True))


CONVERTERS = {
    "tuples": list,
    "iterator": iter,
    "maps": lambda rows: [(*row[:2], dict(zip(ATTRIBUTES, row[2:], strict=True))) for row in rows],
    "columns": convert_to_columns,
    "array": lambda rows: np.array(rows, object if isinstance(rows[0][0], str) else float),
    "frame": lambda rows: pytest.importorskip("pandas").DataFrame(convert_to_columns(rows)),
    "nullable": lambda rows: CONVERTERS["frame"](rows).convert_dtypes(),
    "records": lambda rows: CONVERTERS["frame"](rows).to_dict("records"),
}
NODE_LISTS = [
    [0, 1, 2, 3, 4, 5],
    [-4, 7, 64512, 2**40],
    ["Köln", "b", "New York", "7"],
    ["a", "b", "b#2", "a->b", "b->a"],
    ["x" * 999 + "a", "x" * 999 + "b", "c"],
]


@pytest.mark.parametrize("convert", CONVERTERS.values(), ids=CONVERTERS)
def test_every_input_equals_the_document(convert):
    for seed, nodes in enumerate(NODE_LISTS):
        rows = generate_rows(seed, nodes)
        for duplex in (False, True):
            network = from_edges(convert(rows), ATTRIBUTES, duplex=duplex)
            expected = build_expected_network(rows, nodes, duplex)
            assert network.metrics == expected.metrics
            assert to_document(network) == to_document(expected)
            assert network == expected


@pytest.mark.parametrize("duplex", [False, True])
def test_requests_edits_and_backups_equal_those_of_the_document(duplex):
    nodes = NODE_LISTS[0]
    rows = generate_rows(1, nodes)

    def run_calls(network):
        router = Router(network)
        results = [
            router.route("0", "3", minimize="loss", bandwidth="2G", detail=True),
            router.route("0", "1", exclude_links=["0->1"], bounds={"delay": 1}),
            router.disjoint("0", "3"),
            router.reserve("video", "0", "1", bandwidth="900M"),
            router.update([{"op": "set_link", "id": "0->1", "metrics": {"delay": 1}}]),
            router.update([{"op": "remove_node", "id": "2"}, {"op": "add_node", "id": "new"}]),
            router.update([{"op": "add_link", "src": "0", "dst": "new", "metrics": {"te": 1}}]),
            router.route("0", "new", minimize="te"),
            router.topology(),
        ]
        restored = Router(network)
        restored.restore(router.backup())
        return [*results, restored.topology()["links"], restored.route("0", "1", bandwidth="500M")]

    network = from_edges(rows, ATTRIBUTES, duplex=duplex)
    expected = replace(build_expected_network(rows, nodes, duplex), node_keys=network.node_keys)
    assert run_calls(network) == run_calls(expected)


def test_the_first_answer_builds_no_link(monkeypatch):
    monkeypatch.setattr(edge_table, "build_elements", None)
    router = Router(from_edges([(0, 1, 2.5), (1, 2, 1), (0, 2, 4)]))
    assert router.route("0", "2", minimize="weight")["path"]["links"] == ["0->1", "1->2"]


def test_the_network_is_independent_of_its_input_and_can_be_copied():
    columns = {"from": np.array([0, 1]), "to": np.array([1, 2]), "cost": np.array([1.0, 2.0])}
    network = from_edges(columns)
    for column in columns.values():
        column[:] = 9
    expected = from_edges([(0, 1, 1), (1, 2, 2)], ["cost"])
    assert pickle.loads(pickle.dumps(network)) == copy.deepcopy(network) == expected


def test_a_sparse_matrix_keeps_isolated_nodes_and_sums_duplicates():
    sparse = pytest.importorskip("scipy.sparse")
    network = from_edges(sparse.coo_array(([1, 2, 0], ([2, 2, 3], [0, 0, 2])), shape=(4, 4)))
    assert [*network.nodes] == ["0", "1", "2", "3"]
    weights = {link.id: link.metrics["weight"] for link in network.links.values()}
    assert weights == {"2->0": 3, "3->2": 0}


def test_native_fields_units_and_node_order():
    columns = {
        "a": ["x"],
        "b": [1],
        "id": [7],
        "srlgs": [[3]],
        "delay": ["2ms"],
        "capacity": ["1G"],
    }
    network = from_edges(columns, src="a", dst="b", nodes=[1, "y", "x"], duplex=True)
    link = network.links["7:rev"]
    assert [*network.nodes] == ["1", "y", "x"]
    assert (link.src, link.srlgs, link.metrics, link.capacity) == ("1", (3,), {"delay": 2000}, 1e9)


def test_self_loops_are_dropped_with_a_note():
    network = from_edges([(0, 1, 5), (2, 2, 6), (1, 0, 7)])
    assert [link.metrics["weight"] for link in network.links.values()] == [5, 7]
    assert network.notes == ("dropped 1 self-loop(s), which no path can use (first at row 1)",)
    assert not from_edges([]).links


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([(0, 1, 1), (1, 2, -1)], {}, "row 1, column 'weight': weight -1 is negative"),
        (np.array([[0, 1, np.inf]]), {}, "row 0, column 'weight': weight inf is infinite"),
        ([(0, 1, True)], {}, "row 0, column 'weight': weight must be a number"),
        ([(0, 1, 2)], {"attributes": ["loss"]}, "row 0, column 'loss': loss 2 is above 1"),
        ([(0, 1, 2)], {"attributes": ["hops"]}, "'hops' is built in"),
        ([(0, 1), (1, None)], {}, "row 1, column 'dst': the node is missing"),
        ([(0, 1), (1.5, 1)], {}, "row 1, column 'src': the node must be a string or an integer"),
        ([(0, True)], {}, "row 0, column 'dst': the node must be a string or an integer"),
        ([("a", "")], {}, "row 0, column 'dst': the node is empty"),
        ([("a", "\ud800")], {}, "not valid Unicode"),
        ([(0, 1), (1, 2, 3)], {}, "row 1 has 3 values, but row 0 has 2"),
        ([(0, 1, 2, 3)], {}, "each row has 2 value"),
        (["ab"], {}, "row 0 must be a tuple"),
        ("edges.csv", {}, "load reads files"),
        ([(0, 1), (1, 2)], {"nodes": range(2)}, "row 1, column 'dst': there is no node '2'"),
        ([(0, 1)], {"nodes": [0, 1, "1"]}, "nodes has '1' twice"),
        ([(0, 1)], {"nodes": range(10**10)}, "more than 1000000 nodes"),
        ({"a": [0], "b": [1]}, {}, "the table has no column src"),
        ({"src": [0], "dst": [1, 2]}, {}, "the column 'dst' has 2 values, but 'src' has 1"),
        ({"src": [0], "dst": [1]}, {"attributes": ["cost"]}, "there is no column 'cost'"),
        (
            {"src": [0, 1], "dst": [1, 0], "id": ["a", "a"]},
            {},
            "row 1: the link id 'a' is repeated",
        ),
    ],
)
def test_errors_name_the_row_and_column(edges, options, message):
    with pytest.raises(NmmcpError) as caught:
        from_edges(edges, **options)
    assert message in str(caught.value)
