"""Features less their fixed effects. They exist for one chunk at a time, as all features do."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fastcapce import _checks
from fastcapce._features.products import Derived, Features, members
from fastcapce._passes.grams import Grams
from fastcapce._passes.levels import Effect, SumsByLevel, n_levels, subtract_effects
from fastcapce._passes.reading import Reader
from fastcapce._rows.source import Source
from fastcapce._threads import for_each, spans
from fastcapce._types import Flags, Floats, Integers

# The effects absorb a feature if they leave less than this share of its sum of squares: far more
# than a solver leaves, and as little as keeps half of a float's digits.
_ABSORBED = 1e-14
_SUSPECT = 1e-8  # A difference of sums cannot show so little, so below this it is measured.
_SOLVED_AT_ONCE = 8  # Features. Their entries for one level fill a cache line.


class Solver(Protocol):
    """Solves the normal equations of some effects."""

    @property
    def rank(self) -> int:
        """That of the indicators."""

    @property
    def rereads(self) -> bool:
        """Whether solving takes passes, which all the features should then share."""

    def solve(self, sums: Floats, squares: Floats) -> Floats:
        """Return α, shape (levels, m), for features with these `sums` by level and `squares`."""


@dataclass(frozen=True, eq=False)
class Within(Derived):
    """Some `features` less the entries of a `table` (levels, k); zero if they are `absorbed`."""

    features: Features
    effects: tuple[Effect, ...]
    table: Floats
    absorbed: Flags

    @classmethod
    def fitted(
        cls,
        features: Features,
        effects: tuple[Effect, ...],
        solver: Solver,
        source: Source,
        read: Reader,
        masses: Floats,
    ) -> "Within":
        """Fit the effects on every row. Each feature keeps its mean, so a constant stays of use."""
        size, count, first = len(features), n_levels(effects), effects[0].levels
        what = f"absorbing {count:,} levels from {size:,} features"
        _checks.memory(what, 8 * count * size, "Use a smaller model.")
        sums = source.run(SumsByLevel(effects, features, read))
        [table], left = sums.by_level.table(), sums.squares.copy()
        means = table[first].sum(axis=0) / masses[first].sum()

        def solve(some: slice) -> None:
            own = table[:, some].copy()
            table[:, some] = solution = solver.solve(own, sums.squares[some])
            left[some] -= np.einsum("lk,lk->k", own, solution)

        within = cls(features, effects, table, np.zeros(size, bool))
        if not np.isfinite(sums.squares).all():  # The Gram matrix overflows too, and is refused.
            return within
        for_each(solve, spans(size, size if solver.rereads else _SOLVED_AT_ONCE))
        if len(suspects := np.flatnonzero(left <= _SUSPECT * sums.squares)):
            [gram] = source.run(Grams(within._of(suspects), read))
            within.absorbed[suspects] = gram.diagonal() <= _ABSORBED * sums.squares[suspects]
        table[first] -= means
        return within

    def evaluate(self, data: Floats) -> Floats:
        """Evaluate every member on `data` (columns, rows), giving (size, rows)."""
        values = self.features.evaluate(data)
        subtract_effects(values, self.effects, self.table, data)
        values[self.absorbed] = 0.0
        return values

    def _of(self, index: Integers) -> Features:
        features = Features(tuple(self.features.items[i] for i in index))
        table = self.table.take(index, axis=1)
        some = replace(self, features=features, table=table, absorbed=self.absorbed[index])
        return Features(tuple(members(some, range(len(index)))))
