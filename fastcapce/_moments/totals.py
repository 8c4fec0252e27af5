"""Sums by group or by pair of groups, whose tables can be far larger than a chunk.

A chunk's values wait, and go straight into the table that they are added to. A panel has as many
pairs as rows, so streamed rows have a budget for them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fastcapce._moments.keys import scrambled
from fastcapce._moments.rows import Rows
from fastcapce._moments.source import Changed, Source
from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels._levels import compress
from fastcapce.kernels._tables import add_by_group

# Cells wait until they are so many, and this share of those already merged. Merging then takes
# linear time in all, and little more memory than its result.
_FEWEST_MERGED, _MERGED_SHARE = 2**20, 0.25

# A table by pairs of groups may take about the memory that a sieve needs for the groups anyway.
_LEAST_BYTES, _BYTES_PER_GROUP = 2**28, 2**13


class WaitingSums:
    """A table of some `shape`, with a row for each group, that `add_to` adds its values to."""

    def __init__(self, shape: tuple[int, int, int], add_to: Callable[[Floats], None]) -> None:
        self._shape = shape
        self._held: Floats | Callable[[Floats], None] = add_to

    def table(self) -> Floats:
        """Return the sums."""
        if callable(add_to := self._held):
            add_to(table := np.zeros(self._shape))
            self._held = table
        return cast(Floats, self._held)

    def __iadd__(self, other: Self) -> Self:
        table = self.table()
        if callable(other._held):
            other._held(table)
        else:
            table += other._held
        return self

    def __getstate__(self) -> tuple[tuple[int, int, int], Integers | None, Floats]:
        """Send sums, and never the rows that wait; and if few groups were met, only theirs."""
        met = np.flatnonzero((table := self.table()).any(axis=(1, 2)))
        if 2 * len(met) > len(table):
            return self._shape, None, table
        return self._shape, met, table[met]

    def __setstate__(self, state: tuple[tuple[int, int, int], Integers | None, Floats]) -> None:
        self._shape, met, self._held = state
        if met is not None:
            sums, self._held = self._held, np.zeros(self._shape)
            self._held[met] = sums


class Totals(WaitingSums):
    """Σ `weights[m]` × `values[k]`, shape (size, m, k). A row is in one of each `groups`."""

    def __init__(self, size: int, values: Floats, weights: Floats, *groups: NDArray[Any]) -> None:
        def add_to(table: Floats) -> None:
            for codes in groups:
                add_by_group(values, weights, codes, table)

        super().__init__((size, len(weights), len(values)), add_to)


class CrowdedTotals:
    """Σ `values` in the cells of a table of some `shape`, with about as many cells as rows."""

    n_merged = 0  # Its size is set from the start.

    def __init__(
        self, shape: tuple[int, int], values: Floats, rows: NDArray[Any], columns: NDArray[Any]
    ) -> None:
        (height, width), ones = shape, np.ones((1, len(values)))
        cells = (rows * width + columns).astype(np.int32)
        self._shape, self._cells = shape, Totals(height * width, ones, values[None], cells)

    def table(self) -> Floats:
        """Return the sums."""
        return self._cells.table().reshape(self._shape)

    def __iadd__(self, other: Self) -> Self:
        self._cells += other._cells
        return self


class SparseTotals:
    """Σ `values` in the cells of a table of some `shape`, most of which are empty."""

    BYTES_EACH = 32  # For each cell that is in use, while tables are merged.

    def __init__(
        self, shape: tuple[int, int], values: Floats, rows: NDArray[Any], columns: NDArray[Any]
    ) -> None:
        self._shape, self._count = shape, len(values)
        self._waiting = [(values, rows.astype(np.int32), columns.astype(np.int32))]
        self._merged: sparse.csr_array | None = None

    @property
    def n_merged(self) -> int:
        """The number of cells that are known to be filled: all of them, after `table`."""
        return 0 if self._merged is None else int(self._merged.nnz)

    def table(self) -> sparse.csr_array:
        """Return the sums."""
        if self._waiting:
            values, rows, columns = map(np.concatenate, zip(*self._waiting, strict=True))
            self._waiting, self._count = [], 0
            compressed = compress(values, rows, columns, *self._shape)
            self._merge(sparse.csr_array(compressed, self._shape))
        return self._merged

    def __iadd__(self, other: Self) -> Self:
        self._waiting += other._waiting
        self._count += other._count
        if other._merged is not None:
            self._merge(other._merged)
        if self._count > max(_FEWEST_MERGED, _MERGED_SHARE * self.n_merged):
            self.table()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Send the sums, and never the rows that wait."""
        self.table()
        return vars(self)

    def _merge(self, table: sparse.csr_array) -> None:
        self._merged = table if self._merged is None else self._merged + table


def n_filled(table: Floats | sparse.csr_array) -> int:
    """Count the cells of either kind of table that some row is in."""
    return int(np.count_nonzero(table) if isinstance(table, np.ndarray) else table.nnz)


def most_pairs(sizes: tuple[int, int], bytes_each: int) -> int:
    """Return how many pairs there is room for, of two kinds with so many groups."""
    return max(_LEAST_BYTES, _BYTES_PER_GROUP * sum(sizes), bytes_each) // bytes_each


def n_turns(n_rows: int, sizes: tuple[int, int], bytes_each: int) -> int:
    """Return how many passes must share out the pairs that so many rows can have."""
    return math.ceil(min(n_rows, math.prod(sizes)) / most_pairs(sizes, bytes_each))


def has_turn(codes: Integers, turns: int, turn: int) -> Flags:
    """Flag the codes that fall to one of so many passes."""
    return np.asarray(scrambled(codes) % np.uint64(turns) == turn)


def by_turns(source: Source, sizes: tuple[int, int], bytes_each: int) -> list[Source]:
    """Share out streamed clusters, so that there is room for the pairs of each share."""
    turns = n_turns(source.count, sizes, bytes_each)
    if turns == 1 or not source.streamed:
        return [source]
    return [Changed(source, partial(_of_turn, turns, turn)) for turn in range(turns)]


def _of_turn(turns: int, turn: int, rows: Rows) -> Rows:
    return rows.take(np.flatnonzero(has_turn(np.asarray(rows.clusters), turns, turn)))
