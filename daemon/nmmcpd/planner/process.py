"""The planner's child process: reads a problem on stdin, and writes its plan on stdout."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Any

import msgpack
import msgspec

# Lazy, so that these imports also run at low priority.
lazy from nmmcp.errors import NmmcpError
lazy from nmmcp.forwarding.reported import attach_reported_network
lazy from nmmcp.network.demands import read_demands
lazy from nmmcp.network.document import from_document
lazy from nmmcpd.core.plans import select_current_routing
lazy from nmmcpd.planner.periods import plan_timetable
lazy from nmmcpd.planner.timetable import Timetable
lazy from nmmcpd.planner.warm_up import compile_search

_ROUTES_PER_CHUNK = 200
_SUMMARY_FIELDS = ("cost", "load_cost", "mean_cost", "lsps", "max_utilisation")


def main() -> None:
    _lower_priority()
    output = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Nothing that a solver prints can mix in.
    inputs: dict[str, list[Any]] = {
        "nodes": [],
        "links": [],
        "reported_nodes": [],
        "reported_links": [],
        "demands": [],
        "in_place": [],
        "background_loads": [],
        "timetable": [],
        "options": [],
    }
    for kind, entry in msgpack.Unpacker(os.fdopen(0, "rb", buffering=0, closefd=False)):
        inputs[kind].append(entry)
        if kind == "options":  # The last message.
            Thread(target=_exit_with_parent, daemon=True).start()
            with output:
                output.writelines(map(msgpack.packb, _run_planner(inputs)))
            return


def _lower_priority() -> None:
    os.nice(19)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The daemon handles Ctrl-C, and kills this.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def _run_planner(inputs: dict[str, list[Any]]) -> list[object]:
    timetable = msgspec.convert(inputs["timetable"][0], Timetable)
    (options,) = inputs["options"]
    version = options.pop("version")
    options["in_place"] = inputs["in_place"]
    options["background_loads"] = dict(inputs["background_loads"])
    try:
        if options["method"] == "sr":
            compile_search(options, has_periods=not timetable.is_static)
        network = from_document({"nodes": inputs["nodes"], "links": inputs["links"]})
        if inputs["reported_nodes"]:
            reported = {"nodes": inputs["reported_nodes"], "links": inputs["reported_links"]}
            network = attach_reported_network(network, from_document(reported))
        result = plan_timetable(network, read_demands(inputs["demands"], None), timetable, options)
    except NmmcpError as error:
        return [{"error": str(error)}]
    result["version"] = version
    summary = {key: result[key] for key in ("method", "version", "chosen", "reason", "complete")}
    summary["solutions"] = [
        {key: solution[key] for key in _SUMMARY_FIELDS if key in solution}
        | {"rejected": sum(solution["rejected"].values())}
        for solution in result["solutions"]
    ]
    if not timetable.is_static:
        summary["window_starts"] = timetable.window_starts
    chosen = select_current_routing(result["solutions"][result["chosen"]])
    routes = chosen["policies"] if "policies" in chosen else chosen["routes"]
    starts = range(0, len(routes), _ROUTES_PER_CHUNK)
    chunks = (routes[start : start + _ROUTES_PER_CHUNK] for start in starts)
    return [
        {"packed": msgpack.packb(result), "summary": summary, "loads": chosen.get("loads")},
        *chunks,
    ]


if __name__ == "__main__":
    main()
