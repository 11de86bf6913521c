import pytest

from nmmcp.errors import NmmcpError
from nmmcp.formats.detect import read_topology
from nmmcp.network.model import Link


@pytest.mark.parametrize(
    "text",
    [
        "src,dst,delay,capacity\nA,B,1500,2.5G\n",
        "Source,Target,Delay (ms),Bandwidth [Gbit/s]\nA,B,1.5,2.5\n",
        "FROM\tTO\tlatency_ms\tcapacityMbps\nA\tB\t1.5\t2500\n",
        "src,dst,latency,capacity\nA,B,1.5 ms,2.5e9\n",
        "src,dst,Delay (s),capacity\nA,B,1.5ms,2.5G\n",
        "src;dst;delay in milliseconds;capacity\nA;B;1,5;2.500.000.000\n",
        'src,dst,delay,capacity\nA,B,"1,500","2,500,000,000"\n',
        "sep=:\nsrc:dst:delay:capacity\nA:B:1500:2.5G\n",
        "Our links,,,\n\n src , dst ,delay,capacity,,\n,,,\n# C,D,1,1\n A , B ,1500,2.5G\n",
        ',src,dst,delay,capacity,owner\n0, "A" ,B,1500,2.5G,"us, mostly"\n',
    ],
)
def test_equivalent_tables_yield_the_same_link(text):
    links = list(read_topology(text).links.values())
    assert links == [Link("A->B", "A", "B", {"delay": 1500}, 2.5e9)]


def test_fields_written_as_numbers_do_not_become_metrics():
    text = "src,dst,Admin Group,SRLG ID,Enabled,Max Bandwidth (Mbps)\nA,B,4,12,0,5\n"
    links = list(read_topology(text).links.values())
    assert links == [Link("A->B", "A", "B", {}, 5e6, groups=("4",), srlgs=(12,), up=False)]


def test_an_empty_cell_is_not_zero():
    links = read_topology("src,dst,delay,cost\nA,B,,0\nB,C,n/a,\n").links
    assert [link.metrics for link in links.values()] == [{"cost": 0}, {}]


def test_unrecognised_numeric_columns_become_metrics():
    link = read_topology("src,dst,delay_max,latency,Loss %,Length (km)\nA,B,1,2,3,4").links["A->B"]
    assert link.metrics == {"delay_max": 1, "latency": 2, "loss": 0.03, "length": 4}


def test_reads_groups_srlgs_and_up():
    link = read_topology("src,dst,groups,srlgs,up\nA,B,red;blue,7 duct,No\n").links["A->B"]
    assert (link.groups, link.srlgs, link.up) == (("red", "blue"), (7, "duct"), False)


def test_duplex_cell_overrides_duplex_option():
    text = "src,dst,duplex\nA,B,\nB,C,no\nC,D,yes\n"
    assert list(read_topology(text).links) == ["A->B", "B->C", "C->D", "D->C"]
    assert list(read_topology(text, duplex=True).links) == ["A->B", "B->A", "B->C", "C->D", "D->C"]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("src,dst,owner\nA,B,us\n", "ignored the column(s) 'owner'"),
        ("src,dst\nA,B\na,C\n", "differ only in case: 'A', 'a'"),
        ("src;dst;cost\nA;B;1.234\n", "'1.234' as a decimal point"),
        ("src,dst,bw\nA,B,1\n", "'bw' as capacity"),
        ("src,dst\nA,B\n#B,C\n", "skipped 1 row(s)"),
    ],
)
def test_each_assumption_is_noted(text, note):
    assert note in " ".join(read_topology(text).notes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("src;dst;cost\nA;B;1,234\n", "line 2: cost: '1,234' is ambiguous"),
        ("src,dst,cost\nA,B,1,5\n", "line 2: '5' is past the last heading"),
        ("src,dst,cost\nA,B,1\nB,C", "line 3: 2 cell(s), where the header has 3"),
        ('src,dst\nA,"B\nB,C\n', "line 2: a quote is misplaced or never closed"),
        ("src,dst,Delay (km)\nA,B,1\n", "line 1: the unit in 'Delay (km)'"),
        ("src,dst,capacity_MBps\nA,B,1\n", "line 1: the unit in 'capacity_MBps'"),
        ("src,dst,delay,Delay (ms)\nA,B,1,1\n", "line 1: the columns 'delay' and 'Delay (ms)'"),
        ("src,dst,risk\nA,B,1\nB,C,high\n", "line 3: cannot read risk 'high'"),
        ("src,dst,risk\nA,B,inf\n", "line 2: risk 'inf' is infinite"),
        ("src,dst,up\nA,B,maybe\n", "line 2: up must be true or false"),
        ("src,dst\nA,\n", "line 2: dst is missing"),
        ("src,dst\n", "line 1: no links follow the header"),
    ],
)
def test_invalid_table_error_names_line_and_cause(text, cause):
    with pytest.raises(NmmcpError) as caught:
        read_topology(text)
    assert str(caught.value).startswith(cause)


"""Tests the reader of CSV edge lists."""
