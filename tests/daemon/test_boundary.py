"""Adapters use the core only through the methods and state of `Service`."""

import ast
from pathlib import Path

import pytest
from ted_driver import Ted

import nmmcpd
from nmmcp.network.document import from_document
from nmmcp.network.model import Network
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.state import State
from nmmcpd.core.file_reports import FileContents
from nmmcpd.core.service import Service

ROOT = Path(nmmcpd.__file__).parent
CORE = ("core", "cluster")  # The cluster is one of its stores.
ADAPTERS = sorted(path for path in ROOT.rglob("*/*.py") if path.parent.name not in CORE)
# Service's methods and properties, those that it delegates to `Calls`, and its traffic services.
SERVICE_INTERFACE = {name for name in vars(Service) if not name.startswith("_")} | {
    "try_quick_call",
    "call",
    "route_remaining",
    "remove_client",
    "traffic",
    "congestion",
}
CORE_ONLY_NAMES = {"Ted", "Transaction", "Store", "Plans", "Watches", "delegate"}


def find_violations(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            yield from CORE_ONLY_NAMES.intersection(alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            is_service_attribute = ast.unparse(node.value).endswith("service")
            is_allowed = node.attr in SERVICE_INTERFACE and isinstance(node.ctx, ast.Load)
            if node.attr in ("ted", "transaction") or (is_service_attribute and not is_allowed):
                yield ast.unparse(node)


def test_adapters_use_only_the_service_interface():
    assert {"rpc", "web", "pcep", "bgpls", "feeds", "planner", "config"} <= {
        path.parent.name for path in ADAPTERS
    }
    assert [
        (path.name, violation)
        for path in ADAPTERS
        for violation in find_violations(path.read_text())
    ] == []


@pytest.mark.parametrize(
    "source",
    [
        "from nmmcp.ted.transaction import Transaction",
        "core = service; core.ted.load(network)",
        "self._service.plans.error = None",
        "server.service._peer_lists.append(rows)",
        "service.lsps = list",
    ],
)
def test_boundary_violation_is_detected(source):
    assert list(find_violations(source))


def test_each_source_is_compared_with_its_own_last_report():
    def build_network(names):
        return from_document({"nodes": [{"id": name} for name in names], "links": []})

    def get_served_nodes():
        return "".join(sorted(service.snapshot.network.nodes))

    service = Service(Ted(State(Snapshot(Network(), Settings(), version=0))))
    service.file_reports.apply(FileContents(build_network("ab")))
    service.report_changes(Network(), build_network("c"))
    assert get_served_nodes() == "abc"
    service.report_changes(None, build_network("bc"))
    assert get_served_nodes() == "bc"
    service.file_reports.apply(FileContents(build_network("abd")))
    assert get_served_nodes() == "bcd"
    service.report_changes(build_network("bc"), build_network("b"))
    assert get_served_nodes() == "bd"
