"""The pass that adds up residuals within cells of the columns, to show what a fit has missed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._features.products import Features
from fastcapce._passes.reading import Reader
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._types import Floats, Integers
from fastcapce.kernels._grouping import add_by_group, count_below

# The scores: the residual, the first stage's prediction, and their product.
RESIDUAL, PREDICTION, PRODUCT = range(3)
N_SCORES = 3


class Axis(NamedTuple):
    """A column, or a combination of them, cut at some `edges`."""

    column: int | Floats
    edges: Floats

    def codes(self, data: Floats) -> Integers:
        """Return the stretch that each row lies in."""
        values = data[self.column] if isinstance(self.column, int) else self.column @ data
        return count_below(self.edges, values)


class Grid(NamedTuple):
    """Some axes, by their keys, with their stretches joined into a table of this `shape`."""

    keys: tuple[int, ...]
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class SumsByCell(Pass[Floats]):
    """Each score's sum, each one's sum of squares, and the mass, in the cells of grid after grid.

    The `forms` are those of the residual and of the prediction. No residual is believed to be
    smaller than the `rounding` error of a moment.
    """

    features: Features
    forms: Floats
    read: Reader
    rounding: float
    axes: dict[int, Axis]
    grids: Sequence[Grid]

    def __call__(self, rows: Rows) -> Floats:
        """Return the sums of one chunk, shape (cells, 2 × scores + 1)."""
        chunk = self.read(rows)
        [weights] = chunk.weights
        residual, prediction = self.features.combine(chunk.data, self.forms)
        values = np.empty((2 * N_SCORES + 1, rows.count))
        scores, squares, mass = np.split(values, [N_SCORES, 2 * N_SCORES])
        scores[:], mass[:] = self.scores(weights, residual, prediction), weights
        np.square(scores, out=squares)
        squares[RESIDUAL] += self.rounding * weights
        squares[PRODUCT] = squares[RESIDUAL] * prediction * prediction
        ones = np.ones((1, rows.count))
        sums = np.zeros((1, sum(math.prod(grid.shape) for grid in self.grids), len(values)))
        start = 0
        for grid, cells in zip(self.grids, self.cells(chunk.data, self.grids), strict=True):
            add_by_group(values, ones, cells + start, sums)
            start += math.prod(grid.shape)
        return np.asarray(sums[0])

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the scores and the codes."""
        return self.features.chunks(n_rows, stored=2 * N_SCORES + len(self.axes))

    @staticmethod
    def scores(weights: Floats, residual: Floats, prediction: Floats) -> list[Floats]:
        """Return the rows' scores."""
        return [weighted := weights * residual, weights * prediction, weighted * prediction]

    def cells(self, data: Floats, grids: Sequence[Grid]) -> Iterator[Integers]:
        """Yield the cell of each row, for each of some grids."""
        fine = {key: axis.codes(data) for key, axis in self.axes.items()}
        coarse: dict[tuple[int, int], Integers] = {}
        for grid in grids:
            cells = np.zeros(data.shape[1], np.int64)
            for key, size in zip(*grid, strict=True):
                if (key, size) not in coarse:
                    count = len(self.axes[key].edges) + 1
                    coarse[key, size] = (np.arange(count) * size // count)[fine[key]]
                cells = cells * size + coarse[key, size]
            yield cells
