"""The link loads in every failure, kept up to date as the policies change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices, expand_rows
from nmmcp.forwarding.convergence import IgpModel
from nmmcp.planning.steering.compilation import compile_entry_point, compile_inner_loop
from nmmcp.planning.steering.lists import BROKEN, NO_STEP, Steps, Trace, allocate_trace
from nmmcp.planning.steering.problem import SteeringProblem
from nmmcp.planning.steering.reconvergence import Tracer, create_tracer, set_down_links, trace_route
from nmmcp.planning.steering.references import get_reference
from nmmcp.planning.steering.route_graph import RouteGraph, build_route_graph
from nmmcp.planning.steering.routing import allocate_direct_lists

# The (list, link) entries of one batch. It limits the memory of an update.
_ENTRIES_PER_BATCH = 1_000_000


class _Lists(NamedTuple):
    """Segment lists, and their shares and dependencies in the intact network."""

    src: Indices
    dst: Indices
    steps: Indices
    volumes: Floats
    starts: Indices
    links: Indices
    shares: Floats
    """0 for a link that carries no traffic, but whose failure may reroute the list."""


class _Pairs(NamedTuple):
    """Each failure, in order, with each list that depends on it."""

    failures: Indices
    lists: Indices
    is_lost: Mask


class _Loads(NamedTuple):
    intact: Floats
    """In bit/s, by link."""
    changes: Floats
    """The difference from `intact`, by failure and link."""
    max_changes: Floats
    """An upper bound on each link's `changes`."""


class FailurePeaks(NamedTuple):
    """By failure."""

    peaks: Floats
    links: Indices
    """The busiest link, or -1 if none is above the requested minimum."""


class FailureLoads:
    """A failure moves only the lists that depend on its links. The others keep their loads."""

    def __init__(
        self, igp: IgpModel, problem: SteeringProblem, failures: Sequence[Indices]
    ) -> None:
        """Start with no policies and the first period's volumes. A failure is an array of links."""
        self._problem = problem
        self._graph = build_route_graph(igp)
        self._tracer = create_tracer(self._graph)
        link_count = len(problem.background)
        self._trace = allocate_trace(problem)
        sizes = np.array([*map(len, failures)], np.intp)
        self._failure_starts = np.cumulative_sum(sizes, include_initial=True)
        self._failure_links = np.concatenate([np.zeros(0, np.intp), *failures])
        order = np.argsort(self._failure_links, kind="stable")
        self._link_failures = np.arange(len(failures)).repeat(sizes)[order]
        self._link_starts = np.searchsorted(self._failure_links[order], np.arange(link_count + 1))
        self._loads = _Loads(
            np.zeros(link_count), np.zeros((len(failures), link_count)), np.zeros(link_count)
        )
        entry_count = max(_ENTRIES_PER_BATCH, 2 * len(self._trace.links))
        self._entries = Trace(np.empty(entry_count, np.intp), np.empty(entry_count))
        self._lists = allocate_direct_lists(problem)
        demands = np.arange(len(self._lists))
        self.disconnections = self._add_lists(demands, self._lists, problem.volumes[:, 0].copy())
        """Rows of a failure and a demand whose route it removes."""

    def set_lists(self, demands: Indices, lists: Indices) -> None:
        """Give each of the distinct `demands` its row of `lists`."""
        volumes = self._problem.volumes[demands, 0]
        self._add_lists(
            np.concatenate([demands, demands]),
            np.concatenate([self._lists[demands], lists]),
            np.concatenate([-volumes, volumes]),
        )
        self._lists[demands] = lists

    def compute_peaks(self, min_peak: float = 0) -> FailurePeaks:
        """Return each failure's peak, or `min_peak` if higher. A high `min_peak` is faster."""
        failure_count = len(self._loads.changes)
        result = FailurePeaks(np.full(failure_count, float(min_peak)), np.full(failure_count, -1))
        problem = self._problem
        _compute_peaks(
            self._loads, problem.inverse_capacity, problem.background, float(min_peak), result
        )
        return result

    def _add_lists(self, demands: Indices, steps: Indices, volumes: Floats) -> Indices:
        """Add the lists' loads. Return rows of a failure and a demand that loses its route."""
        problem = self._problem
        dependencies = np.zeros(len(problem.background), bool)
        lost = [np.zeros((0, 2), np.intp)]
        while len(demands):
            starts = np.zeros(len(demands) + 1, np.intp)
            ends = problem.src[demands], problem.dst[demands]
            lists = _Lists(*ends, steps, volumes, starts, *self._entries)
            count = _trace_intact_lists(
                self._graph, self._tracer, self._trace, lists, dependencies, self._loads.intact
            )
            entry_lists = np.arange(count).repeat(np.diff(starts[: count + 1]))
            rows, entries = expand_rows(self._link_starts, lists.links[: starts[count]])
            keys = np.unique(self._link_failures[entries] * count + entry_lists[rows])
            failures, indices = np.divmod(keys, count)
            pairs = _Pairs(failures, indices, np.zeros(len(keys), bool))
            _add_load_changes(
                self._graph,
                self._tracer,
                self._trace,
                lists,
                self._failure_starts,
                self._failure_links,
                pairs,
                self._loads,
            )
            lost.append(np.column_stack([failures, demands[indices]])[pairs.is_lost])
            demands = demands[count:]
            steps = steps[count:]
            volumes = volumes[count:]
        return np.concatenate(lost)


@compile_inner_loop
def _trace_steps(
    graph: RouteGraph, tracer: Tracer, trace: Trace, start: int, steps: Steps, dependencies: Mask
) -> int:
    count = 0
    for step in steps:
        if step == NO_STEP:
            break
        link = step - len(graph.vertices)
        if link >= 0:
            if tracer.is_down[link] or not graph.is_link_up[link]:
                return BROKEN
            trace.links[count] = link
            trace.shares[count] = 1
            count += 1
            start = graph.link_heads[link]
            continue
        hop_count = trace_route(graph, tracer, start, step, dependencies)
        if hop_count < 0:
            return BROKEN
        for hop in range(hop_count):
            trace.links[count] = tracer.hop_links[hop]
            trace.shares[count] = tracer.shares[hop]
            count += 1
        start = step
    return count


@compile_inner_loop
def _trace_list(
    graph: RouteGraph, tracer: Tracer, trace: Trace, lists: _Lists, index: int, dependencies: Mask
) -> int:
    """Return the count of entries in `trace`, or BROKEN. The IGP carries a broken list."""
    src = lists.src[index]
    count = _trace_steps(graph, tracer, trace, src, lists.steps[index], dependencies)
    if count == BROKEN:
        count = _trace_steps(graph, tracer, trace, src, lists.dst[index : index + 1], dependencies)
    return count


@compile_entry_point
def _trace_intact_lists(
    graph: RouteGraph, tracer: Tracer, trace: Trace, lists: _Lists, dependencies: Mask, load: Floats
) -> int:
    """Fill the entries of the first `lists` that fit, add them to `load`, and count the lists."""
    graph = get_reference(graph)
    tracer = get_reference(tracer)
    trace = get_reference(trace)
    lists = get_reference(lists)
    set_down_links(graph, tracer, lists.links[:0])
    size = 0
    for index in range(len(lists.src)):
        count = max(_trace_list(graph, tracer, trace, lists, index, dependencies), 0)
        if size + count + len(dependencies) > len(lists.links):
            return index
        for entry in range(count):
            link = lists.links[size] = trace.links[entry]
            lists.shares[size] = trace.shares[entry]
            load[link] += trace.shares[entry] * lists.volumes[index]
            dependencies[link] = False
            size += 1
        for link in range(len(dependencies)):
            if dependencies[link]:
                dependencies[link] = False
                lists.links[size] = link
                lists.shares[size] = 0
                size += 1
        lists.starts[index + 1] = size
    return len(lists.src)


@compile_entry_point
def _add_load_changes(
    graph: RouteGraph,
    tracer: Tracer,
    trace: Trace,
    lists: _Lists,
    failure_starts: Indices,
    failure_links: Indices,
    pairs: _Pairs,
    loads: _Loads,
) -> None:
    graph = get_reference(graph)
    tracer = get_reference(tracer)
    trace = get_reference(trace)
    lists = get_reference(lists)
    for pair in range(len(pairs.failures)):
        failure = pairs.failures[pair]
        index = pairs.lists[pair]
        if not pair or failure != pairs.failures[pair - 1]:
            links = failure_links[failure_starts[failure] : failure_starts[failure + 1]]
            set_down_links(graph, tracer, links)
        count = _trace_list(graph, tracer, trace, lists, index, pairs.is_lost[:0])
        pairs.is_lost[pair] = count == BROKEN and lists.shares[lists.starts[index]] > 0
        changes = loads.changes[failure]
        intact_entries = range(lists.starts[index], lists.starts[index + 1])
        for entry in intact_entries:
            changes[lists.links[entry]] -= lists.shares[entry] * lists.volumes[index]
        for entry in range(count):
            changes[trace.links[entry]] += trace.shares[entry] * lists.volumes[index]
        for entry in range(count):
            link = trace.links[entry]
            loads.max_changes[link] = max(loads.max_changes[link], changes[link])
        for entry in intact_entries:
            link = lists.links[entry]
            loads.max_changes[link] = max(loads.max_changes[link], changes[link])


@compile_entry_point
def _compute_peaks(
    loads: _Loads,
    inverse_capacity: Floats,
    background: Floats,
    min_peak: float,
    result: FailurePeaks,
) -> None:
    for link in range(len(background)):
        intact = background[link] + loads.intact[link] * inverse_capacity[link]
        if intact + loads.max_changes[link] * inverse_capacity[link] > min_peak:
            loads.max_changes[link] = 0
            for failure in range(len(loads.changes)):
                change = loads.changes[failure, link]
                loads.max_changes[link] = max(loads.max_changes[link], change)
                if intact + change * inverse_capacity[link] > result.peaks[failure]:
                    result.peaks[failure] = intact + change * inverse_capacity[link]
                    result.links[failure] = link
