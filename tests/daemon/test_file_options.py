"""`--encoding` and `--map` in the daemon and in the commands that read files."""

import json
import signal
from argparse import ArgumentParser

import pytest
from peer import wait_until

import nmmcp
from nmmcp.cli.commands import SUMMARIES, find_command
from nmmcp.cli.dispatch import dispatch

FILES = {
    "links.csv": "src,dst,capacity,cost\nBrno,Łódź,10G,1\n",
    "demands.csv": "src,dst,p95\nBrno,Łódź,5\n",
    "policies.toml": '[voice]\nsrc = "Brno"\ndst = "Łódź"\n',
    "changes.json": '[{"op": "set_node", "id": "Łódź", "up": false}]',
}
DEMAND_MAP = "--map", "p95=bandwidth:Mbit/s"


@pytest.fixture
def write_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(encoding, node="Łódź"):
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace("Łódź", node), encoding)

    return write


@pytest.mark.parametrize("name", sorted(SUMMARIES.keys() - {"backup"}))
def test_command_with_an_input_file_has_encoding(name):
    parser = ArgumentParser()
    find_command(name).add_arguments(parser)
    destinations = {action.dest for action in parser._actions}
    assert ("encoding" in destinations) == bool(destinations & {"file", "topology"})


def test_commands_apply_encoding_and_map_to_each_file(write_files, capsys):
    write_files("cp1250")
    assert dispatch(["convert", "links.csv"]) == 2
    assert "--encoding" in capsys.readouterr().err
    flags = "links.csv", "--demands", "demands.csv", *DEMAND_MAP, "--encoding", "cp1250", "--json"
    assert dispatch(["plan", *flags, "--method", "min-utilisation"]) == 0
    (route,) = json.loads(capsys.readouterr().out)["solutions"][0]["routes"]
    assert (route["links"], route["bandwidth"]) == (["Brno->Łódź"], pytest.approx(5e6))


def test_daemon_reads_and_reloads_its_files_in_their_encoding(start_daemon, write_files, tmp_path):
    write_files("cp1250")
    config = tmp_path / "nmmcpd.toml"
    settings = 'topology = "links.csv"\npolicies = "policies.toml"\ndemands = "demands.csv"\n'
    config.write_text(f'{settings}encoding = "cp1250"\n')
    daemon = start_daemon("--config", config, *DEMAND_MAP)
    flags = "--encoding", "cp1250", "--connect", daemon.address
    with nmmcp.Client(daemon.address) as client:
        assert (client.status()["demands"], client.reservations()[0]["state"]) == (1, "up")
        assert dispatch(["reload-policies", "policies.toml", "--dry-run", *flags]) == 0
        assert dispatch(["demands", "demands.csv", *DEMAND_MAP, *flags]) == 0
        assert dispatch(["update", "changes.json", "--dry-run", *flags]) == 0

        write_files("utf-16-be")
        (tmp_path / "links.csv").write_text(f"{FILES['links.csv']}Łódź,Plzeň,1G,1\n", "utf-16-be")
        config.write_text(f'{settings}encoding = "utf-16-be"\n')
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "Plzeň" in nmmcp.from_document(client.topology()).nodes)
        assert client.reload_policies()["changed"] == []


def test_feed_is_read_in_its_encoding(start_daemon, write_files, tmp_path):
    write_files("cp1250")
    flags = "--demands", tmp_path / "demands.csv", "--map", "demands.p95=bandwidth:Mbit/s"
    daemon = start_daemon("--feed-file", tmp_path / "links.csv", "--encoding", "cp1250", *flags)
    with nmmcp.Client(daemon.address) as client:
        wait_until(lambda: client.status()["demands"] == 1)
        assert list(nmmcp.from_document(client.topology()).nodes) == ["Brno", "Łódź"]
