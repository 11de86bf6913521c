"""The commands that plan traffic. The planners are imported lazily, since they load numpy."""

import os
import signal
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from math import inf
from threading import current_thread, main_thread
from time import monotonic, perf_counter
from typing import TYPE_CHECKING, Any

from nmmcp.api.limits import DEFAULT_TIME_LIMIT_SECONDS
from nmmcp.cli import demand_files, files, sources, terminal, traffic
from nmmcp.cli.parser import JSON, Command, declare_argument, declare_exclusive_group, declare_group
from nmmcp.cli.request import declare_flags, declare_method_options, read_options
from nmmcp.cli.sources import DAEMON, DIALECT, FILE
from nmmcp.cli.views.plans import format_multicast_plan, format_plan
from nmmcp.cli.views.rollouts import format_rollout
from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.network import fields
from nmmcp.network.demands import encode_demand
from nmmcp.network.document import from_document
from nmmcp.report.plan_tables import sum_link_loads
lazy from nmmcp.multicast import plan_multicast
lazy from nmmcp.planning import plan as plan_unicast
lazy from nmmcp.planning.periods import select_in_place
lazy from nmmcp.planning.routes import load_routes
lazy from nmmcp.planning.schedule import load_schedule
lazy from nmmcp.report.multicast_page import render_multicast_page
lazy from nmmcp.report.plan_page import render_plan_page
lazy from nmmcp.report.plan_tables import write_lsps

if TYPE_CHECKING:
    from nmmcp import Network, Plan
    from nmmcp.planning.routes import Routes

_PLAN_OPTIONS = "PlanOptions"
_MULTICAST_OPTIONS = "MulticastOptions"
_WORKERS = declare_exclusive_group(declare_flags(_PLAN_OPTIONS, "workers", "scheduler"))
_SOLUTION = declare_argument(
    "--solution", "N", "the solution to use (default: the chosen one)", type=int
)


def parse_utilisation(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        advice = "give a fraction such as 0.8, or 80%"
        raise NmmcpError(
            f"cannot read --target-utilisation {format_value(text)}; {advice}"
        ) from None


def _parse_breakpoints(text: str) -> list[float]:
    try:
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise NmmcpError(
            f"cannot read --breakpoints {format_value(text)}; give fractions such as 0.5,0.7,0.9"
        ) from None


def _parse_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


@Command(
    declare_argument(
        "topology", "FILE", "a topology file; without one, show the daemon's newest plan", nargs="?"
    ),
    DIALECT,
    DAEMON,
    JSON,
    traffic.TRAFFIC,
    declare_group(
        "planning",
        declare_flags(
            _PLAN_OPTIONS,
            "method",
            "max_paths",
            "split_services",
            "points",
            "time_limit",
            "seed",
            target_utilisation=parse_utilisation,
            breakpoints=_parse_breakpoints,
        ),
        declare_argument(
            "--in-place", "FILE", "a saved JSON plan that is deployed, to minimise changes"
        ),
        declare_argument(
            "--in-place-period",
            "N",
            "the period of that plan that is deployed (default: the last)",
            type=int,
        ),
    ),
    declare_group(
        "the method sr",
        declare_flags(
            _PLAN_OPTIONS, "max_segments", "max_policies", "survive", segment_types=_parse_names
        ),
        declare_argument("--schedule", "FILE", "each period's links down and change budget"),
    ),
    _WORKERS,
    declare_group(
        "output",
        declare_argument("--csv", "FILE", "write the LSPs or policies as CSV"),
        declare_argument("--report", "FILE.html", "write a page with the front and maps of load"),
        _SOLUTION,
    ),
)
def run_plan(arguments: Namespace) -> int:
    """
    nmmcp plan examples/backbone.json --demands examples/demands.json --cost-metric cost
    nmmcp plan examples/backbone.json --gravity 1T --method min-utilisation --report plan.html
    nmmcp plan examples/backbone.json --gravity 1T --split-services --json > plan.json
    nmmcp plan examples/backbone.json --gravity 1T --method sr --target-utilisation 80%
    nmmcp plan examples/backbone.json --demands examples/forecast.csv --method sr --report day.html
    nmmcp plan --connect tcp:127.0.0.1:7400 --csv lsps.csv
    """
    check_outputs(arguments)
    rollout = None
    if arguments.topology is None:
        network, result, rollout = _fetch_daemon_plan(arguments)
    else:
        network, result = _plan_from_file(arguments)
    if result is None:
        terminal.show_result(None, arguments.json, ())
        return terminal.UNKNOWN
    terminal.print_warnings(result)
    index = _select_solution(arguments, result)
    # Write the files first, since stdout may be a closed pipe. Print the result even if that fails.
    try:
        _write_outputs(arguments, network, result, index)
    finally:
        lines = chain(format_plan(network, result, index), format_rollout(rollout))
        terminal.show_result(result, arguments.json, lines)
    return terminal.DONE


@Command(
    FILE,
    JSON,
    declare_group(
        "traffic and network",
        declare_argument(
            "--demands", "FILE", "JSON or CSV, with dsts for the receivers", required=True
        ),
        demand_files.SERIES,
        traffic.DEFAULT_CAPACITY,
    ),
    declare_group(
        "planning",
        declare_flags(
            _MULTICAST_OPTIONS,
            "bounds",
            "max_paths",
            "points",
            "generations",
            "time_limit",
            "seed",
            objectives=_parse_names,
        ),
    ),
    declare_group(
        "output",
        declare_argument("--report", "FILE.html", "write a page with the trees and the front"),
        _SOLUTION,
    ),
)
def run_multicast(arguments: Namespace) -> int:
    """
    nmmcp multicast examples/backbone.json --demands examples/multicast.json --report trees.html
    nmmcp multicast examples/backbone.json --demands examples/multicast.json --objectives 1,8,10
    """
    check_outputs(arguments)
    options = read_options(arguments, _MULTICAST_OPTIONS)
    network, given_traffic = traffic.read_traffic(arguments)
    flows = given_traffic.demands
    with terminal.open_progress_bar() as progress:
        result = plan_multicast(network, flows, progress=progress, **options)
    terminal.print_warnings(result)
    index = _select_solution(arguments, result)
    try:
        if arguments.report is not None:
            title = f"Multicast plan for {os.path.basename(arguments.topology)}"
            files.write_page(
                arguments.report, render_multicast_page(title, network, flows, result, index)
            )
    finally:
        terminal.show_result(result, arguments.json, format_multicast_plan(result, index))
    return terminal.EXIT_STATUS_BY_ANSWER_STATUS[result["status"]]


@Command(
    declare_argument("file", "FILE", "demands in JSON, CSV, SNDlib or REPETITA"),
    demand_files.SERIES,
    sources.MAP,
    sources.ENCODING,
    declare_method_options("set_demands"),
    DAEMON,
    JSON,
)
def run_demands(arguments: Namespace) -> None:
    """
    nmmcp demands examples/demands.json
    nmmcp demands matrix.csv --connect tcp:127.0.0.1:7400
    """
    with sources.connect(arguments) as client:
        network = from_document(client.topology())
        flows = demand_files.read_demand_file(arguments.file, network, arguments).demands
        options = read_options(arguments, "set_demands")
        result = client.set_demands(map(encode_demand, flows), **options)
        terminal.show_version(result, arguments.json)


def _plan_from_file(arguments: Namespace) -> tuple[Network, Plan]:
    start_time = monotonic()
    if arguments.connect is not None:
        raise NmmcpError("give a FILE to plan, or --connect to see a daemon's plan, not both")
    network, demands = traffic.read_traffic(arguments)
    options = read_options(arguments, _PLAN_OPTIONS)
    if options.get("time_limit", 0) > 0:  # The limit includes reading the files.
        options["time_limit"] = max(options["time_limit"] - (monotonic() - start_time), 0)
    if arguments.schedule is not None:
        options["schedule"] = load_schedule(
            arguments.schedule, network, encoding=arguments.encoding
        )
    if arguments.in_place is not None:
        options["in_place"] = _load_in_place(
            arguments.in_place, arguments.in_place_period, arguments.encoding
        )
    elif arguments.in_place_period is not None:
        raise NmmcpError("--in-place-period picks from a plan; give it with --in-place FILE")
    # Apply the default through `stop`, since some methods use all of a `time_limit`.
    seconds = (
        inf if "time_limit" in options else start_time + DEFAULT_TIME_LIMIT_SECONDS - monotonic()
    )
    with create_stop_condition(seconds) as stop, terminal.open_progress_bar() as progress:
        return network, plan_unicast(network, demands, progress=progress, stop=stop, **options)


def _load_in_place(path: str, period: int | None, encoding: str | None) -> Routes:
    routes = load_routes(path, encoding=encoding)
    try:
        return select_in_place(routes, period)
    except NmmcpError as error:
        raise error.at("--in-place") from None


@contextmanager
def create_stop_condition(seconds: float) -> Iterator[Callable[[], bool]]:
    """Yield a predicate that is true after `seconds` or a SIGINT. A second SIGINT interrupts."""
    deadline = perf_counter() + seconds
    previous_handler = signal.getsignal(signal.SIGINT)
    handles_sigint = current_thread() is main_thread() and previous_handler not in (
        None,
        signal.SIG_IGN,
    )

    def handle_sigint(*_: object) -> None:
        nonlocal deadline
        deadline = -inf
        signal.signal(signal.SIGINT, previous_handler)

    if handles_sigint:
        signal.signal(signal.SIGINT, handle_sigint)
    try:
        yield lambda: perf_counter() > deadline
    finally:
        if handles_sigint:
            signal.signal(signal.SIGINT, previous_handler)
        if deadline == -inf:
            terminal.print_diagnostic("interrupted; finishing with the best plan so far")


def _fetch_daemon_plan(arguments: Namespace) -> tuple[Network, Plan | None, dict[str, Any] | None]:
    """Return the network, the newest plan, and the progress of the applied plan."""
    for option in (
        *traffic.OPTIONS,
        *read_options(arguments, _PLAN_OPTIONS),
        "in_place",
        "in_place_period",
        "schedule",
        *sources.DIALECT_OPTIONS,
    ):
        if (value := getattr(arguments, option)) is not None and value is not False:
            flag = "--" + option.replace("_", "-")
            raise NmmcpError(f"{flag} needs a topology FILE; a daemon plans by its own settings")
    with sources.connect(arguments) as client:
        network = from_document(client.topology())
        plan = client.plan()
        status = client.status()
    if error := status["plan"]["error"]:
        terminal.warn(f"the daemon's last attempt to plan failed: {error}")
    elif plan is None and status["demands"]:
        terminal.print_diagnostic("the daemon is still working on its first plan; ask again soon")
    elif plan is None:
        terminal.print_diagnostic(
            "the daemon has no demands to plan; give them with nmmcp demands FILE"
        )
    return network, plan, status["plan"].get("rollout")


def check_outputs(arguments: Namespace) -> None:
    """Validate the output flags before planning, so that no run is wasted or input overwritten."""
    if arguments.solution is not None:
        fields.read_integer("--solution", arguments.solution)
    inputs = (
        getattr(arguments, option, None)
        for option in ("topology", "demands", "in_place", "schedule")
    )
    used_paths = {os.path.realpath(path) for path in inputs if path}
    for option in ("csv", "report"):
        if (path := getattr(arguments, option, None)) is None:
            continue
        if os.path.realpath(path) in used_paths:
            message = "would overwrite another of this command's files"
            raise NmmcpError(f"--{option} {format_value(path)} {message}")
        if not files.is_writable(path):
            advice = "name a file in a writable directory"
            raise NmmcpError(f"--{option}: cannot write {format_value(path)}; {advice}")
        used_paths.add(os.path.realpath(path))


def _select_solution(arguments: Namespace, plan: Mapping[str, Any]) -> int:
    index: int = plan["chosen"] if arguments.solution is None else arguments.solution
    if index >= (count := len(plan["solutions"])):
        raise NmmcpError(f"--solution must be from 0 to {count - 1}, not {index}")
    return index


def _write_outputs(arguments: Namespace, network: Network, plan: Plan, index: int) -> None:
    if arguments.csv is not None:
        solution = plan["solutions"][index]
        if not sum_link_loads(solution["routes"]).keys() <= network.links.keys():
            raise NmmcpError(
                "the plan uses links that have since been removed; wait for the next",
                ErrorCode.CONFLICT,
            )
        with open(arguments.csv, "w", encoding="utf-8", newline="") as file:
            write_lsps(file, network, solution)
    if arguments.report is not None:
        subject = os.path.basename(arguments.topology or "the daemon's network")
        files.write_page(
            arguments.report, render_plan_page(f"Plan for {subject}", network, plan, index)
        )
