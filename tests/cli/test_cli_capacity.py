"""The command `nmmcp capacity` on a topology file."""

import csv
import json
import re

import pytest

from nmmcp.cli.dispatch import dispatch

LINKS = "id,src,dst,igp,capacity,price\n=ab,A,<B>,1,10G,5\nbc,<B>,C,1,10G,2\nca,C,A,1,10G,2\n"
DEMANDS = "id,src,dst,bandwidth\nfirst,A,<B>,6G\nsecond,A,<B>,6G\n"
INPUTS = "links.csv --duplex --demands demands.csv"


@pytest.fixture
def run_command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "links.csv").write_text(LINKS)
    (tmp_path / "demands.csv").write_text(DEMANDS)
    return lambda line: (dispatch(line.split()), *capsys.readouterr())


def test_the_table_names_the_ends_and_the_failure(run_command):
    flags = "--survive link --scale 1.5 --target-utilisation 80% --module 10G"
    status, output, _ = run_command(f"capacity {INPUTS} {flags} --module-cost-metric price")
    assert status == 0
    assert "Add 6 modules on 3 links, at a cost of 18" in output
    rows = [re.split(r"\s{2,}", line) for line in output.splitlines()]
    assert ["bc:rev", "C", "<B>", "link =ab (A > <B>)", "2", "30 Gbit/s"] in [r[:6] for r in rows]


def test_files_keep_names_as_text(run_command, tmp_path):
    _, output, _ = run_command(f"capacity {INPUTS} --csv up.csv --report up.html --json")
    [upgrade] = json.loads(output)["upgrades"]
    assert (upgrade["link"], upgrade["capacity"], upgrade["new_capacity"]) == ("=ab", 100e9, 110e9)
    [row] = csv.DictReader((tmp_path / "up.csv").read_text().splitlines())
    assert (row["link"], row["dst"], row["capacity"]) == ("'=ab", "<B>", "100000000000")
    page = (tmp_path / "up.html").read_text()
    assert "<B>" not in page
    highlighted_links = re.findall(r'stroke="#c2185b"[^>]*data-link="([^"]*)"', page)
    assert sorted(highlighted_links) == ["=ab", "=ab:rev"]


def test_saved_policies_give_the_same_peak_in_the_failure_analysis(run_command, tmp_path):
    _, output, _ = run_command(f"capacity {INPUTS} --method sr --time-limit 600 --json")
    (tmp_path / "capacity.json").write_text(output)
    plan = json.loads(output)
    assert (plan["modules"], plan["baseline"]["modules"]) == (0, 1)
    _, output, _ = run_command(f"failures {INPUTS} --plan capacity.json --json")
    assert json.loads(output)["max_utilisation"] == plan["max_utilisation"] == pytest.approx(0.6)
    _, output, _ = run_command(f"capacity {INPUTS} --method sr --time-limit 600")
    assert "relies on 1 policy, and saves 100%: the IGP alone needs 1 module on 1 link" in output


def test_an_output_may_not_overwrite_an_input(run_command, tmp_path):
    status, _, error = run_command(f"capacity {INPUTS} --csv demands.csv")
    assert status == 2
    assert "would overwrite" in error
    assert (tmp_path / "demands.csv").read_text() == DEMANDS


def test_every_table_shows_host_names(run_command, tmp_path):
    nodes = [{"id": f"id{number}", "name": f"host{number}"} for number in range(4)]
    links = [
        {"id": src + dst, "src": f"id{src}", "dst": f"id{dst}", "capacity": "10G", "duplex": True}
        | {"metrics": {"igp": 1}}
        for src, dst in ("01", "12", "20", "23")
    ]
    (tmp_path / "named.json").write_text(json.dumps({"nodes": nodes, "links": links}))
    (tmp_path / "demands.csv").write_text("src,dst,bandwidth\nid0,id1,6G\nid0,id1,6G\nid0,id3,1G\n")
    for flags in ("--survive link --survive node", "--method sr --time-limit 600"):
        _, output, _ = run_command(f"capacity named.json --demands demands.csv {flags}")
        assert "host1" in output
        assert not re.search(r"id\d", output)
