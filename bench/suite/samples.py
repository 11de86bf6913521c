"""The daemon's processor time for a traffic sample of 60,000 links every 10 s."""

from itertools import count
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from time import sleep

from bench.errors import BenchError
from bench.report import Figure, Report
from bench.servers import start_daemon
from bench.size import Size
from nmmcp.json_lines import format_json_lines

_INTERVAL_SECONDS = 10
_LINKS_PER_NODE = 6
_CAPACITY = 100e9


def _write_topology(path: Path, node_count: int) -> list[str]:
    """Write a ring with chords, and return its link ids."""
    links = [
        {
            "id": f"router{node}-ethernet{port}",
            "src": f"router{node}",
            "dst": f"router{(node + (port // 2 + 1) ** 2 * (-1) ** port) % node_count}",
            "capacity": _CAPACITY,
        }
        for node in range(node_count)
        for port in range(_LINKS_PER_NODE)
    ]
    nodes = [{"id": f"router{node}"} for node in range(node_count)]
    path.write_text(format_json_lines({"nodes": nodes, "links": links}))
    return [str(link["id"]) for link in links]


def _list_file_versions(directory: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in directory.iterdir()}


def run(size: Size) -> Report:
    node_count = size.pick(tiny=20, quick=10_000, full=10_000)
    sample_count = size.pick(tiny=2, quick=20, full=100)
    random = Random(1)
    times = count(1_800_000_000, _INTERVAL_SECONDS)
    with TemporaryDirectory() as directory:
        topology = Path(directory, "topology.json")
        state = Path(directory, "state")
        link_ids = _write_topology(topology, node_count)
        with start_daemon(topology, "--state", str(state), "--tree-memory-mb", "1") as daemon:
            daemon.wait_for_trees()
            stored_files = _list_file_versions(state)
            start_rss = daemon.read_rss_mib()
            start_seconds = daemon.read_cpu_seconds()
            for _ in range(sample_count):
                rates = {link_id: random.uniform(0, _CAPACITY / 2) for link_id in link_ids}
                sample_time = next(times)
                options = {"time": sample_time, "links": rates, "request_id": str(sample_time)}
                if daemon.client.call("report_traffic", options)["accepted"] != len(link_ids):
                    raise BenchError("the daemon rejected a valid rate")
                sleep(size.pick(tiny=0, quick=0.3, full=0.3))  # For the sample's subscribers.
            seconds = (daemon.read_cpu_seconds() - start_seconds) / sample_count
            added_rss = daemon.read_rss_mib() - start_rss
            if _list_file_versions(state) != stored_files:
                raise BenchError("a sample was written to the store")
    figures = [
        Figure("CPU time per sample", "ms", 1000 * seconds),
        Figure(
            f"a sample every {_INTERVAL_SECONDS} s", "% core", 100 * seconds / _INTERVAL_SECONDS
        ),
        Figure("added memory", "MiB", added_rss),
    ]
    note = (
        f"{sample_count} samples of {len(link_ids):,} uncongested links. None wrote to the store."
    )
    return Report([note], figures)
