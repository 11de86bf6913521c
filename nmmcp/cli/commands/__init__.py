"""The subcommands, grouped in modules. Only the selected command's module is imported."""

from importlib import import_module

from nmmcp.cli.parser import Command

_SUMMARIES_BY_MODULE = {
    "routes": {
        "route": "find a path that meets every bound",
        "paths": "list the best few loop-free paths, in order",
        "pareto": "list every best trade-off between two or more metrics",
        "disjoint": "find a working and a backup path that cannot fail together",
        "tree": "find a multicast tree in which every receiver meets the bounds",
        "watch": "follow a route, and print a line whenever it changes",
    },
    "distances": {"compute-distances": "print the least total of a metric between many nodes"},
    "reservations": {
        "reserve": "find a path or a tree, and hold bandwidth on it",
        "update-policy": "change some options of a policy, in place",
        "release": "delete a policy, and free its bandwidth",
        "policies": "list or search a daemon's policies (alias: reservations)",
        "reoptimize": "move policies to their best paths now",
        "history": "show each path that a policy has had, and why it moved",
        "events": "print a line whenever a policy's path changes",
    },
    "planning": {
        "plan": "place a traffic matrix on paths, or show a daemon's newest plan",
        "multicast": "split multicast flows over trees, trading off up to eleven objectives",
        "demands": "replace the demands that a daemon plans for with those of a file",
    },
    "rollouts": {
        "apply-plan": "turn a daemon's newest plan into policies",
        "cancel-plan": "drop the remaining steps and periods of the applied plan",
    },
    "samples": {
        "report-traffic": "send a daemon one sample of measured rates",
        "get-traffic": "show the measured rates, and the measured or estimated matrix",
    },
    "series": {"list-series": "list Prometheus's unmatched series, and the links without one"},
    "congestion": {
        "mitigate-congestion": "relieve congested links with tactical policies, or show how",
        "get-congestion": "show the recommended and the recent changes to tactical policies",
    },
    "failures": {"failures": "try every single link, node and SRLG failure against the traffic"},
    "capacity": {"capacity": "list the cheapest link upgrades that carry the traffic"},
    "what_if": {"what-if": "show the loads and broken bounds before and after a change"},
    "network": {
        "update": "change a daemon's links and nodes: all of the changes or none",
        "drain": "move every policy off links, nodes or SRLGs, for maintenance",
        "undrain": "give drained links, nodes or SRLGs back to service",
        "pin": "override fields of a link or a node, whatever feeds and files report",
        "unpin": "give links or nodes back to what feeds and files report",
        "overrides": "list what the operator has pinned",
        "load": "replace a daemon's topology with that of a file",
    },
    "maintenance": {
        "schedule-maintenance": "drain links, nodes or SRLGs for a window of time",
        "cancel-maintenance": "end a maintenance window, or delete one that has not started",
        "list-maintenance": "list the scheduled and active maintenance windows",
    },
    "files": {
        "inspect": "show how a topology file is understood",
        "convert": "print a topology file as native JSON or another format, every link directed",
        "topology": "print a daemon's topology as native JSON or another format",
    },
    "daemon": {
        "status": "show what a daemon is serving",
        "peers": "list a daemon's sessions with routers, and its topology feeds",
        "lsps": "list the LSPs that routers have reported to a daemon",
        "backup": "save a daemon's topology, policies and demands to a file",
        "restore": "replace a daemon's whole state with a backup",
    },
    "inputs": {
        "accept-report": "apply a topology report that is held as suspect",
        "reload-policies": "apply a daemon's policy file, or show what that would do",
    },
    "journal": {
        "list-events": "list past changes to the network and to policies, and their causes"
    },
    "bench": {"bench": "load a daemon with route requests, and show its latency"},
}
SUMMARIES = {
    name: summary
    for summaries in _SUMMARIES_BY_MODULE.values()
    for name, summary in summaries.items()
}
ALIASES = {"reservations": "policies"}


def find_command(name: str) -> Command:
    """Import and return a command: `update-policy` is the function `run_update_policy`."""
    module_name = next(
        module_name for module_name, summaries in _SUMMARIES_BY_MODULE.items() if name in summaries
    )
    module = import_module(f"{__name__}.{module_name}")
    command: Command = getattr(module, f"run_{name.replace('-', '_')}")
    return command
