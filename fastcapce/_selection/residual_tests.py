"""Tests for a pattern in tables of scores, one for each octave of the tables' cosines.

A cell's sum of scores over its root sum of squares is close to a standard normal draw, however
uneven the noise. So is each cosine of a table of them, and an octave of cosines gives a χ² test.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from fastcapce._caching import remembered
from fastcapce._features.families import frequency_modes
from fastcapce._features.features import Features
from fastcapce._moments.design import Sample
from fastcapce._moments.rows import Reader, Rows
from fastcapce._moments.source import Pass
from fastcapce._types import Floats, Integers
from fastcapce.kernels._cells import (
    CELL_SUMS,
    MASS,
    N_SCORES,
    PREDICTION,
    PRODUCT,
    RESIDUAL,
    add_scores_by_cell,
)
from fastcapce.kernels._grouping import count_below
from fastcapce.kernels._jit import frozen
from fastcapce.kernels._linalg import TINY

_SERIOUS_BIAS = 1.0  # Standard errors. With so much, a 95% interval covers 83%.
_MOST_AXES = 3


class BinnedAxis(NamedTuple):
    """A column, or a combination of them, cut at some `edges`."""

    column: int | Floats
    edges: Floats

    def codes(self, data: Floats) -> Integers:
        """Return the stretch that each row lies in."""
        values = data[self.column] if isinstance(self.column, int) else self.column @ data
        return count_below(self.edges, values)


class Grid(NamedTuple):
    """Some axes by their keys, whose stretches are joined into a table to test at some `level`."""

    shape: tuple[int, ...]
    keys: tuple[int, ...]
    level: float


class _Run(NamedTuple):
    """Adjacent grids of one shape: their `cells`, and the cosines along each axis."""

    cells: slice
    shape: tuple[int, ...]
    modes: tuple[Floats, ...]


class Tables(NamedTuple):
    """Where the cells, the cosines and the tests of some `grids` stand, each in one long row.

    Attributes
    ----------
    axes, offsets : ndarray
        As `add_scores_by_cell` takes them.
    order : ndarray
        Of the cosines, so that those of each test lie together.
    tests : list
        Each one's grid, and its octave along each axis.
    critical, critical_of_one : ndarray
        The χ² at which each test rejects; and for each grid, a test of one direction.
    """

    grids: tuple[Grid, ...]
    axes: Integers
    offsets: Integers
    runs: list[_Run]
    first_cells: Integers
    order: Integers
    first_cosines: Integers
    tests: list[tuple[int, tuple[int, ...]]]
    first_tests: Integers
    critical: Floats
    critical_of_one: Floats


@remembered
def lay_out(grids: tuple[Grid, ...], sizes: tuple[tuple[int, int], ...]) -> Tables:
    """Lay out some grids, in order of their shapes, on axes that have some keys and `sizes`."""
    stretches, places = dict(sizes), {key: place for place, (key, _) in enumerate(sizes)}
    axes = np.zeros((len(grids), _MOST_AXES), np.int64)
    offsets = np.zeros((len(grids), _MOST_AXES, max(stretches.values())), np.int64)
    first_cells = np.cumsum([0, *(math.prod(grid.shape) for grid in grids)])
    tests, owners, levels, first_tests = list[tuple[int, tuple[int, ...]]](), [], [], []
    for number, (shape, keys, level) in enumerate(grids):
        for axis, (key, size) in enumerate(zip(keys, shape, strict=True)):
            cells = _joined(stretches[key], size, math.prod(shape[axis + 1 :]))
            offsets[number, axis, : len(cells)], axes[number, axis] = cells, places[key]
        offsets[number, 0] += first_cells[number]
        octaves, owner = _octaves(shape)
        owners.append(len(tests) + owner)
        first_tests.append(len(tests))
        tests += [(number, own) for own in octaves]
        levels.append(level / len(octaves))
    runs = []
    for shape, alike in itertools.groupby(range(len(grids)), lambda number: grids[number].shape):
        numbers, modes = list(alike), (frequency_modes(size) / math.sqrt(size) for size in shape)
        runs.append(_Run(slice(*first_cells[[numbers[0], numbers[-1] + 1]]), shape, tuple(modes)))
    n_cosines = np.bincount(owner := np.concatenate(owners))
    return Tables(
        grids,
        axes,
        offsets,
        runs,
        first_cells,
        np.argsort(owner, kind="stable"),
        np.cumsum(n_cosines) - n_cosines,
        tests,
        np.array(first_tests),
        chdtri(n_cosines, [levels[number] for number, _ in tests]),
        chdtri(1, levels),
    )


@remembered
def _joined(n_stretches: int, size: int, stride: int) -> Integers:
    """Return each stretch's offset in a table that joins them into `size` along one axis."""
    return np.arange(n_stretches) * size // n_stretches * stride


@remembered
def _octaves(shape: tuple[int, ...]) -> tuple[list[tuple[int, ...]], Integers]:
    """List a table's octaves, and number each cosine's: frequency 1; 2 and 3; 4 to 7; and so on."""
    counts = [(size - 1).bit_length() for size in shape]
    octaves = np.ix_(*(np.log2(np.arange(1, size)).astype(np.int64) for size in shape))
    numbers = np.ravel_multi_index(octaves, counts).ravel()
    return list(itertools.product(*map(range, counts))), numbers


@dataclass(frozen=True, eq=False)
class SumsByCell(Pass[Floats]):
    """Each score's sum, each one's sum of squares, and the mass, in the cells of some `tables`.

    The `contrasts` are those of the residual and of the prediction. No residual is believed to be
    smaller than the `rounding` error of a moment.
    """

    features: Features
    contrasts: Floats
    read: Reader
    rounding: float
    axes: Sequence[BinnedAxis]
    tables: Tables

    def __call__(self, rows: Rows) -> Floats:
        """Return the sums of one chunk, shape (cells, `CELL_SUMS`)."""
        (data, weights, _), tables = self.read(rows), self.tables
        values, weights = self.features.combine(data, self.contrasts), frozen(weights.ravel())
        out = np.zeros((tables.first_cells[-1], CELL_SUMS))
        places = self.codes(data), tables.axes, tables.offsets
        add_scores_by_cell(values, weights, self.rounding, *places, out)
        return out

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the values and the codes."""
        return self.features.chunks(n_rows, stored=2 + len(self.axes), sums=len(self.tables.grids))

    def codes(self, data: Floats) -> Integers:
        """Return the rows' stretches along each axis."""
        return np.array([axis.codes(data) for axis in self.axes])


class CosineTests:
    """The tests of a `task`'s tables, summed over a `sample`."""

    def __init__(self, task: SumsByCell, sample: Sample) -> None:
        self.task, self.sample, self.tables = task, sample, task.tables
        sums, runs = sample.source.run(task), task.tables.runs
        # A cell that happens to lack a skewed score's rare large values must not look precise.
        totals = np.add.reduceat(sums, [run.cells.start for run in runs])
        evenly = totals[:, N_SCORES:MASS] / totals[:, MASS, None]
        evenly = evenly.repeat([run.cells.stop - run.cells.start for run in runs], axis=0)
        squares = np.maximum(sums[:, N_SCORES:MASS], evenly * sums[:, MASS, None]).T
        self.scales = (squares > 0) / np.sqrt(np.maximum(squares, TINY))
        values = sums.T[:N_SCORES] * self.scales
        cosines = [_transformed(values[:, run.cells], run.modes) for run in runs]
        self.cosines = np.concatenate(cosines, axis=1).take(self.tables.order, axis=1)
        self.squares = np.add.reduceat(self.cosines**2, self.tables.first_cosines, axis=1)

    def rejections(
        self, absorbed_share: float
    ) -> Iterator[tuple[int, tuple[int, ...], tuple[int, ...]]]:
        """Yield the score, the columns and the octaves of each test that rejects.

        Fixed effects take an `absorbed_share` of the noise, and tie a level's products together:
        in a level of two rows, they are equal.
        """
        excess = self.squares / self.tables.critical
        excess[PRODUCT] *= 1 - absorbed_share
        for score, test in zip(*(own.tolist() for own in (excess > 1).nonzero()), strict=True):
            number, octaves = self.tables.tests[test]
            if excess[score, test] > self._dependence(score, number, [test]):
                yield score, self.tables.grids[number].keys, octaves

    def confounding(self) -> Iterator[tuple[int, ...]]:
        """Yield the columns in which the residuals and the prediction share a serious pattern."""
        tables, products = self.tables, self.cosines[RESIDUAL] * self.cosines[PREDICTION]
        shared = np.add.reduceat(products, tables.first_cosines[tables.first_tests]) ** 2
        squares = np.add.reduceat(self.squares, tables.first_tests, axis=1)
        # Either pattern is tested in the direction of the other, and the weaker result is taken.
        needed = np.maximum(squares[RESIDUAL], squares[PREDICTION]) * tables.critical_of_one
        excess = shared / np.maximum(needed, self.sample.count * _SERIOUS_BIAS**2)
        for number in (excess > 1).nonzero()[0].tolist():
            tests = [test for test, (own, _) in enumerate(tables.tests) if own == number]
            if excess[number] > self._dependence(RESIDUAL, number, tests):
                yield tables.grids[number].keys

    def _dependence(self, score: int, number: int, tests: Sequence[int]) -> float:
        """Return how far clusters inflate a score's variance, along some `tests`' cosines."""
        task, sample, tables = self.task, self.sample, self.tables
        if not sample.dependent:
            return 1.0
        bounds = [*tables.first_cosines.tolist(), len(tables.order)]
        kept, start = (
            slice(bounds[tests[0]], bounds[tests[-1] + 1]),
            bounds[tables.first_tests[number]],
        )
        [run] = (run for run in tables.runs if run.shape == tables.grids[number].shape)
        cosines = np.zeros((1, math.prod(size - 1 for size in run.shape)))
        cosines[0, tables.order[kept] - start] = self.cosines[score, kept]
        [pattern] = _transformed(cosines, [modes.T for modes in run.modes])
        data, [weights], _ = task.read._replace(grouping=None)(sample.pilot)
        codes = task.codes(data)[tables.axes[number]]
        cells = np.take_along_axis(tables.offsets[number], codes, axis=1).sum(axis=0)
        residual, prediction = task.features.combine(data, task.contrasts)
        values = weights * (residual, prediction, residual * prediction)[score]
        values *= self.scales[score, cells] * pattern[cells - tables.first_cells[number]]
        return sample.design_effect(values)


def _transformed(tables: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply each axis of some flat tables (m, cells) by its matrix."""
    *others, last = matrices
    values, after = tables.reshape(-1, len(last)) @ last, last.shape[1]
    for matrix in reversed(others):
        values, after = matrix.T @ values.reshape(-1, len(matrix), after), after * matrix.shape[1]
    return values.reshape(len(tables), -1)
