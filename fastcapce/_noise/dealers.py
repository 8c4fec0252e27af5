"""Folds and resamples, as random multipliers of the independent units."""

from collections.abc import Callable

import numpy as np

from fastcapce._rows.source import Dealer
from fastcapce._types import Floats

TRAINING, HELD_OUT = 0, 1  # The order of the two folds.
# One unit in this many is held out: enough to rank a short grid, and the rest fit nearly as all do.
_HELD_OUT_ONE_IN = 4


def folds(seed: int, sample: int) -> Dealer:
    """Deal each unit a one in the training or the held-out fold, and a zero in the other."""

    def multipliers(span: slice) -> Floats:
        count = span.stop - span.start
        ranks = np.random.default_rng([seed, sample, span.start]).permutation(count)
        held = ranks < count / _HELD_OUT_ONE_IN
        return np.array([~held, held], np.float64)

    return lambda n_units: multipliers


def resamples(number: int, generator: np.random.Generator) -> Dealer:
    """Deal each unit the number of times that it occurs in each of `number` resamples."""

    def deal(n_units: int) -> Callable[[slice], Floats]:
        picks = generator.integers(n_units, size=(number, n_units))
        picks += n_units * np.arange(number)[:, None]
        counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)
        multipliers = counts.astype(np.float64)
        return lambda span: multipliers[:, span]

    return deal
