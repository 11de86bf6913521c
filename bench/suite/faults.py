"""Kills, pauses and cuts off daemons and members of etcd under writers, and checks the history."""

import json
from contextlib import ExitStack
from itertools import product
from random import Random
from time import sleep

from bench.errors import UnavailableError
from bench.faults import (
    FAULT_KINDS,
    NETWORK,
    check_history,
    inject_fault,
    record_history,
    wait_for_writes,
)
from bench.report import Figure, Report
from bench.size import Size
from lab.cluster import Cluster, Process, check_requirements

_TARGETS = ("leader", "follower", "etcd's leader", "two of etcd", "both leaders")


def run(size: Size) -> Report:
    if reason := check_requirements():
        raise UnavailableError(reason)
    rng, faults = Random(1), [*product(_TARGETS, FAULT_KINDS)]
    faults = size.pick(tiny=faults[:0], quick=faults, full=faults * 5)
    with ExitStack() as cleanup:
        cluster = Cluster(cleanup, size.pick(tiny=1, quick=3, full=3), can_be_cut=True)
        (topology := cluster.directory / "network.json").write_text(json.dumps(NETWORK))
        # Each of the many backups that are read includes the journal.
        flags = "--topology", topology, "--journal-mb", "1"
        cluster.add_daemons(size.pick(tiny=1, quick=3, full=3), *flags)
        with record_history(cluster) as history:
            for target, fault_kind in rng.sample(faults, len(faults)):
                wait_for_writes(history)
                with ExitStack() as active_faults:
                    for process in _select_processes(cluster, target):
                        active_faults.enter_context(inject_fault(process, fault_kind))
                    sleep(rng.uniform(0.5, 5))
            wait_for_writes(history)
        check_history(history)
    note = f"{len(faults)} faults of 0.5 to 5 s, under six writers. The history passed every check."
    figures = [
        Figure(f"writes {outcome}", "", history.count(outcome))
        for outcome in ("made", "refused", "in doubt")
    ]
    return Report([note], [*figures, Figure("states compared", "", len(history.states))])


def _select_processes(cluster: Cluster, target: str) -> list[Process]:
    leader = cluster.wait_for_leader()
    etcds = sorted(cluster.etcds, key=lambda member: not member.is_leader())
    processes: dict[str, list[Process]] = {
        "leader": [leader],
        "follower": [next(daemon for daemon in cluster.daemons if daemon is not leader)],
        "etcd's leader": [etcds[0]],
        "two of etcd": [*etcds[1:]],
        "both leaders": [leader, etcds[0]],
    }
    return processes[target]
