"""Tests for a pattern in tables of scores, one for each octave of the tables' cosines.

A cell's sum of scores over its root sum of squares is close to a standard normal draw, however
uneven the noise. So is each cosine of a table of them, and an octave of cosines gives a χ² test.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from fastcapce._features.families import frequency_modes
from fastcapce._features.features import Features
from fastcapce._moments.design import Sample
from fastcapce._moments.rows import Reader, Rows
from fastcapce._moments.source import Pass
from fastcapce._types import Floats, Integers
from fastcapce.kernels._grouping import CELL_SUMS, count_below, sum_by_cell
from fastcapce.kernels._linalg import TINY

_SERIOUS_BIAS = 1.0  # Standard errors. With so much, a 95% interval covers 83%.

# The scores: the residual, the first stage's prediction, and their product.
RESIDUAL, PREDICTION, PRODUCT = range(3)
N_SCORES = 3


class BinnedAxis(NamedTuple):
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

    The `contrasts` are those of the residual and of the prediction. No residual is believed to be
    smaller than the `rounding` error of a moment.
    """

    features: Features
    contrasts: Floats
    read: Reader
    rounding: float
    axes: dict[int, BinnedAxis]
    grids: Sequence[Grid]

    def __call__(self, rows: Rows) -> Floats:
        """Return the sums of one chunk, shape (cells, 2 × scores + 1)."""
        chunk = self.read(rows)
        [weights] = chunk.weights
        residual, prediction = self.features.combine(chunk.data, self.contrasts)
        values = np.empty((CELL_SUMS, rows.count))
        scores, squares, total_weight = np.split(values, [N_SCORES, 2 * N_SCORES])
        scores[:], total_weight[:] = self.scores(weights, residual, prediction), weights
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


class CosineTests:
    """The `tables` (sums, grids, cells, …) of some `grids`, each tested at one of the `levels`."""

    def __init__(
        self,
        task: SumsByCell,
        sample: Sample,
        grids: Sequence[Grid],
        tables: Floats,
        levels: Floats,
    ) -> None:
        self.task, self.sample, self.grids = task, sample, grids
        totals, squares, [total_weight] = np.split(tables, [N_SCORES, 2 * N_SCORES])
        # A cell that happens to lack a skewed score's rare large values must not look precise.
        evenly = squares.reshape(N_SCORES, -1).sum(axis=1) / total_weight.sum()
        squares = np.maximum(squares, np.multiply.outer(evenly, total_weight))
        self.scales = np.where(squares > 0, np.maximum(squares, TINY) ** -0.5, 0.0)
        self.modes = [frequency_modes(size) / math.sqrt(size) for size in total_weight.shape[1:]]
        self.octaves = [_octaves(size) for size in total_weight.shape[1:]]
        self.cosines = _transformed(totals * self.scales, self.modes)
        self.squares = _transformed(self.cosines**2, self.octaves)
        self.shared = _transformed(self.cosines[RESIDUAL] * self.cosines[PREDICTION], self.octaves)
        counts = _transformed(np.ones(self.cosines.shape[2:]), self.octaves)
        distinct, places = np.unique(levels / counts.size, return_inverse=True)
        self.critical = np.array([chdtri(counts, level) for level in distinct])[places]
        self.critical_of_one = chdtri(1, distinct)[places]

    def rejections(self, absorbed_share: float) -> Iterator[tuple[int, tuple[int, ...], list[int]]]:
        """Yield the score, the columns and the octaves of each test that rejects.

        Fixed effects take an `absorbed_share` of the noise, and tie a level's products together:
        in a level of two rows, they are equal.
        """
        excess = self.squares / self.critical
        excess[PRODUCT] *= 1 - absorbed_share
        for test, number, *octaves in np.argwhere(excess > 1).tolist():
            kept = [own[:, octave] for own, octave in zip(self.octaves, octaves, strict=True)]
            if excess[test, number, *octaves] > self._dependence(test, number, kept):
                yield test, self.grids[number].keys, octaves

    def confounding(self) -> Iterator[tuple[int, ...]]:
        """Yield the columns in which the residuals and the prediction share a serious pattern."""
        count = len(self.grids)
        shared = self.shared.reshape(count, -1).sum(axis=1)
        squares = self.squares.reshape(N_SCORES, count, -1).sum(axis=2)
        excess = np.minimum(
            _t_squared(shared, squares) / self.critical_of_one,
            shared**2 / self.sample.count / _SERIOUS_BIAS**2,
        )
        for number in np.flatnonzero(excess > 1).tolist():
            if excess[number] > self._dependence(RESIDUAL, number, [1.0] * len(self.modes)):
                yield self.grids[number].keys

    def _dependence(self, score: int, number: int, kept: Sequence[Floats | float]) -> float:
        """Return how far clusters inflate a score's variance, along the `kept` cosines' pattern."""
        task, sample = self.task, self.sample
        if not sample.dependent:
            return 1.0
        back = [(modes * flags).T for modes, flags in zip(self.modes, kept, strict=True)]
        pattern = self.scales[score, number] * _transformed(self.cosines[score, number], back)
        data, [weights], _ = task.read._replace(grouping=None)(sample.pilot)
        cells = task.cells(data, self.grids[number])
        values = task.scores(weights, *task.features.combine(data, task.contrasts))[score]
        values *= pattern.ravel()[cells]
        return sample.design_effect(values)


def _t_squared(shared: Floats, squares: Floats) -> Floats:
    """Test either of two patterns in the direction of the other, and take the weaker result."""
    return np.asarray(shared**2 / np.maximum(squares[[RESIDUAL, PREDICTION]].max(axis=0), TINY))


@cache
def _octaves(size: int) -> Floats:
    """Flag the frequencies 1; 2 and 3; 4 to 7; and so on, shape (size − 1, octaves)."""
    octave = np.log2(np.arange(1, size)).astype(np.int64)
    return np.asarray(np.eye(octave[-1] + 1)[octave])


def _transformed(tables: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply each of the last axes by its matrix."""
    for matrix in matrices:
        tables = np.moveaxis(tables, -len(matrices), -1) @ matrix
    return tables
