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

from fastcapce._features.families import frequency_modes
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._passes.patterns import N_SCORES, Axis, Grid, SumsByCell
from fastcapce._passes.reading import Reader
from fastcapce._rows.columns import TREATMENT
from fastcapce._systems.layout import X
from fastcapce._systems.solution import Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY

_FALSE_ALARMS = 0.02  # The chance that one score shows a pattern in pure noise.
_MOST_SPANS = 128  # Knots lie on a grid of 200 quantiles.
_ROWS_PER_CELL = 4  # With fewer, a cell shows little more than a sign.
# The cells of a product's table: at first, and once it is known to matter. Pairs may be thousands.
_COARSE_CELLS, _FINE_CELLS = 256, 4096
_MOST_TRIPLES = 60  # Beyond these, a triple is tried only if it holds a pair that matters.


class Pattern(NamedTuple):
    """A `score` that varies with some `columns`, in a way that so many `spans` of each can follow."""

    score: int
    columns: tuple[int, ...]
    spans: tuple[int, ...]


def patterns(solution: Solution, functions: CovariateFunctions, *, in_x: bool) -> list[Pattern]:
    """Return those in the covariates, and if `in_x`, in the instruments' index too."""
    if (task := _task(solution, functions, in_x)) is None:
        return []
    part, found = solution.system.noise.parts.outcome, []
    sums, start = part.source.run(task), 0
    for shape, alike in itertools.groupby(task.grids, lambda grid: grid.shape):
        grids = list(alike)
        tables = sums[start : (start := start + len(grids) * math.prod(shape))]
        totals, squares = tables.T.reshape(2, N_SCORES, len(grids), *shape)
        scales = np.where(squares > 0, np.maximum(squares, TINY) ** -0.5, 0.0)
        cosines = _transformed(totals * scales, [_cosines(size) for size in shape])
        excess = _transformed(cosines**2, [_octaves(size) for size in shape])
        counts = _transformed(np.ones(cosines.shape[2:]), [_octaves(size) for size in shape])
        rivals = sum(len(grid.shape) == len(shape) for grid in task.grids) * counts.size
        excess /= chdtri(counts, _FALSE_ALARMS / rivals)
        for score, number, *octaves in np.argwhere(excess > 1).tolist():
            own, grid = (score, number), grids[number]
            if part.dependent:
                direction = scales[own] * _within(cosines[own], shape, octaves)
                if excess[*own, *octaves] < _dependence(solution, task, grid, score, direction):
                    continue
            spans = tuple(2 ** (octave + 1) if octave else 1 for octave in octaves)
            found.append(Pattern(score, grid.keys, spans))
    return found


def _task(solution: Solution, functions: CovariateFunctions, in_x: bool) -> SumsByCell | None:
    system, sample = solution.system, functions.sample
    spans = min(_MOST_SPANS, 2 ** int(math.log2(max(sample.size / _ROWS_PER_CELL, 2))))
    axes = {j: Axis(j, np.array(sample.profiles[j].cells(spans)[1:-1])) for j in sample.covariates}
    if in_x and functions.index.profile.continuous:
        index = functions.index
        axes[TREATMENT] = Axis(index.slopes, np.array(index.profile.knots(spans)[1:-1]))
    sizes = {key: len(axis.edges) + 1 for key, axis in axes.items() if len(axis.edges)}
    grids = sorted(_grids(functions, sizes), key=lambda grid: grid.shape)
    if not grids:
        return None
    layout, of_x = system.layout, system.regressions.treatment
    forms = np.zeros((2, len(layout.features)))
    *_, forms[0] = system.residuals(solution.coef)
    forms[1, layout.at.regressors] = of_x.explained[:, X] @ of_x.instruments
    read = Reader(layout.grouping, system.precision)
    return SumsByCell(layout.features, forms, read, system.rounding, axes, grids)


def _grids(functions: CovariateFunctions, sizes: dict[int, int]) -> Iterator[Grid]:
    sample, known = functions.sample, {*itertools.chain(*functions.resolution)}
    allowed = set(sample.covariate_pairs)
    triples = (
        itertools.combinations(sample.covariates, 3)
        if math.comb(len(sample.covariates), 3) <= _MOST_TRIPLES
        else {tuple(sorted({*key, j})) for key in known & allowed for j in sample.covariates}
    )
    products = [
        *sample.covariate_pairs,
        *((TREATMENT, j) for j in sample.covariates),
        *sorted(t for t in triples if len(t) > 2 and allowed >= {*itertools.combinations(t, 2)}),
    ]
    yield from (Grid((key,), (size,)) for key, size in sizes.items() if size > 2)
    for keys in products:
        if all(key in sizes for key in keys):
            cells = min(
                _FINE_CELLS if keys in known else _COARSE_CELLS, sample.size / _ROWS_PER_CELL
            )
            yield Grid(keys, _shape(tuple(sizes[key] for key in keys), int(cells)))


@cache
def _shape(sizes: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """Share the cells evenly among the axes. What a short one cannot use goes to the others."""
    shape, left = list(sizes), float(cells)
    for done, axis in enumerate(np.argsort(sizes, kind="stable")):
        shape[axis] = max(min(sizes[axis], round(left ** (1 / (len(sizes) - done)))), 2)
        left /= shape[axis]
    return tuple(shape)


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


def _within(cosines: Floats, shape: Sequence[int], octaves: Sequence[int]) -> Floats:
    """Return the table that one octave's cosines add up to."""
    pairs = zip(shape, octaves, strict=True)
    return _transformed(cosines, [(_cosines(n) * _octaves(n)[:, octave]).T for n, octave in pairs])


def _dependence(
    solution: Solution, task: SumsByCell, grid: Grid, score: int, direction: Floats
) -> float:
    """Return how far clusters inflate the variance of a score's sum along a table."""
    part = solution.system.noise.parts.outcome
    data, [weights], _ = task.read._replace(grouping=None)(part.pilot)
    [cells] = task.cells(data, [grid])
    values = task.scores(weights, *task.features.combine(data, task.forms))[score]
    values *= direction.ravel()[cells]
    joint = part.companions(values[None], part.count / part.pilot.count) @ values
    return float(joint.item() / max(values @ values, TINY))
