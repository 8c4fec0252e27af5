"""Resamples, as random multipliers of the independent units."""

from collections.abc import Callable

import numpy as np

from fastcapce._rows.source import Dealer
from fastcapce._types import Floats


def resamples(number: int, generator: np.random.Generator) -> Dealer:
    """Deal each unit the number of times that it occurs in each of `number` resamples."""

    def deal(n_units: int) -> Callable[[slice], Floats]:
        picks = generator.integers(n_units, size=(number, n_units))
        picks += n_units * np.arange(number)[:, None]
        counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)
        multipliers = counts.astype(np.float64)
        return lambda span: multipliers[:, span]

    return deal
