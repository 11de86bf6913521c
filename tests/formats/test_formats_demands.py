import gzip
import json
import re
from pathlib import Path

import pytest

from nmmcp import NmmcpError, from_document
from nmmcp.formats import load, load_demands, load_with_demands
from nmmcp.network.demands import Demand

SAMPLES = Path(__file__).parent / "samples"
NETWORK = from_document(
    {
        "nodes": [{"id": "A"}, {"id": "B"}, {"id": "New York"}],
        "links": [{"src": "A", "dst": "B", "metrics": {"delay": 1}}],
    }
)
XML = """<network><meta><unit>GBITPERSEC</unit></meta><demands><demand id="x">
<source>A</source><target>B</target><demandValue>0.0015</demandValue>
<maxPathLength>3</maxPathLength></demand></demands></network>"""
ENTRY = {"id": "x", "src": "A", "dst": "B", "bandwidth": "1.5M", "bounds": {"hops": 3}}


@pytest.fixture
def read_demands(tmp_path):
    def read_from_text(text, compress=bytes):
        (tmp_path / "traffic").write_bytes(compress(text.encode()))
        return load_demands(tmp_path / "traffic", NETWORK)

    return read_from_text


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"format": "nmmcp-demands/1", "demands": [ENTRY]}),
        json.dumps([ENTRY]),
        "id,src,dst,bandwidth,hops\nx,A,B,1500000,3\n",
        "Peak hour\nDemand ID;From;To;Traffic (Mbit/s);Max hops;Notes\nx;A;B;1,5;3;2 sites\n",
        "id,source,target,demand_kbps,max_hops\nx,A,B,1500,3\n",
        "DEMANDS (\n  x ( A B ) 1 1.50 3\n)\n",
        XML,
    ],
)
def test_every_format_yields_the_same_demand(read_demands, text, compress):
    assert read_demands(text, compress).demands == (
        Demand("x", "A", "B", 1.5e6, bounds={"hops": 3}),
    )


def test_demand_list_supports_every_field(read_demands):
    text = "src,dsts,bw,max delay (ms),Max paths,priority,class\nA,B; New York,1G,20,2,1,video\n"
    assert read_demands(text).demands == (
        Demand("d1", "A", None, 1e9, ("B", "New York"), {"delay": 20000}, 2, 1, "video"),
    )


def test_matrix_rows_are_sources(read_demands):
    traffic = read_demands("from/to (Mbit/s),A,B,New York\nA,0.0E+00,5,\nB,2G,-,0\n")
    assert [(demand.id, demand.src, demand.bandwidth) for demand in traffic.demands] == [
        ("A->B", "A", 5e6),
        ("B->A", "B", 2e9),
        ("B->New York", "B", 0),
    ]
    assert "bare numbers are bit/s" in read_demands(",A,B\nA,0,5\n").notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "Busy hour,,,\nMbit/s,A,B,Total\nA,,5,5\nB,2,,2\nTotal,2,5,7\n",
        "Busy hour (Mbit/s)\n\n,A,B\nA,x,5\nB,2,x\n",
        "Mbit/s,A,B,Remarks\nA,,5,new\nB,2,,\n",
        ",,,,\n,Mbit/s,A,B,Sum\n,A,0,5,5\n,B,2,0,2\n",
        "to\\from (Mbit/s),A,B\nA,,2\nB,5,\n",
        '"A","B"\n"A",0,5e6\n"B",2e6,0\n',
        "Node A,Node Z,Traffic (Mbit/s)\nA,B,5\nB,A,2\nTotal,,7\n",
    ],
)
def test_reads_tables_with_titles_margins_and_totals(read_demands, text):
    traffic = read_demands(text)
    actual = {(demand.src, demand.dst, demand.bandwidth) for demand in traffic.demands}
    assert actual == {("A", "B", 5e6), ("B", "A", 2e6)}
    assert "not the sums" not in str(traffic.notes)


def test_mismatched_total_is_noted(read_demands):
    assert "totals of 'B' are not" in read_demands("Mbit/s,A,B\nA,,5\nB,2,\nTotal,2,9\n").notes[-1]


def test_self_zero_and_repeated_demands_are_kept(read_demands):
    traffic = read_demands("DEMANDS 4\nlabel src dest bw\na 0 0 7\na 0 2 0\na#2 1 0 3\nb 1 0 3\n")
    assert [
        (demand.id, demand.src, demand.dst, demand.bandwidth) for demand in traffic.demands
    ] == [
        ("a", "A", "A", 7000),
        ("a#3", "A", "New York", 0),
        ("a#2", "B", "A", 3000),
        ("b", "B", "A", 3000),
    ]
    assert "'a#3'" in traffic.notes[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst,bandwidth\nA,C,1\n", "line 2: dst: there is no node 'C'"),
        ("src,dst,bandwidth\nA,B,-1\n", "line 2: bandwidth '-1' is negative"),
        ("src,dst,bandwidth\nA,B,\n", "line 2: bandwidth is missing"),
        ("src,dst,bandwidth,priority\nA,B,1,0.5\n", "line 2: priority must be a whole number"),
        ("src,dst,bandwidth,dealy\nA,B,1,5\n", "no field or metric 'dealy'; did you mean 'delay'"),
        ("src,dst\nA,B\n", "no bandwidth column"),
        ("src,dst,bandwidth\n", "no demands follow"),
        ("A,B,100\nB,A,100\n", "cannot tell the format"),
        (",A,B,New Yrok\nA,0,1,1\n", "line 1: there is no node 'New Yrok'"),
        (",A,B\nA,0,1\nA,0,1\n", "line 3: the matrix names 'A' twice"),
        ("MB/s,A,B\nA,0,1\n", "reads as bytes"),
        ("DEMANDS 1\nlabel src dest bw\nd 0 3 1\n", "line 3: dest '3' is not a node's position"),
        ("DEMANDS 2\nlabel src dest bw\nd 0 1 1\n", "truncated"),
        ("DEMANDS (\n x ( A B ) 1\n)\n", "line 2: expected"),
        ('{"format": "nmmcp-demands/2", "demands": []}', "this version reads"),
        ('{"nodes": [], "links": []}', "holds a topology"),
        ("graph [ ]", "holds a topology"),
    ],
)
def test_error_names_location_and_cause(read_demands, text, message):
    with pytest.raises(NmmcpError, match=f"traffic: .*{re.escape(message)}"):
        read_demands(text)


def test_reads_demands_embedded_in_topology_files():
    traffic_by_file = {path.name: load_with_demands(path)[1] for path in SAMPLES.iterdir()}
    assert traffic_by_file.pop("sndlib.txt").demands == (Demand("d", "Zürich", "Paris", 2e7),)
    assert traffic_by_file.pop("pyntm.csv").demands == (Demand("web", "Zürich", "Paris", 3e7),)
    assert traffic_by_file.pop("node-link.json").demands == (
        Demand("Zürich->Paris", "Zürich", "Paris", 2e7),
    )
    assert set(traffic_by_file.values()) == {None}


@pytest.mark.parametrize(("name", "count"), [("abilene", 132), ("germany50", 662), ("sun", 67)])
def test_both_sndlib_syntaxes_agree(data, name, count):
    native = load_with_demands(data / "sndlib" / "native" / f"{name}.txt")[1]
    xml = load_with_demands(data / "sndlib" / "xml" / f"{name}.xml")[1]
    assert len(native.demands) == count
    assert native.demands == xml.demands


def test_repetita_demands_preserve_total_bandwidth(data):
    stem = data / "repetita" / "defo" / "rf1755"
    rows = [line.split() for line in stem.with_suffix(".demands").read_text().splitlines()[2:]]
    demands = load_demands(stem.with_suffix(".demands"), load(stem.with_suffix(".graph"))).demands
    assert len(demands) == len(rows)
    assert sum(demand.bandwidth for demand in demands) == sum(1000 * int(row[3]) for row in rows)


"""Tests the readers of demand lists, traffic matrices and embedded demands."""
