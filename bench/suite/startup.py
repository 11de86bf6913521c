"""`nmmcp route` against a running daemon, over the start-up of a bare Python."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.errors import BenchError, UnavailableError
from bench.report import Figure, Report
from bench.servers import Server, start_daemon
from bench.size import Size
from bench.timing import measure_medians, time_call
from bench.workloads.graphs import format_node_id, generate_waxman

# What the installed `nmmcp` script does.
_SCRIPT = "import sys; from nmmcp.cli import main; sys.exit(main())"


def run(size: Size) -> Report:
    graph = generate_waxman(60)
    rounds = size.pick(tiny=1, quick=15, full=60)
    with TemporaryDirectory() as directory, start_daemon(graph.save(Path(directory))) as daemon:
        # An installed package has its bytecode, whatever this environment says of writing it.
        environment = {
            **os.environ,
            "PYTHONPYCACHEPREFIX": directory,
            "PYTHONDONTWRITEBYTECODE": "",
        }
        address = _get_address(daemon)
        route = [
            _SCRIPT,
            "route",
            format_node_id(0),
            format_node_id(1),
            "--max",
            "w1=1e6",
            "--connect",
            address,
        ]
        commands = {"bare": ["pass"], "route": route, "route --json": [*route, "--json"]}
        starts = {
            name: partial(_run_python, arguments, environment)
            for name, arguments in commands.items()
        }
        for start in starts.values():
            start()
        seconds = measure_medians(
            {name: partial(time_call, s) for name, s in starts.items()}, rounds
        )
    bare = 1000 * seconds.pop("bare")
    figures = [
        Figure(f"nmmcp {name}", "ms", 1000 * duration, bare) for name, duration in seconds.items()
    ]
    notes = [f"From start to exit, against `python -c pass`. Medians of {rounds} rounds."]
    return Report(notes, figures)


def _get_address(daemon: Server) -> str:
    command_line = Path(f"/proc/{daemon.pid}/cmdline")
    if not command_line.exists():
        raise UnavailableError("the daemon's address is read from Linux's /proc")
    return command_line.read_text().split("\0")[-2]


def _run_python(arguments: list[str], environment: dict[str, str]) -> None:
    command = [sys.executable, "-P", "-c", *arguments]
    process = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if process.returncode:
        raise BenchError(f"the command found no path: {process.stdout}{process.stderr}")
