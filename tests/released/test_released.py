"""The documented interface and the stored formats of earlier releases still work."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

import nmmcp
from nmmcp.planning.failures import analyse_failures, load_routes

HERE = Path(__file__).parent
SAMPLES = HERE / "samples"
OFFERED = json.loads((HERE / "offered.json").read_text())


def load_sample(name):
    return json.loads((SAMPLES / f"{name}.json").read_text())


def list_differences(old, new, path=""):
    """Return the paths at which `new` lacks or contradicts `old`. A map may have gained keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        children = [(old[key], new.get(key, ...), f"{path}.{key}") for key in old]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        children = [(item, new[index], f"{path}[{index}]") for index, item in enumerate(old)]
    else:
        return [] if old == new else [f"{path}: {old!r} is now {new!r}"]
    return [difference for child in children for difference in list_differences(*child)]


class Parameter(NamedTuple):
    name: str
    kind: str
    default: str | None


def list_incompatible_parameters(old_signature, new_signature):
    """Return the parameters for which a valid old call now fails or changes its meaning."""
    if old_signature is None or new_signature is None:
        return [] if old_signature is None else ["no longer a function"]
    new_parameters = [Parameter(*entry) for entry in new_signature]
    kinds = {parameter.kind for parameter in new_parameters}
    positional = [new for new in new_parameters if new.kind.startswith("POSITIONAL")]
    defaults = {new.name: new.default for new in new_parameters if not new.kind.startswith("VAR")}
    incompatible = []
    supplied = set()
    for index, old in enumerate(Parameter(*entry) for entry in old_signature):
        if old.kind.startswith("VAR"):
            is_compatible = old.kind in kinds
        elif old.kind == "KEYWORD_ONLY" and old.name in defaults:
            is_compatible = old.default in (None, defaults[old.name])
        elif old.kind == "KEYWORD_ONLY":
            is_compatible = "VAR_KEYWORD" in kinds
        elif is_compatible := index < len(positional):
            new = positional[index]
            is_compatible = old.default in (None, new.default) and (
                old.kind == "POSITIONAL_ONLY" or (new.name, new.kind) == (old.name, old.kind)
            )
            supplied.add(new.name)
        supplied.add(old.name)
        if not is_compatible:
            incompatible.append(old.name)
    newly_required = [name for name in defaults if defaults[name] is None and name not in supplied]
    return incompatible + newly_required


def test_the_comparisons_detect_incompatibilities():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert list_incompatible_parameters([a], [a, b]) == []
    assert (
        list_incompatible_parameters([a, b], [a])
        == list_incompatible_parameters([a, b], [a, [*b[:2], "2"]])
        == ["b"]
    )
    assert list_incompatible_parameters([a, b], [b, a]) == ["a", "b"]
    assert list_incompatible_parameters([], [a]) == ["a"]
    assert list_differences({"a": [{"b": 1}]}, {"a": [{"b": 1, "c": 2}]}) == []
    assert (
        list_differences({"a": None}, {})
        and list_differences([1, 2], [2, 1])
        and list_differences([1], [1, 2])
    )


def test_the_released_interface_is_still_available():
    run = subprocess.run([sys.executable, HERE / "survey.py"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    current = json.loads(run.stdout)
    missing = [
        entry
        for kind, entries in OFFERED.items()
        for entry in entries
        if entry not in current[kind]
    ]
    assert not missing, "\n".join(missing)
    api = current["python"]
    changed = {
        name: list_incompatible_parameters(old, api[name])
        for name, old in OFFERED["python"].items()
    }
    assert {name: broken for name, broken in changed.items() if broken} == {}


def test_a_topology_loads_without_loss():
    assert not list_differences(
        load_sample("topology"), nmmcp.to_document(nmmcp.load(SAMPLES / "topology.json"))
    )


def test_demands_load_without_loss(start_daemon):
    files = "--topology", SAMPLES / "topology.json", "--demands", SAMPLES / "demands.json"
    with nmmcp.Client(start_daemon(*files).address) as client:
        assert not list_differences(load_sample("demands")["demands"], client.backup()["demands"])


def test_a_plan_loads_without_loss():
    plan, network = load_sample("plan"), nmmcp.load(SAMPLES / "topology.json")
    for index, solution in enumerate(plan["solutions"]):
        routes = load_routes(SAMPLES / "plan.json", index)
        assert len(routes) == len(solution["routes"]) > 0
        for old, new in zip(solution["routes"], routes, strict=True):
            assert all(old[key] == new[key] for key in ("demand", "links", "bandwidth"))
    demands = nmmcp.load_demands(SAMPLES / "demands.json", network).demands
    assert analyse_failures(network, demands, routes, kinds=["srlg"], workers=1)["failures"]


def install_sample(start_daemon, state_directory, source, sample_directory, backup):
    """Fill `state_directory` from the sample's state file or `backup`, and return its version."""
    if source == "state":
        shutil.copy(sample_directory / "state.sqlite3", state_directory)
        return backup["version"]
    daemon = start_daemon("--state", state_directory)
    with nmmcp.Client(daemon.address) as client:
        version = client.restore(backup)["version"]
    daemon.stop()
    return version


@pytest.mark.parametrize("source", ["backup", "state"])
def test_a_daemons_state_loads_without_loss(start_daemon, tmp_path, source):
    expected = load_sample("backup")
    expected["version"] = install_sample(start_daemon, tmp_path, source, SAMPLES, expected)
    for _ in range(2):  # The second start reads what the first has migrated.
        daemon = start_daemon("--state", tmp_path)
        with nmmcp.Client(daemon.address) as client:
            assert not list_differences(expected, client.backup() | {"format": expected["format"]})
            assert not list_differences(load_sample("reservations"), client.reservations())
        daemon.stop()


@pytest.mark.parametrize("source", ["backup", "state"])
def test_format_3_loads_without_loss(start_daemon, tmp_path, source):
    """It has policies of every kind, standbys, a group, overrides, drains and histories."""
    expected = load_sample("format_3/backup")
    expected["version"] = install_sample(
        start_daemon, tmp_path, source, SAMPLES / "format_3", expected
    )
    for _ in range(2):  # The second start reads what the first has migrated.
        daemon = start_daemon("--state", tmp_path)
        with nmmcp.Client(daemon.address) as client:
            assert not list_differences(expected, client.backup())
            assert not list_differences(load_sample("format_3/reservations"), client.reservations())
            if source == "state":
                histories = load_sample("format_3/histories")
                assert not list_differences(
                    histories, {name: client.history(name) for name in histories}
                )
        daemon.stop()
