"""`map` and `encoding` for demand files, and the choice of a bandwidth column and a sheet."""

import json

import openpyxl
import pytest

from nmmcp import load, load_demands
from nmmcp.errors import NmmcpError
from nmmcp.formats import load_sharing_map, load_with_demands
from nmmcp.planning.schedule import load_schedule

TOPOLOGY = "Head,Tail,bw,delay\nBrno,Łódź,10,4000\n"
TOPOLOGY_MAP = {"Head": "src", "Tail": "dst", "bw": "capacity:Gbit/s"}
MATRIX = [["Mbit/s", "Brno", "Łódź"], ["Brno", 0, 5], ["Łódź", None, 0]]


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="demands", encoding="utf-8"):
        text = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return write_file


@pytest.fixture
def write_workbook(tmp_path):
    def write_file(**sheets):
        workbook = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write_file


@pytest.fixture
def network(write):
    return load(write(TOPOLOGY, "topology"), map=TOPOLOGY_MAP)


def list_demands(traffic):
    return [(demand.src, demand.dst, demand.bandwidth) for demand in traffic.demands]


EXPECTED = [("Brno", "Łódź", 5e6)]
UNIT_MAP = {"demands": "bandwidth:Mbit/s"}


@pytest.mark.parametrize(
    ("content", "mapping"),
    [
        ("In,Out,p95\nBrno,Łódź,5\n", {"in": "src", "out": "dst", "p95": "bandwidth:Mbit/s"}),
        ("src,dst,traffic,peak\nBrno,Łódź,1,5\n", {"peak": "bandwidth:Mbit/s"}),
        ("src,dst,rate,flows\nBrno,Łódź,5M,12\n", {"flows": "ignore"}),
        ("src,dst,Mean (Mbps),Peak (Mbps)\nBrno,Łódź,1,5\n", {"Peak (Mbps)": "bandwidth"}),
        ("At,src,dst,rate\n1,Brno,Łódź,2\n2,Brno,Łódź,5\n", {"At": "time", **UNIT_MAP}),
        ("src,dst,rate\nBrno,Łódź,5\n", UNIT_MAP),
        (",Brno,Łódź\nBrno,,5\n", UNIT_MAP),
        ("0 5 0 0\n", UNIT_MAP),
        ("DEMANDS 1\nlabel src dest bw\nd 0 1 5\n", UNIT_MAP),
        ([{"src": "Brno", "dst": "Łódź", "bandwidth": 5}], UNIT_MAP),
        (
            {"demands": [{"s": "Brno", "t": "Łódź", "load": {"peak": [2, 5]}}]},
            {"s": "src", "t": "dst", "load.peak": "bandwidth:Mbit/s"},
        ),
        ("src,dst,Busy hour (Mbps),Peer\nBrno,Łódź,5.000,172.116.200.101\n", None),
        ("src,dst,rate,unit\nBrno,Łódź,0.005,Gbps\n", None),
        ("src,dst,rate,rate_unit\nBrno,Łódź,5000,kbit/s\n", None),
    ],
)
def test_demands_are_read_with_map_and_encoding(write, network, content, mapping):
    path = write(content, encoding="cp1250")
    assert list_demands(load_demands(path, network, map=mapping, encoding="cp1250")) == EXPECTED


def test_map_gives_a_bound_its_metric_and_unit(write, network):
    path = write("src,dst,rate,SLA\nBrno,Łódź,5M,12\n")
    (demand,) = load_demands(path, network, map={"SLA": "delay:ms"}).demands
    assert demand.bounds == {"delay": 12000}


@pytest.mark.parametrize(
    ("content", "mapping", "cause"),
    [
        ("src,dst,rate\nBrno,Łódź,5\n", {"peak": "bandwidth"}, "--map: there is no column 'peak'"),
        ("src,dst,In (Mbps),Out (Mbps)\nBrno,Łódź,1,5\n", None, r"--map 'In \(Mbps\)=bandwidth'"),
        ("src,dst,Length (m)\nBrno,Łódź,5\n", None, r"no field or metric 'Length \(m\)'"),
        (",BRNO,LODZ\nBRNO,0,5\nLODZ,1,0\n", None, "line 1: there is no node 'BRNO'"),
    ],
)
def test_error_names_the_column_or_node(write, network, content, mapping, cause):
    with pytest.raises(NmmcpError, match=cause):
        load_demands(write(content), network, map=mapping)


def test_one_map_serves_a_topology_and_its_demand_file(write):
    def read(text, **mapping):
        path = write(TOPOLOGY, "topology")
        network, demand_map = load_sharing_map(path, map=TOPOLOGY_MAP | mapping)
        return load_demands(write(text), network, map=demand_map)

    assert list_demands(read("Head,Tail,p95\nBrno,Łódź,5\n", p95="bandwidth:Mbit/s")) == EXPECTED
    # A heading that is already a demand's field does not take the topology's unit.
    unchanged = read("src,dst,bw\nBrno,Łódź,5000000\n")
    assert list_demands(unchanged) == EXPECTED
    assert "--map demands.bw=bandwidth:Gbit/s" in unchanged.notes[0]
    prefixed = read("src,dst,bw\nBrno,Łódź,5\n", **{"demands.bw": "bandwidth:Mbit/s"})
    assert list_demands(prefixed) == EXPECTED
    with pytest.raises(NmmcpError, match="--map: there is no column 'typo'"):
        read("src,dst,bw\nBrno,Łódź,5\n", typo="ignore")


def test_map_applies_to_the_demand_sheet_of_a_topology(write_workbook):
    path = write_workbook(
        Links=[["src", "dst"], ["Brno", "Łódź"]],
        Demands=[["src", "dst", "p95"], ["Brno", "Łódź", 5]],
    )
    assert list_demands(load_with_demands(path, map={"p95": "bandwidth:Mbit/s"})[1]) == EXPECTED


def test_only_sheet_with_demands_is_read(write_workbook, network):
    links = [["src", "dst", "capacity"], ["Brno", "Łódź", "10G"]]
    path = write_workbook(About=[["Forecast"]], Links=links, Q3=MATRIX)
    assert list_demands(load_demands(path, network)) == EXPECTED
    with pytest.raises(NmmcpError, match="the sheets 'Q3', 'Q4' may each hold demands"):
        load_demands(write_workbook(Q3=MATRIX, Q4=MATRIX), network)
    unknown = [["Mbit/s", "Praha", "Wien"], ["Praha", 0, 5]]
    with pytest.raises(NmmcpError, match="sheet 'Q3': line 1: there is no node 'Praha'"):
        load_demands(write_workbook(Q3=unknown), network)


def test_encoding_applies_to_a_directory_and_a_schedule(write, network, tmp_path):
    (tmp_path / "series").mkdir()
    write("src,dst,rate\nBrno,Łódź,5M\n", "series/1.csv", "cp1250")
    assert list_demands(load_demands(tmp_path / "series", network, encoding="cp1250")) == EXPECTED
    document = {"format": "nmmcp-schedule/1", "periods": [{"links_down": ["Brno->Łódź"]}]}
    path = write(document, encoding="cp1250")
    (period,) = load_schedule(path, network, encoding="cp1250")
    assert list(period.links_down) == ["Brno->Łódź"]
    with pytest.raises(NmmcpError, match=r"line 1: the text is not valid UTF-8.*--encoding"):
        load_schedule(path, network)


@pytest.mark.parametrize("encoding", ["klingon", "hex", "", 1250])
def test_name_that_is_no_text_encoding_is_rejected(write, encoding):
    with pytest.raises(NmmcpError, match="--encoding: there is no text encoding"):
        load(write(TOPOLOGY), encoding=encoding)
