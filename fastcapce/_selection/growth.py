"""Growth: finer splines wherever a fit's residuals still show a pattern.

A large fit starts from the same tests of a crude one, and leaves out what those show no need of.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from fastcapce._checks import MAX_FEATURES
from fastcapce._data.frame import ModelFrame
from fastcapce._features.basis import FirstStage
from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import CUBIC, QUADRATIC
from fastcapce._features.features import ONE, Features, members
from fastcapce._moments.design import Sample
from fastcapce._moments.moments import Moments, accumulate
from fastcapce._moments.source import PILOT_ROWS
from fastcapce._selection.covariates import (
    MOST_SPANS,
    CovariateFunctions,
    InactiveCovariates,
    Refinement,
    Resolution,
    finest_of,
)
from fastcapce._selection.instrument_budget import steady_powers
from fastcapce._selection.plan import Plan
from fastcapce._selection.residual_tests import (
    PRODUCT,
    RESIDUAL,
    BinnedAxis,
    CosineTests,
    Grid,
    SumsByCell,
)
from fastcapce._solvers.breaks import Pinned
from fastcapce._solvers.solution import Solution
from fastcapce._types import Floats

_FALSE_ALARMS = 0.02  # The chance that one score shows a pattern in pure noise.
# A confounder that the pilot cannot see gives a bias of at most about 12 over its rows. Up to so
# many rows in all, that is under a quarter of a standard error.
_PILOT_SUFFICES = (PILOT_ROWS // 50) ** 2
_SHAPE = attrgetter("shape")

Specify: TypeAlias = Callable[[CovariateFunctions], Plan]
_Known: TypeAlias = set[tuple[int, ...]]

_ROWS_PER_CELL = 4  # With fewer, a cell shows little more than a sign.
# The cells of a product's table: at first, and once it is known to matter. Pairs may be thousands.
_COARSE_CELLS, _FINE_CELLS = 256, 4096
_MOST_TRIPLES = 60  # Beyond these, a triple is tried only if it holds a pair that matters.
# Growth may add a regressor for so many rows, and so many in all, which keeps a fit to seconds.
_ROWS_PER_REGRESSOR, _MOST_ADDED = 6, 1500
_LEAST_SHIFT = 0.02  # Of the first stage's residual variance.


class Patterns(NamedTuple):
    """The products that would follow what is left of m(w), and of the effect.

    In the `confounding` columns, what is left is enough to bias the estimate.
    """

    nuisance: list[Refinement]
    confounding: list[tuple[int, ...]]
    effect: list[Refinement]


class Growth:
    """A plan, and the `functions` of the covariates behind it, which grow as its residuals ask."""

    def __init__(self, functions: CovariateFunctions, specify: Specify) -> None:
        self.functions, self.plan, self._specify = functions, specify(functions), specify
        frame, self._start = functions.frame, functions.resolution
        added = min(frame.size / _ROWS_PER_REGRESSOR, _MOST_ADDED)
        self._room = min(self.plan.n_regressors + added, frame.room_for_regressors)

    def examined(self, solution: Solution) -> tuple[Solution, Patterns]:
        """Test a solution's residuals, and note in it what has grown and what is still to see."""
        frame = self.functions.frame
        found = _patterns(solution, self.functions, self.plan.penalty.adapts)
        names = self.functions.resolution.names_beyond(self._start, frame)
        settings = solution.settings | ({"refined": names} if names else {})
        unadjusted = tuple(dict.fromkeys(map(frame.listed, found.confounding)))
        return replace(solution, settings=settings, unadjusted=unadjusted), found

    def grows(self, found: Patterns, pinned: Sequence[Pinned]) -> bool:
        """Take the best finer plan that there is room for, and tell whether there was one."""
        for finer in map(self.functions.at, self._resolutions(found, pinned)):
            plan = self._specify(finer)
            grown = plan.size > self.plan.size or finer.inactive != self.functions.inactive
            if grown and plan.size <= MAX_FEATURES and plan.n_regressors <= self._room:
                self.functions, self.plan = finer, plan
                return True
        return False

    def _resolutions(self, found: Patterns, pinned: Sequence[Pinned]) -> Iterator[Resolution]:
        """Yield ways to grow, best first. A gap in m(w) would pass for a shape of the effect."""
        now, rules = self.functions.resolution, self.functions.rules
        for asked in _requests(now.nuisance, found.nuisance if rules.nuisance_growth else []):
            yield now._replace(nuisance=asked)
        at_breaks = itertools.starmap(Refinement.doubled, pinned if rules.knots_at_breaks else ())
        for asked in _requests(
            now.effect, [*found.effect, *at_breaks] if rules.effect_growth else []
        ):
            yield now._replace(effect=asked)


def _requests(
    now: tuple[Refinement, ...], found: list[Refinement]
) -> Iterator[tuple[Refinement, ...]]:
    """Yield all that was found; and in case that is too much, ever less of the finest."""
    new = [product for product in set(found) if not any(map(product.within, now))]
    new.sort(key=lambda product: (math.prod(product.spans), product))
    while new:
        yield finest_of([*now, *new])
        new = new[: len(new) * 3 // 4]


def _patterns(solution: Solution, functions: CovariateFunctions, in_effect: bool) -> Patterns:
    """Look in m(w) and the instruments' mean; and if asked, in the effect too."""
    found, sample = Patterns([], [], []), functions.frame.design.samples.outcome.merged
    known = {product.columns for product in functions.resolution.products}
    if (task := _task(solution, functions, known, in_effect)) is None:
        return found
    beyond = functions.frame.covariate_pairs and sample.count > _PILOT_SUFFICES
    every_row = bool(beyond or functions.inactive.effect)
    absorbed_share = sample.counts.absorbed_share(len(functions.frame.roles.controls))
    for tables in _tables(task, sample, known, every_row=every_row):
        found.confounding.extend(key for key in tables.confounding() if TREATMENT not in key)
        for test, columns, octaves in tables.rejections(absorbed_share):
            spans = tuple(2 ** (octave + 1) if octave else 1 for octave in octaves)
            if len(columns) == 1:  # An octave to spare is cheap here, and may save a fit.
                spans = tuple(min(2 * own, MOST_SPANS) for own in spans)
            if TREATMENT not in columns and test != PRODUCT:
                found.nuisance.append(Refinement(columns, spans))
            elif in_effect and _of_effect(test, columns, octaves):
                found.effect.append(Refinement(columns, spans))
    return found


def _lone_patterns(
    frame: ModelFrame, moments: Moments, residual: Floats
) -> Iterator[tuple[int, int]]:
    """Yield each test that finds a pattern in one covariate, and that covariate."""
    axes, sample = _axes(frame), frame.design.samples.outcome
    task = _sums(frame, moments, residual, axes, _lone_grids(_sizes(axes)))
    for tables in _tables(task, sample, set(), every_row=True):
        for test, [column], _ in tables.rejections(
            sample.counts.absorbed_share(len(frame.roles.controls))
        ):
            yield test, column


def _of_effect(test: int, columns: tuple[int, ...], octaves: list[int]) -> bool:
    if TREATMENT in columns:  # The index's first cosine is the prediction over again.
        return test == RESIDUAL and octaves[TREATMENT] > 0
    return len(columns) <= 2


def _tables(
    task: SumsByCell, sample: Sample, known: _Known, *, every_row: bool
) -> Iterator[CosineTests]:
    """Run the pass, and take together the grids of each shape."""
    read = sample if every_row else sample.on_pilot()
    sums, start = read.source.run(task), 0
    for shape, alike in itertools.groupby(task.grids, _SHAPE):
        grids = list(alike)
        tables = sums[start : (start := start + len(grids) * math.prod(shape))]
        rivals = sum(len(grid.keys) == len(shape) for grid in task.grids)
        levels = np.array([_FALSE_ALARMS / (1 if grid.keys in known else rivals) for grid in grids])
        yield CosineTests(task, read, grids, tables.T.reshape(-1, len(grids), *shape), levels)


def _task(
    solution: Solution, functions: CovariateFunctions, known: _Known, in_x: bool
) -> SumsByCell | None:
    moments, frame = solution.moments, functions.frame
    axes = _axes(frame)
    if in_x and (index := functions.index).profile.continuous:
        edges = index.profile.knots(_spans(frame))[1:-1]
        axes[TREATMENT] = BinnedAxis(index.slopes, np.array(edges))
    if not (grids := list(_grids(frame, _sizes(axes), known))):
        return None
    *_, residual = moments.residuals(solution.coef)
    return _sums(frame, moments, residual, axes, grids)


def _sums(
    frame: ModelFrame,
    moments: Moments,
    residual: Floats,
    axes: dict[int, BinnedAxis],
    grids: Iterable[Grid],
) -> SumsByCell:
    contrasts = np.array([residual, moments.regressions.treatment.prediction])
    features = moments.features(frame.design.samples.outcome)
    read, ordered = moments.reader, sorted(grids, key=_SHAPE)
    return SumsByCell(features, contrasts, read, moments.rounding, axes, ordered)


def _spans(frame: ModelFrame) -> int:
    return int(min(MOST_SPANS, 2 ** int(math.log2(max(frame.size / _ROWS_PER_CELL, 2)))))


def _axes(frame: ModelFrame) -> dict[int, BinnedAxis]:
    spans = _spans(frame)
    edges = {j: frame.profiles[j].cells(spans)[1:-1] for j in frame.roles.covariates}
    return {j: BinnedAxis(j, np.array(own)) for j, own in edges.items()}


def _sizes(axes: dict[int, BinnedAxis]) -> dict[int, int]:
    return {key: len(axis.edges) + 1 for key, axis in axes.items() if len(axis.edges)}


def _grids(frame: ModelFrame, sizes: Mapping[int, int], known: _Known) -> Iterator[Grid]:
    """Yield grids on axes of some `sizes`, and finer ones for the columns `known` to matter."""
    yield from _lone_grids(sizes)
    with_index = ((TREATMENT, j) for j in frame.roles.covariates)
    for keys in (*frame.covariate_pairs, *with_index, *_triples(frame, known)):
        if not all(key in sizes for key in keys):
            continue
        most = tuple(sizes[key] for key in keys)
        cells = min(_FINE_CELLS if keys in known else _COARSE_CELLS, frame.size // _ROWS_PER_CELL)
        yield Grid(keys, _shape(most, cells))


def _lone_grids(sizes: Mapping[int, int]) -> list[Grid]:
    """Return a grid for each axis that can show more than a line."""
    return [Grid((key,), (size,)) for key, size in sizes.items() if size > 2]


def _triples(frame: ModelFrame, known: _Known) -> list[tuple[int, ...]]:
    pairs = set(frame.covariate_pairs)
    held = pairs if math.comb(len(frame.roles.covariates), 3) <= _MOST_TRIPLES else pairs & known
    found = {
        tuple(sorted((*pair, j))) for pair in held for j in frame.roles.covariates if j not in pair
    }
    return sorted(triple for triple in found if pairs.issuperset(itertools.combinations(triple, 2)))


@lru_cache(maxsize=256)
def _shape(sizes: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """Share the cells evenly among the axes. What a short one cannot use goes to the others."""
    shape, left = list(sizes), float(cells)
    for done, axis in enumerate(np.argsort(sizes, kind="stable")):
        shape[axis] = max(min(sizes[axis], round(left ** (1 / (len(sizes) - done)))), 2)
        left /= shape[axis]
    return tuple(shape)


def screen_covariates(functions: CovariateFunctions) -> InactiveCovariates:
    """Find the continuous covariates in which a crude fit leaves no pattern.

    What its noisier residuals hide, growth finds, at the price of a second fit.
    """
    frame = functions.frame
    if frame.size <= PILOT_ROWS or len(functions.continuous) < 2 or frame.design.two_samples:
        return InactiveCovariates()
    moments = _crude_moments(functions)
    [regression], coef = moments.regressions, moments.least_squares(CUBIC)
    of_outcome = regression.residual(regression.at.error(coef), reduced=True)
    in_y, in_x = (
        set(_lone_patterns(frame, moments, contrast))
        for contrast in (of_outcome, regression.of_treatment)
    )
    effect = frozenset(functions.continuous) - {j for test, j in in_y if test == PRODUCT}
    instruments = effect - {j for test, j in in_x if test == PRODUCT} - _shifters(frame)
    return InactiveCovariates(instruments - {j for _, j in in_y | in_x}, instruments, effect)


def _shifters(frame: ModelFrame) -> set[int]:
    """Return the covariates that move x. Their products with z show its shape more sharply."""
    used = [*frame.roles.covariates, *frame.roles.controls, *frame.roles.instruments]
    slopes, within = frame.variation.treatment.fitted(TREATMENT, used), frame.within
    left = within[TREATMENT, TREATMENT] - slopes @ within[used, TREATMENT]
    moved = slopes**2 * within.diagonal()[used]
    return set(itertools.compress(frame.roles.covariates, moved > _LEAST_SHIFT * left))


def _crude_moments(functions: CovariateFunctions) -> Moments:
    """Sum cubics in x, in the instruments' index and in each covariate."""
    frame, treatment = functions.frame, functions.frame.profiles[TREATMENT]
    covariates = [feature for j in frame.roles.covariates for feature in functions.up_to(j, CUBIC)]
    instruments = frame.linear.features(frame.roles.instruments)
    instruments += functions.index.powers([QUADRATIC, CUBIC])
    nuisance = [ONE, *frame.control_features(centered=False), *covariates]
    stage = FirstStage(nuisance, instruments, len(instruments))
    terms = members(steady_powers(treatment), range(1, treatment.cap(CUBIC) + 1))
    return accumulate(frame.design, frame.layout(stage, Features(tuple(terms))))
