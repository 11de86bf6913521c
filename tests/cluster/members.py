"""Runs the members of a cluster in the test's own process, on a real etcd."""

import json
import os
from contextlib import closing, contextmanager
from unittest.mock import patch

import pytest
from ted_driver import Ted

import nmmcp
from lab.cluster import Cluster, check_requirements
from nmmcp.engine.budget import Budget
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.backup import to_backup
from nmmcp.ted.state import State
from nmmcpd import cluster
from nmmcpd.config.flags import read_flags
from nmmcpd.core.calls import ClientContext, Job
from nmmcpd.core.service import Service

ETCD_BINARIES = ["etcd", *filter(None, [os.environ.get("NMMCP_CURRENT_ETCD")])]
"""The tests that depend on etcd's version run on each of these."""


def start_etcd(cleanup, *flags, binary="etcd"):
    directory = os.path.dirname(binary) or os.devnull
    with patch.dict(os.environ, PATH=f"{directory}{os.pathsep}{os.environ['PATH']}"):
        if reason := check_requirements():
            pytest.skip(reason)
        return Cluster(
            cleanup, 1, flags=("--election-timeout=100", "--heartbeat-interval=10", *flags)
        )


def start_etcd_and_get_url(cleanup, *flags, binary="etcd"):
    etcd_cluster = start_etcd(cleanup, *flags, binary=binary)
    etcd_cluster.wait_for_etcd()
    return f"http://127.0.0.1:{etcd_cluster.etcds[0].port}"


@contextmanager
def open_service(open_store):
    with closing(open_store(State(Snapshot(nmmcp.Network(), Settings(), version=0)))) as store:
        service = Service(Ted(store.state, store.save), store)
        service.drain_queue = lambda: service.build_drainer().drain_ready(Budget())
        yield service


def open_member(*flags):
    return open_service(cluster.configure(read_flags(list(map(str, flags)))))


def call(service, method, **options):
    result = service.call(method, options, ClientContext(print))
    return result.run(Budget()) if isinstance(result, Job) else result


def dump_state(state):
    """Return everything that must be equal on all members at one version."""
    snapshot = state.snapshot
    backup = to_backup(state)
    backup.get("overrides", []).sort(key=lambda entry: (entry["kind"], entry["id"]))
    return {
        "backup": json.dumps(backup, sort_keys=True),
        "elements": [*snapshot.network.nodes.values(), *snapshot.network.links.values()],
        "reserved": {
            link: float(snapshot.reserved[index]) for link, index in snapshot.link_numbers.items()
        },
        "histories": json.dumps(dict(state.histories), sort_keys=True),
    }
