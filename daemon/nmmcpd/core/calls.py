"""Answers the daemon's calls from its state. It does no I/O and starts no threads."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from time import monotonic, sleep
from typing import Any, Protocol

from nmmcp.api.methods import get_method_kind
from nmmcp.api.parameters import Options, get_parameters, read_options
from nmmcp.api.results import Answer, Status
from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError, UnsavedError, build_unknown_name_error, format_value
from nmmcp.network import fields
from nmmcp.planning.measured import build_measured_state
from nmmcp.policies.reoptimizer import Reoptimizer
from nmmcp.routing.quick import QUICK_SECONDS, try_quick_answer
from nmmcp.routing.request import require_version
from nmmcp.ted.calls import Handlers
from nmmcp.ted.database import Ted
from nmmcp.ted.planned import ServedPlan
from nmmcp.ted.requests import RequestKey
from nmmcp.ted.state import State
from nmmcp.ted.watches import Watch
from nmmcp.ted.writes import Executors, Result, Write
from nmmcp.traffic.listing import describe_sample
from nmmcp.traffic.samples import parse_sample_time
from nmmcpd.core import audit
from nmmcpd.core.congestion import Mitigator
from nmmcpd.core.events import Inbox, Subscribers
from nmmcpd.core.plans import Plans
from nmmcpd.core.preconditions import run_under_precondition
from nmmcpd.core.report_guard import ReportAcceptor
from nmmcpd.core.rollouts import cancel_rollout
from nmmcpd.core.store import Store
from nmmcpd.core.studies import StudyCall, StudyRunner
from nmmcpd.core.traffic import TrafficMonitor

MAX_WATCHES_PER_CLIENT = 20_000
MIN_VERSION_SECONDS = 2.0
_VERSION_POLL_SECONDS = 0.002
_MAX_QUICK_BATCH_SIZE = 32
_FAST_PATH_METHODS = frozenset({"route", "paths", "pareto", "disjoint"})
# These are cheap, and must be answered even while every thread is busy.
_INLINE_METHODS = ("status", "peers")


@dataclass(frozen=True, slots=True)
class Job:
    """Work that is too slow for the event loop. A client's writes run in the order sent."""

    run: Callable[[Budget], object]
    writes: bool = False
    after_reply: Callable[[], None] = lambda: None
    may_be_quick: bool = False
    """Whether `run` returns within any budget, however short, and is safe to repeat."""
    is_study: bool = False
    """Whether `run` mostly waits for a child process."""


@dataclass(frozen=True, slots=True)
class Packed:
    """A result that is already encoded as MessagePack."""

    data: bytes
    json: bytes | None = None
    """The same result as a line of JSON, if that is at hand."""


@dataclass
class ClientContext:
    """The state of one client. `on_route_change` may be called from any thread."""

    on_route_change: Callable[[int, Answer], None]
    read_only: bool = False
    watches: set[int] = field(default_factory=set)
    is_open: bool = True
    inbox: Inbox = field(default_factory=Inbox)
    """The client's position in the policy events."""
    actor: audit.Actor = audit.DAEMON
    read_only_reason: str = "this socket is read-only"


type PolicyReloader = Callable[[bool, bool, str | None], Mapping[str, Any]]
"""Takes the options of `reload_policies`: dry_run, force and text."""


class Host(Protocol):
    """The part of `Service` that `Calls` uses."""

    ted: Ted
    plans: Plans
    store: Store
    traffic: TrafficMonitor
    reoptimizer: Reoptimizer
    declared: Collection[str]
    report_acceptors: list[ReportAcceptor]
    policy_reloader: PolicyReloader | None
    study_runner: StudyRunner | None
    congestion: Mitigator | None
    series_lister: Callable[[], object] | None

    def list_peers(self) -> object: ...
    def get_storage_status(self) -> dict[str, Any]: ...
    def list_lsps(self) -> object: ...
    def review_watches(self) -> None: ...
    def wait_for_router_updates(self) -> None: ...

    def execute_reroute(self, run: Callable[[], Any]) -> Any: ...


class Calls(Handlers):
    """Adds the handlers that only a daemon has, and decides where each call runs."""

    def __init__(self, host: Host) -> None:
        super().__init__(host.ted, lambda: host.reoptimizer.pacing)
        self._host = host
        self._plans = host.plans
        self._subscribers = Subscribers(host.ted)

    def try_quick_call(self, method: str, options: Options) -> object | None:
        """Return the result of a valid path request that needs no thread. If None, use `call`."""
        snapshot = self.ted.state.snapshot
        deadline = monotonic() + QUICK_SECONDS
        if method in _FAST_PATH_METHODS:
            answer: object = try_quick_answer(snapshot, method, options, deadline)
            return answer
        requests = options.get("requests") if method == "route_many" and len(options) == 1 else None
        if type(requests) is not list or len(requests) > _MAX_QUICK_BATCH_SIZE:
            return None
        answers = []
        for request in requests:
            if type(request) is not dict:
                return None
            if (answer := try_quick_answer(snapshot, "route", request, deadline)) is None:
                return None
            answers.append(answer)
        return answers

    def call(self, method: str, options: Options, context: ClientContext) -> object:
        """Return the call's result, or a Job that computes it."""
        kind = get_method_kind(method)
        if options.get("min_version") is not None and "min_version" in get_parameters(method):
            requested = get_parameters(method)["min_version"].read_from(options)
            min_version = self._host.store.resolve_min_version(requested)
            options = {**options, "min_version": min_version}
            if min_version > self.ted.state.snapshot.version:
                retry_call = partial(self.call, method, options, context)
                job = self._defer_until_version(min_version, retry_call, options, kind.writes)
                return replace(job, is_study=kind.is_study)
        if kind.is_study:
            return self._create_study_job(method, options)
        if kind.writes and options.get("dry_run") is not True:
            return self._write(method, options, context)
        if method in ("watch", "unwatch"):
            return (self._watch if method == "watch" else self._unwatch)(options, context)
        if method == "subscribe":
            return self._subscribe(options, context)
        run = self.bind(method, options)
        if method in _INLINE_METHODS:
            return run(Budget())
        batch = read_options(method, options)["requests"] if method == "route_many" else ()
        return Job(
            run, kind.writes, may_be_quick=kind.searches and len(batch) <= _MAX_QUICK_BATCH_SIZE
        )

    def _create_study_job(self, method: str, options: Options) -> Job:
        """The budget starts now, so it includes the wait for other studies."""
        if (run_study := self._host.study_runner) is None:
            raise NmmcpError("this daemon runs no studies yet", ErrorCode.UNAVAILABLE)
        fields.reject_unknown_keys(options, declared := get_parameters(method))
        deadline = monotonic() + declared["budget_ms"].read_from(options) / 1000

        def run(budget: Budget) -> object:
            margin = self._get_pacing().margin
            state = self.ted.state
            if declared["measured"].read_from(options):
                state = build_measured_state(state, self._host.traffic.compute_matrix(state))
            call = StudyCall(method, dict(options), state, margin)
            return run_study(call, budget.limit_to(deadline - monotonic()))

        return Job(run, is_study=True)

    def _write(self, method: str, options: Options, context: ClientContext) -> Job:
        actor = context.actor
        with audit.attribute_writes_to(actor, method):
            if context.read_only:
                message = f"{method} changes the state, and {context.read_only_reason}"
                raise NmmcpError(message, ErrorCode.FORBIDDEN)
            run = self.bind(method, options)

        def write(budget: Budget) -> object:
            with audit.attribute_writes_to(actor, method):
                result = run(budget)
            self._host.wait_for_router_updates()
            return result

        return Job(write, writes=True)

    def get_executors(self, is_bulk: bool = False) -> Executors:
        write = self._host.store.write
        return Executors(
            change=lambda run: write(
                partial(run_under_precondition, self.ted, run), "bulk" if is_bulk else "client"
            ),
            reroute=self._host.execute_reroute,
        )

    def _find_first_result(self, key: RequestKey) -> Result | None:
        store = self._host.store
        result = super()._find_first_result(key)
        if result is not None and store.fault and not store.is_shared:
            message = f"the change has taken effect, but a restart may lose it: {store.fault}"
            raise UnsavedError(message, ErrorCode.INTERNAL)
        if result is not None:
            store.require_replicated(result.get("version", 0))
        return result

    def _defer_until_version(
        self, version: int, call: Callable[[], object], options: Options, writes: bool
    ) -> Job:
        """Return a Job that waits for `version`, and then runs `call`."""
        jobs: list[Job] = []

        def run(budget: Budget) -> object:
            wait_budget = budget.limit_to(MIN_VERSION_SECONDS)
            while (
                self.ted.state.snapshot.version < version
                and wait_budget.get_remaining_seconds() > 0
            ):
                sleep(_VERSION_POLL_SECONDS)
            require_version(self.ted.state.snapshot, options)
            if not isinstance(result := call(), Job):
                return result
            jobs.append(result)
            return result.run(budget)

        return Job(run, writes, after_reply=lambda: jobs[0].after_reply() if jobs else None)

    def _subscribe(self, options: Options, context: ClientContext) -> object:
        since = read_options("subscribe", options)["since"]
        if since is not None:
            since = self._host.store.resolve_resume_version(since)
        if since is None or since <= self.ted.state.snapshot.version:
            return {"version": self._subscribers.add(context.inbox, since)}

        def start() -> None:  # Runs after the reply, so that no event precedes it.
            if context.is_open and self.ted.state.snapshot.version >= since:
                with suppress(NmmcpError):
                    self._subscribers.add(context.inbox, since)

        job = self._defer_until_version(
            since, lambda: {"version": since}, {"min_version": since}, False
        )
        return Job(job.run, after_reply=start)

    def route_remaining(self, state: State, requests: Iterable[object]) -> Job:
        """Return a Job that answers the remaining `requests` of a batch on `state`."""
        return Job(lambda budget: self.route_many({"requests": [*requests]}, budget, state))

    def remove_client(self, context: ClientContext) -> None:
        context.is_open = False
        self._subscribers.remove(context.inbox)
        for watch in list(context.watches):
            self.ted.watches.remove(watch)

    def get_served_plan(self) -> ServedPlan | None:
        plan = self._plans.newest
        return plan.chosen if plan else None

    def status(self, detail: bool | None = None) -> Status:
        status: Status = {
            **super().status(detail),
            "plan": self._plans.get_status(),
            "storage": self._host.get_storage_status(),
            "role": "leader" if self._host.store.get_term() else "follower",
        }
        if mitigator := self._host.congestion:
            status["congestion"] = mitigator.get_status()
        return status

    def release(self, name: str, dry_run: bool | None = None) -> object:
        if name in self._host.declared:
            message = (
                f"{format_value(name)} is in the policy file; "
                "remove it there, and reload the daemon"
            )
            raise NmmcpError(message, ErrorCode.CONFLICT)
        return super().release(name, dry_run)

    def plan(self) -> Packed | None:
        plan = self._plans.newest
        return Packed(plan.packed) if plan else None

    def apply_plan(
        self, solution: int | None, if_version: int | None, dry_run: bool | None, force: bool | None
    ) -> object:
        write = self._plans.build_apply_write(solution, if_version, dry_run, force)
        return self.run_write(write, is_bulk=True)

    def cancel_plan(self) -> object:
        return self.run_write(Write(cancel_rollout))

    def report_traffic(self, time: object, source: str | None, **rates: Any) -> object:
        sample_time = None if time is None else parse_sample_time(time)
        sample = self._host.traffic.report(sample_time, source=source or "", **rates)
        if self._host.congestion and sample.value_count:
            self._host.congestion.wait_for_replayed_round()
        return describe_sample(sample)

    def get_traffic(self, links: list[str] | None, skip_demands: bool | None) -> object:
        return self._host.traffic.describe(links, bool(skip_demands))

    def list_series(self) -> object:
        if self._host.series_lister is None:
            raise NmmcpError("the daemon has no --prometheus server", ErrorCode.CONFLICT)
        return self._host.series_lister()

    def mitigate_congestion(self, dry_run: bool | None, if_recommendation: str | None) -> object:
        return self._get_mitigator().mitigate(bool(dry_run), if_recommendation)

    def get_congestion(self) -> object:
        return self._get_mitigator().describe()

    def _get_mitigator(self) -> Mitigator:
        if self._host.congestion is None:
            raise NmmcpError("this daemon mitigates no congestion yet", ErrorCode.UNAVAILABLE)
        return self._host.congestion

    def peers(self) -> object:
        return self._host.list_peers()

    def reload_policies(self, dry_run: bool | None, force: bool | None, text: object) -> object:
        if not isinstance(text, str | None):
            raise NmmcpError(f"text must be a string, not {format_value(text)}")
        if self._host.policy_reloader is None:
            raise NmmcpError("the daemon has no --policies file", ErrorCode.CONFLICT)
        result = self._host.policy_reloader(bool(dry_run), bool(force), text)
        return self.record_result(dict(result))

    def accept_report(self) -> object:
        accepted = [acceptor.accept() for acceptor in self._host.report_acceptors]
        if not any(accepted):
            hint = "" if self._host.store.get_term() else " on this follower; call the leader"
            raise NmmcpError(f"no report is suspect{hint}", ErrorCode.CONFLICT)
        return self.record_result({"version": self.ted.state.snapshot.version})

    def lsps(self) -> object:
        return self._host.list_lsps()

    def _watch(self, options: Options, context: ClientContext) -> object:
        if len(context.watches) >= MAX_WATCHES_PER_CLIENT:
            raise NmmcpError(
                f"this connection has {MAX_WATCHES_PER_CLIENT} watches; end some", ErrorCode.BUSY
            )
        prepared_watches: list[Watch] = []

        def prepare(budget: Budget) -> object:
            watch, answer = self.ted.watches.prepare(options, context.on_route_change, budget)
            prepared_watches.append(watch)
            return {"watch": watch.id, "answer": answer}

        def activate() -> None:  # Runs after the reply, so that no route change precedes it.
            if prepared_watches and context.is_open:
                context.watches.add(prepared_watches[0].id)
                self.ted.watches.add(prepared_watches[0])
                if prepared_watches[0].version != self.ted.state.snapshot.version:
                    self._host.review_watches()

        return Job(prepare, after_reply=activate)

    def _unwatch(self, options: Options, context: ClientContext) -> object:
        watch = read_options("unwatch", options)["watch"]
        if watch not in context.watches:
            raise build_unknown_name_error("watch on this connection with the id", watch, ())
        context.watches.remove(watch)
        self.ted.watches.remove(watch)
        return {"watch": watch}
