"""The read-only arrays of one search: the routes, the periods and the demands."""

from typing import NamedTuple

from nmmcp.engine.query import Floats, Mask
from nmmcp.forwarding.arrays import Indices
from nmmcp.planning.steering.route_table import Adjacency, Blocks, Trees


class Conditions(NamedTuple):
    """The network and the traffic in one period."""

    volumes: Floats
    """In bit/s, by demand."""
    down: Mask
    drained: Mask | None = None
    """The links that the IGP uses, but that no policy may cross."""
    is_failure: bool = False
    """Whether lists may become invalid or violate their bounds, as in an unplanned failure."""


class SteeringProblem(NamedTuple):
    adjacency: Adjacency
    trees: Trees
    blocks: Blocks
    block_totals: Floats
    """By block and bounded metric."""
    rows: Indices
    """The row in `trees`, by period and destination."""
    inverse_capacity: Floats
    background: Floats
    """The utilisation due to other traffic, by link."""
    is_down: Mask
    """By period and link."""
    is_forbidden: Mask
    """Whether no policy may cross the link, by period and link."""
    is_failure: Mask
    """By period."""
    carries_transit: Mask
    is_node_segment_usable: Mask
    """By end and start."""
    is_adjacency_usable: Mask
    src: Indices
    dst: Indices
    volumes: Floats
    """By demand and period."""
    limits: Floats
    """By demand and bounded metric."""
    max_step_counts: Indices
