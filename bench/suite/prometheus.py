"""The daemon's CPU time to poll a real Prometheus for the rate of every link."""

import json
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from ipaddress import IPv4Address
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread

from bench.errors import BenchError, UnavailableError
from bench.report import Figure, Report
from bench.servers import Server, free_ports, start_daemon
from bench.size import Size

_LINKS_PER_ROUTER = 60
_BYTES_PER_SECOND = 10_000_000
_TIMEOUT_SECONDS = 300


def run(size: Size) -> Report:
    if not shutil.which("prometheus"):
        raise UnavailableError("needs Debian's prometheus")
    router_count = size.pick(tiny=2, quick=1000, full=1000)
    interval_seconds = size.pick(tiny=0.2, quick=10, full=10)
    poll_count = size.pick(tiny=10, quick=6, full=18)
    link_count = router_count * _LINKS_PER_ROUTER
    figures = []
    with TemporaryDirectory() as name:
        topology = Path(name, "topology.json")
        topology.write_text(json.dumps(_build_topology(router_count)))
        with (
            _serve_exporters() as port,
            _start_prometheus(Path(name), port, router_count, interval_seconds) as url,
            start_daemon(
                topology,
                *("--prometheus", url, "--prometheus-every", str(interval_seconds)),
                *("--prometheus-window", str(max(2, int(2 * interval_seconds)))),
                *("--prometheus-timeout", str(_TIMEOUT_SECONDS), "--tree-memory-mb", "0"),
            ) as server,
        ):
            _wait_for_rates(server, link_count)
            for label, has_updates in (("constant network", False), ("an update per poll", True)):
                seconds = _measure_poll(server, poll_count, interval_seconds, has_updates)
                figures.append(Figure(label, "% of a core", 100 * seconds / interval_seconds))
            _wait_for_rates(server, link_count)
    notes = [
        f"{link_count:,} series, matched by address, every {interval_seconds:g} s.",
        "Prometheus's own CPU time is not counted.",
    ]
    return Report(notes, figures)


def _measure_poll(
    server: Server, poll_count: int, interval_seconds: float, has_updates: bool
) -> float:
    """Return the CPU seconds per sample. A busy Prometheus gives fewer than `poll_count`."""
    earlier_times = _get_sample_times(server)
    start_cpu_seconds = server.read_cpu_seconds()
    for index in range(poll_count):
        if has_updates:
            change = {"op": "set_link", "id": "0", "metrics": {"delay": index + 2}}
            server.client.call("update", {"changes": [change]})
        time.sleep(interval_seconds)
    cpu_seconds = server.read_cpu_seconds() - start_cpu_seconds
    if not (sample_times := _get_sample_times(server) - earlier_times):
        raise BenchError(f"no sample arrived: {server.log.read_text()}")
    return cpu_seconds / len(sample_times)


def _get_sample_times(server: Server) -> set[str]:
    traffic = server.client.call("get_traffic", {"links": ["0"], "skip_demands": True})
    return {point["time"] for point in traffic["links"]["0"]["history"]}


def _format_address(link_number: int) -> str:
    return str(IPv4Address("10.0.0.0") + link_number)


def _build_topology(router_count: int) -> object:
    links = []
    for number in range(router_count * _LINKS_PER_ROUTER):
        router, index = divmod(number, _LINKS_PER_ROUTER)
        neighbor = (router + 1 + index % (router_count - 1)) % router_count
        ends = {"src": f"r{router}", "dst": f"r{neighbor}"}
        fields = {"capacity": "1G", "src_addresses": [_format_address(number)]}
        links.append({"id": str(number), **ends, **fields, "metrics": {"delay": 1}})
    return {"nodes": [{"id": f"r{router}"} for router in range(router_count)], "links": links}


class _ExporterHandler(BaseHTTPRequestHandler):
    """Serves the metrics of router N at the path /N."""

    def do_GET(self) -> None:
        first_link = int(self.path[1:]) * _LINKS_PER_ROUTER
        counter = time.monotonic() * _BYTES_PER_SECOND
        body = "".join(
            f'node_network_transmit_bytes_total{{device="eth{index}"}} {counter}\n'
            f'node_network_address_info{{device="eth{index}",netmask="31",scope="global",'
            f'address="{_format_address(first_link + index)}"}} 1\n'
            for index in range(_LINKS_PER_ROUTER)
        )
        self.wfile.write(f"HTTP/1.0 200 OK\r\nContent-Type: text/plain\r\n\r\n{body}".encode())


class _ExporterServer(HTTPServer):
    request_queue_size = 1000


@contextmanager
def _serve_exporters() -> Iterator[int]:
    with _ExporterServer(("127.0.0.1", 0), _ExporterHandler) as server:
        Thread(target=server.serve_forever).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


@contextmanager
def _start_prometheus(
    directory: Path, exporter_port: int, router_count: int, interval_seconds: float
) -> Iterator[str]:
    targets = [
        {
            "targets": [f"127.0.0.1:{exporter_port}"],
            "labels": {"instance": f"r{router}.example.net:9100", "__metrics_path__": f"/{router}"},
        }
        for router in range(router_count)
    ]
    config = {
        "global": {"scrape_interval": f"{1000 * interval_seconds:.0f}ms"},
        "scrape_configs": [{"job_name": "routers", "static_configs": targets}],
    }
    (directory / "prometheus.yml").write_text(json.dumps(config))
    (port,) = free_ports(1)
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command += [f"--web.listen-address=127.0.0.1:{port}", "--log.level=error"]
    with subprocess.Popen(command, cwd=directory) as process:
        try:
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


def _wait_for_rates(server: Server, link_count: int) -> None:
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while (matches := server.client.call("list_series", {}))["matched_links"] < link_count:
        if time.monotonic() > deadline:
            raise BenchError(f"{matches['matched_links']} links have a rate: {matches['error']}")
        time.sleep(1)
    if matches["error"]:
        raise BenchError(matches["error"])
