"""Series of traffic matrices, in each layout that is read."""

import gzip
import json
from datetime import datetime
from itertools import permutations

import numpy as np
import openpyxl
import pytest

from nmmcp import NmmcpError, from_document, load, load_demands
from nmmcp.network import demands as demand_model
from nmmcp.network.demands import Demand, coerce_demands, encode_demand

TIMES = ("2027-03-01T00:00", "2027-03-01T00:05")
EXPECTED = {("A", "B"): (1e6, 2e6), ("B", "New York"): (3.5e6, 0)}


def build_network(*nodes):
    links = [{"src": nodes[0], "dst": node, "metrics": {"delay": 1}} for node in nodes[1:]]
    return from_document({"nodes": [{"id": node} for node in nodes], "links": links})


NETWORK = build_network("A", "B", "New York")


def get_series(traffic):
    assert all(demand.bandwidth == max(demand.period_bandwidths) for demand in traffic.demands)
    return {(demand.src, demand.dst): demand.period_bandwidths for demand in traffic.demands}


@pytest.fixture
def read(tmp_path):
    def read_text(text, network=NETWORK, **options):
        path = tmp_path / "series"
        path.write_text(text.format(*TIMES) if "{0}" in text or "{1}" in text else text)
        return load_demands(path, network, **options)

    return read_text


@pytest.mark.parametrize(
    "text",
    [
        "time,src,dst,bandwidth\n{0},A,B,1M\n{0},B,New York,3.5M\n{1},A,B,2M\n",
        "src;dst;Rate (Mbit/s);Timestamp (UTC)\nA;B;2;{1}\nA;B;1;{0}\nB;New York;3,5;{0}\n",
        "id,time,from,to,value\n1,{0},A,B,1M\n2,{0},B,New York,3.5M\n3,{1},A,B,2M\n",
        "time,A->B,B->New York\n{0},1e6,3500000\n{1},2e6,\n",
        "Forecast in Mbit/s\n,A_B,B to New York,Total\n"
        "{1},2,n/a,2\n{0},1,3.5,4.5\nTotal,3,3.5,6.5\n",
        "when\tA-B (kbit/s)\tB New York [Mbps]\n{0}\t1000\t3.5\n{1}\t2000\t0\n",
        "src,dst,{0},{1},Total\nA,B,1M,2M,3M\nB,New York,3.5M,0,3.5M\n",
        "{0} 0 1e6 0 0 0 3.5e6 0 0 0\n{1} 7 2e6 0 0 0 0 0 0 0\n",
        "{0},1M,0,0,3.5M,0,0\n\n# a comment\n{1},2M,0,0,nan,0,0\n",
    ],
)
def test_every_layout_gives_the_same_series_and_labels(read, text):
    traffic = read(text)
    assert get_series(traffic) == EXPECTED
    assert traffic.period_labels == TIMES
    assert [demand.id for demand in traffic.demands] == ["A->B", "B->New York"]


def test_a_workbook_has_times_in_date_cells(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["time (Mbit/s)", "A->B", "B->New York"])
    workbook.active.append([datetime.fromisoformat(TIMES[0]), 1, 3.5])
    workbook.active.append([datetime.fromisoformat(TIMES[1]), 2, 0])
    workbook.save(tmp_path / "series.xlsx")
    traffic = load_demands(tmp_path / "series.xlsx", NETWORK)
    assert get_series(traffic) == EXPECTED
    assert [label[11:16] for label in traffic.period_labels] == ["00:00", "00:05"]


def test_rows_keep_their_other_fields_and_join_the_date_and_time(read):
    traffic = read(
        "date,time,id,src,dst,bandwidth,max delay,priority\n"
        "2027-03-02,00:00,voice,A,B,2M,5ms,0\n"
        "2027-03-01,23:00,voice,A,B,1M,5ms,0\n"
        "2027-03-01,23:00,bulk,A,B,9M,,1\n"
    )
    assert traffic.period_labels == ("2027-03-01 23:00", "2027-03-02 00:00")
    assert traffic.demands == (
        Demand("voice", "A", "B", 2e6, bounds={"delay": 5000}, period_bandwidths=(1e6, 2e6)),
        Demand("bulk", "A", "B", 9e6, priority=1, period_bandwidths=(9e6, 0)),
    )
    assert "took 1 missing value(s), of 4, as 0" in traffic.notes


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (("10", "9"), ("9", "10")),
        (("2027-04", "2027-03"), ("2027-03", "2027-04")),
        (
            ("2027-03-01T00:30Z", "2027-03-01T01:00+01:00"),
            ("2027-03-01T01:00+01:00", "2027-03-01T00:30Z"),
        ),
        (("02/01/2027", "01/02/2027"), ("02/01/2027", "01/02/2027")),
        (("23:00", "00:00"), ("23:00", "00:00")),
    ],
)
def test_periods_are_sorted_only_if_their_order_is_certain(read, labels, expected):
    traffic = read(f"time,A->B\n{labels[0]},1M\n{labels[1]},2M\n")
    assert traffic.period_labels == expected
    assert dict(zip(expected, get_series(traffic)["A", "B"], strict=True)) == {
        labels[0]: 1e6,
        labels[1]: 2e6,
    }


def test_a_column_named_after_a_metric_is_a_bound_and_not_a_time(read):
    network = from_document(
        {
            "nodes": [{"id": "A"}, {"id": "B"}],
            "links": [{"src": "A", "dst": "B", "metrics": {"time": 1}}],
        }
    )
    traffic = read("src,dst,bandwidth,time\nA,B,1M,5\n", network)
    assert traffic.demands == (Demand("d1", "A", "B", 1e6, bounds={"time": 5}),)


def test_a_column_for_each_pair_of_a_large_network_is_read(read):
    nodes = [f"router-{index}.example.net" for index in range(50)]
    pairs = [(src, dst) for src in nodes for dst in nodes if src != dst]
    header = ",".join(f"{src}->{dst}" for src, dst in pairs)
    values = ",".join(map(str, range(len(pairs))))
    traffic = read(f"time,{header}\n0,{values}\n", build_network(*nodes), unit="kbit/s")
    assert get_series(traffic) == {pair: (1000 * index,) for index, pair in enumerate(pairs)}


@pytest.mark.parametrize(
    ("nodes", "order"),
    [
        (("10", "2", "1"), ("1", "2", "10")),
        (("r10", "r2", "r1"), ("r1", "r2", "r10")),
        (("Oslo", "Bern", "r1"), ("Oslo", "Bern", "r1")),
    ],
)
@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ", ", ";"])
def test_matrix_lines_have_sources_as_rows_in_node_order(tmp_path, nodes, order, delimiter):
    matrices = np.random.default_rng(0).integers(1, 1000, (4, 3, 3))
    text = "".join(delimiter.join(map(str, matrix.flat)) + "\r\n" for matrix in matrices)
    (tmp_path / "series.gz").write_bytes(gzip.compress(text.encode()))
    traffic = load_demands(tmp_path / "series.gz", build_network(*nodes), unit=2.5)
    assert get_series(traffic) == {
        (src, dst): tuple(2.5 * matrices[:, row, column])
        for row, src in enumerate(order)
        for column, dst in enumerate(order)
        if src != dst
    }
    assert "diagonal" in traffic.notes[-1]


@pytest.mark.parametrize("header", ["", "0,1,2,3,4,5,6,7,8\n"])
def test_matrix_lines_of_small_integers_are_not_a_header_of_numbered_nodes(read, header):
    text = f"{header}0,1,0,0,0,0,0,0,0\n0,2,0,0,0,0,0,0,0\n"
    traffic = read(text, build_network("0", "1", "2"))
    assert get_series(traffic) == {("0", "1"): (1, 2)}


def write_sndlib(path, time, values):
    if path.suffix == ".xml":
        entries = "".join(
            f'<demand id="{src}_{dst}"><source>{src}</source><target>{dst}</target>'
            f"<demandValue> {value} </demandValue></demand>"
            for (src, dst), value in values.items()
        )
        meta = f"<meta><time>{time}</time><unit>MBITPERSEC</unit></meta>"
        path.write_text(f"<network>{meta}<demands>{entries}</demands></network>")
    else:
        entries = "".join(
            f"{src}_{dst} ( {src} {dst} ) 1 {value} UNLIMITED\n"
            for (src, dst), value in values.items()
        )
        meta = f"META (\n time = {time}\n unit = MBITPERSEC\n)"
        path.write_text(f"?SNDlib native format\n{meta}\nLINKS (\n)\nDEMANDS (\n{entries})\n")


def test_a_directory_of_sndlib_files_is_ordered_by_their_times(tmp_path):
    write_sndlib(tmp_path / "a.txt", "20270301-0005", {"BA": 4, "AB": 2})
    write_sndlib(tmp_path / "b.xml", "20270301-0000", {"AB": 1})
    write_sndlib(tmp_path / "c.xml", "20270301-0010", {})
    (tmp_path / "README.md").write_text("Measured in March.")
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    traffic = load_demands(tmp_path, NETWORK)
    assert traffic.period_labels == (*TIMES, "2027-03-01T00:10")
    assert get_series(traffic) == {("A", "B"): (1e6, 2e6, 0), ("B", "A"): (0, 4e6, 0)}
    write_sndlib(tmp_path / "d.txt", "20270301-0015", {"AC": 1})
    with pytest.raises(NmmcpError, match=r"'d\.txt': line 9: dst: there is no node 'C'"):
        load_demands(tmp_path, NETWORK)


def test_files_without_distinct_times_are_ordered_by_name(tmp_path):
    write_sndlib(tmp_path / "hour10.txt", "2004", {"AB": 3})
    write_sndlib(tmp_path / "hour9.txt", "2004", {"AB": 2})
    (tmp_path / "hour1.csv").write_text("src,dst,bandwidth\nA,B,1M\n")
    traffic = load_demands(tmp_path, NETWORK)
    assert traffic.period_labels == ("hour1", "hour9", "hour10")
    assert get_series(traffic) == {("A", "B"): (1e6, 2e6, 3e6)}
    write_sndlib(tmp_path / "hour9.xml", "2004", {"AB": 2})
    with pytest.raises(NmmcpError, match="both give the period 'hour9'"):
        load_demands(tmp_path, NETWORK)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,src,dst,bw\n0,A,B,1\n0,A,B,2\n", "line 3: the demand already has a value for"),
        ("time,src,dst,bw\n0,A,B,1\n,A,B,2\n", "line 3: the time is missing"),
        ("time,src,dst,bw\n0,A,B,1\n1,A,B,-2\n", "line 3: bandwidth '-2' is negative"),
        ("time,src,dst\n0,A,B\n", "line 1: there is no bandwidth column"),
        ("time,A->B,A->Z\n0,1,2\n", "line 1: the heading 'A->Z' does not name two nodes"),
        ("time,A->B\n0,1\n0,2\n", "line 3: the period '0' is repeated"),
        ("time,A->B\n0,1\n1,lots\n", "line 3, 'A->B': cannot read bandwidth 'lots'"),
        ("time,A->B (MB/s)\n0,1\n", "reads as bytes"),
        ("time,A->B\n2027-03-01T01:00+01:00,1\n2027-03-01T00:00Z,2\n", "are the same time"),
        ("1 2 3 4 5\n", "line 1: 5 numbers, but a matrix on one line has 9 for 3 nodes"),
        ("1 2 3 4 5 6\n1 2 3\n", "line 2: 3 numbers, where line 1 has 6"),
        ("1 2 3 4 5 6\n1 2 3 4 5 inf\n", "line 2: bandwidth 'inf' is infinite"),
        ("0 0 0 0 0 0\n", "no traffic"),
        ("src,dst,bandwith,dealy\nA,B,1,2\n", "did you mean 'bandwidth'"),
    ],
)
def test_an_error_names_the_line_and_the_cause(read, text, message):
    with pytest.raises(NmmcpError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ("1..2", (2, 3)),
        ("..1", (1, 2)),
        (2, (3,)),
        ("2027-03-02..", (2, 3)),
        ("2027-03-01T00:00..2027-03-02T00:00Z", (1, 2)),
    ],
)
def test_periods_are_selected_by_index_or_time(read, selection, expected):
    traffic = read("date,A->B\n2027-03-01,1\n2027-03-02,2\n2027-03-03,3\n", periods=selection)
    assert get_series(traffic) == {("A", "B"): expected}
    assert traffic.period_labels == tuple(f"2027-03-0{day}" for day in expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("slot,A->B\n1,1\n2,2\n", {"periods": "0..1"}, "there is no period '0'"),
        ("slot,A->B\n1,1\n2,2\n", {"periods": "2..1"}, "ends before it starts"),
        ("slot,A->B\n1,1\n2,2\n", {"unit": "0"}, "--demand-unit: the rate must be above 0"),
        ("src,dst,bw\nA,B,1\n", {"periods": "0"}, "the demands have no periods"),
        ('[{"src": "A", "dst": "B", "bandwidth": 1}]', {"unit": "Mbit/s"}, "is for a series"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(read, text, options, message):
    with pytest.raises(NmmcpError, match=message):
        read(text, **options)


def test_native_lists_round_trip_and_mix_with_constant_demands(read):
    entries = [
        {"src": "A", "dst": "B", "bandwidth": ["1M", 2e6]},
        {"src": "B", "dst": "A", "bandwidth": 5},
    ]
    traffic = read(json.dumps({"periods": TIMES, "demands": entries}))
    assert (traffic.period_labels, traffic.notes) == (TIMES, ())
    assert [demand.period_bandwidths for demand in traffic.demands] == [(1e6, 2e6), ()]
    assert coerce_demands(map(encode_demand, traffic.demands)) == traffic.demands
    assert load_demands(traffic, NETWORK) == traffic
    entries[0]["bandwidth"] = np.array([1_000_000, 2_000_000])
    assert coerce_demands(entries) == traffic.demands


@pytest.mark.parametrize(
    ("bandwidths", "message"),
    [
        ([[]], r"demands\[0\]: bandwidth is an empty list"),
        ([[1.0, float("nan")]], r"bandwidth\[1\]: bandwidth nan is not a number"),
        ([[1, True]], r"bandwidth\[1\]: bandwidth must be a number"),
        ([[1, 2], 1, [1]], r"demands\[2\]: bandwidth has length 1, but the earlier"),
        ([[1] * 6, [1] * 6], r"demands\[1\]: demands times periods is above the limit of 10"),
    ],
)
def test_invalid_bandwidth_lists_are_refused(monkeypatch, bandwidths, message):
    monkeypatch.setattr(demand_model, "MAX_PERIOD_VALUES", 10)
    with pytest.raises(NmmcpError, match=message):
        coerce_demands([{"src": "A", "dst": "B", "bandwidth": value} for value in bandwidths])


def test_a_column_of_ospf_weights_gets_a_note_until_it_is_mapped(tmp_path):
    (path := tmp_path / "links.csv").write_text("src,dst,OSPF\nA,B,5\nB,A,5\n")
    assert any("--map OSPF=igp" in note for note in load(path).notes)
    assert not any("OSPF=igp" in note for note in load(path, map={"OSPF": "igp"}).notes)


@pytest.mark.parametrize(
    ("topology", "name"), [("abilene-topology.txt", "abilene"), ("geant-topology.json", "geant")]
)
def test_measured_series_match_numpy(data, topology, name):
    network = load(data / "timeseries" / topology)
    path = data / "timeseries" / f"{name}-matrices.txt.gz"
    node_count = len(network.nodes)
    expected = np.loadtxt(path).reshape(-1, node_count, node_count) * (1 - np.eye(node_count))
    actual = np.zeros_like(expected)
    for demand in load_demands(path, network).demands:
        actual[:, int(demand.src), int(demand.dst)] = demand.period_bandwidths
    assert np.array_equal(actual, expected)


@pytest.mark.parametrize(
    "text",
    [
        "MBIT/S,A,B,NEW YORK\nA,0,1,2\nB,3,0,4\nNew York,5,6,0\n",
        "Mbit/s,a,b,new york\na,0,1,2\nb,3,0,4\nnew york,5,6,0\n",
        "Mbit/s,A,B,new york\nA,0,1,2\nB,3,0,4\nNew York,5,6,0\n",
        "New York,B,A,Mbit/s\n2,1,0,A\n4,0,3,B\n0,6,5,New York\n",
        "B,Mbit/s,A,New York\n1,A,0,2\n0,B,3,4\n6,New York,5,0\n",
    ],
)
def test_a_matrix_may_have_any_case_and_column_order(read, text):
    pairs = permutations(NETWORK.nodes, 2)
    assert {(demand.src, demand.dst): demand.bandwidth for demand in read(text).demands} == {
        pair: 1e6 * number for number, pair in enumerate(pairs, 1)
    }


@pytest.mark.parametrize(
    "text",
    [
        "TIME,A->B (Mbit/s),B->NEW YORK (Mbit/s)\n{0},1,3.5\n{1},2,0\n",
        "time,a to b,b to new york\n{0},1M,3.5M\n{1},2M,0\n",
        "Traffic in Mbit/s,,,,,\n,,,,,\n1,0,0,3.5,0,0\n2,0,0,0,0,0\n",
        "2027 forecast (Mbit/s)\n{0} 1 0 0 3.5 0 0\n{1} 2 0 0 0 0 0\nTotal 3 0 0 3.5 0 0\n",
        "1 Mar 2027 00:00,1M,0,0,3.5M,0,0\n1 Mar 2027 00:05,2M,0,0,0,0,0\n",
        "3/1/2027 1:00 PM,1M,0,0,3.5M,0,0\n3/1/2027 1:05 PM,2M,0,0,0,0,0\n",
    ],
)
def test_a_series_may_have_titles_totals_local_times_and_any_case(read, text):
    assert get_series(read(text)) == EXPECTED


def test_ambiguous_labels_are_refused(read):
    with pytest.raises(NmmcpError, match=r"line 1: 'AB' is ambiguous.*'ab'.*'Ab'"):
        read(",AB,C\nab,0,1\nC,1,0\n", build_network("ab", "Ab", "C"))
    for header in ("u,v,w,x,y,z", "u v w x y z"):  # The columns may be in any order.
        with pytest.raises(NmmcpError, match="cannot tell the format"):
            read(f"{header}\n1,0,0,3.5,0,0\n")
