"""Cells of the covariates, such as a category's levels, and the passes that sum within each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._features.products import Features
from fastcapce._passes.describing import Ends
from fastcapce._passes.reading import Reader
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._threads import spans
from fastcapce._types import Flags, Floats

_CELLS_AT_ONCE, _SHORTEST_CHUNK = 2**18, 256  # A chunk's copy stays in the processor's cache.


class Cell(NamedTuple):
    """The rows in which some `columns` add up to more than `low`, and to at most `high`."""

    columns: tuple[int, ...]
    low: float
    high: float

    def holds(self, data: Floats) -> Flags:
        """Flag the rows of `data` (columns, rows) that are in the cell."""
        values = data[list(self.columns)].sum(axis=0)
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
    """The Gram matrix of a few `forms` in the `features` within each cell, shape (cells, m, m)."""

    cells: Sequence[Cell]
    features: Features
    forms: Floats
    read: Reader

    def __call__(self, rows: Rows) -> Floats:
        """Return those of one chunk."""
        chunk = self.read(rows)
        values = self.features.combine(chunk.data, self.forms)
        products = (values[:, None] * (values * chunk.weights)).reshape(-1, rows.count)
        sums = [products @ cell.holds(chunk.data).astype(np.float64) for cell in self.cells]
        return np.reshape(sums, (len(self.cells), len(values), len(values)))

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the products."""
        return self.features.chunks(n_rows, stored=len(self.forms) ** 2)


def _spans(cells: Sequence[Cell], n_rows: int) -> list[slice]:
    width = max(j for cell in cells for j in cell.columns) + 1
    return spans(n_rows, max(_CELLS_AT_ONCE // width, _SHORTEST_CHUNK))
