"""Writes offered.json and the samples. Run it with the release's Python, never a later one's."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import survey
from survey import SAMPLES

import nmmcp

EXAMPLES = Path(__file__).parents[2] / "examples"


def write_json(path, document, depth=2):
    path.write_text(format_json(document, depth) + "\n")


def format_json(value, depth):
    """Format `value` with one entry per line, down to `depth` levels."""
    if depth and isinstance(value, dict):
        lines = (
            f"{json.dumps(key)}: {format_json(item, depth - 1)}" for key, item in value.items()
        )
        return "{\n" + ",\n".join(lines) + "\n}"
    if depth and isinstance(value, list):
        return "[\n" + ",\n".join(map(json.dumps, value)) + "\n]"
    return json.dumps(value)


def build_topology():
    """Return the example network, with every field that a node or link can have."""
    document = nmmcp.to_document(nmmcp.load(EXAMPLES / "backbone.json"))
    for index, node in enumerate(document["nodes"], 1):
        node.update(addresses=[f"192.0.2.{index}"], sid_index=index)
        node.update(srgb_base=16000, max_sid_depth=10)
    for index, link in enumerate(document["links"], 1):
        link["sid"] = 24000 + index
    document["nodes"].append({"id": "Tromsø", "up": False})
    spur = {"id": "spur", "src": "Oslo", "dst": "Tromsø", "up": False, "metrics": {"jitter": 0.5}}
    ends = {"src_addresses": ["198.51.100.1"], "dst_addresses": ["2001:db8::2"]}
    document["links"].append(spur | ends | {"srlgs": ["fjord"]})
    return nmmcp.to_document(nmmcp.from_document(document))


def populate_state(client, demands):
    client.reserve("first", "Madrid", "Berlin", bandwidth="1G")
    client.reserve("steered", "Lisbon", "Warsaw", bandwidth="1G", segments=True, minimize="delay")
    client.reserve("television", "Lisbon", dsts=["Warsaw", "Helsinki"], bandwidth="1G")
    client.reserve("stranded", "Lisbon", "London", bandwidth=5, bounds={"hops": 1}, priority=3)
    client.release("first")
    client.reserve("first", "Madrid", "Oslo", bandwidth="2G", via=["Paris"], exclude_srlgs=[101])
    client.update([{"op": "set_link", "id": "lis-lon", "up": False}])
    version = client.set_demands(demands)["version"]
    survey.wait_until(lambda: (client.plan() or {}).get("version") == version)
    client.apply_plan()


def run_command(*arguments):
    run = [sys.executable, "-P", "-m", "nmmcp.cli", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(run, check=True, stdout=subprocess.PIPE).stdout)


def record_samples(directory):
    network, demands = SAMPLES / "topology.json", SAMPLES / "demands.json"
    write_json(network, build_topology())
    with survey.run_daemon(directory, "--topology", network, "--state", directory) as (client, _):
        populate_state(client, json.loads((EXAMPLES / "demands.json").read_text())["demands"])
        backup = client.backup()
        write_json(SAMPLES / "backup.json", backup, 3)
        write_json(SAMPLES / "reservations.json", client.reservations())
    write_json(demands, {"format": "nmmcp-demands/1", "demands": backup["demands"]})
    shutil.copy(directory / "state.sqlite3", SAMPLES)
    write_json(SAMPLES / "plan.json", run_command("plan", network, "--demands", demands))
    write_json(SAMPLES.parent / "offered.json", survey.collect_interface())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        record_samples(Path(name))
