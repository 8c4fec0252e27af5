"""Passes that sum by the levels of fixed effects, each of which is a column of codes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fastcapce._features.products import Features
from fastcapce._passes.describing import Ends
from fastcapce._passes.reading import Reader
from fastcapce._passes.totals import CrowdedTotals, SparseTotals, Totals
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._threads import spans
from fastcapce._types import Floats, Integers
from fastcapce.kernels._levels import widen

_CELLS_AT_ONCE, _SHORTEST_CHUNK = 2**19, 256  # A chunk's copy stays in the processor's cache.
_CROWDED = 1.5  # Cells for each row. A whole table then takes no more memory than merging does.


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
        totals = Totals(n_levels(self.effects), values, weights, *_levels(self.effects, data))
        return LevelSums(totals, np.einsum("ki,ki,mi->k", values, values, weights))

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the features, twice: they wait while the next chunk's are made."""
        return self.features.chunks(n_rows, stored=2 * len(self.features))


@dataclass
class LevelGram:
    """DᵀWD: the levels' `masses`, and its `blocks` above the diagonal, pair by pair."""

    masses: Totals
    blocks: list[Any]  # Crowded or sparse totals.

    def __iadd__(self, other: Self) -> Self:
        self.masses += other.masses
        for own, its in zip(self.blocks, other.blocks, strict=True):
            own += its
        return self


@dataclass(frozen=True, eq=False)
class GramOfLevels(Pass[LevelGram]):
    """The weight in each level, and in each pair of levels that share one of `n_rows`."""

    effects: tuple[Effect, ...]
    read: Reader
    n_rows: int

    def __call__(self, rows: Rows) -> LevelGram:
        """Return those of one chunk."""
        data, weights, _ = self.read(rows)
        ones, levels = np.ones((1, rows.count)), _levels(self.effects, data)
        blocks = []
        for a, b in itertools.combinations(self.effects, 2):
            kind = CrowdedTotals if a.size * b.size <= _CROWDED * self.n_rows else SparseTotals
            blocks.append(kind((a.size, b.size), weights.ravel(), data[a.column], data[b.column]))
        return LevelGram(Totals(n_levels(self.effects), ones, weights, *levels), blocks)

    def cut(self, n_rows: int) -> list[slice]:
        """Cut by the number of cells. The effects' columns come last but for the outcome's."""
        width = max(effect.column for effect in self.effects) + 2
        return spans(n_rows, max(_CELLS_AT_ONCE // width, _SHORTEST_CHUNK))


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
        for span in spans(rows.count, _CELLS_AT_ONCE):
            both = rows.column(self.effect.column), np.asarray(rows.clusters)
            levels, clusters = (own[span].astype(np.int64) for own in both)
            widen(levels, clusters, ends.least, ends.greatest)
        return ends


def _levels(effects: tuple[Effect, ...], data: Floats) -> Iterator[Integers]:
    for effect in effects:
        levels = data[effect.column].astype(np.int64)
        levels += effect.start
        yield levels
