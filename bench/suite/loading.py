"""Loading native JSON against json.loads, and the first answer from edges against rustworkx."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

from bench.errors import BenchError, UnavailableError
from bench.report import Figure, Report
from bench.size import Size
from bench.timing import measure_medians
from bench.workloads.carrier import Carrier
from bench.workloads.isp import generate_isp
from nmmcp import Router, from_edges, load


def run(size: Size) -> Report:
    rounds = size.pick(tiny=1, quick=5, full=9)
    figures = []
    for node_count in size.pick(tiny=[40], quick=[100, 2000], full=[100, 2000, 20_000]):
        network = generate_isp(node_count)
        figures += _measure_first_answers(network, rounds)
        figures.append(_measure_loading(network, rounds))
    notes = [
        f"Processor time, medians of {rounds} rounds. Deallocation is not timed.",
        "A first answer builds a graph from edges with integer nodes, and finds one shortest path.",
    ]
    return Report(notes, figures)


def _time_in_ms(work: Callable[[], object]) -> float:
    start = process_time()
    result = work()
    seconds = process_time() - start
    del result
    return 1000 * seconds


def _measure_all(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    timers = {name: partial(_time_in_ms, work) for name, work in contenders.items()}
    return measure_medians(timers, rounds)


def _measure_loading(network: Carrier, rounds: int) -> Figure:
    with TemporaryDirectory() as directory:
        path = network.save(Path(directory))
        times = _measure_all(
            {"nmmcp": partial(load, path), "json": partial(json.loads, path.read_text())}, rounds
        )
    name = f"{len(network.nodes):,} nodes: load, against json.loads"
    return Figure(name, "ms", times["nmmcp"], times["json"])


def _measure_first_answers(network: Carrier, rounds: int) -> list[Figure]:
    try:
        rustworkx = import_module("rustworkx")
    except ImportError:
        raise UnavailableError("rustworkx is not installed") from None
    numbers = {node["id"]: number for number, node in enumerate(network.nodes)}
    edges = [
        (numbers[link["src"]], numbers[link["dst"]], float(link["metrics"]["delay"]))
        for link in network.links.values()
    ]
    arrays = map(np.array, zip(*edges, strict=True))
    columns = dict(zip(("src", "dst", "weight"), arrays, strict=True))
    src = len(numbers) // 2
    dst = len(numbers) - 1

    def run_rustworkx() -> object:
        graph = rustworkx.PyDiGraph()
        graph.add_nodes_from(range(len(numbers)))
        graph.add_edges_from(edges)
        return graph, rustworkx.dijkstra_shortest_paths(graph, src, dst, weight_fn=float)

    def run_nmmcp(source: object) -> object:
        router = Router(from_edges(source))
        return router, router.route(src, dst, minimize="weight")

    reference = rustworkx.PyDiGraph()
    reference.extend_from_weighted_edge_list(edges)
    expected = rustworkx.dijkstra_shortest_path_lengths(reference, src, float, dst)[dst]
    answer = Router(from_edges(edges)).route(src, dst, minimize="weight")
    if answer["status"] != "found" or answer["path"]["metrics"]["weight"] != expected:
        raise BenchError(f"from {src} to {dst}, rustworkx gives {expected} and nmmcp {answer}")
    contenders = {"tuples": partial(run_nmmcp, edges), "arrays": partial(run_nmmcp, columns)}
    times = _measure_all({**contenders, "rustworkx": run_rustworkx}, rounds)
    prefix = f"{len(numbers):,} nodes: first answer from"
    return [
        Figure(f"{prefix} {name}", "ms", times[name], times["rustworkx"]) for name in contenders
    ]
