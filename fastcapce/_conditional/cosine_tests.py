"""Tests for a pattern in tables of scores, one for each octave of the tables' cosines.

A cell's sum of scores over its root sum of squares is close to a standard normal draw, however
uneven the noise. So is each cosine of a table of them, and an octave of cosines gives a χ² test.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from scipy.special import chdtri

from fastcapce._features.families import frequency_modes
from fastcapce._noise.part import Part
from fastcapce._passes.patterns import N_SCORES, PREDICTION, PRODUCT, RESIDUAL, Grid, SumsByCell
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY

_SERIOUS_BIAS = 1.0  # Standard errors. With so much, a 95% interval covers 83%.


class CosineTests:
    """The `tables` (sums, grids, cells, …) of some `grids`, each tested at one of the `levels`."""

    def __init__(
        self, task: SumsByCell, part: Part, grids: Sequence[Grid], tables: Floats, levels: Floats
    ) -> None:
        self.task, self.part, self.grids = task, part, grids
        totals, squares, [mass] = np.split(tables, [N_SCORES, 2 * N_SCORES])
        # A cell that happens to lack the rare large values of a skewed score is not a quiet one.
        evenly = squares.reshape(N_SCORES, -1).sum(axis=1) / mass.sum()
        squares = np.maximum(squares, np.multiply.outer(evenly, mass))
        self.scales = np.where(squares > 0, np.maximum(squares, TINY) ** -0.5, 0.0)
        self.modes = [frequency_modes(size) / math.sqrt(size) for size in mass.shape[1:]]
        self.octaves = [_octaves(size) for size in mass.shape[1:]]
        self.cosines = _transformed(totals * self.scales, self.modes)
        self.squares = _transformed(self.cosines**2, self.octaves)
        self.shared = _transformed(self.cosines[RESIDUAL] * self.cosines[PREDICTION], self.octaves)
        counts = _transformed(np.ones(self.cosines.shape[2:]), self.octaves)
        distinct, places = np.unique(levels / counts.size, return_inverse=True)
        self.critical = np.array([chdtri(counts, level) for level in distinct])[places]
        self.critical_of_one = chdtri(1, distinct)[places]

    def rejections(self, spent: float) -> Iterator[tuple[int, tuple[int, ...], list[int]]]:
        """Yield the score, the columns and the octaves of each test that rejects.

        Where effects have `spent` some of the rows, a level's products go together: of two rows,
        they are equal.
        """
        excess = self.squares / self.critical
        excess[PRODUCT] *= 1 - spent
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
            shared**2 / self.part.count / _SERIOUS_BIAS**2,
        )
        for number in np.flatnonzero(excess > 1).tolist():
            if excess[number] > self._dependence(RESIDUAL, number, [1.0] * len(self.modes)):
                yield self.grids[number].keys

    def _dependence(self, score: int, number: int, kept: Sequence[Floats | float]) -> float:
        """Return how far clusters inflate a score's variance, along the `kept` cosines' pattern."""
        task, part = self.task, self.part
        if not part.dependent:
            return 1.0
        back = [(modes * flags).T for modes, flags in zip(self.modes, kept, strict=True)]
        pattern = self.scales[score, number] * _transformed(self.cosines[score, number], back)
        data, [weights], _ = task.read._replace(grouping=None)(part.pilot)
        cells = task.cells(data, self.grids[number])
        values = task.scores(weights, *task.features.combine(data, task.forms))[score]
        values *= pattern.ravel()[cells]
        return part.design_effect(values)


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
