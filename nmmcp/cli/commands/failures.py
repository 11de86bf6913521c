"""The command that simulates each single failure."""

from argparse import Namespace

from nmmcp.cli import studies, terminal
from nmmcp.cli.parser import JSON, Command
from nmmcp.cli.request import declare_flags
from nmmcp.cli.views.failures import format_failure_analysis


@Command(
    studies.SUBJECT,
    studies.PLAN,
    declare_flags("analyse_failures", "scale", "kinds"),
    studies.WORKERS,
    JSON,
)
def run_failures(arguments: Namespace) -> None:
    """
    nmmcp failures examples/backbone.json --demands examples/demands.json --scale 1.3
    nmmcp failures examples/backbone.json --demands examples/demands.json --plan plan.json --by srlg
    nmmcp failures rf1239.graph --demands rf1239.demands --scheduler tcp://127.0.0.1:8786 --json
    nmmcp failures --connect tcp:127.0.0.1:7400 --by link
    """
    analysis = studies.open_subject(arguments).run_study("analyse_failures")
    start = "shortest paths" if arguments.plan is None else "the plan"
    if "version" in analysis:
        start = "the daemon's policies"
    terminal.print_warnings(analysis)
    terminal.show_result(analysis, arguments.json, format_failure_analysis(analysis, start))
