"""The subcommands, run in this process."""

import json
import re
import shlex
from collections.abc import Mapping
from typing import Annotated

import pytest

import nmmcp
from nmmcp.api.meta import describe_option
from nmmcp.api.parameters import Parameter, get_parameters
from nmmcp.cli.commands import SUMMARIES
from nmmcp.cli.dispatch import dispatch
from nmmcp.cli.flag_table import list_flag_entries

NEEDS_SETUP_PATTERN = (
    r"accept-report|reload-policies|watch|events|(apply|cancel)-plan|--connect|--scheduler"
    r"|list-series|[|<>]|\.csv|\.html|(changes|monday|plan)\.json"
)
TRIANGLE = """\
id,src,dst,delay,loss,cost
ab,A,B,1ms,10%,5
bc,B,C,2ms,10%,5
ac,A,C,9ms,0,1
"""


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a command line beside triangle.csv, and returns the exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NMMCP_ADDRESS", f"unix:{tmp_path}/none")
    (tmp_path / "triangle.csv").write_text(TRIANGLE)
    return lambda line, *extra_arguments: (
        dispatch([*line.split(), *map(str, extra_arguments)]),
        *capsys.readouterr(),
    )


def split_cells(output):
    return [re.split(r"\s{2,}", line) for line in output.splitlines()]


def test_distances_are_a_labelled_table_or_json_lists(run):
    command = "compute-distances --source B --metric delay --topology triangle.csv"
    status, out, _ = run(command)
    assert status == 0
    assert split_cells(out) == [["delay", "A", "B", "C"], ["B", "-", "0 us", "2 ms"]]
    assert json.loads(run(command, "--json")[1]) == [[None, 0, 2000]]


def test_the_hop_table_has_running_totals_and_slack(run):
    status, out, _ = run("route A C --max delay=5ms --max loss=19% --topology triangle.csv")
    assert status == 0
    assert split_cells(out) == [
        ["A to C: found, 2 hops"],
        [""],
        ["hop", "node", "by link", "delay", "total", "loss", "total"],
        ["0", "A"],
        ["1", "B", "ab", "1 ms", "1 ms", "10%", "10%"],
        ["2", "C", "bc", "2 ms", "3 ms", "10%", "19%"],
        [""],
        ["metric", "total", "bound", "slack"],
        ["delay", "3 ms", "5 ms", "2 ms"],
        ["loss", "19%", "19%", "0%"],
        ["cost", "10"],
        ["hops", "2"],
    ]


@pytest.mark.parametrize(
    ("line", "exit_status", "verdict"),
    [
        ("A C --minimize cost", 0, "A to C: found, 1 hop, least cost (proved)"),
        ("A A", 0, "A to A: found, 0 hops"),
        ("C A", 1, "C to A: infeasible"),
        ("C A --duplex --minimize delay", 0, "C to A: found, 2 hops, least delay (proved)"),
    ],
)
def test_route_verdict_and_exit_status(run, line, exit_status, verdict):
    status, out, _ = run(f"route {line} --topology triangle.csv")
    assert (status, out.splitlines()[0]) == (exit_status, verdict)


def test_an_infeasible_answer_shows_the_reason_and_nearest_path(run):
    line = "route A C --max delay=2ms --topology triangle.csv"
    status, out, _ = run(line)
    assert status == 1
    assert json.loads(run(line, "--json")[1])["reason"] in out
    assert ["delay", "2 ms", "3 ms"] in split_cells(out)
    assert "Near miss:" in out
    assert ["delay", "3 ms", "2 ms", "over by 1 ms"] in split_cells(out)


def test_an_unknown_answer_exits_with_3(run, monkeypatch):
    answer = {"status": "unknown", "reason": "out of time", "warnings": ["beware"]}
    monkeypatch.setattr(nmmcp.Router, "call", lambda *_, **__: answer)
    status, out, err = run("route A C --topology triangle.csv")
    assert (status, out) == (3, "A to C: unknown\nout of time\n")
    assert "nmmcp: warning: beware\n" in err


def test_an_internal_error_exits_with_3(run, monkeypatch):
    monkeypatch.setattr(nmmcp.Router, "call", lambda *_, **__: 1 / 0)
    status, _, err = run("route A C --topology triangle.csv")
    assert status == 3
    assert "internal error: ZeroDivisionError" in err


def test_daemon_and_file_answers_are_equal(run, start_daemon, backbone, monkeypatch):
    address = start_daemon("--topology", str(backbone)).address
    line = "route Lisbon Warsaw --max delay=50ms --minimize cost"
    assert run(line, "--connect", address)[:2] == run(line, "--topology", backbone)[:2]

    monkeypatch.setenv("NMMCP_ADDRESS", address)
    with nmmcp.Client() as client:
        answer = client.route("Lisbon", "Warsaw", bounds={"delay": 50_000}, minimize="cost")
        nodes = client.status()["nodes"]
    assert json.loads(run(line, "--json")[1]) == answer
    assert json.loads(run("status --json")[1])["nodes"] == nodes
    assert ["nodes", str(nodes)] in split_cells(run("status")[1])
    assert ["plan", "none"] in split_cells(run("status")[1])
    assert run("route Lisbon Warsow")[0] == 2


@pytest.mark.parametrize(
    ("line", "exit_status", "expected_message"),
    [
        ("", 2, "give a command"),
        ("--json route A C", 2, "put the command before '--json'"),
        ("rout A C", 2, "did you mean 'route'"),
        ("route A C --minimise cost", 2, "did you mean '--minimize'"),
        ("route A C --max delay=1ms cost=2", 2, "one argument too many; see nmmcp route --help"),
        ("route A C --max bandwidth=1G --topology triangle.csv", 2, "the option bandwidth"),
        ("disjoint A C --by nodes --topology triangle.csv", 2, "by cannot be 'nodes'"),
        ("update --set ab srlgs=4", 2, "file of changes"),
        ("update --set ab up=0", 2, "--link-down"),
        ("route A", 2, "DST"),
        ("route A C --min cost", 2, "--min"),
        ("route A C --max delay", 2, "METRIC=VALUE"),
        ("route A C --max delay=1ms,cost=2", 2, "METRIC=VALUE"),
        ("route A C --max delay=1ms --max delay=9ms", 2, "twice"),
        ("route A C --minimize cost --minimize delay", 2, "twice"),
        ("route A C --duplex", 2, "--topology"),
        ("route A C --connect unix:x --topology triangle.csv", 2, "not allowed with"),
        ("route A C --connect nowhere", 2, "unix:PATH"),
        ("route A c --topology triangle.csv", 2, "did you mean 'C'"),
        ("route A C --max dealy=1ms --topology triangle.csv", 2, "did you mean 'delay'"),
        ("route A C --max delay=fast --topology triangle.csv", 2, "20ms"),
        ("route A C --budget-ms nan --topology triangle.csv", 2, "budget_ms"),
        ("route A C --algorithm best --topology triangle.csv", 2, "nm_mcp2"),
        ("convert missing.json", 2, "missing.json"),
        ("route A C --json", 4, "nmmcpd"),
        ("status", 4, "nmmcpd"),
        ("route A C --via Z --topology triangle.csv", 2, "'Z'"),
        ("pareto A C --topology triangle.csv", 2, "--metric"),
        ("disjoint A C --by duct --topology triangle.csv", 2, "srlg"),
        ("reserve video A", 2, "DST"),
        ("update", 2, "--link-down"),
        ("update --set ab delay", 2, "METRIC=VALUE"),
        ("update --link-down ab --duplex", 2, "--set"),
        ("update triangle.csv", 2, "triangle.csv: line 1"),
        ("watch A C", 4, "nmmcpd"),
        ("pin ab up=false", 2, "invalid choice: 'ab'"),
        ("pin link ab up", 2, "FIELD=VALUE"),
        ("pin link ab srlg=7", 2, "did you mean 'srlgs'"),
        ("pin link ab twin=ba", 2, "no settable link field 'twin'"),
        ("pin link ab capacity=1G bandwidth=2G", 2, "twice"),
        ("pin node A delay=1ms", 2, "no settable node field 'delay'"),
        ("unpin node A --duplex", 2, "--duplex"),
    ],
)
def test_an_error_is_one_line(run, line, exit_status, expected_message):
    status, out, err = run(line)
    (error,) = (text for text in err.splitlines() if not text.startswith("nmmcp: warning:"))
    assert (status, out) == (exit_status, "")
    assert expected_message in error


def test_control_characters_in_names_are_escaped(run, tmp_path):
    names = ["[red]x[/red]", "\x1b[2J\x9b\u202e\nfound", "long" * 200]
    links = [{"src": names[0], "dst": names[1]}, {"src": names[1], "dst": names[2]}]
    document = {"nodes": [{"id": name} for name in names], "links": links}
    (tmp_path / "odd.json").write_text(json.dumps(document))
    status, out, _ = run("route --topology odd.json", names[0], names[2])
    assert status == 0
    assert [row[1] for row in split_cells(out)[3:6]] == [
        names[0],
        r"\x1b[2J\x9b\u202e\nfound",
        names[2],
    ]
    assert out.replace("\n", "").isprintable()
    assert run("status", "\x1b[2J")[2].rstrip("\n").isprintable()


def test_convert_prints_one_entry_per_line(run, tmp_path):
    status, out, _ = run("convert triangle.csv --duplex")
    document = json.loads(out)
    assert status == 0
    assert nmmcp.from_document(document) == nmmcp.load(tmp_path / "triangle.csv", duplex=True)
    entries = [json.loads(line.rstrip(",")) for line in out.splitlines() if '"id"' in line]
    assert entries == document["nodes"] + document["links"]


def test_notes_on_a_file_go_to_stderr(run, tmp_path):
    (tmp_path / "loop.csv").write_text("src,dst,cost\nA,A,1\nA,B,1\n")
    _, out, err = run("convert loop.csv")
    assert len(json.loads(out)["links"]) == 1
    assert "self-loop" in err


@pytest.fixture
def run_live(run, start_daemon, backbone, monkeypatch):
    """`run`, with a daemon that serves the example network at the default address."""
    monkeypatch.setenv("NMMCP_ADDRESS", start_daemon("--topology", backbone).address)
    return run


def test_setting_a_bandwidth_sets_the_capacity(run_live):
    assert run_live("update --set lis-mad bandwidth=1M") == (0, "version 2\n", "")
    links = {link["id"]: link for link in json.loads(run_live("topology")[1])["links"]}
    assert links["lis-mad"]["capacity"] == 1e6


@pytest.mark.parametrize("line", ["load triangle.csv", "topology", "reservations", "update c.json"])
def test_large_transfers_use_the_long_timeout(run_live, monkeypatch, tmp_path, line):
    def connect(address, timeout, tls):
        timeouts.append(timeout)
        return nmmcp.Client(address)

    timeouts = []
    monkeypatch.setattr("nmmcp.cli.sources.Client", connect)
    (tmp_path / "c.json").write_text("[]")
    assert (run_live(line)[0], timeouts) == (0, [300])


def capture_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        dispatch([command, "--help"])
    return capsys.readouterr().out


def test_the_examples_in_the_help_work(run_live, capsys, backbone, monkeypatch):
    monkeypatch.chdir(backbone.parent.parent)
    for command in SUMMARIES:
        examples = capture_help(command, capsys).partition("examples:\n")[2].splitlines()
        assert examples
        for example in examples:
            if not re.search(NEEDS_SETUP_PATTERN, example):
                assert run_live("", *shlex.split(example)[1:])[0] == 0, example


@pytest.mark.parametrize(
    ("flags", "links"),
    [
        ("", ["red"]),
        ("--bandwidth 2G", ["blue"]),
        ("--exclude-link red --exclude-link blue", ["both"]),
        ("--exclude-srlg 7", ["blue"]),
        ("--exclude-any r", ["blue"]),
        ("--include-any b", ["blue"]),
        ("--include-all r --include-all b", ["both"]),
        ("--via C", ["ac", "cb"]),
        ("--exclude-any r --exclude-any b --exclude-node C", None),
    ],
)
def test_constraint_flags_filter_links(run, tmp_path, flags, links):
    direct = {"src": "A", "dst": "B"}
    entries = [
        {"id": "red", **direct, "groups": ["r"], "srlgs": [7], "capacity": "1G"},
        {"id": "blue", **direct, "groups": ["b"]},
        {"id": "both", **direct, "groups": ["r", "b"]},
        {"id": "ac", "src": "A", "dst": "C"},
        {"id": "cb", "src": "C", "dst": "B"},
    ]
    document = {
        "nodes": [{"id": node} for node in "ABC"],
        "links": [{**entry, "metrics": {"cost": cost}} for cost, entry in enumerate(entries)],
    }
    (tmp_path / "net.json").write_text(json.dumps(document))
    answer = json.loads(run(f"route A B --minimize cost --topology net.json --json {flags}")[1])
    assert answer.get("path", {}).get("links") == links


def test_paths_names_parallel_links(run, tmp_path):
    (tmp_path / "net.csv").write_text(TRIANGLE + "spare,B,C,3ms,0,1\n")
    assert split_cells(run("paths A C --minimize delay --topology net.csv")[1]) == [
        ["A to C: 3 paths, least delay first"],
        [""],
        ["path", "delay", "hops", "nodes"],
        ["1", "3 ms", "2", "A > B [bc]> C"],
        ["2", "4 ms", "2", "A > B [spare]> C"],
        ["3", "9 ms", "1", "A > C"],
    ]


@pytest.mark.parametrize(
    ("line", "exit_status", "verdict"),
    [
        ("paths A C --minimize cost --count 1", 0, "1 path, least cost first"),
        ("paths A C --minimize cost --max delay=1ms", 1, "infeasible"),
        ("pareto A C --metric delay --metric cost", 0, "2 trade-offs between delay and cost"),
        ("disjoint A C --minimize cost", 0, "a pair disjoint by link, least total cost (proved)"),
        ("disjoint A B", 1, "infeasible"),
        ("disjoint A C --by node --by srlg", 0, "a pair disjoint by node and srlg"),
        ("disjoint A C --max-difference hops=0", 1, "infeasible"),
        ("disjoint A C --count 3 --allow-shared", 0, "3 paths that share least"),
        ("disjoint A B --allow-shared", 0, "a pair that shares least (proved): links ab"),
    ],
)
def test_verdicts_on_several_paths(run, line, exit_status, verdict):
    status, out, _ = run(f"{line} --topology triangle.csv")
    assert status == exit_status
    assert verdict in out.splitlines()[0]


def test_load_update_and_topology(run_live, tmp_path):
    def fetch_links():
        document = json.loads(run_live("topology")[1])
        return {link["src"] + link["dst"]: link for link in document["links"]}

    version = json.loads(run_live("load triangle.csv --duplex --json")[1])["version"]
    line = f"update --set ab delay=7ms --set ab capacity=1G --duplex --if-version {version}"
    assert run_live(line, "--link-down", "ac")[:2] == (0, f"version {version + 1}\n")
    assert run_live(line)[0] == 2
    assert (fetch_links()["BA"]["metrics"]["delay"], fetch_links()["BA"]["capacity"]) == (7000, 1e9)
    assert not fetch_links()["AC"]["up"]

    changes = [{"op": "set_node", "id": "B", "up": False}]
    (tmp_path / "changes.json").write_text(json.dumps(changes), encoding="utf-16")
    assert run_live("update changes.json --set ab capacity=none")[0] == 0
    assert ("capacity" in fetch_links()["AB"], "capacity" in fetch_links()["BA"]) == (False, True)
    assert run_live("route A C")[0] == 1
    assert run_live("update --node-up B")[0] == run_live("route A C")[0] == 0


def test_reserve_list_and_release(run_live):
    line = "Lisbon Madrid --bandwidth 60G --max hops=1 --priority 2"
    assert run_live(f"reserve video {line}")[1].endswith("Reserved 60 Gbit/s as video.\n")
    status, out, _ = run_live(f"reserve second {line}")
    assert (status, out.splitlines()[-1]) == (1, "Nothing was reserved.")
    expected_cells = ["Lisbon", "Madrid", "60 Gbit/s", "2"]
    assert split_cells(run_live("reservations")[1])[1:] == [
        ["video", "up", *expected_cells, "Lisbon > Madrid"]
    ]
    run_live("update --link-down lis-mad")
    assert split_cells(run_live("reservations")[1])[1:] == [["video", "down", *expected_cells, "-"]]
    assert run_live("release video")[0] == 0
    assert run_live("reservations --json")[1] == "[]\n"


def test_pinned_fields_persist_across_loads_until_unpinned(run_live):
    def fetch_entry(kind, name):
        entries = json.loads(run_live("topology")[1])[kind]
        return next(entry for entry in entries if entry["id"] == name)

    run_live("load triangle.csv --duplex")
    reported = fetch_entry("links", "ab"), fetch_entry("links", "ab:rev"), fetch_entry("nodes", "B")
    link = "capacity=40Gbit/s srlgs=7,duct groups=red sid=15001 delay=4ms cost=none"
    node = "up=false lat=1.5 sid_index=9 addresses=192.0.2.1"
    assert run_live(f"pin link ab {link} --duplex")[0] == run_live(f"pin node B {node}")[0] == 0
    run_live("load triangle.csv --duplex")
    assert fetch_entry("links", "ab") == reported[0] | {
        "capacity": 40e9,
        "srlgs": [7, "duct"],
        "groups": ["red"],
        "sid": 15001,
        "metrics": {"delay": 4000, "loss": 0.1},
    }
    pinned = {"up": False, "lat": 1.5, "sid_index": 9, "addresses": ["192.0.2.1"]}
    assert fetch_entry("nodes", "B") == reported[2] | pinned
    assert {"kind": "node", "id": "B", "fields": pinned} in json.loads(
        run_live("overrides --json")[1]
    )
    rows = {row[1]: set(row[2].split()) for row in split_cells(run_live("overrides")[1])[1:]}
    assert (rows["ab"], rows["B"]) == (set(link.split()), set(node.split()))

    run_live("unpin node B --field up")
    del pinned["up"]
    assert fetch_entry("nodes", "B") == reported[2] | pinned
    assert run_live("unpin node B")[0] == run_live("unpin link ab --duplex")[0] == 0
    assert (
        fetch_entry("links", "ab"),
        fetch_entry("links", "ab:rev"),
        fetch_entry("nodes", "B"),
    ) == reported
    assert run_live("overrides") == (0, "no overrides\n", "")


def test_update_pins_every_change_or_none(run_live, tmp_path):
    run_live("load triangle.csv")
    (tmp_path / "c.json").write_text('[{"op": "remove_link", "id": "ac"}]')
    status, _, err = run_live("update c.json --link-down ab --pin")
    assert (status, "changes[0]" in err, run_live("overrides --json")[1]) == (2, True, "[]\n")
    (tmp_path / "c.json").write_text('[{"op": "set_link", "id": "ac", "srlgs": [3]}]')
    assert run_live("update c.json --link-down ab --set bc delay=5ms --pin")[0] == 0
    assert split_cells(run_live("overrides")[1])[1:] == [
        ["link", "ab", "up=false"],
        ["link", "ac", "srlgs=3"],
        ["link", "bc", "delay=5ms"],
    ]
    assert "pinned up" in run_live("update --link-up ab")[2]
    assert run_live("route A B")[0] == 1


@pytest.mark.parametrize("error", [None, "disk is full"])
def test_status_shows_a_storage_fault(run_live, monkeypatch, error):
    status = json.loads(run_live("status --json")[1])
    status["storage"] = status["storage"] | {"error": error}
    monkeypatch.setattr("nmmcp.cli.sources.call", lambda *_: status)
    _, out, err = run_live("status")
    assert split_cells(out)[0] == (["STORAGE FAULT", error] if error else ["topology", "version 1"])
    assert err == run_live("status --json")[2]
    assert err == (f"nmmcp: warning: changes are not being saved: {error}\n" if error else "")


def test_a_declared_option_becomes_a_flag(run, monkeypatch, capsys):
    declared = Annotated[Mapping[str, float], describe_option("the least 100%", "METRIC=VALUE")]
    monkeypatch.setitem(get_parameters("paths"), "floor", Parameter("floor", declared, False))
    table = {"paths": list_flag_entries("paths")}
    monkeypatch.setattr("nmmcp.cli.request._load_flag_table", lambda: table)
    assert "the least 100%; can be repeated" in capture_help("paths", capsys)
    answer = {"status": "found"}
    monkeypatch.setattr(nmmcp.Router, "call", lambda _, method, **options: answer | options)
    command = "paths A C --floor delay=1ms --json --topology triangle.csv"
    assert json.loads(run(command)[1])["floor"] == {"delay": "1ms"}


def test_a_node_is_drained_and_shown_by_its_host_name(run_live):
    run_live("load triangle.csv --duplex")
    assert run_live("pin node B name=bergen")[0] == run_live("update --node-drained bergen")[0] == 0
    assert split_cells(run_live("overrides")[1])[1] == [
        "node",
        "B (bergen)",
        "name=bergen drained=true",
    ]
    assert "B (bergen)" in run_live("route A bergen")[1]
    assert "the node B (bergen) is drained" in run_live("route A C --via bergen")[1]
    run_live("update --node-undrained bergen")
    assert "A > B (bergen) > C" in run_live("paths A C --via bergen")[1]
