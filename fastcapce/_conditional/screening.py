"""What a fit has missed: patterns that its residuals still show, in single columns and products.

A cell's sum of scores over its root sum of squares is close to a standard normal draw, however
uneven the noise. So is each cosine of a table of them, and an octave of cosines gives a χ² test.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from fastcapce._conditional.grids import ROWS_PER_CELL, Keys, grids_for
from fastcapce._features.families import frequency_modes
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._first_stage.resolution import Product
from fastcapce._noise.part import Part
from fastcapce._passes.patterns import (
    N_SCORES,
    PREDICTION,
    PRODUCT,
    RESIDUAL,
    Axis,
    Grid,
    SumsByCell,
)
from fastcapce._passes.reading import Reader
from fastcapce._rows.columns import TREATMENT
from fastcapce._systems.layout import X
from fastcapce._systems.solution import Solution
from fastcapce._types import Floats, Integers
from fastcapce.kernels._linalg import TINY

_FALSE_ALARMS = 0.02  # The chance that one score shows a pattern in pure noise.
MOST_SPANS = 128  # Knots lie on a grid of 200 quantiles.
_SERIOUS_BIAS = 0.5  # Standard errors, from one octave. The finer ones add as much again.
_SHARED = N_SCORES  # Each score has a test, and this one is of two together.


class Patterns(NamedTuple):
    """The products that would follow what is left of m(w), and of the effect.

    Those that are `confounding` are left in both the residuals and the instruments.
    """

    nuisance: list[Product]
    confounding: list[Product]
    effect: list[Product]


class _Rejection(NamedTuple):
    test: int
    columns: tuple[int, ...]
    octaves: list[int]
    bias: float  # What the pattern does to a constant effect, in its standard errors.


def patterns(solution: Solution, functions: CovariateFunctions, in_effect: bool) -> Patterns:
    """Look in m(w) and the instruments' mean; and if asked, in the effect too."""
    found, part = Patterns([], [], []), functions.sample.noise.parts.outcome.merged
    known = {product.columns for product in functions.resolution.products}
    if (task := _task(solution, functions, known, in_effect)) is None:
        return found
    for test, columns, octaves, bias in _rejections(task, part, known):
        spans = tuple(2 ** (octave + 1) if octave else 1 for octave in octaves)
        # An octave to spare is cheap for one column, and for a confounder it is worth its price.
        if len(columns) == 1 or (test == _SHARED and columns in known):
            spans = tuple(min(2 * s, MOST_SPANS) if s == max(spans) else s for s in spans)
        product = Product(columns, spans)
        if TREATMENT in columns:
            # The index's first cosine is the prediction over again, whose product has its own test.
            found.effect.extend([product] * (test == RESIDUAL and octaves[TREATMENT] > 0))
        elif test == PRODUCT:
            found.effect.extend([product] * (in_effect and len(columns) <= 2))
        else:
            found.nuisance.append(product)
            found.confounding.extend([product] * (test == _SHARED and bias > _SERIOUS_BIAS))
    return found


def _rejections(task: SumsByCell, part: Part, known: Keys) -> Iterator[_Rejection]:
    """Yield each test that rejects."""
    sums, start = part.source.run(task), 0
    for shape, alike in itertools.groupby(task.grids, lambda grid: grid.shape):
        grids = list(alike)
        tables = sums[start : (start := start + len(grids) * math.prod(shape))]
        totals, scales = _standardised(tables.T.reshape(-1, len(grids), *shape))
        cosines = _transformed(totals * scales, [_cosines(size) for size in shape])
        rivals = sum(len(grid.keys) == len(shape) for grid in task.grids)
        excess = _excess(cosines, np.array([1 if grid.keys in known else rivals for grid in grids]))
        for test, number, *octaves in np.argwhere(excess > 1).tolist():
            inflation, score = 1.0, RESIDUAL if test == _SHARED else test
            if part.dependent:
                direction = scales[score, number] * _within(cosines[score, number], octaves)
                inflation = _dependence(part, task, grids[number], score, direction)
            if excess[test, number, *octaves] > inflation:
                own, its = (_within(cosines[k, number], octaves) for k in (RESIDUAL, PREDICTION))
                bias = abs(float(np.sum(own * its))) / math.sqrt(part.count) / inflation
                yield _Rejection(test, grids[number].keys, octaves, bias)


def _standardised(tables: Floats) -> tuple[Floats, Floats]:
    """Return the scores' totals in each cell, and the inverses of their standard errors."""
    totals, squares, [mass] = np.split(tables, [N_SCORES, 2 * N_SCORES])
    # A cell that happens to lack the rare large values of a skewed score is not a quiet one.
    evenly = squares.reshape(N_SCORES, -1).sum(axis=1) / mass.sum()
    squares = np.maximum(squares, np.multiply.outer(evenly, mass))
    return totals, np.where(squares > 0, np.maximum(squares, TINY) ** -0.5, 0.0)


def _excess(cosines: Floats, rivals: Integers) -> Floats:
    """Return each test's statistic over its critical value, shape (tests, grids, octaves, …)."""
    octaves = [_octaves(size + 1) for size in cosines.shape[2:]]
    squares, counts = (_transformed(v, octaves) for v in (cosines**2, np.ones(cosines.shape[2:])))
    distinct, places = np.unique(rivals, return_inverse=True)
    levels = _FALSE_ALARMS / counts.size / distinct.reshape(-1, *[1] * len(octaves))
    # Two patterns that are each too faint to see can still bias an estimate, if they are alike.
    shared = _transformed(cosines[RESIDUAL] * cosines[PREDICTION], octaves) ** 2
    shared /= np.maximum(squares[[RESIDUAL, PREDICTION]].max(axis=0), TINY)
    of_each, of_both = (chdtri(df, levels)[places] for df in (counts, 1))
    return np.concatenate([squares / of_each, [shared / of_both]])


def _task(
    solution: Solution, functions: CovariateFunctions, known: Keys, in_x: bool
) -> SumsByCell | None:
    system, sample = solution.system, functions.sample
    spans = min(MOST_SPANS, 2 ** int(math.log2(max(sample.size / ROWS_PER_CELL, 2))))
    axes = {j: Axis(j, np.array(sample.profiles[j].cells(spans)[1:-1])) for j in sample.covariates}
    if in_x and functions.index.profile.continuous:
        index = functions.index
        axes[TREATMENT] = Axis(index.slopes, np.array(index.profile.knots(spans)[1:-1]))
    sizes = {key: len(axis.edges) + 1 for key, axis in axes.items() if len(axis.edges)}
    grids = sorted(grids_for(functions.sample, sizes, known), key=lambda grid: grid.shape)
    if not grids:
        return None
    layout, of_x = system.layout, system.regressions.treatment
    forms = np.zeros((2, len(layout.features)))
    *_, forms[0] = system.residuals(solution.coef)
    forms[1, layout.at.regressors] = of_x.explained[:, X] @ of_x.instruments
    read = Reader(layout.grouping, system.precision)
    return SumsByCell(layout.features, forms, read, system.rounding, axes, grids)


def _cosines(size: int) -> Floats:
    return np.asarray(frequency_modes(size) / math.sqrt(size))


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


def _within(cosines: Floats, octaves: Sequence[int]) -> Floats:
    """Return the table that one octave's cosines add up to."""
    pairs = zip(np.add(cosines.shape, 1).tolist(), octaves, strict=True)
    return _transformed(cosines, [(_cosines(n) * _octaves(n)[:, octave]).T for n, octave in pairs])


def _dependence(part: Part, task: SumsByCell, grid: Grid, score: int, direction: Floats) -> float:
    """Return how far clusters inflate the variance of a score's sum along a table."""
    data, [weights], _ = task.read._replace(grouping=None)(part.pilot)
    [cells] = task.cells(data, [grid])
    values = task.scores(weights, *task.features.combine(data, task.forms))[score]
    values *= direction.ravel()[cells]
    joint = part.companions(values[None], part.count / part.pilot.count) @ values
    return float(joint.item()) / max(float(values @ values), TINY)
