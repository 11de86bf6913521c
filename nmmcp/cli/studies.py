"""Where a study's command gets its subject: from a topology file, a backup or a daemon."""

import os
from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any

from nmmcp.api.limits import MAX_STUDY_BUDGET_MS
from nmmcp.cli import host_names, sources, terminal, traffic
from nmmcp.cli.demand_files import SERIES_OPTIONS
from nmmcp.cli.parser import combine_declarations, declare_argument, declare_exclusive_group
from nmmcp.cli.request import declare_flags, read_options
from nmmcp.errors import NmmcpError
lazy from nmmcp.formats.source import prefix_errors_with_path, read_content
lazy from nmmcp.formats.syntax.json_text import parse_json
lazy from nmmcp.network.document import from_document
lazy from nmmcp.planning.measured import MeasuredMatrix, build_measured_state
lazy from nmmcp.planning.periods import select_study_inputs
lazy from nmmcp.planning.routes import load_routes
lazy from nmmcp.planning.studies import run_study
lazy from nmmcp.planning.subjects import StateSubject, TopologySubject
lazy from nmmcp.ted.backup import FORMAT as BACKUP_FORMAT

if TYPE_CHECKING:
    from nmmcp.network.model import Network
    from nmmcp.planning.subjects import Subject

type StopCondition = AbstractContextManager[Callable[[], bool]]

SUBJECT = combine_declarations(
    declare_argument(
        "topology",
        "FILE",
        "a topology file or a backup; without one, use a daemon's state",
        nargs="?",
    ),
    sources.DIALECT,
    sources.DAEMON,
    traffic.TRAFFIC,
    declare_flags("analyse_failures", "measured"),
)
PLAN = combine_declarations(
    declare_argument("--plan", "FILE", "start from this saved JSON plan, not from the IGP"),
    declare_argument("--solution", "N", "the solution to use (default: the chosen one)", type=int),
    declare_argument(
        "--period", "N", "the period to study, from 0 (default: the plan's busiest)", type=int
    ),
)
WORKERS = declare_exclusive_group(declare_flags("PlanOptions", "workers", "scheduler"))

_TOPOLOGY_OPTIONS = (
    "demands",
    "gravity",
    "default_capacity",
    "plan",
    "period",
    *SERIES_OPTIONS,
    *sources.DIALECT_OPTIONS,
)


class LocalSubject:
    """This process runs the study."""

    def __init__(self, arguments: Namespace, subject: Subject) -> None:
        self._arguments = arguments
        self._subject = subject
        self.network = subject.network

    def run_study(
        self, method: str, stop_condition: StopCondition | None = None, **options: Any
    ) -> Any:
        """Run `method` with the options of its flags, which `options` extend or replace."""
        with stop_condition or nullcontext() as stop, terminal.open_progress_bar() as progress:
            return run_study(
                self._subject,
                method,
                read_options(self._arguments, method) | options,
                workers=getattr(self._arguments, "workers", None),
                scheduler=getattr(self._arguments, "scheduler", None),
                progress=progress,
                stop=stop,
            )


class DaemonSubject:
    """The daemon runs the study."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments

    @cached_property
    def network(self) -> Network:
        timeout = sources.WHOLE_STATE_TIMEOUT
        return from_document(sources.call(self._arguments, "topology", timeout=timeout))

    def run_study(
        self, method: str, stop_condition: StopCondition | None = None, **options: Any
    ) -> Any:
        """See `LocalSubject.run_study`. Ctrl-C closes the connection, which ends the study."""
        request = read_options(self._arguments, method) | options
        return sources.call(self._arguments, method, request | {"budget_ms": MAX_STUDY_BUDGET_MS})


type CommandSubject = LocalSubject | DaemonSubject


def open_subject(arguments: Namespace) -> CommandSubject:
    """With --workers or --scheduler, a daemon's backup is fetched and studied locally."""
    given = vars(arguments)
    if given.get("solution") is not None and given.get("plan") is None:
        raise NmmcpError("--solution picks from a plan; give it with --plan FILE")
    backup = None
    if arguments.topology is not None:
        if arguments.measured:
            raise NmmcpError("--measured uses a daemon's traffic samples, so give no FILE")
        if arguments.connect is not None:
            raise NmmcpError("give a FILE, or --connect to use a daemon's state, not both")
        if (backup := _read_backup_file(arguments.topology, arguments.encoding)) is None:
            return LocalSubject(arguments, _read_topology_subject(arguments))
    for option in _TOPOLOGY_OPTIONS:
        if (value := given.get(option)) is not None and value is not False:
            flag = "--" + option.replace("_", "-")
            raise NmmcpError(f"{flag} needs a topology FILE; a daemon has its own traffic")
    if backup is None and given.get("workers") is None and given.get("scheduler") is None:
        return DaemonSubject(arguments)
    backup = backup or sources.call(arguments, "backup", timeout=sources.WHOLE_STATE_TIMEOUT)
    subject = StateSubject.from_backup(backup)
    host_names.set_loader(subject.network.collect_host_names)
    if arguments.measured:
        state = build_measured_state(subject.state, _fetch_matrix(arguments))
        subject = StateSubject(state, subject.version)
    return LocalSubject(arguments, subject)


def _fetch_matrix(arguments: Namespace) -> MeasuredMatrix:
    measured = sources.call(arguments, "get_traffic", timeout=sources.WHOLE_STATE_TIMEOUT)
    return MeasuredMatrix(
        {(demand["src"], demand["dst"]): demand["bandwidth"] for demand in measured["demands"]},
        {name: policy["rate"] for name, policy in measured["policies"].items()},
    )


def _read_topology_subject(arguments: Namespace) -> TopologySubject:
    network, given_traffic = traffic.read_traffic(arguments)
    plan_path = getattr(arguments, "plan", None)
    routes = (
        None
        if plan_path is None
        else load_routes(plan_path, arguments.solution, encoding=arguments.encoding)
    )
    if (period := getattr(arguments, "period", None)) is None:
        return TopologySubject(network, given_traffic.demands, routes)
    inputs = select_study_inputs(network, given_traffic.demands, routes, period)
    return TopologySubject(inputs.network, inputs.demands, inputs.routes)


def _read_backup_file(path: str, encoding: str | None) -> dict[str, Any] | None:
    if not os.path.isfile(path):  # A pipe can be read only once.
        return None
    with prefix_errors_with_path(path):
        text = read_content(path, encoding)
        if not (isinstance(text, str) and BACKUP_FORMAT in text and text.lstrip().startswith("{")):
            return None
        document = parse_json(text)
    return (
        document if isinstance(document, dict) and document.get("format") == BACKUP_FORMAT else None
    )
