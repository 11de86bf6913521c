"""Tests reading node-link JSON, workbooks, pyNTM, DIMACS and headerless tables, and the writers."""

import csv
import io
import json
import random
import zipfile
from pathlib import Path

import networkx as nx
import openpyxl
import pytest

from nmmcp import NmmcpError, from_document, load
from nmmcp.cli import main
from nmmcp.formats import dumps, load_demands, load_with_demands
from nmmcp.formats.inspection import inspect_file
from nmmcp.formats.syntax import workbook
from nmmcp.formats.writers import describe_export_losses

SAMPLES = Path(__file__).parent / "samples"
SHEETS = {
    "About": [["Core network"]],
    "Traffic": [["Busy hour, Gbit/s"], [None, "A", 7, "Total"], ["A", None, 2, "=SUM(B3:C3)"]],
    "Sites": [["No", "City", "State", "Latitude"], [1, "A", "Texas", 30.5], [2, 7], [3, "C"]],
    "Links": [
        ["Links, spring"],
        [],
        [None, "Node A", "Node Z", "Delay (ms)", "Capacity (Gbit/s)", "km", "km"],
        [None, "A", 7, 1.234, 100, 5, 6, "a remark"],
        [None, 7, "A", "1,5", 100],
    ],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net"


def save_workbook(sheets, path):
    spreadsheet = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = spreadsheet.create_sheet(title)
        for row in rows:
            sheet.append(row)
    spreadsheet.save(path)
    return path


def list_link_ends(network):
    return sorted((link.src, link.dst) for link in network.links.values())


@pytest.mark.parametrize("section", ["links", "edges"])
@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiDiGraph])
def test_node_link_json_has_networkx_edges(section, kind, path):
    graph = kind(nx.grid_2d_graph(2, 3))
    graph.add_edge("Köln", 5)
    path.write_text(json.dumps(nx.node_link_data(graph, edges=section)))
    assert list_link_ends(load(path)) == sorted(
        (str(u), str(v)) for u, v in graph.to_directed().edges()
    )


def test_node_link_ends_may_be_node_indexes(path):
    path.write_text(
        '{"nodes": [{"name": "A"}, {"name": "B"}], "links": [{"source": 1, "target": 0}]}'
    )
    assert list_link_ends(load(path)) == [("A", "B"), ("B", "A")]


def test_pos_is_degrees_only_if_the_lengths_agree(path):
    network = load(SAMPLES / "node-link.json")
    assert network.links["Zürich->Köln"].metrics["delay"] == pytest.approx(413.2 * 5, rel=0.01)
    path.write_bytes((SAMPLES / "node-link.json").read_bytes().replace(b"413.2", b"3.9"))
    assert load(path).metrics == ("dist", "hops")
    traffic = load_with_demands(path, map=["demands=bandwidth:kbit/s"])[1]
    assert (traffic.demands[0].bandwidth, traffic.notes) == (2e4, ())


def test_a_workbook_has_links_nodes_and_demands(path):
    network, traffic = load_with_demands(save_workbook(SHEETS, path))
    assert network.links["A->7"].metrics == {"delay": 1234, "km": 5, "km #2": 6}
    assert (network.links["7->A"].metrics, network.links["7->A"].capacity) == (
        {"delay": 1500},
        1e11,
    )
    assert [(node.id, node.lat) for node in network.nodes.values()] == [
        ("A", 30.5),
        ("7", None),
        ("C", None),
    ]
    assert [(demand.src, demand.dst, demand.bandwidth) for demand in traffic.demands] == [
        ("A", "7", 2e9)
    ]
    assert load_demands(path, network) == traffic


def test_a_percentage_cell_is_not_scaled_twice(path):
    spreadsheet = openpyxl.load_workbook(
        io.BytesIO(
            save_workbook({"x": [["src", "dst", "Loss (%)"], ["A", "B", 0.002]]}, path).read_bytes()
        )
    )
    spreadsheet["x"]["C2"].number_format = "0.0%"
    spreadsheet.save(path)
    assert load(path).links["A->B"].metrics == {"loss": 0.002}


@pytest.mark.parametrize(
    ("sheets", "cause"),
    [
        ({"L": [["src", "dst", "bw"], ["A", "B", "=2*5"]]}, "sheet 'L': line 2: cannot read capa"),
        ({"Demands": [["src", "dst", "bw"], ["A", "B", 1]]}, "none of the sheets"),
    ],
)
def test_rejects_invalid_workbook(sheets, cause, path):
    with pytest.raises(NmmcpError, match=cause):
        load(save_workbook(sheets, path))


@pytest.mark.parametrize("limit", ["MAX_UNPACKED", "MAX_PARTS", "MAX_CELLS"])
def test_workbook_limits_are_enforced(limit, path, monkeypatch):
    monkeypatch.setattr(workbook, limit, 5)
    with pytest.raises(NmmcpError) as caught:
        load(save_workbook(SHEETS, path))
    assert caught.value.code == "too_large"


def test_corrupt_workbook_yields_network_or_single_line_error(path):
    with zipfile.ZipFile(save_workbook(SHEETS, path)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    rng = random.Random(1)
    for _ in range(20):
        target = rng.choice([name for name in parts if "sheet" in name or "Strings" in name])
        index = rng.randrange(len(parts[target]))
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                archive.writestr(
                    name, part[:index] + b"9" + part[index + 1 :] if name == target else part
                )
        try:
            assert load_with_demands(path)[0].links
        except NmmcpError as error:
            assert "\n" not in str(error)


def test_pyntm_pairs_interfaces_by_circuit():
    network = load(SAMPLES / "pyntm.csv")
    link = network.links["Zürich:eth0"]
    assert (link.twin, link.capacity, link.metrics) == ("Köln:eth0", 1e8, {"cost": 4, "igp": 4})
    assert (len(network.links), list(network.nodes)) == (6, ["Zürich", "Köln", "Oslo", "Paris"])
    network, traffic = load_with_demands(SAMPLES / "pyntm.csv", map=["capacity=capacity:G"])
    assert (network.links["Zürich:eth0"].capacity, traffic.demands[0].bandwidth) == (1e11, 3e10)


def test_dimacs_reads_arcs_and_edges_and_rejects_unknown_nodes(path):
    network = load(SAMPLES / "dimacs.gr", map=["weight=delay:ms"])
    assert (len(network.nodes), network.links["3->1"].metrics) == (4, {"delay": 8000})
    path.write_text("p edge 2 1\ne 1 2\n")
    assert list_link_ends(load(path)) == [("1", "2"), ("2", "1")]
    path.write_text("p sp 2 1\na 1 3 4\n")
    with pytest.raises(NmmcpError, match="line 2: '3' is not a node's number"):
        load(path)


@pytest.mark.parametrize(
    ("text", "src", "dst"),
    [
        ("Kiel,+DE1 Bonn,+DE2 2.5 x\n", "Kiel,+DE1", "Bonn,+DE2"),
        ("New York,Los Angeles,2.5,x y\n", "New York", "Los Angeles"),
        ("% a comment\n1 \t 2   2.5\tx\n", "1", "2"),
        ("from;to;ms;\nA;B;2,5;\n", "A", "B"),
    ],
)
def test_reads_headerless_table(text, src, dst, path):
    path.write_text(text)
    (link,) = load(path, columns="src,dst,delay:ms,_").links.values()
    assert (link.src, link.dst, link.metrics) == (src, dst, {"delay": 2500})


EDGE_CASE_NAMES = ["=1+1", "#4", "'-x", 'R&D <"Köln">', "a,b", "007"]
EDGE_CASE_NETWORK = from_document(
    {
        "nodes": [{"id": name} for name in EDGE_CASE_NAMES],
        "links": [
            {
                "id": f"@{index}",
                "src": name,
                "dst": EDGE_CASE_NAMES[index - 1],
                "duplex": index % 2 == 0,
                "up": index != 2,
            }
            | {"metrics": {"delay": 1.234, "loss": 0.5, "cost": 1e-7 * index or None}}
            | {
                "capacity": 10 * index or None,
                "groups": ["red", "blue"],
                "srlgs": [index],
                "drained": index == 3,
            }
            for index, name in enumerate(EDGE_CASE_NAMES)
        ],
    }
)


@pytest.mark.parametrize("format", ["json", "node-link", "graphml", "csv"])
def test_written_network_round_trips(format, path):
    path.write_text(dumps(EDGE_CASE_NETWORK, format), "utf-8")
    assert load(path) == EDGE_CASE_NETWORK
    assert not list(describe_export_losses(EDGE_CASE_NETWORK, format))
    assert "unit" not in str(load(path).notes)


def test_networkx_and_csv_parse_the_output():
    expected = sorted((link.src, link.dst, 1.234) for link in EDGE_CASE_NETWORK.links.values())
    for graph in (
        nx.parse_graphml(dumps(EDGE_CASE_NETWORK, "graphml")),
        nx.node_link_graph(json.loads(dumps(EDGE_CASE_NETWORK, "node-link")), edges="edges"),
    ):
        assert sorted(graph.edges(data="delay")) == expected
    rows = list(csv.reader(io.StringIO(dumps(EDGE_CASE_NETWORK, "csv"))))
    assert len(rows) == 1 + len(expected)
    assert not any(cell.startswith(("=", "@", "-", "+")) for row in rows for cell in row)


def test_export_losses_are_reported():
    network = load(SAMPLES.parents[2] / "examples/backbone.json")
    assert "'lat'" in next(describe_export_losses(network, "csv"))


def test_inspected_connectivity_matches_networkx(path):
    for seed in range(30):
        graph = nx.gnm_random_graph(6, 5 + seed % 9, seed, directed=True)
        path.write_text(json.dumps(nx.node_link_data(graph)))
        summary = inspect_file(path)
        assert summary["connected"] == nx.is_strongly_connected(graph)
        assert summary["parts"] == nx.number_weakly_connected_components(graph)


def test_inspect_shows_mappings_units_and_ranges(path, capsys):
    path.write_text("from,to,bw,t,owner\nA,B,10,1,us\nB,C,40,2,us\n")
    assert main(["inspect", str(path), "--map", "t=delay:ms"]) == 0
    lines = {" ".join(line.split()) for line in capsys.readouterr().out.splitlines()}
    assert lines >= {
        "format: CSV",
        "bw capacity bit/s (assumed) 2 10 bit/s 40 bit/s",
        "t delay ms 2 1 ms 2 ms",
        "owner (ignored)",
        "not connected: 2 nodes can be reached one way at most: A, C",
    }
