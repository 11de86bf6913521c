"""The IGP's routes between all pairs of nodes, in a form that prices every segment quickly.

For one destination, a node's parent is the first node that all its traffic passes through again
(its immediate post-dominator). Its block is the links up to that parent, each with its share of the
traffic. Without ECMP, these are the next hop and one link. A node segment is the chain of blocks
from its start to its end.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmmcp.engine.query import Floats, Mask
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.forwarding.arrays import Indices, expand_rows
from nmmcp.forwarding.convergence import IgpModel
from nmmcp.planning.steering.compilation import compile_function

MAX_NODES = 10_000
MAX_ROUTES = 200_000_000
"""The limit on (node, destination) routes over all scenarios. Each takes 8 bytes."""
MAX_BLOCK_ENTRIES = 100_000_000

_ROUTES_PER_BATCH = 250_000


class Adjacency(NamedTuple):
    """The links' ends, and CSR tables of the links that leave and enter each node."""

    src: Indices
    dst: Indices
    out_starts: Indices
    out_links: Indices
    in_starts: Indices
    in_links: Indices


class Trees(NamedTuple):
    """A row holds the routes to one destination."""

    order: NDArray[np.uint16]
    """By row: the nodes that reach the destination, each after its parent, and then the others."""
    reachable_counts: Indices
    parents: NDArray[np.uint16]
    """By row and node. The destination, and a node that cannot reach it, is its own parent."""
    blocks: NDArray[np.uint32]
    """By row and node."""


class Blocks(NamedTuple):
    """A CSR table in topological order. Block `i` is link `i` alone, for each link."""

    starts: Indices
    links: NDArray[np.uint32]
    shares: Floats


class RouteTable:
    """A scenario is a set of down links. It shares the rows that it does not change."""

    def __init__(self, igp: IgpModel) -> None:
        node_count, src, dst = igp.graph
        if node_count > MAX_NODES:
            message = f"the method sr takes at most {MAX_NODES:,} nodes, not {node_count:,}"
            raise NmmcpError(message, ErrorCode.TOO_LARGE)
        self._igp = igp
        self._node_count = node_count
        self._link_count = len(src)
        self.adjacency = Adjacency(
            src.astype(np.intp),
            dst.astype(np.intp),
            *_group_links(src.astype(np.intp), node_count),
            *_group_links(dst.astype(np.intp), node_count),
        )
        self._tree_batches: list[Trees] = []
        self._row_count = 0
        self.blocks = Blocks(
            np.arange(len(src) + 1), np.arange(len(src), dtype=np.uint32), np.ones(len(src))
        )
        self._block_by_hash: dict[int, int] = {}
        self._scenario_rows: dict[bytes, Indices] = {}
        destinations = np.arange(node_count)
        self._intact_next_hops = igp.compute_next_hops(destinations)
        self._add_rows(destinations, self._intact_next_hops)

    @property
    def trees(self) -> Trees:
        if len(self._tree_batches) > 1:
            columns = zip(*self._tree_batches, strict=True)
            self._tree_batches = [Trees._make(map(np.concatenate, columns))]
        return self._tree_batches[0]

    def add_scenario(self, down: Mask) -> Indices:
        """Return the row of each destination while the `down` links are down."""
        key = np.flatnonzero(down).tobytes()
        if key not in self._scenario_rows:
            rows = np.arange(self._node_count)
            if down.any():
                intact = self._intact_next_hops
                destinations = rows[intact[:, down].any(axis=1) | (not self._igp.is_flat)]
                next_hops = self._igp.compute_next_hops(destinations, down)
                differs = (next_hops != intact[destinations]).any(axis=1)
                rows[destinations[differs]] = self._row_count + np.arange(differs.sum())
                self._add_rows(destinations[differs], next_hops[differs])
            self._scenario_rows[key] = rows
        return self._scenario_rows[key]

    def compute_block_totals(self, weights: Floats) -> Floats:
        """Return the greatest total of `weights` on any branch, by block and metric."""
        return _compute_block_totals(self.adjacency, self.blocks, np.ascontiguousarray(weights))

    def _add_rows(self, destinations: Indices, is_next_hop: Mask) -> None:
        self._row_count += len(destinations)
        if self._row_count * self._node_count > MAX_ROUTES:
            raise NmmcpError(
                f"the method sr takes at most {MAX_ROUTES:,} routes, counting each pair of nodes "
                "again for each set of down links that changes the routes to its destination",
                ErrorCode.TOO_LARGE,
            )
        batch_size = 1 + _ROUTES_PER_BATCH // (1 + self._node_count)
        for start in range(0, len(destinations) or 1, batch_size):
            batch = slice(start, start + batch_size)
            trees, blocks, hashes = _build_trees(
                self.adjacency, destinations[batch], np.ascontiguousarray(is_next_hop[batch])
            )
            is_split = trees.blocks >= max(self._link_count, 1)
            block_numbers = self._store_blocks(blocks, hashes)
            trees.blocks[is_split] = block_numbers[trees.blocks[is_split] - self._link_count]
            self._tree_batches.append(trees)

    def _store_blocks(self, blocks: Blocks, hashes: NDArray[np.uint64]) -> Indices:
        """Append the `blocks` whose `hashes` are new, and return the number of each block."""
        distinct, first_indices, inverse = np.unique(hashes, return_index=True, return_inverse=True)
        known = self._block_by_hash
        old_count = self._link_count + len(known)
        numbers = np.array(
            [known.setdefault(key, self._link_count + len(known)) for key in distinct.tolist()],
            np.intp,
        )
        new_blocks = first_indices[numbers >= old_count]
        _, entries = expand_rows(blocks.starts, new_blocks)
        stored = self.blocks
        if len(stored.links) + len(entries) > MAX_BLOCK_ENTRIES:
            message = f"the network's ECMP paths have over {MAX_BLOCK_ENTRIES:,} links in total"
            raise NmmcpError(f"{message}, the limit of the method sr", ErrorCode.TOO_LARGE)
        ends = len(stored.links) + np.diff(blocks.starts)[new_blocks].cumsum()
        self.blocks = Blocks(
            np.concatenate([stored.starts, ends]),
            np.concatenate([stored.links, blocks.links[entries]]),
            np.concatenate([stored.shares, blocks.shares[entries]]),
        )
        return numbers[inverse]


def _group_links(ends: Indices, node_count: int) -> tuple[Indices, Indices]:
    links = np.argsort(ends, kind="stable")
    return np.searchsorted(ends[links], np.arange(node_count + 1)), links


def _build_trees(
    adjacency: Adjacency, destinations: Indices, is_next_hop: Mask
) -> tuple[Trees, Blocks, NDArray[np.uint64]]:
    """Return the trees, and the blocks of several links with a hash of each."""
    shape = len(destinations), len(adjacency.out_starts) - 1
    trees = Trees(
        np.zeros(shape, np.uint16),
        np.zeros(len(destinations), np.intp),
        np.zeros(shape, np.uint16),
        np.zeros(shape, np.uint32),
    )
    block_count = _find_parents(adjacency, destinations, is_next_hop, trees)
    hashes = np.zeros(block_count, np.uint64)
    entry_count = 16 * block_count
    while True:
        blocks = Blocks(
            np.zeros(block_count + 1, np.intp),
            np.empty(entry_count, np.uint32),
            np.empty(entry_count),
        )
        _trace_blocks(adjacency, is_next_hop, trees, blocks, hashes)
        if blocks.starts[-1] <= entry_count:
            return trees, blocks, hashes
        entry_count = blocks.starts[-1]


@compile_function
def _find_parents(
    adjacency: Adjacency, destinations: Indices, is_next_hop: Mask, trees: Trees
) -> int:
    """Fill `trees`. Return the number of blocks of several links, which follow the links."""
    node_count = trees.order.shape[1]
    link_count = len(adjacency.src)
    pending_counts = np.zeros(node_count, np.intp)
    positions = np.zeros(node_count, np.intp)
    block_count = 0
    for row in range(len(destinations)):
        order = trees.order[row]
        parents = trees.parents[row]
        for node in range(node_count):
            parents[node] = node
            pending_counts[node] = 0
            positions[node] = -1
        for link in range(link_count):
            pending_counts[adjacency.src[link]] += is_next_hop[row, link]
        order[0] = destinations[row]
        positions[destinations[row]] = 0
        count = 1
        for position in range(node_count):
            if position == count:
                break
            head = np.intp(order[position])
            for entry in range(adjacency.in_starts[head], adjacency.in_starts[head + 1]):
                link = adjacency.in_links[entry]
                node = adjacency.src[link]
                if not is_next_hop[row, link] or positions[node] >= 0:
                    continue
                parent = np.intp(parents[node])
                if parent == node:
                    parents[node] = head
                    trees.blocks[row, node] = link
                else:
                    # The common post-dominator of all next hops.
                    other = head
                    while parent != other:
                        if positions[parent] > positions[other]:
                            parent = np.intp(parents[parent])
                        else:
                            other = np.intp(parents[other])
                    parents[node] = parent
                    trees.blocks[row, node] = link_count
                pending_counts[node] -= 1
                if not pending_counts[node]:
                    positions[node] = count
                    order[count] = node
                    count += 1
                    if trees.blocks[row, node] == link_count:
                        trees.blocks[row, node] = link_count + block_count
                        block_count += 1
        trees.reachable_counts[row] = count
        for node in range(node_count):
            if positions[node] < 0:
                parents[node] = node
                trees.blocks[row, node] = 0
                order[count] = node
                count += 1
    return block_count


@compile_function
def _trace_blocks(
    adjacency: Adjacency,
    is_next_hop: Mask,
    trees: Trees,
    blocks: Blocks,
    hashes: NDArray[np.uint64],
) -> None:
    """Fill `blocks` and `hashes`. Entries beyond the arrays' size are only counted."""
    node_count = trees.order.shape[1]
    link_count = len(adjacency.src)
    positions = np.zeros(node_count, np.intp)
    inflows = np.zeros(node_count)
    frontier = np.zeros(node_count, np.intp)
    entry_count = 0
    for row in range(len(is_next_hop)):
        for position in range(node_count):
            positions[trees.order[row, position]] = position
        for position in range(1, trees.reachable_counts[row]):
            start = trees.order[row, position]
            block = np.intp(trees.blocks[row, start]) - link_count
            if block < 0:
                continue
            block_hash = np.uint64(0)
            inflows[start] = 1
            frontier[0] = start
            frontier_size = 1
            while frontier_size:
                furthest = 0
                for index in range(1, frontier_size):
                    if positions[frontier[index]] > positions[frontier[furthest]]:
                        furthest = index
                node = frontier[furthest]
                frontier_size -= 1
                frontier[furthest] = frontier[frontier_size]
                entries = range(adjacency.out_starts[node], adjacency.out_starts[node + 1])
                next_hop_count = 0
                for entry in entries:
                    next_hop_count += is_next_hop[row, adjacency.out_links[entry]]
                share = inflows[node] / next_hop_count
                inflows[node] = 0
                for entry in entries:
                    link = adjacency.out_links[entry]
                    if not is_next_hop[row, link]:
                        continue
                    if entry_count < len(blocks.links):
                        blocks.links[entry_count] = link
                        blocks.shares[entry_count] = share
                    entry_count += 1
                    # The set of links determines the shares, so the hash ignores order and shares.
                    mixed = np.uint64(link + 1) * np.uint64(0x9E3779B97F4A7C15)
                    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                    block_hash += mixed ^ (mixed >> np.uint64(27))
                    head = adjacency.dst[link]
                    if head != trees.parents[row, start]:
                        if not inflows[head]:
                            frontier[frontier_size] = head
                            frontier_size += 1
                        inflows[head] += share
            hashes[block] = block_hash
            blocks.starts[block + 1] = entry_count


@compile_function
def _compute_block_totals(adjacency: Adjacency, blocks: Blocks, weights: Floats) -> Floats:
    totals = np.zeros((len(blocks.starts) - 1, weights.shape[1]))
    node_totals = np.zeros(len(adjacency.out_starts))
    for metric in range(weights.shape[1]):
        for block in range(len(totals)):
            links = blocks.links[blocks.starts[block] : blocks.starts[block + 1]]
            for link in links:
                total = node_totals[adjacency.src[link]] + weights[link, metric]
                node_totals[adjacency.dst[link]] = max(node_totals[adjacency.dst[link]], total)
                totals[block, metric] = max(totals[block, metric], total)
            for link in links:
                node_totals[adjacency.dst[link]] = 0
    return totals
