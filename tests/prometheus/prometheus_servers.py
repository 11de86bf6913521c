"""A real Prometheus, an exporter for it to scrape, and a stub of its query API."""

import json
import re
import shutil
import subprocess
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from peer import wait_until


@contextmanager
def serve_http(respond, tls=None):
    """Yield a loopback port on which `respond(handler)` answers each GET."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            respond(self)

        def send_body(self, body, status=200, **headers):
            self.send_response(status)
            for name, value in {"Content_Length": len(body), **headers}.items():
                self.send_header(name.replace("_", "-"), value)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def encode_vector(series, **fields):
    """Encode a query's answer from pairs of labels and a value."""
    result = [{"metric": labels, "value": [1.5, str(value)]} for labels, value in series]
    data = {"resultType": "vector", "result": result}
    return json.dumps({"status": "success", "data": data, **fields}).encode()


class Exporter:
    """One scrape target. `rates` has the bit/s of each counter, and `gauges` constant values."""

    def __init__(self, rates, gauges=None, has_timestamps=False):
        self.rates = rates
        self.gauges = gauges or {}
        self.has_timestamps = has_timestamps
        self.is_up = True
        self.start_time = time.time() - 1000

    def respond(self, handler):
        now = time.time()
        suffix = f" {now * 1000:.0f}" if self.has_timestamps else ""
        lines = [
            f"{series} {rate / 8 * (now - self.start_time)}{suffix}\n"
            for series, rate in self.rates.items()
        ]
        lines += [f"{series} {value}\n" for series, value in self.gauges.items()]
        status = 200 if self.is_up else 500
        handler.send_body("".join(lines).encode(), status, Content_Type="text/plain")


@contextmanager
def run_prometheus(directory, exporters, interval="250ms"):
    """Yield the URL of a Prometheus that scrapes `exporters`, which are keyed by `instance`."""
    if not shutil.which("prometheus"):
        pytest.skip("needs Debian's prometheus")
    targets = [*exporters.values()]
    with serve_http(lambda handler: targets[int(handler.path[1:])].respond(handler)) as port:
        static_configs = [
            {
                "targets": [f"127.0.0.1:{port}"],
                "labels": {"instance": instance, "__metrics_path__": f"/{index}"},
            }
            for index, instance in enumerate(exporters)
        ]
        config = {
            "global": {"scrape_interval": interval},
            "scrape_configs": [{"job_name": "routers", "static_configs": static_configs}],
        }
        (directory / "prometheus.yml").write_text(json.dumps(config))
        log_file = directory / "prometheus.log"
        command = [
            "prometheus",
            f"--config.file={directory}/prometheus.yml",
            f"--storage.tsdb.path={directory}/data",
            "--web.listen-address=127.0.0.1:0",
        ]
        with log_file.open("w") as log, subprocess.Popen(command, stderr=log) as process:
            try:
                pattern = r'"Listening on".* address=(\S+)'
                address = wait_until(lambda: re.search(pattern, log_file.read_text()))[1]
                yield f"http://{address}"
            finally:
                process.kill()
