"""A binary min-heap in preallocated arrays, and Dijkstra's algorithm on it."""

from typing import NamedTuple

from nmmcp.engine.query import Floats
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.compilation import compile_inner_loop
from nmmcp.planning.steering.route_table import Adjacency


class Heap(NamedTuple):
    """The caller keeps the size. The item with the least key is at index 0."""

    keys: Floats
    items: Indices


@compile_inner_loop
def push_item(heap: Heap, size: int, key: float, item: int) -> int:
    """Return the new size."""
    index = size
    while index and heap.keys[(index - 1) >> 1] > key:
        parent = (index - 1) >> 1
        heap.keys[index] = heap.keys[parent]
        heap.items[index] = heap.items[parent]
        index = parent
    heap.keys[index] = key
    heap.items[index] = item
    return size + 1


@compile_inner_loop
def remove_minimum(heap: Heap, size: int) -> int:
    """Return the new size."""
    size -= 1
    key = heap.keys[size]
    index = 0
    while 2 * index + 1 < size:
        child = 2 * index + 1
        child += heap.keys[child + 1] < heap.keys[child]
        if heap.keys[child] >= key:
            break
        heap.keys[index] = heap.keys[child]
        heap.items[index] = heap.items[child]
        index = child
    heap.keys[index] = key
    heap.items[index] = heap.items[size]
    return size


@compile_inner_loop
def compute_distances(
    adjacency: Adjacency, lengths: Floats, source: int, limit: float, heap: Heap, distances: Floats
) -> None:
    """Write the `distances` from `source`, capped at `limit`. `heap` needs an entry per link."""
    distances[:] = limit
    distances[source] = 0
    heap.keys[0] = 0
    heap.items[0] = source
    size = len(heap.keys[:1])
    while size:
        distance = heap.keys[0]
        node = heap.items[0]
        size = remove_minimum(heap, size)
        if distance > distances[node]:
            continue
        for link in adjacency.out_links[
            adjacency.out_starts[node] : adjacency.out_starts[node + 1]
        ]:
            head = adjacency.dst[link]
            tentative_distance = distance + lengths[link]
            if tentative_distance < distances[head]:
                distances[head] = tentative_distance
                size = push_item(heap, size, tentative_distance, head)
