"""The compiled inner loops of the lower bound: shortest-path trees, flow shifts and cuts."""

from typing import NamedTuple

import numpy as np
from numba import njit

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices

_MAX_LINE_SEARCH_STEPS = 12
_MAX_SHIFTS_PER_LINK = 3


class FlowGraph(NamedTuple):
    """Node n's incoming links are `in_links[in_starts[n]:in_starts[n + 1]]`."""

    src: Indices
    dst: Indices
    in_starts: Indices
    in_links: Indices
    out_starts: Indices
    out_links: Indices
    is_transit: Mask


class Commodities(NamedTuple):
    """Demands sorted by destination. Commodity c has the demands `starts[c]:starts[c + 1]`."""

    src: Indices
    dst: Indices
    bandwidth: Floats
    starts: Indices


class Tree(NamedTuple):
    distance: Floats
    next_links: Indices
    """By node. It is -1 at the root and at nodes with no path."""
    order: Indices
    """The nodes that have a path, nearest first."""


@njit(cache=True, nogil=True)
def compute_tree(graph: FlowGraph, lengths: Floats, root: int, radius: float) -> Tree:
    """Return the shortest paths to `root` that are shorter than `radius`.

    It is Dijkstra's algorithm with a binary heap. Other nodes have the distance `radius`.
    """
    node_count = len(graph.is_transit)
    distance = np.empty(node_count)
    next_links = np.empty(node_count, np.intp)
    order = np.empty(node_count, np.intp)
    heap_keys = np.empty(len(lengths) + 2)
    heap_nodes = np.empty(len(lengths) + 2, np.intp)
    for node in range(node_count):
        distance[node] = radius
        next_links[node] = -1
    distance[root] = 0.0
    heap_keys[1] = 0.0
    heap_nodes[1] = root
    heap_size = 1
    settled_count = 0
    while heap_size:
        key = heap_keys[1]
        node = heap_nodes[1]
        last_key = heap_keys[heap_size]
        index = 1
        while 2 * index < heap_size:
            child = 2 * index
            child += heap_keys[child + 1] < heap_keys[child]
            if last_key <= heap_keys[child]:
                break
            heap_keys[index] = heap_keys[child]
            heap_nodes[index] = heap_nodes[child]
            index = child
        heap_keys[index] = last_key
        heap_nodes[index] = heap_nodes[heap_size]
        heap_size -= 1
        if key > distance[node]:
            continue
        order[settled_count] = node
        settled_count += 1
        if node != root and not graph.is_transit[node]:
            continue
        for position in range(graph.in_starts[node], graph.in_starts[node + 1]):
            link = graph.in_links[position]
            tail = graph.src[link]
            candidate = key + lengths[link]
            if candidate < distance[tail]:
                distance[tail] = candidate
                next_links[tail] = link
                heap_size += 1
                index = heap_size
                while index > 1 and heap_keys[index >> 1] > candidate:
                    heap_keys[index] = heap_keys[index >> 1]
                    heap_nodes[index] = heap_nodes[index >> 1]
                    index >>= 1
                heap_keys[index] = candidate
                heap_nodes[index] = tail
    return Tree(distance, next_links, order[:settled_count])


@njit(cache=True, nogil=True)
def compute_shortcut_lengths(graph: FlowGraph, lengths: Floats) -> Floats:
    """Return, by link, the length of the shortest path between its ends."""
    shortcuts = np.empty(len(lengths))
    for node in range(len(graph.is_transit)):
        links = graph.in_links[graph.in_starts[node] : graph.in_starts[node + 1]]
        radius = 0.0
        for link in links:
            radius = max(radius, lengths[link])
        distance = compute_tree(graph, lengths, node, radius).distance
        for link in links:
            shortcuts[link] = distance[graph.src[link]]
    return shortcuts


@njit(cache=True, nogil=True)
def route_on_trees(
    graph: FlowGraph, commodities: Commodities, rows: Indices, lengths: Floats, flows: Floats
) -> None:
    """Write the loads of the shortest paths into `rows` of `flows`, by commodity and link."""
    for row in rows:
        first = commodities.starts[row]
        tree = compute_tree(graph, lengths, commodities.dst[first], np.inf)
        supply = np.zeros(len(graph.is_transit))
        for demand in range(first, commodities.starts[row + 1]):
            supply[commodities.src[demand]] += commodities.bandwidth[demand]
        for rank in range(len(tree.order) - 1, 0, -1):
            node = tree.order[rank]
            link = tree.next_links[node]
            flows[row, link] = supply[node]
            supply[graph.dst[link]] += supply[node]


@njit(cache=True, nogil=True)
def compute_traffic_price(
    graph: FlowGraph, commodities: Commodities, rows: Indices, lengths: Floats
) -> float:
    """Return the sum of bandwidth times distance over the commodities in `rows`."""
    total = 0.0
    for row in rows:
        first = commodities.starts[row]
        distance = compute_tree(graph, lengths, commodities.dst[first], np.inf).distance
        for demand in range(first, commodities.starts[row + 1]):
            total += commodities.bandwidth[demand] * distance[commodities.src[demand]]
    return total


@njit(cache=True, nogil=True)
def optimise_flows(
    graph: FlowGraph,
    commodities: Commodities,
    rows: Indices,
    inverse_capacity: Floats,
    tie_lengths: Floats,
    excess: Floats,
    flows: Floats,
) -> int:
    """Lower the sum of max(`excess`, 0) ** 2, and return the number of links traversed.

    `excess` is each link's utilisation minus a level, and is updated with `flows`. A shift moves
    one commodity's flow from a branch that leaves its shortest-path tree onto that tree.
    """
    node_count = len(graph.is_transit)
    lengths = np.empty(len(excess))
    # A branch, followed by the tree path between the same two nodes.
    links = np.empty(2 * node_count + 1, np.intp)
    tree_marks = np.zeros(node_count, np.intp)
    branch_marks = np.zeros(node_count, np.intp)
    mark = 0
    step_count = 0
    for row in rows:
        flow = flows[row]
        is_priced = False
        for link in range(len(excess)):
            lengths[link] = max(excess[link], 0.0) * inverse_capacity[link] + tie_lengths[link]
            is_priced |= (excess[link] > 0) & (flow[link] > 0)
        if not is_priced:
            continue
        step_count += 4 * len(excess)
        root = commodities.dst[commodities.starts[row]]
        tree = compute_tree(graph, lengths, root, np.inf)
        for rank in range(len(tree.order) - 1, 0, -1):
            start = tree.order[rank]
            for position in range(graph.out_starts[start], graph.out_starts[start + 1]):
                first_link = graph.out_links[position]
                for _ in range(_MAX_SHIFTS_PER_LINK):
                    if flow[first_link] <= 0 or first_link == tree.next_links[start]:
                        break
                    mark += 1
                    node = start
                    tree_marks[root] = mark
                    while node != root:
                        tree_marks[node] = mark
                        node = graph.dst[tree.next_links[node]]
                        step_count += 1

                    # Follow the largest flows until the branch rejoins the tree path or loops.
                    branch_length = 0
                    link = first_link
                    while link >= 0:
                        links[branch_length] = link
                        branch_length += 1
                        node = graph.dst[link]
                        if tree_marks[node] == mark or branch_marks[node] == mark:
                            break
                        branch_marks[node] = mark
                        link = -1
                        largest = 0.0
                        for index in range(graph.out_starts[node], graph.out_starts[node + 1]):
                            if flow[graph.out_links[index]] > largest:
                                link = graph.out_links[index]
                                largest = flow[link]
                    step_count += 2 * branch_length
                    if link < 0:  # Rounding left flow that enters a node and does not leave it.
                        break

                    first = 0
                    end = branch_length
                    if tree_marks[node] == mark:
                        tail = start
                        while tail != node:
                            links[end] = tree.next_links[tail]
                            tail = graph.dst[links[end]]
                            end += 1
                    else:
                        while graph.src[links[first]] != node:
                            first += 1
                    limit = np.inf
                    for index in range(first, branch_length):
                        limit = min(limit, flow[links[index]])
                    amount = limit
                    if end > branch_length:
                        amount = _find_best_amount(
                            links, branch_length, end, limit, inverse_capacity, excess
                        )
                    if amount > 0:
                        for index in range(first, end):
                            change = -amount if index < branch_length else amount
                            flow[links[index]] += change
                            excess[links[index]] += change * inverse_capacity[links[index]]
                    if amount < limit:
                        break
    return step_count


@njit(cache=True, nogil=True)
def _find_best_amount(
    links: Indices,
    branch_length: int,
    end: int,
    limit: float,
    inverse_capacity: Floats,
    excess: Floats,
) -> float:
    """Return the flow to move from `links[:branch_length]` to `links[branch_length:end]`.

    The objective's derivative is piecewise linear. Its root is found by Newton's method, with
    bisection as a safeguard.
    """
    low = 0.0
    high = np.inf
    amount = 0.0
    tolerance = 0.0
    for step in range(_MAX_LINE_SEARCH_STEPS):
        gain = 0.0
        curvature = 0.0
        for index in range(end):
            link = links[index]
            rate = -inverse_capacity[link] if index < branch_length else inverse_capacity[link]
            price = excess[link] + amount * rate
            if price > 0:
                gain -= price * rate
                curvature += rate * rate
        if step == 0:
            tolerance = 1e-3 * gain
        if gain <= tolerance and (step == 0 or gain >= -tolerance):
            return amount
        if gain < 0:
            high = amount
        elif amount == limit:
            return amount
        else:
            low = amount
        amount = min(amount + gain / curvature, limit)
        if not low < amount < high:
            amount = (low + min(high, limit)) / 2
    return low


@njit(cache=True, nogil=True)
def sum_by_prefix(ranks: Indices, src: Indices, dst: Indices, amounts: Floats) -> Floats:
    """Return, for each k, the sum of `amounts` that enter the nodes of rank at most k."""
    totals = np.zeros(len(ranks))
    for index in range(len(amounts)):
        if ranks[dst[index]] < ranks[src[index]]:
            totals[ranks[dst[index]]] += amounts[index]
            totals[ranks[src[index]]] -= amounts[index]
    for rank in range(1, len(ranks)):
        totals[rank] += totals[rank - 1]
    return totals
