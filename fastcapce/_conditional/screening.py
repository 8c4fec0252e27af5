"""What a fit has missed: patterns that its residuals still show, in columns and their products."""

import itertools
import math
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fastcapce._conditional.cosine_tests import CosineTests
from fastcapce._conditional.grids import ROWS_PER_CELL, Keys, grids_for, lone_grids
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._first_stage.resolution import MOST_SPANS, Product
from fastcapce._noise.part import Part
from fastcapce._passes.patterns import PRODUCT, RESIDUAL, Axis, Grid, SumsByCell
from fastcapce._passes.reading import Reader
from fastcapce._rows.columns import TREATMENT
from fastcapce._rows.source import PILOT_ROWS
from fastcapce._sample.sample import Sample
from fastcapce._systems.solution import Solution
from fastcapce._systems.system import System
from fastcapce._types import Floats

_FALSE_ALARMS = 0.02  # The chance that one score shows a pattern in pure noise.
# A confounder that the pilot cannot see gives a bias of at most about 12 over its rows. Up to so
# many rows in all, that is under a quarter of a standard error.
_PILOT_SUFFICES = (PILOT_ROWS // 50) ** 2
_SHAPE = attrgetter("shape")


class Patterns(NamedTuple):
    """The products that would follow what is left of m(w), and of the effect.

    In the `confounding` columns, what is left is enough to bias the estimate.
    """

    nuisance: list[Product]
    confounding: list[tuple[int, ...]]
    effect: list[Product]


def patterns(solution: Solution, functions: CovariateFunctions, in_effect: bool) -> Patterns:
    """Look in m(w) and the instruments' mean; and if asked, in the effect too."""
    found, part = Patterns([], [], []), functions.sample.noise.parts.outcome.merged
    known = {product.columns for product in functions.resolution.products}
    if (task := _task(solution, functions, known, in_effect)) is None:
        return found
    beyond = functions.sample.covariate_pairs and part.count > _PILOT_SUFFICES
    every_row = bool(beyond or functions.quiet.effect)
    spent = part.spent(len(functions.sample.controls))
    for tables in _tables(task, part, known, every_row=every_row):
        found.confounding.extend(key for key in tables.confounding() if TREATMENT not in key)
        for test, columns, octaves in tables.rejections(spent):
            spans = tuple(2 ** (octave + 1) if octave else 1 for octave in octaves)
            if len(columns) == 1:  # An octave to spare is cheap here, and may save a fit.
                spans = tuple(min(2 * own, MOST_SPANS) for own in spans)
            if TREATMENT not in columns and test != PRODUCT:
                found.nuisance.append(Product(columns, spans))
            elif in_effect and _of_effect(test, columns, octaves):
                found.effect.append(Product(columns, spans))
    return found


def lone_patterns(system: System, residual: Floats) -> Iterator[tuple[int, int]]:
    """Yield each test that finds a pattern in one covariate, and that covariate."""
    sample = system.layout.sample
    axes, part = _axes(sample), sample.noise.parts.outcome
    task = _sums(system, residual, axes, lone_grids(_sizes(axes)))
    for tables in _tables(task, part, set(), every_row=True):
        for test, [column], _ in tables.rejections(part.spent(len(sample.controls))):
            yield test, column


def _of_effect(test: int, columns: tuple[int, ...], octaves: list[int]) -> bool:
    if TREATMENT in columns:  # The index's first cosine is the prediction over again.
        return test == RESIDUAL and octaves[TREATMENT] > 0
    return len(columns) <= 2


def _tables(task: SumsByCell, part: Part, known: Keys, *, every_row: bool) -> Iterator[CosineTests]:
    """Run the pass, and take together the grids of each shape."""
    read = part if every_row else part.on_pilot()
    sums, start = read.source.run(task), 0
    for shape, alike in itertools.groupby(task.grids, _SHAPE):
        grids = list(alike)
        tables = sums[start : (start := start + len(grids) * math.prod(shape))]
        rivals = sum(len(grid.keys) == len(shape) for grid in task.grids)
        levels = np.array([_FALSE_ALARMS / (1 if grid.keys in known else rivals) for grid in grids])
        yield CosineTests(task, read, grids, tables.T.reshape(-1, len(grids), *shape), levels)


def _task(
    solution: Solution, functions: CovariateFunctions, known: Keys, in_x: bool
) -> SumsByCell | None:
    system, sample = solution.system, functions.sample
    axes = _axes(sample)
    if in_x and (index := functions.index).profile.continuous:
        edges = index.profile.knots(_spans(sample))[1:-1]
        axes[TREATMENT] = Axis(index.slopes, np.array(edges))
    if not (grids := list(grids_for(sample, _sizes(axes), known))):
        return None
    *_, residual = system.residuals(solution.coef)
    return _sums(system, residual, axes, grids)


def _sums(
    system: System, residual: Floats, axes: dict[int, Axis], grids: Iterable[Grid]
) -> SumsByCell:
    forms = np.array([residual, system.regressions.treatment.prediction])
    features = system.features(system.layout.sample.noise.parts.outcome)
    read, ordered = Reader(system.layout.grouping, system.precision), sorted(grids, key=_SHAPE)
    return SumsByCell(features, forms, read, system.rounding, axes, ordered)


def _spans(sample: Sample) -> int:
    return int(min(MOST_SPANS, 2 ** int(math.log2(max(sample.size / ROWS_PER_CELL, 2)))))


def _axes(sample: Sample) -> dict[int, Axis]:
    spans = _spans(sample)
    return {j: Axis(j, np.array(sample.profiles[j].cells(spans)[1:-1])) for j in sample.covariates}


def _sizes(axes: dict[int, Axis]) -> dict[int, int]:
    return {key: len(axis.edges) + 1 for key, axis in axes.items() if len(axis.edges)}
