"""The Prometheus metrics, read from the service at each scrape."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate, product
from operator import add
from time import time
from typing import Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from nmmcp.api.congestion import CongestionStatus
from nmmcp.api.results import EventKind
from nmmcp.errors import NmmcpError
from nmmcp.policies.model import InstallState, PolicyState, Role
from nmmcp.ted.rollout import RolloutState, get_rollout
from nmmcp.ted.state import Delta, State
from nmmcpd.core.service import BUCKET_SECONDS, CallCountsByMethod, Service
from nmmcpd.northbound.web.state_counts import StateCounter, StateCounts
from nmmcpd.northbound.web.traffic_metrics import collect_traffic

_BUCKET_LABELS = [floatToGoString(seconds) for seconds in BUCKET_SECONDS]  # type: ignore[no-untyped-call]


class MethodCounts:
    """The counts of one method's calls."""

    __slots__ = ("answers", "buckets", "seconds")

    def __init__(self) -> None:
        self.buckets = [0] * len(BUCKET_SECONDS)
        self.seconds = 0.0
        self.answers: defaultdict[tuple[str, str], int] = defaultdict(int)
        """By status and stage."""

    def add(
        self, buckets: list[int], seconds: float, answers: Mapping[tuple[str, str], int]
    ) -> None:
        self.buckets = [*map(add, self.buckets, buckets, strict=False)]
        self.seconds += seconds
        for kind, count in answers.items():
            self.answers[kind] += count


class CallCounter:
    """Runs for every call, so it does minimal work. Only the event loop uses it."""

    def __init__(self) -> None:
        self.methods: defaultdict[str, MethodCounts] = defaultdict(MethodCounts)
        self.errors: defaultdict[str, int] = defaultdict(int)

    def observe(self, method: str, seconds: float, result: Any) -> None:
        is_map = type(result) is dict
        if not is_map and isinstance(result, NmmcpError):
            # The method of a refused call may be arbitrary text, so it is not a label.
            self.errors[result.code] += 1
            return
        method_counts = self.methods[method]
        method_counts.buckets[bisect_left(BUCKET_SECONDS, seconds)] += 1
        method_counts.seconds += seconds
        if is_map and "status" in result:
            method_counts.answers[result["status"], result.get("stage", "")] += 1
        elif method == "route_many":
            answers = method_counts.answers
            for answer in result:
                answers[answer["status"], answer.get("stage", "")] += 1


def create_registry(service: Service) -> CollectorRegistry:
    calls = CallCounter()
    service.subscribe_to_calls(calls.observe)
    registry = CollectorRegistry()
    registry.register(_DaemonCollector(service, calls))
    ProcessCollector(registry=registry)
    return registry


class _DaemonCollector(Collector):
    def __init__(self, service: Service, calls: CallCounter) -> None:
        self._service = service
        self._calls = calls
        self._state_counter = StateCounter()
        self._events = dict.fromkeys(get_args(EventKind), 0)
        service.subscribe(self._state_counter.apply_delta)
        service.subscribe(self._count_events)

    def _count_events(self, delta: Delta) -> None:
        for event in delta.events:
            self._events[event.kind] += 1

    def collect(self) -> Iterator[Metric]:
        yield from _collect_calls(self._calls, self._service.list_call_counts())
        state = self._service.state
        counts = self._state_counter.get_counts(state)
        yield from _collect_state(state, counts)
        yield from _collect_policies(counts)
        events = CounterMetricFamily(
            "nmmcp_policy_events", "Changes to the paths of reservations.", labels=("event",)
        )
        for kind, count in self._events.items():
            events.add_metric((kind,), count)
        yield events
        yield from _collect_storage(self._service)
        yield from _collect_plan(self._service)
        yield from collect_traffic(self._service.traffic)
        if mitigator := self._service.congestion:
            yield from _collect_congestion(mitigator.get_status())
        yield _build_gauge("watches", "Watched requests.", self._service.count_watches())
        peers = GaugeMetricFamily(
            "nmmcp_peers", "PCEP and BGP-LS peers, and feeds.", labels=("protocol", "state")
        )
        kinds = Counter(
            (peer["protocol"], str(peer["state"])) for peer in self._service.list_peers()
        )
        for labels, count in kinds.items():
            peers.add_metric(labels, count)
        yield peers


def _build_gauge(name: str, description: str, value: float) -> Metric:
    return GaugeMetricFamily(f"nmmcp_{name}", description, value)


def _collect_calls(
    calls: CallCounter, reader_counts: Iterable[CallCountsByMethod]
) -> Iterator[Metric]:
    latency = HistogramMetricFamily(
        "nmmcp_call_duration_seconds", "From reading a call to its result.", labels=("method",)
    )
    answers = CounterMetricFamily(
        "nmmcp_answers", "Answers to requests for paths.", labels=("method", "status", "stage")
    )
    errors = CounterMetricFamily("nmmcp_errors", "Refused calls.", labels=("code",))
    totals = defaultdict[str, MethodCounts](MethodCounts)
    loop_counts = {
        name: (tally.buckets, tally.seconds, tally.answers) for name, tally in calls.methods.items()
    }
    for counts in (loop_counts, *reader_counts):
        for method, parts in counts.items():
            totals[method].add(*parts)
    for method, method_counts in totals.items():
        buckets = list(zip(_BUCKET_LABELS, accumulate(method_counts.buckets), strict=True))
        latency.add_metric((method,), buckets, method_counts.seconds)
        for kind, count in method_counts.answers.items():
            answers.add_metric((method, *kind), count)
    for code, count in calls.errors.items():
        errors.add_metric((code,), count)
    yield from (latency, answers, errors)


def _collect_state(state: State, counts: StateCounts) -> Iterator[Metric]:
    network = state.snapshot.network
    ready, capacity, size = state.snapshot.engine.get_cache_stats()
    yield _build_gauge("state_version", "The version that is served.", state.snapshot.version)
    for name, description, total, down_count in (
        ("nodes", "Nodes.", len(network.nodes), counts.down_nodes),
        ("links", "Directed links.", len(network.links), counts.down_links),
    ):
        family = GaugeMetricFamily(f"nmmcp_{name}", description, labels=("state",))
        family.add_metric(("up",), total - down_count)
        family.add_metric(("down",), down_count)
        yield family
    yield _build_gauge("demands", "Demands to plan for.", len(state.demands))
    yield _build_gauge("trees_ready", "Shortest-path trees that are up to date.", ready)
    yield _build_gauge("trees_wanted", "Trees that the cache holds when it is full.", capacity)
    yield _build_gauge("trees_bytes", "Memory that the trees take.", size)


def _collect_policies(counts: StateCounts) -> Iterator[Metric]:
    states = GaugeMetricFamily("nmmcp_reservations", "Reservations.", labels=("state",))
    for state in PolicyState:
        states.add_metric((state.value,), counts.policy_states[state])
    yield states
    description = "Reservations that have a path, but not the standby that they ask for."
    yield _build_gauge("unprotected_reservations", description, counts.unprotected_policies)
    installs = GaugeMetricFamily(
        "nmmcp_reservation_installs",
        "Candidate paths that are managed over PCEP.",
        labels=("role", "install_state"),
    )
    for role, install_state in product(Role, InstallState):
        count = counts.install_states[role, install_state]
        installs.add_metric((role.value, install_state.value), count)
    yield installs


def _collect_storage(service: Service) -> Iterator[Metric]:
    storage = service.get_storage_status()
    has_error = storage["error"] is not None
    yield _build_gauge("storage_failed", "1 while the state cannot be saved.", has_error)
    has_warning = bool(storage.get("warning"))
    yield _build_gauge("storage_warning", "1 while `status` has a storage warning.", has_warning)
    yield CounterMetricFamily(
        "nmmcp_failed_saves", "Saves that failed.", service.count_failed_saves()
    )


def _collect_congestion(status: CongestionStatus) -> Iterator[Metric]:
    yield _build_gauge("tactical_policies", "Policies that relieve congestion.", status["policies"])
    description = "Links that the last round could not relieve, up to 20."
    yield _build_gauge("congested_links", description, len(status["congested_links"]))
    changes = status["recommendation"]["changes"] if status["recommendation"] else ()
    yield _build_gauge("recommended_changes", "Changes that await the operator.", len(changes))
    yield _build_gauge("mitigation_failed", "1 if the last round failed.", bool(status["error"]))


def _collect_plan(service: Service) -> Iterator[Metric]:
    plan, error = service.get_plan_and_error()
    yield _build_gauge("plan_failed", "1 if the planner's last run failed.", bool(error))
    rollout = get_rollout(service.state.records)
    is_halted = rollout and rollout.state in (RolloutState.STALLED, RolloutState.BLOCKED)
    yield _build_gauge(
        "plan_halted", "1 if the applied plan is stalled or blocked.", bool(is_halted)
    )
    if plan:
        age = max(0.0, time() - plan.finished_at)
        yield _build_gauge("plan_age_seconds", "Time since the newest plan was finished.", age)
        yield _build_gauge("plan_version", "The version that it was made for.", plan.chosen.version)
