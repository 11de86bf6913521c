"""Prints the documented interface of the installed nmmcp as JSON. It runs on any release."""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock
from urllib.request import ProxyHandler, build_opener

import nmmcp
import nmmcp.cli
import nmmcpd.main

SAMPLES = Path(__file__).parent / "samples"
MODULES = [
    "nmmcp",
    "nmmcp.formats",
    "nmmcp.multicast",
    "nmmcp.planning",
    "nmmcp.planning.failures",
]
COMMANDS = [
    "apply-plan",
    "backup",
    "bench",
    "convert",
    "demands",
    "disjoint",
    "failures",
    "load",
    "lsps",
    "multicast",
    "pareto",
    "paths",
    "peers",
    "plan",
    "release",
    "reservations",
    "reserve",
    "restore",
    "route",
    "status",
    "topology",
    "tree",
    "update",
    "watch",
]
ROUTES = ["/", "/healthz", "/metrics"]

ENDS = {"src": "Lisbon", "dst": "Warsaw"}
CONSTRAINTS = {
    "bounds": {"delay": "90ms"},
    "bandwidth": "1M",
    "exclude_nodes": ["Dublin"],
    "exclude_links": ["lis-bio"],
    "exclude_srlgs": [101],
    "exclude_any": ["subsea"],
    "include_any": [],
    "include_all": [],
    "budget_ms": 20_000,
    "detail": True,
}
REQUEST = ENDS | CONSTRAINTS | {"via": ["Madrid"], "minimize": "cost"}
SEGMENTS = {"segments": True, "max_sid_depth": 9, "single_branch": True}
TREE = {"src": "Lisbon", "dsts": ["Warsaw", "Oslo"], "minimize": "cost"}
INFEASIBLE_BOUNDS = {"bounds": {"delay": 1}}
CHANGES = [
    {"op": "add_node", "id": "Bern", "lat": 47, "lon": 7},
    {"op": "add_link", "id": "new", "src": "Bern", "dst": "Zurich", "duplex": True},
    {"op": "set_link", "id": "new", "metrics": {"delay": 9}, "capacity": "1G", "up": True},
    {"op": "set_link", "id": "new", "groups": ["leased"], "srlgs": [7]},
    {"op": "set_node", "id": "Bern", "lat": 46, "lon": 8, "up": False},
    {"op": "remove_link", "id": "new"},
    {"op": "remove_node", "id": "Bern"},
]


def list_python_api():
    """Return each public name, with its parameters if it is callable."""
    found = {}
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module_name}:{name}"
            found[path] = _list_parameters(value)
            if inspect.isclass(value):
                for member in _list_members(value):
                    found[f"{path}.{member}"] = _list_parameters(getattr(value, member, None))
    return found


def _list_members(cls):
    if issubclass(cls, dict):
        return sorted(cls.__required_keys__ | cls.__optional_keys__)
    names = {name for name in dir(cls) if name[0] != "_" or not hasattr(object, name)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    protocols = re.compile("__(a?enter|a?exit|a?iter|len|getitem)__")
    inherited = dir(Exception) if issubclass(cls, Exception) else ()
    names = names.difference(inherited)
    return sorted(name for name in names if name[0] != "_" or protocols.fullmatch(name))


def _list_parameters(value):
    is_class = inspect.isclass(value) and not issubclass(value, dict)
    if not (is_class or (callable(value) and inspect.isroutine(value))):
        return None
    return [
        [
            parameter.name,
            parameter.kind.name,
            None if parameter.default is parameter.empty else _format_default(parameter.default),
        ]
        for parameter in inspect.signature(value).parameters.values()
        if parameter.name != "self"
    ]


def _format_default(default):
    return "a function" if callable(default) else repr(default)


def list_flags():
    found = set(_iter_flags("nmmcpd", _capture_parser(nmmcpd.main.main, [])))
    for arguments in [[], *([command] for command in COMMANDS)]:
        found.update(
            _iter_flags(" ".join(["nmmcp", *arguments]), _capture_parser(nmmcp.cli.main, arguments))
        )
    return sorted(found)


def _capture_parser(main, arguments):
    patch = mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True)
    with patch as print_help, contextlib.suppress(SystemExit):
        main([*arguments, "--help"])
    return print_help.call_args.args[0]


def _iter_flags(command, parser):
    for action in parser._actions:
        for flag in action.option_strings:
            yield f"{command} {flag}" + ("" if action.nargs == 0 else " VALUE")
            yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def list_config_keys(directory):
    """Probe each key with a table as its value: a known key fails with a different error."""

    def is_known(key):
        (directory / "keys.toml").write_text(f"{key} = {{}}")
        with mock.patch("logging.Logger.error") as error:
            nmmcpd.main.main(["--check", "--config", str(directory / "keys.toml")])
        return "there is no" not in str(error.call_args)

    assert not is_known("nonsense")
    actions = _capture_parser(nmmcpd.main.main, [])._actions
    keys = {action.option_strings[-1].lstrip("-") for action in actions}
    return sorted(filter(is_known, keys | {key.replace("-", "_") for key in keys}))


@contextlib.contextmanager
def run_daemon(directory, *arguments):
    """Start a daemon, and yield a client and the log's current text."""
    address = f"unix:{directory}/s"
    log = directory / "log"
    command = [sys.executable, "-P", "-m", "nmmcpd", "--listen", address, *map(str, arguments)]
    with log.open("w") as file, subprocess.Popen(command, stderr=file) as process:
        try:
            wait_until(lambda: "serving" in log.read_text() or process.poll() is not None)
            assert process.poll() is None, log.read_text()
            with nmmcp.Client(address, timeout=60) as client:
                yield client, log.read_text()
        finally:
            process.terminate()


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def list_call_fields(client):
    """Call every method with every option, and return the options and the results' fields."""
    found = set()

    def call(method, **options):
        result = client.call(method, **options)
        found.update(f"{method}({option})" for option in options)
        found.update(_iter_fields(f"{method} -> ", result))
        return result

    def get_version():
        return call("status")["version"]

    call("load", topology=json.loads((SAMPLES / "topology.json").read_text()))
    call("topology")
    call("route", **REQUEST | SEGMENTS)
    for algorithm in ("exact", "nm_mcp", "nm_mcp2"):
        call("route", **ENDS, bounds={"delay": "1s", "cost": 999}, algorithm=algorithm)
    call("route", **ENDS, bounds={"jitter": 5})
    call("route_many", requests=[REQUEST, ENDS | INFEASIBLE_BOUNDS, {}])
    call("route", **ENDS | INFEASIBLE_BOUNDS)
    call("paths", **REQUEST, count=2)
    call("pareto", **ENDS | CONSTRAINTS, metrics=["delay", "cost"])
    call("disjoint", **REQUEST, by="node", allow_shared=True)
    call("tree", **TREE | CONSTRAINTS)
    call("tree", **TREE | INFEASIBLE_BOUNDS)
    call("update", changes=CHANGES, if_version=get_version())
    call("unwatch", watch=call("watch", **REQUEST | SEGMENTS)["watch"])
    call("reserve", **REQUEST | SEGMENTS, name="path", priority=1)
    call("reserve", **TREE, name="tree", bandwidth="1M")
    call("reservations")
    call("release", name="path")
    call("set_demands", demands=json.loads((SAMPLES / "demands.json").read_text())["demands"])
    wait_until(client.plan)
    call("plan")
    call("apply_plan", solution=0, if_version=get_version())
    call("route", demand="voice-lis-waw")
    call("restore", backup=call("backup"))
    call("peers")
    call("lsps")
    return sorted(found)


def _iter_fields(path, value):
    if isinstance(value, dict):
        for key, item in value.items():
            # A segment's kind depends on which of several right lists was chosen.
            is_kind = path.endswith(".segments[]") and key in ("node", "link")
            yield from _iter_fields(f"{path}.{'node or link' if is_kind else key}", item)
    elif isinstance(value, list):
        yield f"{path}: list"
        for item in value:
            yield from _iter_fields(f"{path}[]", item)
    elif value is not None:
        yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"


def list_web_interface(log):
    origin = re.search(r"http://[\d.:]+", log)[0]
    fetch = build_opener(ProxyHandler({})).open
    routes = []
    for route in ROUTES:
        with fetch(origin + route) as reply:
            routes.append(f"{route} {reply.headers.get_content_type()}")
    with fetch(f"{origin}/metrics") as reply:
        text = reply.read().decode()
    metrics = set(re.findall(r"^# TYPE (.*)", text, re.M))
    for name, labels in re.findall(r"^(nmmcp\w+)\{(.*)\}", text, re.M):
        metrics.update(f"{name}{{{label}}}" for label in re.findall(r'(\w+)="', labels))
    return {"routes": routes, "metrics": sorted(metrics)}


def collect_interface():
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        directory = Path(name)
        with run_daemon(directory, "--http", "127.0.0.1:0") as (client, log):
            found = {"calls": list_call_fields(client)}
            with contextlib.suppress(nmmcp.NmmcpError):
                client.call("nonsense")  # So that an error is counted.
            found |= list_web_interface(log)
        return found | {
            "python": list_python_api(),
            "flags": list_flags(),
            "config": list_config_keys(directory),
        }


if __name__ == "__main__":
    print(json.dumps(collect_interface()))
