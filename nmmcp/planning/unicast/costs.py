"""The two costs that a plan minimises: routing cost, and the load cost φ."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Real

import numpy as np

from nmmcp.engine.query import Floats, Mask
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error
from nmmcp.planning.options import BREAKPOINTS
from nmmcp.planning.unicast.input_warnings import InputWarnings, WarningReason
from nmmcp.routing.snapshot import Snapshot

SLOPES = (1.0, 2.0, 5.0, 15.0, 60.0, 300.0)


class LoadCost:
    """Piece i starts at the utilisation `starts[i]` and costs `slopes[i]` per bit/s."""

    def __init__(self, breakpoints: Sequence[float] | None = None) -> None:
        points = BREAKPOINTS if breakpoints is None else breakpoints
        if not (
            1 <= len(points) < len(SLOPES)
            and all(isinstance(point, Real) for point in points)
            and all(low < high for low, high in pairwise([0, *points, 1]))
        ):
            raise NmmcpError(
                f"breakpoints must be 1 to {len(BREAKPOINTS)} rising utilisations between 0 and 1, "
                f"such as {','.join(map(str, BREAKPOINTS))}"
            )
        self.starts: Floats = np.array([0.0, *points])
        self.slopes: Floats = np.array(SLOPES[: len(self.starts)])
        self._slope_increments = np.diff(self.slopes)

    def __call__(self, load: Floats, capacity: Floats) -> Floats:
        """Return each link's cost. An unlimited link stays on the first piece; the last is open."""
        excess = np.maximum(load - self.starts[1:, None] * capacity, 0)
        costs: Floats = self.slopes[0] * load + self._slope_increments @ excess
        return costs


CAPACITY_SHARE = 0.1
LENGTH_SHARE = 0.9
# Lengths are normalised, so a delay can serve as a length.
_LENGTH_METRICS = ("length", "delay")


def compute_link_costs(
    snapshot: Snapshot, usable: Mask, metric: str | None
) -> tuple[Floats, InputWarnings]:
    """Return each link's routing cost, which is infinite if it is unusable, and the warnings."""
    if metric is None:
        return _compute_default_costs(snapshot, usable)
    if metric not in snapshot.metrics:
        raise build_unknown_name_error(
            "metric", metric, snapshot.metrics, ErrorCode.UNKNOWN_METRIC
        ).at("cost_metric")
    costs = np.where(usable, snapshot.weights[:, snapshot.metric_numbers[metric]], np.inf)
    missing = [snapshot.link_ids[link] for link in np.flatnonzero(usable & np.isinf(costs))]
    return costs, {WarningReason.MISSING_COST_METRIC: missing}


def _compute_default_costs(snapshot: Snapshot, usable: Mask) -> tuple[Floats, InputWarnings]:
    """Return the journal paper's weighted sum of 1/capacity and length, each scaled to [0, 1]."""
    links = np.flatnonzero(usable)
    lengths = np.full(len(links), np.inf)
    for name in _LENGTH_METRICS:
        if name in snapshot.metrics and np.isinf(lengths).all():
            lengths = snapshot.weights[links, snapshot.metric_numbers[name]]
    has_length = np.isfinite(lengths)
    if has_length.any():
        missing = [snapshot.link_ids[link] for link in links[~has_length]]
        warnings = {WarningReason.MISSING_LENGTH: missing}
    else:
        warnings = {WarningReason.NO_LENGTHS: []}
    lengths = np.where(has_length, lengths, lengths[has_length].max(initial=0))
    costs = np.full(len(usable), np.inf)
    costs[links] = CAPACITY_SHARE * _normalise(1 / snapshot.capacity[links], default=0)
    # If all lengths are equal, use 1, since 0 would make every path free.
    costs[links] += LENGTH_SHARE * _normalise(lengths, default=1)
    return costs, warnings


def _normalise(values: Floats, default: float) -> Floats:
    if not len(values) or values.min() == values.max():
        return np.full(len(values), float(default))
    return (values - float(values.min())) / float(np.ptp(values))
