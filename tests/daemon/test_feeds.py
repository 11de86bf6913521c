import gzip
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest
from peer import wait_until

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError
from nmmcp.formats.topology.frr import COMMANDS
from nmmcpd.southbound.feeds import sources

FAST_POLL_FLAGS = ("--feed-every", "0.02")
TWO_LINKS = "id,src,dst,delay\nab,A,B,5\nbc,B,C,7\n"


def write_atomically(file, text):
    file.with_suffix(".new").write_text(text)
    file.with_suffix(".new").replace(file)


def get_feed_status(client):
    (peer,) = client.call("peers")
    return peer


def get_served_network(client):
    return nmmcp.from_document(client.topology())


@pytest.mark.parametrize(
    ("protocol", "steps", "feed_kind"), [("ospf", 7, "file"), ("isis", 11, "command")]
)
def test_the_daemon_follows_a_series_of_dumps(
    start_daemon, data, tmp_path, protocol, steps, feed_kind
):
    dumps = [data / "frr" / protocol / f"ted_step{index + 1}.json" for index in range(steps)]
    file = tmp_path / "the ted.json"
    write_atomically(file, dumps[0].read_text())
    source = file if feed_kind == "file" else shlex.join(["cat", str(file)])
    with nmmcp.Client(
        start_daemon(f"--feed-{feed_kind}", source, *FAST_POLL_FLAGS).address
    ) as client:
        assert get_served_network(client) == nmmcp.load(dumps[0])
        for dump in dumps[1:]:
            write_atomically(file, dump.read_text())
            expected = nmmcp.load(dump)
            wait_until(lambda expected=expected: get_served_network(client) == expected)
        assert client.status()["version"] <= steps + 1


def test_bad_polls_change_nothing_and_log_once(start_daemon, tmp_path):
    file = tmp_path / "links.csv"
    write_atomically(file, TWO_LINKS)
    daemon = start_daemon("--feed-file", file, *FAST_POLL_FLAGS)
    with nmmcp.Client(daemon.address) as client:
        first, version = get_feed_status(client), client.status()["version"]
        assert (first["protocol"], first["state"], first["error"]) == ("feed", "up", None)
        assert abs(first["since"] - time.time()) < 60
        dump_without_links = '{"ted": {"vertices": [{"vertex-id": 1}], "edges": []}}'
        for text, expected_message in (
            (dump_without_links[:30], "truncated"),
            (dump_without_links, "no links"),
            ("", "is empty"),
        ):
            write_atomically(file, text)
            wait_until(
                lambda expected_message=expected_message: (
                    expected_message in (get_feed_status(client)["error"] or "")
                )
            )
        file.unlink()
        wait_until(lambda: "no such file" in get_feed_status(client)["error"])
        assert get_feed_status(client)["state"] == "down"
        assert get_feed_status(client)["since"] > first["since"]
        assert client.status()["version"] == version
        assert daemon.log.count("stays as it is") == 1

        client.update([{"op": "set_link", "id": "ab", "up": False}])
        write_atomically(file, TWO_LINKS.replace("7", "8"))
        wait_until(lambda: get_feed_status(client)["state"] == "up")
        links = get_served_network(client).links
        assert (links["ab"].up, links["bc"].metrics) == (False, {"delay": 8})
    assert f"links.csv via=feed version={version + 2} links=bc" in daemon.log


def test_a_failed_first_poll_keeps_the_network_given(start_daemon, backbone):
    daemon = start_daemon("--topology", backbone, "--feed-command", "sh -c 'echo oh >&2; exit 3'")
    with nmmcp.Client(daemon.address) as client:
        assert get_feed_status(client)["error"] == "the command ended with status 3: 'oh'"
        assert get_served_network(client) == nmmcp.load(backbone)


def test_hung_command_does_not_delay_shutdown(start_daemon, tmp_path):
    pid_file = tmp_path / "pid"
    script = f"test -e {pid_file} && echo $$ > {pid_file} && exec sleep 100; touch {pid_file}"
    daemon = start_daemon("--feed-command", shlex.join(["sh", "-c", script]), *FAST_POLL_FLAGS)
    wait_until(pid_file.read_text)
    daemon.process.terminate()
    assert daemon.process.wait(10) == 0
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid_file.read_text()), 0)


@pytest.mark.parametrize(
    ("line", "seconds", "expected_message"),
    [
        ("sleep 100", 0.1, "did not finish in 0.1 s"),
        ("yes", 20, "more than 1 MiB"),
        ("true", 20, "printed nothing"),
        ("/no/such/program", 20, "cannot run the command"),
    ],
)
def test_command_limits_are_enforced(monkeypatch, line, seconds, expected_message):
    monkeypatch.setattr(sources, "MAX_BYTES", 2**20)
    with pytest.raises(NmmcpError, match=expected_message):
        sources.Command(line, seconds).read(Budget())


def test_command_runs_without_a_shell():
    assert sources.Command("echo $HOME '|' *", 20).read(Budget()) == "$HOME | *\n"


@pytest.mark.parametrize(
    "flags",
    [
        ("--feed-command", "echo 'open"),
        ("--feed-file", "a", "--feed-command", "true"),
        ("--feed-file", "a", "--feed-every", "nan"),
    ],
)
def test_bad_flags_get_one_line(flags):
    command = [sys.executable, "-P", "-m", "nmmcpd", *flags]
    process = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert process.returncode == 2
    assert process.stderr.count("\n") == 1
    assert "--feed-" in process.stderr


def test_frr_feed_sends_its_commands_and_applies_the_output(start_daemon, tmp_path):
    samples = Path(__file__).parents[1] / "formats" / "frr_captures"
    output_file, input_file = tmp_path / "answer.txt", tmp_path / "typed.txt"
    vtysh = shlex.join(["sh", "-c", 'cat >> "$0"; cat "$1"', str(input_file), str(output_file)])
    write_atomically(output_file, "Exiting: failed to connect to any daemons.")
    with nmmcp.Client(start_daemon("--frr", vtysh, *FAST_POLL_FLAGS).address) as client:
        assert "failed to connect" in get_feed_status(client)["error"]
        assert tuple(input_file.read_text().splitlines()[: len(COMMANDS)]) == COMMANDS
        # The stub router of the first is no longer one in the second.
        for name in ("ospf", "ospf-failed"):
            write_atomically(
                output_file, gzip.decompress((samples / f"{name}.txt.gz").read_bytes()).decode()
            )
            expected = nmmcp.load(output_file)
            if name == "ospf-failed":  # Two of the six routers fail, with 16 of the 24 links.
                wait_until(lambda: get_feed_status(client)["state"] == "suspect")
                client.accept_report()
            wait_until(lambda expected=expected: get_served_network(client) == expected)
        assert not get_served_network(client).nodes["10.255.0.5"].drained


def test_frr_feed_counts_diagnostics_and_logs_each_once(start_daemon, tmp_path):
    sample = Path(__file__).parents[1] / "formats" / "frr_captures" / "ospf.txt.gz"
    text = gzip.decompress(sample.read_bytes()).decode()
    output_file = tmp_path / "answer.txt"
    write_atomically(output_file, text)
    daemon = start_daemon("--frr", shlex.join(["cat", str(output_file)]), *FAST_POLL_FLAGS)
    with nmmcp.Client(daemon.address) as client:
        expected = {"no_te_attributes": 4, "ambiguous_adjacency_sid": 1}
        assert get_feed_status(client)["diagnostics"] == expected | {"stub_router": 1}
        write_atomically(output_file, text.replace("Metric: 65535", "Metric: 50"))
        wait_until(lambda: get_feed_status(client)["diagnostics"] == expected)
    assert daemon.log.count("have no TE attributes") == daemon.log.count("stub_router") == 1
