"""Writes samples/format_3. Run it with the Python of the release that stores format 3."""

import json
import shutil
import tempfile
from pathlib import Path

import survey
from record import EXAMPLES, write_json
from survey import SAMPLES

OUTPUT_DIRECTORY = SAMPLES / "format_3"
POLICY_FILE = """
[declared]
src = "Lisbon"
dst = "Berlin"
bandwidth = "1G"
"""


def create_policies(client):
    client.reserve("plain", "Madrid", "Berlin", bandwidth="1G")
    client.reserve("coloured", "Lisbon", "Warsaw", color=7, preference=50, binding_sid=15001)
    client.reserve("protected", "Lisbon", "Warsaw", bandwidth="1G", standby="node")
    client.reserve("movable", "Lisbon", "Helsinki", minimize="delay", reoptimize=True)
    client.reserve("widest", "Madrid", "Oslo", maximize="bandwidth")
    client.reserve("urgent", "Madrid", "Oslo", priority=2, hold_priority=1, preempt=True)
    client.reserve("television", "Lisbon", dsts=["Warsaw", "Helsinki"], bandwidth="1G")
    client.reserve("stranded", "Lisbon", "London", bandwidth=5, bounds={"hops": 1}, priority=3)
    for name in ("east", "west"):
        client.reserve(name, "Paris", "Warsaw", group="pair", by=["link", "srlg"])
    client.reserve("temporary", "Madrid", "Paris")
    client.release("temporary")


def apply_network_changes(client):
    first_link = client.reservations(search="plain")[0]["path"]["links"][0]
    for is_up in (False, True):
        client.update([{"op": "set_link", "id": first_link, "up": is_up}])
    client.update([{"op": "set_link", "id": "lis-lon", "up": False}])
    client.update([{"op": "set_link", "id": "lis-mad", "metrics": {"delay": 4000}, "pin": True}])
    client.update([{"op": "set_node", "id": "Helsinki", "drained": True}])
    last_link = client.reservations(search="plain")[0]["path"]["links"][-1]
    client.update([{"op": "set_link", "id": last_link, "drained": True}])


def record_samples(directory):
    OUTPUT_DIRECTORY.mkdir(exist_ok=True)
    (directory / "policies.toml").write_text(POLICY_FILE)
    flags = "--topology", SAMPLES / "topology.json", "--policies", directory / "policies.toml"
    with survey.run_daemon(directory, *flags, "--state", directory) as (client, _):
        create_policies(client)
        apply_network_changes(client)
        demands = json.loads((EXAMPLES / "demands.json").read_text())["demands"][:2]
        version = client.set_demands(demands)["version"]
        survey.wait_until(lambda: (client.plan() or {}).get("version") == version)
        client.apply_plan()
        reservations = client.reservations()
        histories = {entry["name"]: client.history(entry["name"]) for entry in reservations}
        write_json(OUTPUT_DIRECTORY / "backup.json", client.backup(), 3)
        write_json(OUTPUT_DIRECTORY / "reservations.json", reservations)
        write_json(OUTPUT_DIRECTORY / "histories.json", histories)
    shutil.copy(directory / "state.sqlite3", OUTPUT_DIRECTORY)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory_name:
        record_samples(Path(directory_name))
