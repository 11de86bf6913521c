"""Separates the level of each link's utilisation from noise that does not last."""

from typing import NamedTuple

import numpy as np

from nmmcp.engine.query import Floats

_GAINS = np.array([1, 1 / 2, 1 / 4, 1 / 8, 1 / 16])
_MIN_DRIFT_GAIN = 1 / 2
_MIN_UTILISATION = 0.01
_ERROR_MEMORY = 0.95
_MIN_STEP = 5
"""A greater multiple of the mean error is a new level, not noise."""


class Smoothing(NamedTuple):
    """Exponential moving averages of each link's utilisation, one for each of `_GAINS`.

    The one that has best predicted the busy links is used. So a noisy rate is averaged over many
    samples, and an exact one is not delayed.
    """

    offsets: Floats
    """By gain and link: the latest sample minus the average."""
    sample_counts: Floats
    """By link: the samples since its level last stepped."""
    errors: Floats
    """By gain: the mean relative error of its predictions."""
    error_count: float = 0.0

    @classmethod
    def create_initial(cls, link_count: int) -> Smoothing:
        return cls(np.zeros((len(_GAINS), link_count)), np.ones(link_count), np.zeros(len(_GAINS)))

    @property
    def noise(self) -> Floats:
        """By link: the latest utilisation minus its level."""
        return np.asarray(self.offsets[self.errors.argmin()])

    @property
    def is_drifting(self) -> bool:
        """Whether the levels change from sample to sample by about as much as the noise."""
        return bool(_GAINS[self.errors.argmin()] >= _MIN_DRIFT_GAIN)

    def compute_next(self, old: Floats, new: Floats) -> Smoothing:
        """`old` and `new` are successive samples' utilisations under the same policies."""
        innovations = new - old + self.offsets
        errors = abs(innovations) / np.maximum((old + new) / 2, _MIN_UTILISATION)
        best = self.errors.argmin()
        is_step = errors[best] > _MIN_STEP * self.errors[best]
        sample_counts = np.where(is_step, 1, self.sample_counts + 1)
        gains = np.maximum(_GAINS[:, None], 1 / sample_counts)
        weights = (old + new) ** 4 + 1e-12
        error_count = _ERROR_MEMORY * self.error_count + 1
        mean_errors = errors @ weights / weights.sum()
        return Smoothing(
            (1 - gains) * innovations,
            sample_counts,
            self.errors + (mean_errors - self.errors) / error_count,
            error_count,
        )
