"""Folds and resamples, as multipliers of the independent units.

Folds follow the rows' keys, and so are the same in any order of the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrik, pdtr

from fastcapce._moments.keys import RowKeys, uniform
from fastcapce._moments.rows import Rows
from fastcapce._types import Floats, Integers
from fastcapce.kernels._hashing import Keys, draw_counts

TRAINING, HELD_OUT = 0, 1  # The order of the two folds.
_BY_CHANCE = 2  # So many rows may share a key by chance, and simply stay together.
_HELD_OUT_SHARE = 0.25  # Enough to rank a short grid, and the rest fit nearly as all do.

_MOST_COPIES = 16  # A unit occurs more often in one resample in 10¹⁵.


@dataclass(frozen=True, eq=False)
class RowFolds:
    """Holds out the rows whose keys are below a `cut`.

    Discrete data have many rows with each of some `common` keys. Nothing tells them apart, so each
    gives the held-out fold the `shares` that assigning them one by one might have.
    """

    keys: RowKeys
    cut: float
    common: Keys
    shares: Floats

    @classmethod
    def of(cls, keys: RowKeys, pilot: Rows, n_rows: int) -> "RowFolds":
        """Find the common keys in the pilot; and if that is all the rows, cut at their quartile."""
        found, counts = np.unique(keys(pilot), return_counts=True)
        draws, repeats = uniform(found), counts > _BY_CHANCE
        cut, lone = _HELD_OUT_SHARE, np.repeat(draws, counts * ~repeats)
        if pilot.count == n_rows and len(lone) > 1:
            cut = lone[int(np.ceil(_HELD_OUT_SHARE * len(lone)))]
        sizes = 1 + (counts[repeats] - 1) * n_rows // pilot.count
        return cls(keys, cut, found[repeats], _binomial(1 - draws[repeats], sizes) / sizes)

    def __call__(self, rows: Rows) -> Rows:
        """Give each row its multiplier in each fold."""
        keys = self.keys(rows)
        held = (uniform(keys) < self.cut).astype(np.float64)
        if len(self.common):
            places = np.searchsorted(self.common, keys).clip(max=len(self.common) - 1)
            held = np.where(self.common[places] == keys, self.shares[places], held)
        return replace(rows, multipliers=np.array([1 - held, held]))


def unit_folds(keys: Keys) -> Floats:
    """Return the multipliers (2, units) that hold out the units with the least keys."""
    held = np.argsort(np.argsort(keys)) < _HELD_OUT_SHARE * len(keys)
    return np.array([~held, held], np.float64)


def _binomial(quantiles: Floats, sizes: Integers) -> Floats:
    """Return how many of so many rows are held out, at some quantiles of that count."""
    counts = np.ceil(bdtrik(quantiles, sizes, _HELD_OUT_SHARE)).clip(0, sizes)
    return np.where(quantiles > (1 - _HELD_OUT_SHARE) ** sizes, counts, 0.0)


class Resamples(NamedTuple):
    """Draws how many times each unit occurs in each of `number` resamples."""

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
