"""Polls a command or a file for the topology, and reports the differences to the service.

Invariant: a failed poll, or one without links, leaves the topology unchanged.
"""

import asyncio
import logging
from argparse import ArgumentParser, Namespace
from contextlib import AsyncExitStack
from time import time
from typing import Any

from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.formats import parse_topology
from nmmcp.formats.dialect import Dialect, read_dialect
from nmmcp.formats.source import FileContent
from nmmcp.formats.topology.frr import assemble_capture
from nmmcp.linkstate.diagnostics import Diagnostics
from nmmcp.network.model import Network
from nmmcpd.core.audit import Actor, attribute_writes_to
from nmmcpd.core.report_guard import ReportGuard
from nmmcpd.core.service import Service, Starter
from nmmcpd.core.workers import Worker
from nmmcpd.southbound.diagnostics import DiagnosticLog
from nmmcpd.southbound.feeds.sources import Command, File, Source, Vtysh

log = logging.getLogger("nmmcpd")
_MIN_SECONDS = 0.01
_MAX_SECONDS = 86400


class Feed:
    """Converts each changed output of a source into a topology report."""

    def __init__(
        self, source: Source, service: Service, dialect: Dialect, suspect_timeout: float
    ) -> None:
        self._source = source
        self._service = service
        self._dialect = dialect
        self.guard = ReportGuard(f"feed {source.name}", service, suspect_timeout)
        self._content: FileContent | None = None
        self._term = 0  # The leadership term in which `_network` was reported.
        self._network: Network | None = None
        self._notes: tuple[str, ...] = ()
        self._diagnostic_log = DiagnosticLog(f"feed {source.name}")
        self.peer_entry: dict[str, Any] = {
            "protocol": "feed",
            "address": source.name,
            "state": None,
        }
        """The entry for `peers`. It is replaced, never mutated, since the event loop reads it."""

    def list_peers(self) -> list[dict[str, Any]]:
        suspicion = self.guard.suspicion
        entry = self.peer_entry | (suspicion.build_peer_fields() if suspicion else {})
        if isinstance(self._source, Vtysh):
            entry["diagnostics"] = self._diagnostic_log.counts
        return [entry]

    def poll(self, budget: Budget) -> None:
        try:
            if not self._service.get_report_term():
                self.guard.discard()
            with attribute_writes_to(Actor(self._source.name, "feed")):
                self._apply_content(self._source.read(budget))
                self.guard.check_timers()
        except NmmcpError as error:
            if self.peer_entry["state"] != "down" and budget.get_remaining_seconds() > 0:
                log.warning("feed %s: %s; the network stays as it is", self._source.name, error)
            self.guard.suspend_timeout()
            self._set_peer_state("down", str(error))
        else:
            if self.peer_entry["state"] == "down":
                log.info("feed %s: working again", self._source.name)
            self._set_peer_state("up", None)

    def _apply_content(self, content: FileContent) -> None:
        term = self._service.get_report_term()
        if content == self._content and term in (0, self._term):
            return
        if isinstance(self._source, Vtysh) and isinstance(content, str):
            network, diagnostics = assemble_capture(content)
            notes: tuple[str, ...] = ()
        else:
            network = parse_topology(content, self._dialect).network
            diagnostics = Diagnostics()
            notes = network.notes
        if not network.links:  # For example, the router has just restarted.
            raise NmmcpError("it reports no links")
        previous_network = self._network if term == self._term else None
        self._term = 0
        if term:
            try:
                self.guard.submit(previous_network, network)
            except NmmcpError as error:
                # After `unavailable`, the write may or may not have committed.
                if error.code != ErrorCode.UNAVAILABLE:
                    self._term = term if previous_network else 0
                raise
        self._term = term
        self._network = network
        self._diagnostic_log.update(diagnostics)
        for note in notes:
            if note not in self._notes:
                log.warning("feed %s: %s", self._source.name, note)
        self._content = content
        self._notes = notes

    def _set_peer_state(self, state: str, error: str | None) -> None:
        since = self.peer_entry["since"] if state == self.peer_entry["state"] else time()
        self.peer_entry = self.peer_entry | {"state": state, "since": since, "error": error}


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("a polled topology").add_argument
    help_text = "read OSPF or IS-IS from FRR, through this command (default: vtysh)"
    add("--frr", metavar="COMMAND", nargs="?", const="vtysh", help=help_text)
    add("--feed-command", metavar="COMMAND", help="it prints the topology; run without a shell")
    add("--feed-file", metavar="FILE", help="a topology file that something else keeps fresh")
    for name, default, help_text in (
        ("every", 5.0, "the pause between polls"),
        ("timeout", 30.0, "the longest that the command may run"),
    ):
        help_text += " (default: %(default)s)"
        add(f"--feed-{name}", metavar="SECONDS", type=float, default=default, help=help_text)


def configure(flags: Namespace) -> Starter | None:
    source_flags = {
        "--frr": flags.frr,
        "--feed-command": flags.feed_command,
        "--feed-file": flags.feed_file,
    }
    selected_flags = [flag for flag, value in source_flags.items() if value is not None]
    if not selected_flags:
        return None
    if len(selected_flags) > 1:
        raise NmmcpError(f"give {selected_flags[0]} or {selected_flags[1]}, not both")
    for name, seconds in (("every", flags.feed_every), ("timeout", flags.feed_timeout)):
        if not _MIN_SECONDS <= seconds <= _MAX_SECONDS:
            raise NmmcpError(f"--feed-{name} must be {_MIN_SECONDS} to {_MAX_SECONDS} seconds")
    dialect = read_dialect(flags.duplex, flags.map, flags.columns)
    source: Source
    if flags.frr is not None:
        source = Vtysh(flags.frr, flags.feed_timeout, flags.encoding)
    elif flags.feed_command is not None:
        source = Command(flags.feed_command, flags.feed_timeout, flags.encoding)
    else:
        source = File(flags.feed_file, flags.encoding)

    async def start(service: Service, cleanup: AsyncExitStack) -> None:
        feed = Feed(source, service, dialect, flags.suspect_timeout)
        service.add_peer_list(feed.list_peers)
        service.add_report_acceptor(feed.guard.acceptor)
        first_poll_budget = Budget()
        cleanup.callback(first_poll_budget.cancel)
        await asyncio.to_thread(feed.poll, first_poll_budget)

        def poll(budget: Budget) -> None:
            worker.next_run_seconds = flags.feed_every
            feed.poll(budget)

        worker = Worker("the feed", poll, 0)
        cleanup.callback(worker.stop)
        service.subscribe_to_role(worker.wake)
        cleanup.callback(
            asyncio.get_running_loop().call_later(flags.feed_every, worker.wake).cancel
        )

    return start
