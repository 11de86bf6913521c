"""The cheapest segments between two nodes for one demand: A* from the end back to the start.

A label is a chain of segments from its node to the end. Expanding it prices the segments from all
nodes to its node. Every new label is also completed with one segment from the start, so the search
has a result whenever it stops, and is exact for two segments. The heuristic is the distance from
the start over single links. It can overestimate, since ECMP and down links spread a segment's load.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.compilation import compile_inline, compile_inner_loop
from nmmcp.planning.steering.heap import Heap, compute_distances, push_item, remove_minimum
from nmmcp.planning.steering.lists import NO_STEP, Steps, compute_segment_total, get_step_end
from nmmcp.planning.steering.pricing import (
    Penalty,
    Placement,
    Prices,
    price_segment,
    price_segments_to,
)
from nmmcp.planning.steering.problem import SteeringProblem

_LABELS_PER_NODE = 40
# Costs that differ by less are equal, and the fewer segments win.
_IMPROVEMENT = 1 - 1e-12
_NOT_PRICED = -1.0


class Span(NamedTuple):
    """The part of a list to search for, and the limits of the search."""

    start: int
    end: int
    max_step_count: int
    max_expansions: int
    is_pruned_by_heuristic: bool


class Labels(NamedTuple):
    nodes: Indices
    steps: Indices
    """The step that leaves the label's node."""
    parents: Indices
    step_counts: Indices
    costs: Floats
    totals: Floats
    """By label and bounded metric."""


class ListSearch(NamedTuple):
    """Scratch arrays for one thread."""

    steps: Steps
    """The result."""
    labels: Labels
    heap: Heap
    segment_costs: Floats
    first_segment_costs: Floats
    heuristic: Floats
    min_totals: Floats
    """The least total from the start, by bounded metric and node."""
    is_start_neighbour: Mask
    best_costs: Floats
    """By step count and node."""
    best_usages: Floats
    """The least sum of the used fractions of the bounds, by step count and node."""
    candidate_nodes: Indices
    candidate_steps: Indices
    candidate_costs: Floats
    tolerance: float
    """The fraction of the saving below `max_cost` that a search may forgo, to stop sooner."""
    adjacency_expansions: int
    """Expansions beyond a span's limit. They try only adjacency segments, so they cost little."""


def allocate_list_search(problem: SteeringProblem) -> ListSearch:
    node_count = len(problem.carries_transit)
    size = node_count + len(problem.inverse_capacity)
    label_count = _LABELS_PER_NODE * node_count + size + 1
    metric_count = problem.limits.shape[1]
    width = int(problem.max_step_counts.max(initial=1)) + 1
    return ListSearch(
        steps=np.full(width, NO_STEP),
        labels=Labels(
            nodes=np.zeros(label_count, np.intp),
            steps=np.zeros(label_count, np.intp),
            parents=np.zeros(label_count, np.intp),
            step_counts=np.zeros(label_count, np.intp),
            costs=np.zeros(label_count),
            totals=np.zeros((label_count, metric_count)),
        ),
        heap=Heap(np.zeros(label_count + 1), np.zeros(label_count + 1, np.intp)),
        segment_costs=np.zeros(node_count),
        first_segment_costs=np.zeros(node_count),
        heuristic=np.zeros(node_count),
        min_totals=np.zeros((metric_count, node_count)),
        is_start_neighbour=np.zeros(node_count, bool),
        best_costs=np.zeros((width, node_count)),
        best_usages=np.zeros((width, node_count)),
        candidate_nodes=np.zeros(size, np.intp),
        candidate_steps=np.zeros(size, np.intp),
        candidate_costs=np.zeros(size),
        tolerance=0.0,
        adjacency_expansions=0,
    )


@compile_inner_loop
def has_bounds(problem: SteeringProblem, demand: int) -> bool:
    finite_count = 0
    for limit in problem.limits[demand]:
        finite_count += limit < inf
    return finite_count > 0


@compile_inline
def find_best_steps(
    problem: SteeringProblem,
    prices: Prices,
    search: ListSearch,
    placement: Placement,
    penalty: Penalty,
    span: Span,
    max_cost: float,
) -> float:
    """Write the cheapest steps found to `search.steps` and return their cost, or else infinity.

    The cost is below `max_cost`, and the steps alone are within the demand's bounds. Call
    `price_links` first.
    """
    labels = search.labels
    is_bounded = has_bounds(problem, placement.demand)
    _prepare_search(problem, prices, search, placement, span, max_cost)
    label_count = heap_size = len(labels.nodes[:1])
    best_cost = inf
    initial_cost = max_cost
    expansion_count = 0
    while heap_size and expansion_count < span.max_expansions + search.adjacency_expansions:
        parent = search.heap.items[0]
        heap_size = remove_minimum(search.heap, heap_size)
        parent_node = labels.nodes[parent]
        parent_cost = labels.costs[parent]
        step_count = labels.step_counts[parent] + 1
        weight = 1.0 if span.is_pruned_by_heuristic and parent else 0.0
        if _estimate_cost(search, parent_node, parent_cost, weight) >= max_cost * _IMPROVEMENT or (
            parent_cost > search.best_costs[step_count - 1, parent_node] and not is_bounded
        ):
            continue
        has_node_segments = expansion_count < span.max_expansions
        expansion_count += 1
        candidate_count = _list_candidates(
            problem, prices, search, placement, penalty, parent, weight, max_cost, has_node_segments
        )
        for candidate in range(candidate_count):
            node = search.candidate_nodes[candidate]
            cost = search.candidate_costs[candidate]
            if _estimate_cost(search, node, cost, weight) >= max_cost * _IMPROVEMENT:
                continue
            label = label_count
            labels.nodes[label] = node
            labels.steps[label] = search.candidate_steps[candidate]
            labels.parents[label] = parent
            labels.step_counts[label] = step_count
            labels.costs[label] = cost
            usage = _add_totals(problem, search, placement, label) if is_bounded else 0.0
            if usage == inf:
                continue
            if node == span.start:
                best_cost = cost
                max_cost = _tighten_max_cost(search, initial_cost, best_cost)
                _write_steps(search, label, False)
                continue
            if step_count == span.max_step_count or (
                cost >= search.best_costs[step_count, node] * _IMPROVEMENT
                and not (is_bounded and usage < search.best_usages[step_count, node])
            ):
                continue
            for count in range(step_count, span.max_step_count):
                search.best_costs[count, node] = min(search.best_costs[count, node], cost)
                if is_bounded:
                    search.best_usages[count, node] = min(search.best_usages[count, node], usage)
            if search.first_segment_costs[node] == _NOT_PRICED:
                search.first_segment_costs[node] = (
                    price_segment(problem, prices, placement, penalty, span.start, node)
                    if problem.is_node_segment_usable[node, span.start]
                    else inf
                )
            complete_cost = cost + search.first_segment_costs[node]
            if complete_cost < max_cost * _IMPROVEMENT and (
                not is_bounded or _is_completion_feasible(problem, search, placement, span, label)
            ):
                best_cost = complete_cost
                max_cost = _tighten_max_cost(search, initial_cost, best_cost)
                _write_steps(search, label, True)
            is_extensible = step_count + 1 < span.max_step_count or search.is_start_neighbour[node]
            if is_extensible and label_count + 1 < len(labels.nodes):
                # Among equal estimates, the label nearest to the start goes first.
                key = cost + search.heuristic[node] / _IMPROVEMENT
                heap_size = push_item(search.heap, heap_size, key, label)
                label_count += 1
    if best_cost < inf and not is_bounded:
        _remove_redundant_steps(problem, prices, search.steps, placement, penalty, span.start)
    return best_cost


@compile_inner_loop
def _tighten_max_cost(search: ListSearch, initial_cost: float, cost: float) -> float:
    return cost - search.tolerance * (initial_cost - cost) if initial_cost < inf else cost


@compile_inner_loop
def _estimate_cost(search: ListSearch, node: int, cost: float, weight: float) -> float:
    return float(cost + search.heuristic[node]) if weight else cost


@compile_inner_loop
def _prepare_search(
    problem: SteeringProblem,
    prices: Prices,
    search: ListSearch,
    placement: Placement,
    span: Span,
    max_cost: float,
) -> None:
    """Compute the heuristics, and put the end's label on the heap."""
    adjacency = problem.adjacency
    heap = search.heap
    search.heuristic[:] = 0
    if span.max_step_count > 2:
        link_costs = prices.block_costs[-1]
        compute_distances(adjacency, link_costs, span.start, max_cost, heap, search.heuristic)
    for metric in range(problem.limits.shape[1]):
        search.labels.totals[0, metric] = 0
        if problem.limits[placement.demand, metric] < inf:
            search.best_usages[:] = inf
            lengths = prices.powers
            for link in range(len(lengths)):
                lengths[link] = problem.block_totals[link, metric]
            compute_distances(adjacency, lengths, span.start, inf, heap, search.min_totals[metric])
    search.first_segment_costs[:] = _NOT_PRICED
    search.best_costs[: span.max_step_count] = inf
    search.best_costs[:, span.end] = 0
    search.is_start_neighbour[:] = False
    for entry in range(adjacency.out_starts[span.start], adjacency.out_starts[span.start + 1]):
        link = adjacency.out_links[entry]
        search.is_start_neighbour[adjacency.dst[link]] |= problem.is_adjacency_usable[link]
    search.labels.nodes[0] = span.end
    heap.keys[0] = 0
    heap.items[0] = 0


@compile_inner_loop
def _list_candidates(
    problem: SteeringProblem,
    prices: Prices,
    search: ListSearch,
    placement: Placement,
    penalty: Penalty,
    parent: int,
    weight: float,
    max_cost: float,
    has_node_segments: bool,
) -> int:
    """Write the segments that could precede the label `parent`, and return their count."""
    end = search.labels.nodes[parent]
    parent_cost = search.labels.costs[parent]
    if parent and not problem.carries_transit[end]:
        return 0
    if has_node_segments:
        price_segments_to(problem, prices, placement, penalty, end, search.segment_costs)
    search.segment_costs[end] = inf
    node_count = len(search.segment_costs)
    is_usable = problem.is_node_segment_usable[end]
    count = 0
    for node in range(node_count if has_node_segments else 0):
        cost = parent_cost + search.segment_costs[node]
        search.candidate_nodes[count] = node
        search.candidate_steps[count] = end
        search.candidate_costs[count] = cost
        count += (_estimate_cost(search, node, cost, weight) < max_cost) & is_usable[node]
    adjacency = problem.adjacency
    for link in adjacency.in_links[adjacency.in_starts[end] : adjacency.in_starts[end + 1]]:
        if problem.is_adjacency_usable[link]:
            node = adjacency.src[link]
            step = node_count + link
            search.candidate_nodes[count] = node
            search.candidate_steps[count] = step
            cost = price_segment(problem, prices, placement, penalty, node, step)
            search.candidate_costs[count] = parent_cost + cost
            count += 1
    return count


@compile_inner_loop
def _compute_max_total(
    problem: SteeringProblem, placement: Placement, start: int, step: int, metric: int
) -> float:
    total = 0.0
    for period in range(placement.first, placement.stop):
        if not problem.is_failure[period]:
            total = max(total, compute_segment_total(problem, period, start, step, metric))
    return total


@compile_inner_loop
def _add_totals(
    problem: SteeringProblem, search: ListSearch, placement: Placement, label: int
) -> float:
    """Set the totals of `label`. Return the sum of its fractions of the bounds, or infinity."""
    labels = search.labels
    node = labels.nodes[label]
    usage = 0.0
    for metric in range(problem.limits.shape[1]):
        limit = problem.limits[placement.demand, metric]
        if limit < inf:
            total = labels.totals[labels.parents[label], metric]
            total += _compute_max_total(problem, placement, node, labels.steps[label], metric)
            if total + search.min_totals[metric, node] > limit:
                return inf
            labels.totals[label, metric] = total
            usage += total / limit if limit else 0.0
    return usage


@compile_inner_loop
def _is_completion_feasible(
    problem: SteeringProblem, search: ListSearch, placement: Placement, span: Span, label: int
) -> bool:
    node = search.labels.nodes[label]
    for metric in range(problem.limits.shape[1]):
        limit = problem.limits[placement.demand, metric]
        if limit < inf:
            first_total = _compute_max_total(problem, placement, span.start, node, metric)
            if search.labels.totals[label, metric] + first_total > limit:
                return False
    return True


@compile_inner_loop
def _write_steps(search: ListSearch, label: int, needs_first_segment: bool) -> None:
    search.steps[:] = NO_STEP
    search.steps[0] = search.labels.nodes[label]
    index = int(needs_first_segment)
    while label:
        search.steps[index] = search.labels.steps[label]
        label = search.labels.parents[label]
        index += 1


@compile_inner_loop
def _remove_redundant_steps(
    problem: SteeringProblem,
    prices: Prices,
    steps: Steps,
    placement: Placement,
    penalty: Penalty,
    start: int,
) -> None:
    """Replace each two consecutive steps by one node segment, where that costs no more."""
    index = 0
    while steps[index + 1] != NO_STEP:
        middle = get_step_end(problem.adjacency, steps[index])
        end = get_step_end(problem.adjacency, steps[index + 1])
        cost = price_segment(problem, prices, placement, penalty, start, steps[index])
        cost += price_segment(problem, prices, placement, penalty, middle, steps[index + 1])
        if (
            end != start
            and problem.is_node_segment_usable[end, start]
            and price_segment(problem, prices, placement, penalty, start, end) * _IMPROVEMENT
            <= cost
        ):
            steps[index] = end
            for later in range(index + 1, len(steps) - 1):
                steps[later] = steps[later + 1]
        else:
            start = middle
            index += 1
