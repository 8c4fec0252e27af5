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

TRAINING, HELD_OUT = 0, 1  # The order of the two sides of a split.
_BY_CHANCE = 2  # So many rows may share a key by chance, and simply stay together.
N_FOLDS = 4  # A quarter is enough to rank a short grid, and the rest fit nearly as all do.

_MOST_COPIES = 16  # A unit occurs more often in one resample in 10¹⁵.


@dataclass(frozen=True, eq=False)
class RowFolds:
    """Deals the rows into folds, by which of some `cuts` their keys are below. The rest come first.

    Discrete data have many rows with each of some `common` keys. Nothing tells them apart, so each
    puts below each cut the `shares` that assigning them one by one might have.
    """

    keys: RowKeys
    cuts: Floats  # Shape (cuts, 1).
    common: Keys
    shares: Floats

    @classmethod
    def of(cls, keys: RowKeys, pilot: Rows, n_rows: int, n_cuts: int) -> "RowFolds":
        """Find the common keys in the pilot; and if that is all the rows, cut at its quartiles."""
        found, counts = np.unique(keys(pilot), return_counts=True)
        draws, repeats = uniform(found), counts > _BY_CHANCE
        cuts = levels = _levels(n_cuts)
        if pilot.count == n_rows and len(lone := np.repeat(draws, counts * ~repeats)) > 1:
            cuts = lone.take(np.ceil(levels * len(lone)).astype(np.int64), mode="clip")
        sizes = 1 + (counts[repeats] - 1) * n_rows // pilot.count
        return cls(keys, cuts, found[repeats], _binomial(1 - draws[repeats], sizes, levels) / sizes)

    def __call__(self, rows: Rows) -> Rows:
        """Give each row its multiplier in each fold."""
        keys = self.keys(rows)
        below = (uniform(keys) < self.cuts).astype(np.float64)
        if len(self.common):
            places = np.searchsorted(self.common, keys).clip(max=len(self.common) - 1)
            below = np.where(self.common[places] == keys, self.shares[:, places], below)
        return replace(rows, multipliers=_folds(below))


def unit_folds(keys: Keys, n_cuts: int) -> Floats:
    """Do likewise for units, by their keys' ranks. The multipliers have shape (folds, units)."""
    return _folds((np.argsort(np.argsort(keys)) < _levels(n_cuts) * len(keys)).astype(np.float64))


def _levels(n_cuts: int) -> Floats:
    return np.arange(1.0, n_cuts + 1)[:, None] / N_FOLDS


def _folds(below: Floats) -> Floats:
    return np.concatenate([1 - below[-1:], np.diff(below, axis=0, prepend=0.0)])


def _binomial(quantiles: Floats, sizes: Integers, shares: Floats) -> Floats:
    """Return how many of so many rows fall in some `shares`, at some quantiles of that count."""
    counts = np.ceil(bdtrik(quantiles, sizes, shares)).clip(0, sizes)
    return np.where(quantiles > (1 - shares) ** sizes, counts, 0.0)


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
