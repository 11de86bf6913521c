"""The adapters' interface to the daemon. It does no I/O and starts no threads.

Adapters send calls and reports, read the current state, and subscribe to events.
"""

from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, ExitStack, contextmanager
from functools import partial
from time import monotonic
from typing import Any

from nmmcp.api.congestion import Congestion
from nmmcp.engine.budget import Budget
from nmmcp.network.model import Network
from nmmcp.policies.model import UndelegatedLsp
from nmmcp.policies.reoptimizer import Pacing, Reoptimizer
from nmmcp.routing.snapshot import Snapshot
from nmmcp.ted import declared, delegation, installation
from nmmcp.ted.database import Ted
from nmmcp.ted.ownership import LONE_DAEMON, Authority
from nmmcp.ted.queue import QueueDrainer
from nmmcp.ted.state import Delta, State
from nmmcpd.core.calls import Calls, PolicyReloader
from nmmcpd.core.congestion import Mitigator
from nmmcpd.core.failure_filter import select_failures
from nmmcpd.core.file_reports import FileReports
from nmmcpd.core.plans import FinishedPlan, Plans
from nmmcpd.core.report_guard import ReportAcceptor
from nmmcpd.core.rollouts import RolloutSettings
from nmmcpd.core.store import Store
from nmmcpd.core.studies import StudyRunner
from nmmcpd.core.traffic import TrafficMonitor

type RowSource = Callable[[], Iterable[Mapping[str, Any]]]
type Starter = Callable[[Service, AsyncExitStack], Awaitable[None]]
"""Starts an adapter, and pushes its cleanup onto the stack."""
type CallCountsByMethod = Mapping[str, tuple[list[int], float, Mapping[tuple[str, str], int]]]
"""As the kernel returns them: calls per bucket, total seconds, and answers by status and stage."""

BUCKET_SECONDS = (
    *(float(f"{step}e{power}") for power in range(-6, 1) for step in (2.5, 5, 10)),
    float("inf"),
)


class Service:
    has_call_listeners = False
    """While it is False, callers may skip `report_call`."""
    is_receiving_bulk_report = False
    """While it is True, trees are not built in the background: the next version outdates them."""

    def __init__(self, ted: Ted, store: Store | None = None) -> None:
        self.ted = ted  # Adapters use the methods below, not `ted`, `plans` or `store`.
        self.plans = Plans(ted)
        self.store = store or Store(ted.state)
        self.traffic = TrafficMonitor(ted, self.store)
        self.reoptimizer = Reoptimizer(ted, Pacing())
        self.review_watches: Callable[[], None] = lambda: None
        self._update_barriers: list[Callable[[], None]] = []
        self.drain_queue: Callable[[], None] = ted.drain_queue
        """Computes the paths of the queued policies, or wakes the worker that does."""
        self._file_reports = FileReports(ted, self.store)
        self.policy_reloader: PolicyReloader | None = None
        self.study_runner: StudyRunner | None = None
        self.series_lister: Callable[[], object] | None = None
        self.congestion: Mitigator | None = None
        self.report_acceptors: list[ReportAcceptor] = []
        self._peer_sources: list[RowSource] = []
        self._lsp_sources: list[RowSource] = []
        self._call_listeners: list[Callable[[str, float, object], None]] = []
        self._call_count_sources: list[Callable[[], CallCountsByMethod]] = []
        self.declared: Collection[str] = ()
        self._role_listeners: list[Callable[[], object]] = []
        self._is_stopping = False
        calls = Calls(self)
        self.try_quick_call = calls.try_quick_call
        self.call = calls.call
        self.route_remaining = calls.route_remaining
        self.remove_client = calls.remove_client
        self.store.attach(ted, self.plans, self._notify_role_listeners)

    def set_receiving_bulk_report(self, is_receiving: bool) -> None:
        self.is_receiving_bulk_report = is_receiving

    def build_drainer(self) -> QueueDrainer:
        return QueueDrainer(self.ted, self.execute_reroute)

    def execute_reroute(self, run: Callable[[], Any]) -> Any:
        """Run a batch of searches, once the moves so far, such as to standbys, have been sent."""
        self.wait_for_router_updates()
        return self.store.write(run, "network")

    def _notify_role_listeners(self) -> None:
        for listener in self._role_listeners:
            listener()

    # Queries.

    @property
    def state(self) -> State:
        return self.ted.state

    @property
    def snapshot(self) -> Snapshot:
        return self.ted.state.snapshot

    @property
    def stop_budget(self) -> Budget:
        """It ends when the daemon begins to stop."""
        return self.ted.queue_budget

    def list_call_counts(self) -> list[CallCountsByMethod]:
        """Return the counts of the calls that were answered without `report_call`."""
        return [read() for read in self._call_count_sources]

    def get_plan_and_error(self) -> tuple[FinishedPlan | None, str | None]:
        """Return the newest plan, and the error of the planner's last run."""
        return self.plans.newest, self.plans.error

    def describe_congestion(self) -> Congestion | None:
        """Return the state of mitigation, or None if no adapter mitigates. It does not block."""
        return self.congestion.describe() if self.congestion else None

    def count_watches(self) -> int:
        return len(self.ted.watches)

    def list_peers(self) -> list[Mapping[str, Any]]:
        return [row for source in self._peer_sources for row in source()]

    def list_lsps(self) -> list[Mapping[str, Any]]:
        return [row for source in self._lsp_sources for row in source()]

    def get_storage_status(self) -> dict[str, Any]:
        """`durable` is True if the served state would survive a crash."""
        error = self.store.fault
        return {
            "durable": self.store.is_durable and error is None,
            "error": error,
        } | self.store.get_status_fields()

    def get_term(self) -> int:
        """Return 0 on a follower, which must not update LSPs, plan, or apply topology reports.

        The term changes whenever another daemon may have led. A standalone daemon always leads.
        """
        return self.store.get_term()

    def get_report_term(self) -> int:
        """Return 0 unless topology sources apply their reports. See `Store.get_report_term`."""
        return self.store.get_report_term()

    @property
    def member_id(self) -> str:
        """Empty for a standalone daemon."""
        return self.store.member_id

    def list_live_members(self) -> Collection[str]:
        return self.store.list_live_members()

    def is_cut_off(self) -> bool:
        """Return whether routers should fail over to another member. See `Store.is_cut_off`."""
        return self.store.is_cut_off()

    def count_failed_saves(self) -> int:
        return self.store.failures

    def get_health_error(self) -> str | None:
        """Return why clients should use another daemon, or None if this one is healthy."""
        return "stopping" if self._is_stopping else self.get_storage_status()["error"]

    # Events.

    def subscribe(self, listener: Callable[[Delta], None]) -> None:
        """Call `listener` on the writer's thread. It must be quick, and must retain no State."""
        self.ted.subscribe(listener)

    def subscribe_to_calls(self, listener: Callable[[str, float, object], None]) -> None:
        """Call `listener` on the event loop with each call's method, duration and result."""
        self._call_listeners.append(listener)
        self.has_call_listeners = True

    def subscribe_to_stale_plans(self, listener: Callable[[], None]) -> None:
        def on_stale() -> None:
            listener()
            self.store.request_plan()

        self.plans.on_stale = on_stale

    def subscribe_to_role(self, listener: Callable[[], object]) -> None:
        """Call `listener`, on any thread, when the term or the set of live members changes."""
        self._role_listeners.append(listener)

    # Reports.

    @property
    def file_reports(self) -> FileReports:
        """Takes the contents of the topology and demand files."""
        return self._file_reports

    def report_declared(self, names: Collection[str]) -> None:
        """Set the names in the policy file, which clients may not release."""
        self.declared = names

    def report_policies(
        self, policies: Iterable[declared.DeclaredPolicy], locate_policy: Callable[[str], str]
    ) -> declared.Difference:
        """Create or update `policies`, and release those that only an earlier report had."""
        enforce = partial(declared.enforce, self.ted, [*policies], locate_policy)
        difference = self.store.write(enforce, "bulk")
        self.build_drainer().drain_ready(self.ted.queue_budget)
        return difference

    def report_changes(self, before: Network | None, after: Network) -> None:
        """Apply the diff from `before` to `after`. Both may omit unchanged nodes and links.

        If `before` is None, `after` replaces the network in service.
        """

        def apply_report() -> None:
            if before is None and not self.store.applies_whole_reports:
                self.ted.report(*select_failures(self.state.reported, after))
            else:
                self.ted.report(before, after)

        self.store.write(apply_report, "network")
        self.drain_queue()

    def report_delegations(
        self,
        adopted: Sequence[delegation.Delegation],
        released: Collection[str],
        undelegated: Mapping[str, UndelegatedLsp | None] | None = None,
        authority: Authority = LONE_DAEMON,
    ) -> dict[str, str]:
        """Adopt and release delegated LSPs. Return the reason for each refusal, by policy name.

        `undelegated` has the changed LSPs that are not delegated; a value of None removes one.
        """
        run = partial(delegation.delegate, self.ted, adopted, released, undelegated, authority)
        refusals = self.store.write(run, "network")
        self.drain_queue()
        return refusals

    def report_installations(
        self,
        installations: Sequence[installation.Installation],
        requests: Sequence[installation.SendRequest],
        authority: Authority,
    ) -> list[installation.Grant]:
        """Record what head-ends have installed, and decide which of `requests` may be sent."""
        record = installation.record_installations
        run = partial(record, self.ted, authority, installations, requests)
        grants = self.store.write(run, "network")
        self.drain_queue()
        return grants

    def reset_installations(self) -> None:
        """Reset the install states at startup, when no router has a session."""
        if self.state.policies:
            members = self.list_live_members()
            run = partial(installation.reset_installations, self.ted, self.member_id, members)
            self.store.write(run, "network")

    def report_setup_failures(self, failures: Mapping[str, Sequence[str]]) -> list[str]:
        """Avoid the links of each policy's rejected path. Return the policies that moved."""
        return self.store.write(
            partial(delegation.move_off_refused_paths, self.ted, failures), "network"
        )

    def report_plan(self, plan: FinishedPlan | None) -> None:
        self.plans.newest = plan
        self.plans.error = None
        self.store.publish_plan()
        self.plans.on_change()

    def configure_rollouts(self, settings: RolloutSettings) -> None:
        self.plans.rollouts.settings = settings
        self.plans.on_change()

    def report_plan_failure(self, error: str) -> None:
        self.plans.error = error
        self.store.publish_plan()

    def report_call(self, method: str, start_time: float, result: object) -> None:
        for listener in self._call_listeners:
            listener(method, monotonic() - start_time, result)

    def add_call_count_source(self, read: Callable[[], CallCountsByMethod]) -> None:
        self._call_count_sources.append(read)

    def add_update_barrier(self, wait: Callable[[], None]) -> None:
        """`wait` blocks briefly, until the moves so far have been sent to routers."""
        self._update_barriers.append(wait)

    def wait_for_router_updates(self) -> None:
        for wait in self._update_barriers:
            wait()

    def add_peer_list(self, source: RowSource) -> None:
        """`source` is called on the event loop."""
        self._peer_sources.append(source)

    def set_study_runner(self, run: StudyRunner) -> None:
        self.study_runner = run

    def set_series_lister(self, list_series: Callable[[], object]) -> None:
        """`list_series` is called on a worker thread."""
        self.series_lister = list_series

    def set_mitigator(self, mitigator: Mitigator) -> None:
        self.congestion = mitigator

    def set_policy_reloader(self, reload: PolicyReloader) -> None:
        self.policy_reloader = reload

    def add_report_acceptor(self, acceptor: ReportAcceptor) -> None:
        self.report_acceptors.append(acceptor)

    def list_report_revisions(self) -> list[object]:
        """Return a JSON value for each source, which changes whenever its suspect report does."""
        return [acceptor.get_revision() for acceptor in self.report_acceptors]

    @contextmanager
    def lock_suspect_reports(self) -> Iterator[None]:
        """Keep other threads from changing any suspect report. It may block."""
        with ExitStack() as locks:
            for acceptor in self.report_acceptors:
                locks.enter_context(acceptor.lock)
            yield

    def add_lsp_list(self, source: RowSource) -> None:
        """`source` is called on a worker thread."""
        self._lsp_sources.append(source)

    def begin_stopping(self) -> None:
        self._is_stopping = True
        self.ted.queue_budget.cancel()
