"""Passes that sum by the levels of fixed effects, each of which is a column of codes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fastcapce._features.products import Features
from fastcapce._passes.describing import Ends
from fastcapce._passes.reading import Reader
from fastcapce._passes.totals import SparseTotals, Totals
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._threads import spans
from fastcapce._types import Floats, Integers
from fastcapce.kernels._grouping import subtract_rows
from fastcapce.kernels._jit import frozen
from fastcapce.kernels._levels import widen

_ROWS_AT_ONCE = 2**19  # Their codes stay in the processor's cache.


class Effect(NamedTuple):
    """A `column` of codes for so many levels. Those of all the effects are numbered in turn."""

    column: int
    size: int
    start: int = 0

    @property
    def levels(self) -> slice:
        """Its levels among all."""
        return slice(self.start, self.start + self.size)


def in_turn(*effects: Effect) -> tuple[Effect, ...]:
    """Order some effects, the largest first, and number their levels."""
    ordered = sorted(effects, key=lambda effect: -effect.size)
    starts = itertools.accumulate((effect.size for effect in ordered), initial=0)
    return tuple(e._replace(start=start) for e, start in zip(ordered, starts, strict=False))


def n_levels(effects: tuple[Effect, ...]) -> int:
    """Count the levels of all the effects."""
    return sum(effect.size for effect in effects)


@dataclass
class LevelSums:
    """Some features' weighted sums `by_level`, and their sums of `squares`."""

    by_level: Totals
    squares: Floats

    def __iadd__(self, other: Self) -> Self:
        self.by_level += other.by_level
        self.squares += other.squares
        return self


@dataclass(frozen=True, eq=False)
class SumsByLevel(Pass[LevelSums]):
    """DᵀWF, for the indicators D of all the levels, the weights W and the features F."""

    effects: tuple[Effect, ...]
    features: Features
    read: Reader

    def __call__(self, rows: Rows) -> LevelSums:
        """Return those of one chunk."""
        data, weights, _ = self.read(rows)
        values = self.features.evaluate(data)
        totals = Totals(n_levels(self.effects), values, weights, *levels_of(self.effects, data))
        return LevelSums(totals, np.einsum("ki,ki,mi->k", values, values, weights))

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the features, twice: they wait while the next chunk's are made."""
        return self.features.chunks(n_rows, stored=2 * len(self.features))


@dataclass(frozen=True, eq=False)
class SumsByClusterAndLevel(Pass[SparseTotals]):
    """The weighted sum of one `form` in the `features`, wherever a cluster meets a level."""

    n_clusters: int
    effect: Effect
    features: Features
    form: Floats
    read: Reader

    def __call__(self, rows: Rows) -> SparseTotals:
        """Return those of one chunk."""
        data, [weights], order = self.read(rows)
        values = weights * self.features.values(data, self.form)
        shape, clusters = (self.n_clusters, self.effect.size), np.asarray(rows.clusters)[order]
        return SparseTotals(shape, values, clusters, data[self.effect.column])

    def cut(self, n_rows: int) -> list[slice]:
        """Cut as the features ask."""
        return self.features.chunks(n_rows)


@dataclass(frozen=True)
class ClustersByLevel(Pass[Ends]):
    """The range of the clusters that each level of an effect meets."""

    effect: Effect

    def __call__(self, rows: Rows) -> Ends:
        """Return those of one chunk."""
        ends = Ends(np.full(self.effect.size, np.inf), np.full(self.effect.size, -np.inf))
        for span in spans(rows.count, _ROWS_AT_ONCE):
            both = rows.column(self.effect.column), np.asarray(rows.clusters)
            levels, clusters = (own[span].astype(np.int64) for own in both)
            widen(levels, clusters, ends.least, ends.greatest)
        return ends


def subtract_effects(
    values: Floats, effects: tuple[Effect, ...], table: Floats, data: Floats
) -> None:
    """Take from `values` (k, rows) the entries of a `table` (levels, k) for each row's levels."""
    for effect in effects:
        subtract_rows(values, frozen(table[effect.levels]), frozen(data[effect.column]))


def levels_of(effects: tuple[Effect, ...], data: Floats) -> Iterator[Integers]:
    """Yield the rows' levels in each effect, by their numbers among all."""
    for effect in effects:
        levels = data[effect.column].astype(np.int64)
        levels += effect.start
        yield levels
