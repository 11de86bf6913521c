"""The `nmmcpd` command: assembles the daemon, and serves until SIGINT or SIGTERM."""

import asyncio
import gc
import logging
import signal
from argparse import Namespace
from collections.abc import Sequence
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import uvloop

from nmmcp.errors import NmmcpError
from nmmcp.network.garbage_collection import pause_garbage_collector
from nmmcp.network.model import Network
from nmmcp.policies.reoptimizer import Pacing
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.database import Ted
from nmmcp.ted.journal.entries import Retention
from nmmcp.ted.state import State
from nmmcpd import cluster, runtime
from nmmcpd.config.flags import configure_adapters, read_flags
from nmmcpd.config.inputs import InputFiles, check_inputs
from nmmcpd.config.plan_flags import read_plan_settings
from nmmcpd.congestion.loop import CongestionLoop
from nmmcpd.congestion.settings import read_congestion_settings
from nmmcpd.core.audit import Actor, attribute_writes_to, log_delta
from nmmcpd.core.service import Service, Starter
from nmmcpd.core.sqlite_store import SqliteStore
from nmmcpd.core.store import Store
from nmmcpd.core.workers import start_workers
from nmmcpd.northbound.rpc.listeners import Listeners
from nmmcpd.northbound.rpc.readers import Readers, supports_readers
from nmmcpd.northbound.server import CallServer, Limits
from nmmcpd.northbound.web.settings import HttpSettings, read_http_settings
from nmmcpd.planner.scheduler import PlanScheduler
from nmmcpd.southbound.pcep import PcepStarter
from nmmcpd.studies.pool import StudyPool
lazy from nmmcpd.northbound.web.server import start_http_server  # aiohttp is slow to import.

# On a large network, startup does not wait for all trees: requests build those that they need.
# The prefixes of the settings that a reload applies.
_RELOADABLE_PREFIXES = (
    "topology",
    "duplex",
    "map",
    "columns",
    "encoding",
    "demands",
    "policies",
    "plan_",
    "congestion_",
    "tls_",
    "http_tokens",
    "http_tls_",
    "pcep_tls_",
    "max_",
    "stop_timeout",
)

log = logging.getLogger("nmmcpd")


def main(argv: Sequence[str] | None = None) -> int:
    logging.basicConfig(level=logging.INFO, handlers=[runtime.LogHandler()])
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until `serve` installs the reload handler.
    try:
        flags = read_flags(argv)
        listeners = Listeners(flags, runtime.get_inherited_sockets())
        starters = configure_adapters(flags)
        http = read_http_settings(flags)
        read_plan_settings(flags)
        if flags.check:
            check_inputs(flags, Service(Ted(_build_empty_state(flags))))
            log.info("the settings are good")
            return 0
        runtime.configure_process()
        with ExitStack() as cleanup:
            uvloop.run(_Daemon(argv, flags, listeners, http, cleanup).serve(starters))
    except NmmcpError as error:
        log.error("%s", error)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _build_empty_state(flags: Namespace) -> State:
    settings = Settings(
        flags.tree_memory_mb, flags.search_memory_mb, flags.kernel, bool(flags.pcep)
    )
    return State(Snapshot(Network(), settings, version=0))


def _open_service(flags: Namespace, cleanup: ExitStack) -> Service:
    empty_state = _build_empty_state(flags)
    open_local_store = Store if flags.state is None else partial(SqliteStore, Path(flags.state))
    store = cleanup.enter_context(
        closing((cluster.configure(flags) or open_local_store)(empty_state))
    )
    if (stored_state := store.state) is not empty_state:
        log.info(
            "restored version %d from %s", stored_state.snapshot.version, flags.state or "etcd"
        )
    return Service(Ted(stored_state, store.save), store)


def _build_file_actor(flags: Namespace) -> Actor:
    return Actor(",".join(filter(None, (flags.topology, flags.demands))) or "nmmcpd", "file")


def _build_limits(flags: Namespace) -> Limits:
    return Limits(flags.max_connections, flags.max_message_mb << 20, flags.max_in_flight)


def _build_pacing(flags: Namespace) -> Pacing:
    return Pacing(flags.reoptimize_after, flags.reoptimize_margin / 100, flags.reoptimize_rate)


def _find_pcep_starter(starters: Sequence[Starter]) -> PcepStarter | None:
    return next((starter for starter in starters if isinstance(starter, PcepStarter)), None)


class _Daemon:
    def __init__(
        self,
        argv: Sequence[str] | None,
        flags: Namespace,
        listeners: Listeners,
        http: HttpSettings | None,
        cleanup: ExitStack,
    ) -> None:
        self._argv = argv
        self._flags = flags
        self._listeners = listeners
        self._initial_flags = flags
        self._http = http
        self._pcep: PcepStarter | None = None
        self._audit_log = runtime.AuditLog(flags.audit_log)
        if flags.state:  # Without --state, a failed start has changed nothing.
            cleanup.callback(self._audit_log.flush_buffered)
        with pause_garbage_collector(), attribute_writes_to(_build_file_actor(flags)):
            self._service = _open_service(flags, cleanup)
            self._service.subscribe(log_delta)
            self._service.reset_installations()
            self._service.reoptimizer.pacing = _build_pacing(flags)
            self._service.traffic.store.clock.max_age = flags.traffic_max_age
            self._service.ted.retention = Retention(flags.journal_days, flags.journal_mb)
            self._inputs = InputFiles(self._service, flags)
            cleanup.callback(self._inputs.stop)
            gc.freeze()  # Otherwise each full collection walks the network, and stalls the loop.
        self._server = CallServer(self._service, _build_limits(flags))
        self._scheduler = PlanScheduler(self._service, read_plan_settings(flags))
        cleanup.callback(self._scheduler.stop)

    async def serve(self, starters: Sequence[Starter]) -> None:
        self._pcep = _find_pcep_starter(starters)
        signals: asyncio.Queue[int] = asyncio.Queue()
        async with AsyncExitStack() as cleanup:
            startup_task = asyncio.create_task(self._open(starters, cleanup))

            def on_signal(signal_number: int) -> None:
                signals.put_nowait(signal_number)
                if signal_number != signal.SIGHUP:
                    startup_task.cancel()  # A feed's first poll may take long.

            for signal_number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                asyncio.get_running_loop().add_signal_handler(
                    signal_number, on_signal, signal_number
                )
            with suppress(asyncio.CancelledError):
                await startup_task
                while await signals.get() == signal.SIGHUP:
                    await self._try_reload()
            runtime.notify("STOPPING=1")
            self._service.begin_stopping()

    async def _open(self, starters: Sequence[Starter], cleanup: AsyncExitStack) -> None:
        start_workers(self._service, cleanup)
        studies = StudyPool()
        cleanup.callback(studies.stop)
        self._service.set_study_runner(studies.run)
        settings = read_congestion_settings(self._flags)
        self._congestion = CongestionLoop(self._service, settings, cleanup)
        self._service.set_mitigator(self._congestion)
        for start in starters:
            await start(self._service, cleanup)
        if self._http:  # After the adapters, so that /healthz opens once the topology is learnt.
            await start_http_server(self._server, self._http, cleanup)
        readers = Readers(self._server) if supports_readers(self._server) else None
        if readers:
            cleanup.callback(readers.stop)
        cleanup.push_async_callback(lambda: self._server.stop(self._flags.stop_timeout))
        addresses = ", ".join(map(str, await self._listeners.open(self._server, readers, cleanup)))
        snapshot = self._service.snapshot
        size = f"{len(snapshot.network.nodes)} nodes and {len(snapshot.network.links)} links"
        log.info("serving %s on %s (%s kernel)", size, addresses, snapshot.kernel)
        self._audit_log.flush_buffered()
        runtime.notify("READY=1")
        runtime.notify_watchdog()

    async def _try_reload(self) -> None:
        runtime.notify_reloading()
        try:
            await asyncio.to_thread(self._reload)
        except Exception as error:
            is_bug = not isinstance(error, NmmcpError)
            log.error("the reload failed, so nothing has changed: %s", error, exc_info=is_bug)
        runtime.notify("READY=1")

    def _reload(self) -> None:
        flags = read_flags(self._argv)
        plan_settings = read_plan_settings(flags)
        tls = Listeners(flags, []).tls
        pcep = _find_pcep_starter(configure_adapters(flags))
        http = read_http_settings(flags)
        with attribute_writes_to(_build_file_actor(flags)):
            self._inputs.reload(flags)
        if http and self._http:
            self._http.renew(http)
        self._flags = flags
        if tls and self._listeners.tls:
            self._listeners.tls = tls
        if pcep and pcep.tls and self._pcep and self._pcep.tls:
            self._pcep.tls = pcep.tls
        self._server.limits = _build_limits(flags)
        self._scheduler.configure(plan_settings)
        self._congestion.configure(read_congestion_settings(flags))
        initial_values = vars(self._initial_flags)
        restart_settings = [
            name
            for name, value in vars(flags).items()
            if value != initial_values[name] and not name.startswith(_RELOADABLE_PREFIXES)
        ]
        if bool(tls) != bool(self._listeners.tls):
            restart_settings.append("turning TLS on or off")
        if http and self._http and bool(http.tls) != bool(self._http.tls):
            restart_settings.append("turning HTTPS on or off")
        if pcep and self._pcep and bool(pcep.tls) != bool(self._pcep.tls):
            restart_settings.append("turning PCEP's TLS on or off")
        if restart_settings:
            log.warning("a restart is needed for: %s", ", ".join(restart_settings))
        log.info("reloaded; the version is %d", self._service.snapshot.version)
