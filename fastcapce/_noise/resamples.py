"""Resamples, as random multipliers of the independent units."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from fastcapce._types import Floats
from fastcapce.kernels._hashing import Keys, draw_counts

_MOST_COPIES = 16  # A unit occurs more often in one resample in 10¹⁵.


class Resamples(NamedTuple):
    """A `Dealer` of the number of times that each unit occurs in each of `number` resamples."""

    number: int
    generator: np.random.Generator

    def __call__(self, n_units: int) -> Callable[[slice], Floats]:
        """Draw as many units as there are."""
        picks = self.generator.integers(n_units, size=(self.number, n_units))
        picks += n_units * np.arange(self.number)[:, None]
        counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)
        multipliers = counts.astype(np.float64)
        return lambda span: multipliers[:, span]

    def by_key(self) -> Callable[[Keys], Floats]:
        """Draw each unit's count on its own, from the Poisson law that those counts tend to."""
        seeds = self.generator.integers(2**64, size=self.number, dtype=np.uint64)
        bounds = (pdtr(np.arange(_MOST_COPIES), 1.0) * 2.0**64).astype(np.uint64)
        return partial(_counts, seeds, bounds)


def _counts(seeds: Keys, bounds: Keys, keys: Keys) -> Floats:
    draw_counts(keys, seeds, bounds, out := np.empty((len(seeds), len(keys))))
    return out
