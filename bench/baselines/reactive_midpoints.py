"""After each interval, move a few demands to their best midpoints, knowing the whole matrix."""

import numpy as np

from bench.replay import Outcome
from bench.workloads.traces import THRESHOLD, Trace

_MAX_MOVES = 5
_MIN_GAIN = 0.005
_CANDIDATE_COUNT = 5
_TIE_WEIGHT = 1e-6


def replay_baseline(trace: Trace, target: float) -> Outcome:
    """Move one of the busiest link's largest demands at a time, until the peak is `target`.

    Each move leaves the lowest peak, and among equal peaks the least sum of squared utilisations.
    """
    igp_shares = trace.shares / trace.capacities
    shares = igp_shares.copy()
    outcome = Outcome()
    for matrix in trace.matrices:
        utilisation = np.tensordot(matrix, shares)
        outcome.congested_count += bool(utilisation.max() > THRESHOLD)
        for _ in range(_MAX_MOVES):
            if utilisation.max() <= target:
                break
            loads = shares[:, :, utilisation.argmax()] * matrix
            src, dst = np.nonzero(loads)
            largest = np.argsort(-loads[src, dst])[:_CANDIDATE_COUNT]
            src, dst = src[largest], dst[largest]
            # By demand, midpoint and link.
            candidates = igp_shares[src] + igp_shares[:, dst].swapaxes(0, 1)
            shifts = (candidates - shares[src, dst, None]) * matrix[src, dst, None, None]
            peaks = (utilisation + shifts).max(axis=2)
            if peaks.min() > utilisation.max() - _MIN_GAIN:
                break
            scores = peaks + _TIE_WEIGHT * ((utilisation + shifts) ** 2).sum(axis=2)
            demand, midpoint = np.unravel_index(scores.argmin(), scores.shape)
            shares[src[demand], dst[demand]] = candidates[demand, midpoint]
            utilisation += shifts[demand, midpoint]
            outcome.change_count += 1
    return outcome
