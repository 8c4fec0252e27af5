"""The pass that adds up residuals within cells of the columns, to show what a fit has missed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastcapce._features.products import Features
from fastcapce._passes.reading import Reader
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._types import Floats, Integers
from fastcapce.kernels._grouping import CELL_SUMS, count_below, sum_by_cell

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

    @property
    def axes(self) -> list[tuple[int, int]]:
        """The key and the size of each."""
        return list(zip(self.keys, self.shape, strict=True))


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
        values = np.empty((CELL_SUMS, rows.count))
        scores, squares, mass = np.split(values, [N_SCORES, 2 * N_SCORES])
        scores[:], mass[:] = self.scores(weights, residual, prediction), weights
        np.square(scores, out=squares)
        squares[RESIDUAL] += self.rounding * weights
        squares[PRODUCT] = squares[RESIDUAL] * prediction * prediction
        codes, places = self._codes(chunk.data, self.grids)
        grids = [[(places[axis], axis[1]) for axis in grid.axes] for grid in self.grids]
        return sum_by_cell(values, codes, grids)

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the scores and the codes."""
        return self.features.chunks(n_rows, stored=2 * N_SCORES + len(self.axes))

    @staticmethod
    def scores(weights: Floats, residual: Floats, prediction: Floats) -> list[Floats]:
        """Return the rows' scores."""
        return [weighted := weights * residual, weights * prediction, weighted * prediction]

    def cells(self, data: Floats, grid: Grid) -> Integers:
        """Return the cell of each row in one grid."""
        codes, _ = self._codes(data, [grid])
        return np.asarray(np.ravel_multi_index(tuple(codes), grid.shape))

    def _codes(
        self, data: Floats, grids: Sequence[Grid]
    ) -> tuple[NDArray[np.uint8], dict[tuple[int, int], int]]:
        """Return the rows' places along each axis of some grids, and where each axis stands."""
        wanted = dict.fromkeys(axis for grid in grids for axis in grid.axes)
        fine = {key: self.axes[key].codes(data) for key in {key for key, _ in wanted}}
        codes = np.empty((len(wanted), data.shape[1]), np.uint8)
        for row, (key, size) in zip(codes, wanted, strict=True):
            count = len(self.axes[key].edges) + 1
            (np.arange(count) * size // count).astype(np.uint8).take(fine[key], None, row, "clip")
        return codes, {axis: place for place, axis in enumerate(wanted)}
