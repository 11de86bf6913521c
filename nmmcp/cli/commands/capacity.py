"""The command that plans link upgrades."""

import os
from argparse import Namespace
from math import inf
from time import monotonic
from typing import TYPE_CHECKING

from nmmcp.api.limits import DEFAULT_TIME_LIMIT_SECONDS
from nmmcp.cli import files, studies, terminal
from nmmcp.cli.commands.planning import (
    check_outputs,
    create_stop_condition,
    parse_utilisation,
)
from nmmcp.cli.parser import JSON, Command, declare_argument, declare_group
from nmmcp.cli.request import declare_flags
from nmmcp.cli.views.capacity import format_capacity_plan
from nmmcp.report.capacity_tables import write_upgrades
lazy from nmmcp.report.capacity_page import render_capacity_page

if TYPE_CHECKING:
    from nmmcp.api.capacity import CapacityPlan

_METHOD = "plan_capacity"


@Command(
    studies.SUBJECT,
    JSON,
    declare_group(
        "planning",
        declare_flags(
            _METHOD,
            "scale",
            "survive",
            "module",
            "module_cost_metric",
            "method",
            target_utilisation=parse_utilisation,
        ),
    ),
    declare_group(
        "the method sr",
        declare_flags(_METHOD, "max_segments", "max_policies", "time_limit", "seed"),
    ),
    studies.WORKERS,
    declare_group(
        "output",
        declare_argument("--csv", "FILE", "write the upgrades as CSV"),
        declare_argument("--report", "FILE.html", "write a page with the upgrades on a map"),
    ),
)
def run_capacity(arguments: Namespace) -> None:
    """
    nmmcp capacity examples/backbone.json --demands examples/demands.json --scale 1.3 --survive link
    nmmcp capacity examples/backbone.json --gravity 1T --target-utilisation 80% --report up.html
    nmmcp capacity examples/backbone.json --gravity 1T --module 400G --method sr --json
    nmmcp capacity --scale 1.3 --survive link --connect tcp:127.0.0.1:7400
    """
    start_time = monotonic()
    arguments.solution = None
    check_outputs(arguments)
    subject = studies.open_subject(arguments)
    time_limit = (
        DEFAULT_TIME_LIMIT_SECONDS if arguments.time_limit is None else arguments.time_limit
    )
    if 0 < time_limit < inf:  # The limit includes reading the files.
        arguments.time_limit = max(time_limit - (monotonic() - start_time), 0)
    # Only the method sr has a best result so far, so Ctrl-C interrupts the other.
    stop_condition = create_stop_condition(inf) if arguments.method == "sr" else None
    plan = subject.run_study(_METHOD, stop_condition)
    terminal.print_warnings(plan)
    # Write the files first, since stdout may be a closed pipe. Print the result even if that fails.
    try:
        _write_outputs(arguments, subject, plan)
    finally:
        terminal.show_result(plan, arguments.json, format_capacity_plan(plan))


def _write_outputs(
    arguments: Namespace, subject: studies.CommandSubject, plan: CapacityPlan
) -> None:
    if arguments.csv is not None:
        with open(arguments.csv, "w", encoding="utf-8", newline="") as file:
            write_upgrades(file, plan)
    if arguments.report is not None:
        name = os.path.basename(arguments.topology or "the daemon's network")
        title = f"Capacity plan for {name}"
        files.write_page(arguments.report, render_capacity_page(title, subject.network, plan))
