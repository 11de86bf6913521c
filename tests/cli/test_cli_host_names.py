"""Host names in the commands' tables."""

import json
import shlex

from nmmcp.cli.dispatch import dispatch


def test_tables_show_host_names(start_daemon, tmp_path, monkeypatch, capsys):
    def run_command(line):
        assert dispatch(shlex.split(line)) == 0, capsys.readouterr()
        return capsys.readouterr().out

    names = {"n1": "lisbon", "n2": "madrid", "n3": "paris"}
    links = [
        {"id": src + dst, "src": src, "dst": dst, "metrics": {"igp": 10}, "capacity": 1e10}
        for src in names
        for dst in names
        if src != dst
    ]
    nodes = [{"id": node_id, "name": name} for node_id, name in names.items()]
    topology = tmp_path / "topology.json"
    topology.write_text(json.dumps({"nodes": nodes, "links": links}))
    monkeypatch.setenv("NMMCP_ADDRESS", start_daemon("--topology", topology).address)
    for line, expected_text in (
        ("reserve gold n1 n3 --standby link", "standby is n1 (lisbon) > n2 (madrid) > n3 (paris)"),
        ("policies", "n1 (lisbon)  n3 (paris)"),
        ("history gold", "n1 (lisbon) > n3 (paris)"),
        ("drain link n1n3 --dry-run", "n1 (lisbon) > n2 (madrid) > n3 (paris)"),
        ("schedule-maintenance swap --node n2", "node n2 (madrid)"),
        ("list-maintenance", "node n2 (madrid)"),
        ("list-events --kind node", "node n2 (madrid)"),
        ("overrides", "n2 (madrid)"),
        ("update --node-down n3 --detail", "NO PATH"),
        ("history gold", "node n3 (paris) went down"),
        ("policies --detail", "from n1 (lisbon) to n3 (paris); n3 (paris) is down"),
        ("status --detail", "madrid"),
        ("compute-distances", "lisbon  madrid  paris"),
        (f"compute-distances --topology {topology}", "lisbon  madrid  paris"),
    ):
        assert expected_text in run_command(line), line
    assert "lisbon" not in run_command("policies --json")
    assert json.loads(run_command("status --detail --json"))["names"] == names
