"""Passes that sum by the levels of fixed effects: DᵀWF for some features, and DᵀWD."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from fastcapce._features.features import Features
from fastcapce._moments.column_passes import Ends
from fastcapce._moments.rows import Reader, Rows
from fastcapce._moments.source import Pass
from fastcapce._moments.totals import CrowdedTotals, SparseTotals, Totals, most_pairs, n_filled
from fastcapce._threads import spans
from fastcapce._types import Codes, Floats, Integers
from fastcapce.kernels._jit import frozen
from fastcapce.kernels._laplacian import join
from fastcapce.kernels._levels import widen
from fastcapce.kernels._tables import subtract_rows

_ROWS_AT_ONCE = 2**19  # Their codes stay in the processor's cache.

_CELLS_AT_ONCE, _SHORTEST_CHUNK = 2**19, 256  # A chunk's copy stays in the processor's cache.
_MOST_CELLS = np.iinfo(np.int32).max
_CROWDED = 1.5  # With up to so many cells for each row, a dense table is as small as a sparse one.

Columns: TypeAlias = tuple[int, int]  # The columns that hold two effects' levels.
Block: TypeAlias = Floats | sparse.csr_array  # Sums by pairs of levels: dense, if most are met.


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
    """The weighted sum of one `contrast` in the `features`, wherever a cluster meets a level."""

    n_clusters: int
    effect: Effect
    features: Features
    contrast: Floats
    read: Reader

    def __call__(self, rows: Rows) -> SparseTotals:
        """Return those of one chunk."""
        data, [weights], order = self.read(rows)
        values = weights * self.features.values(data, self.contrast)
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
    subtract_rows(values, frozen(table), levels_of(effects, data))


def levels_of(effects: tuple[Effect, ...], data: Floats) -> Codes:
    """Return the rows' levels in each effect, by their numbers among all."""
    levels = np.empty((len(effects), data.shape[1]), np.int32)
    for own, effect in zip(levels, effects, strict=True):
        np.add(data[effect.column], effect.start, out=own, casting="unsafe")
    return levels


@dataclass
class LevelGram:
    """DᵀWD: the levels' `masses`, and its `blocks` above the diagonal, by the effects' columns.

    A block is given up once it has more cells than there is `room` for.
    """

    masses: Totals
    blocks: dict[Columns, CrowdedTotals | SparseTotals]
    room: dict[Columns, float]

    def __iadd__(self, other: Self) -> Self:
        self.masses += other.masses
        both: dict[Columns, Any] = {k: own for k, own in self.blocks.items() if k in other.blocks}
        for columns, own in both.items():
            own += other.blocks[columns]
        self.blocks = {k: own for k, own in both.items() if own.n_merged <= self.room[k]}
        return self

    def tables(self) -> dict[Columns, Block]:
        """Return the blocks that there is room for."""
        found = {columns: block.table() for columns, block in self.blocks.items()}
        return {
            columns: own for columns, own in found.items() if n_filled(own) <= self.room[columns]
        }


@dataclass(frozen=True, eq=False)
class GramOfLevels(Pass[LevelGram]):
    """The weight in each level, and in each pair of levels that share one of `n_rows`."""

    effects: tuple[Effect, ...]
    read: Reader
    n_rows: int
    bounded: bool  # Whether memory must not grow with the rows.

    def __call__(self, rows: Rows) -> LevelGram:
        """Return those of one chunk."""
        data, weights, _ = self.read(rows)
        ones, levels = np.ones((1, rows.count)), levels_of(self.effects, data)
        gram = LevelGram(Totals(n_levels(self.effects), ones, weights, *levels), {}, {})
        for a, b in itertools.combinations(self.effects, 2):
            shape, columns = (a.size, b.size), (a.column, b.column)
            room = most_pairs(shape, SparseTotals.BYTES_EACH) if self.bounded else np.inf
            crowded = a.size * b.size <= min(_CROWDED * self.n_rows, room, _MOST_CELLS)
            kind = CrowdedTotals if crowded else SparseTotals
            gram.blocks[columns] = kind(shape, weights.ravel(), data[a.column], data[b.column])
            gram.room[columns] = room
        return gram

    def cut(self, n_rows: int) -> list[slice]:
        """Cut by the number of cells."""
        return _spans(self.effects, n_rows, 0)


@dataclass(frozen=True, eq=False)
class GramOfLevelsTimes(Pass[Totals]):
    """DᵀWD times a `table` (levels, k), which needs no sums by pairs of levels."""

    effects: tuple[Effect, ...]
    table: Floats
    read: Reader

    def __call__(self, rows: Rows) -> Totals:
        """Return that of one chunk."""
        data, weights, _ = self.read(rows)
        values = np.zeros((self.table.shape[1], rows.count))
        subtract_effects(values, self.effects, self.table, data)
        return Totals(len(self.table), values, -weights, *levels_of(self.effects, data))

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the values too."""
        return _spans(self.effects, n_rows, self.table.shape[1])


@dataclass
class Links:
    """Levels in trees, by their `parents`. Those that rows connect are in one tree."""

    parents: Integers

    def __iadd__(self, other: Self) -> Self:
        join(self.parents, np.arange(len(self.parents)), other.parents)
        return self

    @property
    def n_components(self) -> int:
        """The number of trees."""
        return int(np.count_nonzero(self.parents == np.arange(len(self.parents))))


@dataclass(frozen=True)
class LinksOfLevels(Pass[Links]):
    """Which levels of two effects hang together."""

    first: Effect
    second: Effect

    def __call__(self, rows: Rows) -> Links:
        """Return those of one chunk."""
        own, other = (rows.column(e.column).astype(np.int64) for e in (self.first, self.second))
        join(parents := np.arange(self.first.size + self.second.size), own, other + self.first.size)
        return Links(parents)


def _spans(effects: tuple[Effect, ...], n_rows: int, stored: int) -> list[slice]:
    # The effects' columns are the last, but for the outcome's.
    width = max(effect.column for effect in effects) + 2
    return spans(n_rows, max(_CELLS_AT_ONCE // (width + stored), _SHORTEST_CHUNK))
