"""Compiles and runs the C++ baselines."""

import shutil
import subprocess
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.errors import BenchError, UnavailableError
from bench.workloads.graphs import Graph
from bench.workloads.requests import Request

FLAGS = ("-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-DBOOST_SP_DISABLE_THREADS")


def require_compiler() -> None:
    if shutil.which("g++") is None:
        raise UnavailableError("g++ is not installed")


def format_problem(graph: Graph, requests: Sequence[Request]) -> str:
    """Return `graph` and `requests` in the input format of problem.hpp."""
    row = "%d " * (2 + len(graph.metrics)) + "\n"
    return "".join(
        [
            f"{len(graph)} {len(graph.links)} {len(requests)}\n",
            *[row % (ends + weights) for ends, weights in graph.links.items()],
            *[row % (request.src, request.dst, *request.bounds) for request in requests],
        ]
    )


def run_program(name: str, metrics: int, arguments: Sequence[str], input_text: str) -> str:
    """Run `name`.cpp, which is compiled on first use, and return its standard output."""
    return _run_command([_compile_program(name, metrics), *arguments], input_text)


@cache
def _get_build_directory() -> TemporaryDirectory[str]:
    return TemporaryDirectory()  # Removed when Python exits.


@cache
def _compile_program(name: str, metrics: int) -> str:
    require_compiler()
    source, program = (
        Path(__file__).with_name(f"{name}.cpp"),
        f"{_get_build_directory().name}/{name}{metrics}",
    )
    _run_command(["g++", *FLAGS, f"-DMETRICS={metrics}", str(source), "-o", program])
    return program


def _run_command(command: Sequence[str], input_text: str = "") -> str:
    process = subprocess.run(command, input=input_text, capture_output=True, text=True)
    if process.returncode:
        raise BenchError(f"{command[0]} exited with {process.returncode}: {process.stderr}")
    return process.stdout
