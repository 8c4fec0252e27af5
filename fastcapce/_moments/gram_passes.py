"""The passes that do most of the work: Gram matrices of features, overall or in cells of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fastcapce._features.features import Features
from fastcapce._moments.column_passes import Ends
from fastcapce._moments.rows import Reader, Rows
from fastcapce._moments.source import Pass
from fastcapce._threads import spans
from fastcapce._types import Flags, Floats

_WORTH_SORTING = 4096  # Rows. With fewer, planning the order takes longer than a sum saves.

_CELLS_AT_ONCE, _SHORTEST_CHUNK = 2**18, 2048  # A chunk's copy stays in the processor's cache.


@dataclass(frozen=True, eq=False)
class Grams(Pass[Floats]):
    """Σ weight × features × featuresᵀ, shape (m, k, k): one, or one for each fold or resample.

    The features in the range `skip` meet only those before them, and get zeros against the rest.
    """

    features: Features
    read: Reader
    skip: tuple[int, int] = (0, 0)

    def __call__(self, rows: Rows) -> Floats:
        """Return the Gram matrices of one chunk."""
        chunk = self.read(rows)
        return self.features.gram(chunk.data, chunk.weights, self.skip)

    def cut(self, n_rows: int) -> list[slice]:
        """Cut as the features ask."""
        return self.features.chunks(n_rows)


@dataclass(frozen=True, eq=False)
class Means(Pass[Floats]):
    """The `features`' weighted means, shape (k,), given the `total_weight` of all the rows."""

    features: Features
    total_weight: float

    def __call__(self, rows: Rows) -> Floats:
        """Return one chunk's share in them."""
        worth_sorting = rows.count > _WORTH_SORTING and not rows.grouped
        grouping = self.features.grouping if worth_sorting else None
        data, weights, _ = Reader(grouping)(rows)
        return self.features.sums(data, weights / self.total_weight).ravel()

    def cut(self, n_rows: int) -> list[slice]:
        """Cut as the features ask."""
        return self.features.chunks(n_rows, sums=1)


@dataclass(frozen=True, eq=False)
class SumsWithFeature(Pass[Floats]):
    """The row of `Grams` at one `place`, shape (k,), with zeros for the features not `used`."""

    features: Features
    place: int
    used: Flags
    read: Reader

    def __call__(self, rows: Rows) -> Floats:
        """Return that of one chunk."""
        data, weights, _ = self.read(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            return self.features.sums(data, weights * self._one.evaluate(data), self.used).ravel()

    def cut(self, n_rows: int) -> list[slice]:
        """Cut as the features ask."""
        return self.features.chunks(n_rows, sums=1)

    @cached_property
    def _one(self) -> Features:
        return Features((self.features.items[self.place],))


@dataclass(frozen=True, eq=False)
class GramsTimesContrasts(Pass[Floats]):
    """The first `count` rows of `Grams` times some `contrasts`, shape (contrasts, m, count).

    Each costs a row as many steps as there are features, and not their square.
    """

    features: Features
    contrasts: Floats
    count: int
    read: Reader

    def __call__(self, rows: Rows) -> Floats:
        """Return those of one chunk."""
        data, weights, _ = self.read(rows)
        sides = self.features.leading(self.count).evaluate(data)
        values = self.features.combine(data, self.contrasts)
        return np.array([(weights * own) @ sides.T for own in values])

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the leading features."""
        return self.features.chunks(n_rows, stored=self.count)


class RowSet(Protocol):
    """Some of the rows."""

    def holds(self, data: Floats) -> Flags:
        """Flag those of `data` (columns, rows) that are among them."""


class Cell(NamedTuple):
    """The rows in which some `columns` add up to more than `low`, and to at most `high`."""

    columns: tuple[int, ...]
    low: float
    high: float

    def holds(self, data: Floats) -> Flags:
        """Flag the rows of `data` (columns, rows) that are in the cell."""
        first, *others = self.columns or [None]
        values = data[list(self.columns)].sum(axis=0) if others or first is None else data[first]
        return np.asarray((values > self.low) & (values <= self.high))


@dataclass(frozen=True, eq=False)
class CountsByCell(Pass[Floats]):
    """The number of rows in each cell."""

    cells: Sequence[Cell]

    def __call__(self, rows: Rows) -> Floats:
        """Return those of one chunk."""
        data = rows.read()
        return np.array([np.count_nonzero(cell.holds(data)) for cell in self.cells], np.float64)

    def cut(self, n_rows: int) -> list[slice]:
        """Cut as if every column were in a cell."""
        return _spans(self.cells, n_rows)


@dataclass(frozen=True, eq=False)
class ClustersByCell(Pass[Ends]):
    """The range of the clusters that each cell meets."""

    cells: Sequence[Cell]

    def __call__(self, rows: Rows) -> Ends:
        """Return those of one chunk."""
        data, codes = rows.read(), np.asarray(rows.clusters, np.float64)
        held = (codes[cell.holds(data)] for cell in self.cells)
        ends = [(own.min(initial=np.inf), own.max(initial=-np.inf)) for own in held]
        return Ends(*np.transpose(ends))

    def cut(self, n_rows: int) -> list[slice]:
        """Cut as if every column were in a cell."""
        return _spans(self.cells, n_rows)


@dataclass(frozen=True, eq=False)
class GramsByCell(Pass[Floats]):
    """The Gram matrix of a few `contrasts` of the `features` in each cell, shape (cells, m, m)."""

    cells: Sequence[RowSet]
    features: Features
    contrasts: Floats
    read: Reader

    def __call__(self, rows: Rows) -> Floats:
        """Return those of one chunk."""
        chunk = self.read(rows)
        values = self.features.combine(chunk.data, self.contrasts)
        products = (values[:, None] * (values * chunk.weights)).reshape(-1, rows.count)
        sums = [products @ cell.holds(chunk.data).astype(np.float64) for cell in self.cells]
        return np.reshape(sums, (len(self.cells), len(values), len(values)))

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the products."""
        return self.features.chunks(n_rows, stored=len(self.contrasts) ** 2)


def _spans(cells: Sequence[Cell], n_rows: int) -> list[slice]:
    width = max(j for cell in cells for j in cell.columns) + 1
    return spans(n_rows, max(_CELLS_AT_ONCE // width, _SHORTEST_CHUNK))
