"""The handlers of the methods that `Router` and the daemon share, each named as its method."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from sys import maxsize
from typing import Any

from nmmcp.api.methods import KINDS
from nmmcp.api.parameters import Options, get_parameters, read_options
from nmmcp.api.results import (
    Answer,
    PathsAnswer,
    PolicyEvent,
    Refusal,
    ReservationEntry,
    Status,
    TreeAnswer,
)
from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError
from nmmcp.network import fields
from nmmcp.network.demands import coerce_demands
from nmmcp.network.document import from_document, to_document
from nmmcp.network.model import Network
from nmmcp.network.overrides import encode_overrides
from nmmcp.policies.admission import propose_reservation, propose_update
from nmmcp.policies.listing import describe_policy
from nmmcp.policies.lookup import explain_missing_path, filter_policies
from nmmcp.policies.reoptimization import reoptimize
from nmmcp.policies.reoptimizer import Pacing
from nmmcp.routing import several
from nmmcp.routing.distances import compute_distance_lists
from nmmcp.routing.p2mp.answer import find_tree
from nmmcp.routing.request import require_version
from nmmcp.routing.route import route, try_fast_path
from nmmcp.ted.backup import read_backup, to_backup
from nmmcp.ted.database import Ted
from nmmcp.ted.journal.listing import list_events
from nmmcp.ted.maintenance.operations import build_schedule_write, cancel_window, list_windows
from nmmcp.ted.operations import (
    Admission,
    Proposer,
    StaleProposalError,
    load_network,
    release_policy,
    replace_demands,
    update_network,
)
from nmmcp.ted.past_state import PastState
from nmmcp.ted.planned import ServedPlan, route_demand
from nmmcp.ted.queue import QueueDrainer
from nmmcp.ted.requests import (
    RequestKey,
    RunningRequests,
    build_request_key,
    current_request,
    find_result,
)
from nmmcp.ted.restore import restore_backup
from nmmcp.ted.state import State
from nmmcp.ted.writes import Executors, Result, Write, run_write

_SECONDS_FOR_REASONS = 2.0
_MAX_ADMISSION_ATTEMPTS = 5


class Handlers:
    """A handler that searches takes the raw options and a budget, and validates them itself.

    Every other handler takes its validated options as keyword arguments.
    """

    def __init__(self, ted: Ted, pacing: Callable[[], Pacing] = Pacing) -> None:
        self.ted = ted
        self._get_pacing = pacing
        self._running_requests = RunningRequests()

    def bind(self, method: str, options: Options) -> Callable[[Budget], Any]:
        """Return the call, ready to run on any thread."""
        declared = get_parameters(method)
        if options.get("min_version") is not None and "min_version" in declared:
            require_version(self.ted.state.snapshot, options)
        request_id = None
        if "request_id" in options and "request_id" in declared:
            request_id = declared["request_id"].read_from(options)
            options = {name: value for name, value in options.items() if name != "request_id"}
        run = self._bind_handler(method, options)
        if request_id is None or options.get("dry_run"):
            return run
        return lambda budget: self._run_once(
            build_request_key(request_id, method, options), partial(run, budget)
        )

    def _bind_handler(self, method: str, options: Options) -> Callable[[Budget], Any]:
        handler = getattr(self, method)
        if KINDS[method].searches or "budget_ms" in get_parameters(method):
            return partial(handler, options)
        checked = read_options(method, options)
        checked.pop("min_version", None)
        checked.pop("request_id", None)
        return lambda _: handler(**checked)

    def _run_once(self, key: RequestKey, run: Callable[[], Any]) -> Any:
        with self._running_requests.enter(key):
            if (first_result := self._find_first_result(key)) is not None:
                return first_result
            return run()

    def _find_first_result(self, key: RequestKey) -> Result | None:
        return find_result(self.ted.state.records, key)

    def get_executors(self, is_bulk: bool = False) -> Executors:
        """Return how to make versions. `is_bulk` marks a write that is costly to run twice."""
        return Executors()

    def run_write(self, write: Write, is_bulk: bool = False) -> Result:
        return run_write(self.ted, write, self.get_executors(is_bulk), self._get_pacing())

    def record_result(self, result: Result) -> Result:
        """Store the result of a write that made its versions without `run_write`."""
        if current_request.get() is None:
            return result
        return self.run_write(Write(lambda transaction: result))

    def get_served_plan(self) -> ServedPlan | None:
        """Return the plan whose paths answer requests that name a demand."""
        return None

    def route(self, request: Options, budget: Budget, state: State | None = None) -> Answer:
        state = state or self.ted.state
        if "demand" in request:
            if request["demand"] is not None:
                return route_demand(state, self.get_served_plan(), request, budget)
            request = {key: value for key, value in request.items() if key != "demand"}
        return route(state.snapshot, request, budget)

    def route_many(
        self, options: Options, budget: Budget, state: State | None = None
    ) -> list[Answer | Refusal]:
        fields.reject_unknown_keys(options, get_parameters("route_many"))
        state = state or self.ted.state
        answers: list[Answer | Refusal] = []
        for request in fields.read_collection("requests", options.get("requests"), maxsize):
            if budget.throttle:  # Yield to other calls, even if no request here needs a search.
                budget.throttle()
            try:
                answers.append(self.route(fields.read_mapping("a request", request), budget, state))
            except NmmcpError as error:
                answers.append({"status": "error", "error": error.wire_text()})
        return answers

    def paths(self, request: Options, budget: Budget) -> PathsAnswer:
        return self._find_paths("paths", request, budget)

    def pareto(self, request: Options, budget: Budget) -> PathsAnswer:
        return self._find_paths("pareto", request, budget)

    def disjoint(self, request: Options, budget: Budget) -> PathsAnswer:
        return self._find_paths("disjoint", request, budget)

    def _find_paths(self, method: str, request: Options, budget: Budget) -> PathsAnswer:
        snapshot = self.ted.state.snapshot
        answer: PathsAnswer | None = try_fast_path(snapshot, method, request, budget)
        return answer or getattr(several, method)(snapshot, request, budget)

    def tree(self, request: Options, budget: Budget) -> TreeAnswer:
        return find_tree(self.ted.state.snapshot, request, budget)

    def compute_distances(self, options: Options, budget: Budget) -> object:
        return compute_distance_lists(self.ted.state.snapshot, options, budget)

    def reserve(self, request: Options, budget: Budget) -> object:
        return self._admit("reserve", propose_reservation, request, budget)

    def update_policy(self, request: Options, budget: Budget) -> object:
        return self._admit("update_policy", propose_update, request, budget)

    def _admit(self, method: str, propose: Proposer, request: Options, budget: Budget) -> Result:
        dry_run = get_parameters(method)["dry_run"].read_from(request)
        if self.ted.state.queue and not dry_run:  # Displaced policies have the first claim.
            QueueDrainer(self.ted, self.get_executors().reroute).drain_ready(self.ted.queue_budget)
        options = {key: value for key, value in request.items() if key != "dry_run"}
        admission = Admission(method, propose, options, budget)
        write = Write(
            admission.apply,
            dry_run=dry_run,
            previews_outcome=False,
            if_changed=True,
            sets_version=True,
            prepare=admission.prepare,
        )
        for _ in range(_MAX_ADMISSION_ATTEMPTS - 1):
            with suppress(StaleProposalError):
                return self.run_write(write)
        return self.run_write(write)

    def release(self, name: str, dry_run: bool | None = None) -> object:
        return self.run_write(Write(partial(release_policy, name), dry_run=dry_run))

    def reservations(
        self,
        search: str | None = None,
        state: str | None = None,
        detail: bool | None = None,
        at: object = None,
    ) -> list[ReservationEntry]:
        table = self.ted.state
        if at is not None:
            table = PastState(table, at).build_state(table.snapshot.settings)
        budget = Budget(_SECONDS_FOR_REASONS if detail else 0)
        entries = []
        for policy in filter_policies(table, search, state):
            entries.append(describe_policy(table.snapshot, policy))
            if budget.get_remaining_seconds() > 0 and (
                reason := explain_missing_path(table, policy, budget)
            ):
                entries[-1]["reason"] = reason
        return entries

    def reoptimize(self, name: str | None, dry_run: bool | None) -> object:
        version = self.ted.state.snapshot.version
        if dry_run:
            events = reoptimize(self.ted.copy(), name)
        else:
            events = self.get_executors(is_bulk=True).change(partial(reoptimize, self.ted, name))
        result: Result = {
            "version": self.ted.state.snapshot.version if events and not dry_run else version,
            "moved": sorted({event.name for event in events}),
            "events": [event.to_map() for event in events],
        }
        return self.record_result(result) if events and not dry_run else result

    def history(self, name: str) -> list[PolicyEvent]:
        state = self.ted.state
        return [event.to_map() for event in state.histories.get(state.get_policy(name).name, ())]

    def list_events(self, **options: Any) -> object:
        return list_events(self.ted.state.journal, **options)

    def status(self, detail: bool | None = None) -> Status:
        state = self.ted.state
        snapshot = state.snapshot
        ready_count, target_count, size = snapshot.engine.get_cache_stats()
        status: Status = {
            "version": snapshot.version,
            "nodes": len(snapshot.network.nodes),
            "links": len(snapshot.network.links),
            "metrics": list(snapshot.metrics),
            "kernel": snapshot.kernel,
            "trees": {"ready": ready_count, "wanted": target_count, "bytes": size},
            "reservations": len(state.policies),
            "demands": len(state.demands),
            "watches": len(self.ted.watches),
        }
        if detail:
            status["names"] = snapshot.network.collect_host_names()
        return status

    def topology(self, at: object = None) -> object:
        if at is not None:
            return to_document(PastState(self.ted.state, at).build_network())
        return to_document(self.ted.state.snapshot.network)

    def load(self, topology: object, dry_run: bool | None) -> object:
        network = topology if isinstance(topology, Network) else from_document(topology)
        write = Write(partial(load_network, network), dry_run=dry_run, force=True)
        return self.run_write(write, is_bulk=True)

    def update(
        self,
        changes: object,
        if_version: int | None = None,
        dry_run: bool | None = None,
        detail: bool | None = None,
        force: bool | None = None,
    ) -> object:
        apply = partial(update_network, changes)
        return self.run_write(Write(apply, if_version, dry_run, detail, force=force))

    def overrides(self) -> object:
        return encode_overrides(self.ted.state.overrides)

    def schedule_maintenance(self, **options: Any) -> object:
        return self.run_write(build_schedule_write(self.ted, **options))

    def cancel_maintenance(self, name: str, dry_run: bool | None) -> object:
        return self.run_write(Write(partial(cancel_window, name), dry_run=dry_run, detail=True))

    def list_maintenance(self) -> object:
        return list_windows(self.ted.state)

    def set_demands(self, demands: object) -> object:
        parsed_demands = coerce_demands(demands, self.ted.state.snapshot.network)
        return self.run_write(Write(partial(replace_demands, parsed_demands)))

    def backup(self) -> object:
        return to_backup(self.ted.state)

    def restore(
        self, backup: object, dry_run: bool | None = None, force: bool | None = None
    ) -> object:
        apply = partial(restore_backup, read_backup(backup), bool(force or dry_run))
        return self.run_write(Write(apply, dry_run=dry_run, force=True), is_bulk=True)
