"""A node_exporter on each router, and a Prometheus beside the daemon that scrapes them."""

import json

from lab.hosts import check_programs
from lab.routers import Lab

SCRAPE_SECONDS = 5
_WINDOW_SECONDS = 10
_EXPORTER = "prometheus-node-exporter"
_EXPORTER_PORT = 9100
_ADDRESS = "127.0.0.1:9090"  # In the daemon's network namespace.
DAEMON_FLAGS = (
    *("--prometheus", f"http://{_ADDRESS}"),
    *("--prometheus-window", str(_WINDOW_SECONDS)),
    *("--prometheus-every", str(SCRAPE_SECONDS)),
)


def check_requirements() -> str | None:
    return check_programs({program: program for program in ("prometheus", _EXPORTER)})


def start_monitoring(lab: Lab) -> None:
    """Scrape over management links that the IGP lacks. The daemon matches series by addresses."""
    targets = []
    for number, router in lab.routers.items():
        interface = f"manage-r{number}"
        router.add_veth_pair("manage", lab.pce, interface)
        router.configure_interface("manage", f"10.200.{number}.1/30")
        lab.pce.configure_interface(interface, f"10.200.{number}.2/30")
        targets.append(f"10.200.{number}.1:{_EXPORTER_PORT}")
        router.start(
            lab.directory / f"r{number}-exporter.log",
            *(_EXPORTER, f"--web.listen-address={targets[-1]}", "--web.disable-exporter-metrics"),
            *("--collector.disable-defaults", "--collector.netdev"),
            "--collector.netdev.address-info",
        )
    config = {
        "global": {"scrape_interval": f"{SCRAPE_SECONDS}s"},
        "scrape_configs": [{"job_name": "routers", "static_configs": [{"targets": targets}]}],
    }
    config_file = lab.directory / "prometheus.yml"
    config_file.write_text(json.dumps(config))
    lab.pce.start(
        lab.directory / "prometheus.log",
        *("prometheus", f"--config.file={config_file}", f"--web.listen-address={_ADDRESS}"),
        f"--storage.tsdb.path={lab.directory}/prometheus",
    )
