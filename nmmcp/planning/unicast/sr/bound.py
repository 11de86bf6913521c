"""Lower bounds on the peak utilisation of any routing.

Work is limited by counting steps, so a bound is deterministic unless the deadline passes.
"""

from collections.abc import Sequence

from nmmcp.engine.query import Floats, Mask
from nmmcp.planning.run import Run
from nmmcp.planning.unicast.traffic import TrafficModel
lazy from nmmcp.planning.unicast.sr.flow_bound import FlowBound, find_links_without_igp_traffic

# About 3.5 s of one core.
_MAX_STEPS = 300_000_000


def compute_peak_lower_bound(
    traffic: TrafficModel,
    run: Run,
    down: Mask | None = None,
    sufficient_peak: float = 0,
    bandwidth: Floats | None = None,
    *,
    allows_adjacency_segments: bool = True,
    max_steps: float | None = None,
) -> float:
    """Return the multi-commodity flow LP's optimum, or less if the time or step limit is reached.

    It stops early once a flow's peak is at most `sufficient_peak`. `bandwidth` replaces
    `traffic.bandwidth`. Without adjacency segments, the LP omits links on no shortest path.
    """
    if not allows_adjacency_segments:
        down = find_links_without_igp_traffic(traffic.igp, down)
    bound = FlowBound(traffic, down, traffic.bandwidth if bandwidth is None else bandwidth)
    bound.improve_value(run, sufficient_peak, max_steps or _MAX_STEPS)
    return bound.value


def compute_period_lower_bounds(
    traffic: TrafficModel,
    downs: Sequence[Mask | None],
    bandwidths: Sequence[Floats],
    run: Run,
    *,
    allows_adjacency_segments: bool = True,
) -> list[float]:
    """Return a lower bound for each period, as `compute_peak_lower_bound` does.

    Only the highest is tight: work on a period ends once it cannot raise the maximum.
    """
    bounds = [0.0] * len(downs)
    # If time runs out, the periods with the least traffic are those without a bound.
    for period in sorted(range(len(bounds)), key=lambda period: -bandwidths[period].sum()):
        if run.check_timeout():
            break
        bounds[period] = FlowBound(traffic, downs[period], bandwidths[period]).value
    periods = sorted(range(len(bounds)), key=lambda period: -bounds[period])
    remaining_steps = _MAX_STEPS
    for period in periods:
        if remaining_steps <= 0 or run.check_timeout():
            break
        down = downs[period]
        if not allows_adjacency_segments:
            down = find_links_without_igp_traffic(traffic.igp, down)
        bound = FlowBound(traffic, down, bandwidths[period])
        max_steps = remaining_steps if period == periods[-1] else remaining_steps / 2
        bound.improve_value(run, max(bounds), max_steps)
        bounds[period] = max(bounds[period], bound.value)
        remaining_steps -= bound.step_count
    return bounds
