"""Passes for DᵀWD, the Gram matrix of the levels' indicators: its entries, or what it does."""

import itertools
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse

from fastcapce._passes.levels import Effect, levels_of, n_levels, subtract_effects
from fastcapce._passes.reading import Reader
from fastcapce._passes.totals import CrowdedTotals, SparseTotals, Totals
from fastcapce._rows.pairs import most_pairs
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._threads import spans
from fastcapce._types import Floats, Integers
from fastcapce.kernels._laplacian import join

_CELLS_AT_ONCE, _SHORTEST_CHUNK = 2**19, 256  # A chunk's copy stays in the processor's cache.
_CROWDED = 1.5  # Cells for each row. A whole table then takes no more memory than merging does.

Columns: TypeAlias = tuple[int, int]  # Those of two effects.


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

    def tables(self) -> dict[Columns, sparse.csr_array]:
        """Return the blocks that there is room for."""
        found = {columns: block.table() for columns, block in self.blocks.items()}
        return {columns: own for columns, own in found.items() if own.nnz <= self.room[columns]}


@dataclass(frozen=True, eq=False)
class GramOfLevels(Pass[LevelGram]):
    """The weight in each level, and in each pair of levels that share one of `n_rows`."""

    effects: tuple[Effect, ...]
    read: Reader
    n_rows: int
    bounded: bool  # Memory may not follow the rows.

    def __call__(self, rows: Rows) -> LevelGram:
        """Return those of one chunk."""
        data, weights, _ = self.read(rows)
        ones, levels = np.ones((1, rows.count)), levels_of(self.effects, data)
        gram = LevelGram(Totals(n_levels(self.effects), ones, weights, *levels), {}, {})
        for a, b in itertools.combinations(self.effects, 2):
            shape, columns = (a.size, b.size), (a.column, b.column)
            room = most_pairs(shape, SparseTotals.BYTES_EACH) if self.bounded else np.inf
            crowded = a.size * b.size <= min(_CROWDED * self.n_rows, room)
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
    width = max(effect.column for effect in effects) + 2  # Only the outcome's comes after theirs.
    return spans(n_rows, max(_CELLS_AT_ONCE // (width + stored), _SHORTEST_CHUNK))
