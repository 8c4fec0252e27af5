"""Passes that describe the columns, where the pilot could miss a rare value."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fastcapce._moments.keys import RowKeys
from fastcapce._moments.rows import Rows, read_weights
from fastcapce._moments.source import Pass
from fastcapce._threads import spans
from fastcapce._types import Floats
from fastcapce.kernels._hashing import Keys

# A chunk's copy stays in the processor's cache, yet is long enough to repay a call.
_SORTED_AT_ONCE, _CELLS_AT_ONCE = 2**16, 2**18


class TotalWeight(Pass[float]):
    """The sum of the weights."""

    def __call__(self, rows: Rows) -> float:
        """Return that of one chunk."""
        return float(rows.count if rows.weights is None else rows.weights.sum(dtype=np.float64))


@dataclass(frozen=True)
class SquaredWeights(Pass[float]):
    """The sum of the squares of the weights, in some `unit` that keeps it from overflowing."""

    unit: float

    def __call__(self, rows: Rows) -> float:
        """Return that of one chunk."""
        weights = read_weights(rows) / self.unit
        return float(weights @ weights)

    def cut(self, n_rows: int) -> list[slice]:
        """Cut by the number of cells."""
        return spans(n_rows, _CELLS_AT_ONCE)


@dataclass(frozen=True)
class Differences(Pass[int]):
    """The number of rows in which two columns differ."""

    first: int
    second: int

    def __call__(self, rows: Rows) -> int:
        """Return that of one chunk."""
        return int(np.count_nonzero(rows.column(self.first) != rows.column(self.second)))

    def cut(self, n_rows: int) -> list[slice]:
        """Cut by the number of cells."""
        return spans(n_rows, _CELLS_AT_ONCE)


@dataclass(frozen=True)
class KeysByCluster(Pass[Keys]):
    """The sum of the rows' `keys` in each of `count` clusters, which wraps around."""

    keys: RowKeys
    count: int

    def __call__(self, rows: Rows) -> Keys:
        """Return those of one chunk."""
        np.add.at(
            sums := np.zeros(self.count, np.uint64), np.asarray(rows.clusters), self.keys(rows)
        )
        return sums

    def cut(self, n_rows: int) -> list[slice]:
        """Cut so that a chunk's rows repay its table."""
        return spans(n_rows, max(_SORTED_AT_ONCE, self.count))


@dataclass
class Smallest:
    """The smallest few different values, in order."""

    values: Floats
    most: int

    def __iadd__(self, other: Self) -> Self:
        self.values = np.union1d(self.values, other.values)[: self.most]
        return self


@dataclass(frozen=True)
class SmallestValues(Pass[Smallest]):
    """A column's different values, times a `sign`, up to the smallest `most`."""

    column: int
    most: int
    sign: int = 1

    def __call__(self, rows: Rows) -> Smallest:
        """Return those of one chunk."""
        values = np.unique(self.sign * np.asarray(rows.column(self.column), np.float64))
        return Smallest(values[: self.most], self.most)

    def cut(self, n_rows: int) -> list[slice]:
        """Cut for the sort."""
        return spans(n_rows, _SORTED_AT_ONCE)


@dataclass
class Ends:
    """Some `least` values, and the `greatest`."""

    least: Floats
    greatest: Floats

    def __iadd__(self, other: Self) -> Self:
        np.minimum(self.least, other.least, out=self.least)
        np.maximum(self.greatest, other.greatest, out=self.greatest)
        return self


@dataclass(frozen=True)
class Ranges(Pass[Ends]):
    """The range of each of some columns."""

    columns: tuple[int, ...]

    def __call__(self, rows: Rows) -> Ends:
        """Return those of one chunk."""
        ends = [(own.min(), own.max()) for own in map(rows.column, self.columns)]
        return Ends(*np.array(ends, np.float64).T)


@dataclass
class Extremes:
    """Whole rows, shape (all columns, 2 × `columns`): where each is least, and where greatest."""

    data: Floats
    columns: tuple[int, ...]

    def __iadd__(self, other: Self) -> Self:
        for number, j in enumerate(self.columns):
            for place, sign in ((2 * number, -1), (2 * number + 1, 1)):
                if sign * other.data[j, place] > sign * self.data[j, place]:
                    self.data[:, place] = other.data[:, place]
        return self


@dataclass(frozen=True)
class ExtremeRows(Pass[Extremes]):
    """The first rows that hold each of some columns' least and greatest values."""

    columns: tuple[int, ...]

    def __call__(self, rows: Rows) -> Extremes:
        """Return those of one chunk."""
        ends = [(rows.column(j).argmin(), rows.column(j).argmax()) for j in self.columns]
        return Extremes(rows.take(np.array(ends, np.int64).ravel()).read(), self.columns)

    def cut(self, n_rows: int) -> list[slice]:
        """Cut, as the source may compute some columns."""
        return spans(n_rows, _SORTED_AT_ONCE)
