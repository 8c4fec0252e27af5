"""Folds and resamples, as random multipliers of the independent units."""

from collections.abc import Callable

import numpy as np

from fastcapce._rows.source import Dealer
from fastcapce._types import Flags, Floats

TRAINING, HELD_OUT = 0, 1  # The order of the two folds.
# One unit in this many is held out: enough to rank a short grid, and the rest fit nearly as all do.
_HELD_OUT_ONE_IN = 4
_DECK = 4_096  # Units are shuffled in decks of so many, so a fold is the same however a pass cuts.


def folds(seed: int, sample: int) -> Dealer:
    """Deal each unit a one in the training or the held-out fold, and a zero in the other."""

    def deal(n_units: int) -> Callable[[slice], Floats]:
        def held_out(start: int) -> Flags:
            count = min(_DECK, n_units - start)
            ranks = np.random.default_rng([seed, sample, start]).permutation(count)
            return ranks < count / _HELD_OUT_ONE_IN

        def multipliers(span: slice) -> Floats:
            first = span.start - span.start % _DECK
            decks = [held_out(start) for start in range(first, span.stop, _DECK)]
            held = np.concatenate(decks)[span.start - first : span.stop - first]
            return np.array([~held, held], np.float64)

        return multipliers

    return deal


def resamples(number: int, generator: np.random.Generator) -> Dealer:
    """Deal each unit the number of times that it occurs in each of `number` resamples."""

    def deal(n_units: int) -> Callable[[slice], Floats]:
        picks = generator.integers(n_units, size=(number, n_units))
        picks += n_units * np.arange(number)[:, None]
        counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)
        multipliers = counts.astype(np.float64)
        return lambda span: multipliers[:, span]

    return deal
