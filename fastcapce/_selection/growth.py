"""Growth: finer splines wherever a fit's residuals still show a pattern.

A large fit starts from the same tests of a crude one, and leaves out what those show no need of.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from fastcapce._caching import remembered
from fastcapce._checks import MAX_FEATURES
from fastcapce._data.frame import ModelFrame
from fastcapce._features.basis import FirstStage
from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import CUBIC, QUADRATIC
from fastcapce._features.features import ONE, Features, members
from fastcapce._moments.design import Sample
from fastcapce._moments.moments import Moments, accumulate
from fastcapce._moments.rows import Reader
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
from fastcapce._selection.residual_tests import BinnedAxis, CosineTests, Grid, SumsByCell, lay_out
from fastcapce._solvers.breaks import Pinned
from fastcapce._solvers.solution import Solution
from fastcapce._types import Floats
from fastcapce.kernels._cells import PRODUCT, RESIDUAL
from fastcapce.kernels._linalg import ROUNDING, TINY

_FALSE_ALARMS = 0.02  # The chance that one score shows a pattern in pure noise.
# A confounder that the pilot cannot see gives a bias of at most about 12 over its rows. Up to so
# many rows in all, that is under a quarter of a standard error.
_PILOT_SUFFICES = (PILOT_ROWS // 50) ** 2

Specify: TypeAlias = Callable[[CovariateFunctions], Plan]
_Known: TypeAlias = frozenset[tuple[int, ...]]

_ROWS_PER_CELL = 4  # With fewer, a cell shows little more than a sign.
# The cells of a product's table: at first, and once it is known to matter. Pairs may be thousands.
_COARSE_CELLS, _FINE_CELLS = 256, 4096
_MOST_TRIPLES = 60  # Beyond these, a triple is tried only if it holds a pair that matters.
# Growth may add a regressor for so many rows, and so many in all, which keeps a fit to seconds.
_ROWS_PER_REGRESSOR, _MOST_ADDED = 6, 1500
_ALWAYS_AFFORDABLE = 700  # More instruments and terms. Tuning so many takes about a second.
_LEAST_SHIFT = 0.02  # Of the first stage's residual variance.


class Patterns(NamedTuple):
    """The products that would follow what is left of m(w), and of the effect.

    In the `confounding` columns, what is left is enough to bias the estimate. `strata` is as in a
    `Resolution`.
    """

    nuisance: list[Refinement]
    confounding: list[tuple[int, ...]]
    effect: list[Refinement]
    strata: bool = False


class PatternScores(NamedTuple):
    """The `contrasts` of a residual and of x's prediction, and the rest of what a pass needs."""

    features: Features
    contrasts: Floats
    read: Reader
    rounding: float

    @classmethod
    def of(cls, moments: Moments, sample: Sample, residual: Floats) -> "PatternScores":
        """Take a contrast in the features of some moments: a residual of y, or else of x."""
        fit, rounding = moments.regressions.treatment, moments.rounding
        if not residual[moments.layout.at.outcome].any():
            rounding = ROUNDING * fit.target_squares[fit.at.treatment]
        contrasts = np.array([residual, fit.prediction])
        return cls(moments.features(sample), contrasts, moments.reader, rounding)


class Growth:
    """A plan, and the `functions` of the covariates behind it, which grow as its residuals ask."""

    def __init__(self, functions: CovariateFunctions, specify: Specify) -> None:
        self.functions, self.plan, self._specify = functions, specify(functions), specify
        frame, self._start = functions.frame, functions.resolution
        added = min(frame.size / _ROWS_PER_REGRESSOR, _MOST_ADDED)
        self._room = min(self.plan.n_regressors + added, frame.room_for_regressors)
        room = max(frame.room_to_grow, _ALWAYS_AFFORDABLE)
        self._room_for_effect = room if functions.rules.growth_cap else math.inf

    def examined(
        self, solution: Solution, pilot: Sample, residuals: PatternScores | None = None
    ) -> tuple[Solution, Patterns]:
        """Test some residuals, by default a solution's, and note in it what is still to see."""
        frame, moments = self.functions.frame, solution.moments

        def tested() -> PatternScores:
            return residuals or PatternScores.of(moments, pilot, _beyond_prediction(solution))

        found = _patterns(tested, self.functions, pilot, self.plan.penalty.adapts)
        if (products := self.functions.control_products) and not self.functions.resolution.strata:
            found = found._replace(strata=products.indicators_matter(moments, solution.coef))
        names = self.functions.resolution.names_beyond(self._start, frame)
        settings = solution.settings | ({"refined": names} if names else {})
        unadjusted = tuple(dict.fromkeys(map(frame.listed, found.confounding)))
        return replace(solution, settings=settings, unadjusted=unadjusted), found

    def grows(self, found: Patterns, pinned: Sequence[Pinned]) -> bool:
        """Take the best finer plan that there is room for, and tell whether there was one."""
        room, size = self._room_for_effect, _of_effect_size(self.plan)
        inactive = self.functions.inactive
        for finer in map(self.functions.at, self._resolutions(found, pinned)):
            restores = finer.inactive.effect != inactive.effect  # Screening only put that off.
            if not restores and finer.n_products - self.functions.n_products > room:
                self._room_for_effect = 0
                continue  # So large a plan would take long just to build.
            plan = self._specify(finer)
            added = 0 if restores else _of_effect_size(plan) - size
            if added > room:
                self._room_for_effect = 0  # Ever smaller steps would each cost a whole fit.
            elif plan.size > MAX_FEATURES or plan.n_regressors > self._room:
                continue
            elif plan.size > self.plan.size or finer.inactive != inactive:
                self.functions, self.plan = finer, plan
                self._room_for_effect = max(self._room_for_effect - added, 0)
                return True
        return False

    def _resolutions(self, found: Patterns, pinned: Sequence[Pinned]) -> Iterator[Resolution]:
        """Yield ways to grow, best first. A gap in m(w) would pass for a shape of the effect."""
        now, rules = self.functions.resolution, self.functions.rules
        if found.strata:
            yield now._replace(strata=True)
        for asked in _requests(now.nuisance, found.nuisance if rules.nuisance_growth else []):
            yield now._replace(nuisance=asked)
        at_breaks = itertools.starmap(Refinement.doubled, pinned if rules.knots_at_breaks else ())
        for asked in _requests(
            now.effect, [*found.effect, *at_breaks] if rules.effect_growth else []
        ):
            yield now._replace(effect=asked)


def _of_effect_size(plan: Plan) -> int:
    """Count the instruments and the terms, on which the time to tune depends."""
    return plan.size - len(plan.stage.nuisance)


def _requests(
    now: tuple[Refinement, ...], found: list[Refinement]
) -> Iterator[tuple[Refinement, ...]]:
    """Yield all that was found; and in case that is too much, ever less of the finest."""
    new = [product for product in set(found) if not any(map(product.within, now))]
    new.sort(key=lambda product: (math.prod(product.spans), product))
    while new:
        yield finest_of([*now, *new])
        new = new[: len(new) * 3 // 4]


def _patterns(
    residuals: Callable[[], PatternScores],
    functions: CovariateFunctions,
    pilot: Sample,
    in_effect: bool,
) -> Patterns:
    """Look in m(w) and the instruments' mean; and if asked, in the effect too."""
    frame, found = functions.frame, Patterns([], [], [])
    axes, whole = _axes(frame), frame.design.samples.outcome
    if in_effect and (index := functions.index).profile.continuous:
        edges = index.profile.knots(_spans(frame))[1:-1]
        axes[TREATMENT] = BinnedAxis(index.slopes, np.array(edges))
    if not axes:
        return found
    known = frozenset(product.columns for product in functions.resolution.products)
    most = min(frame.size // _ROWS_PER_CELL, _FINE_CELLS)
    if not (grids := _grids(_sizes(axes), tuple(frame.covariate_pairs), known, most)):
        return found
    sample = whole.merged
    beyond = frame.covariate_pairs and sample.count > _PILOT_SUFFICES
    if sample is whole and not (beyond or functions.inactive.effect):
        sample = pilot
    tests = _tests(sample, residuals(), axes, grids)
    found.confounding.extend(key for key in tests.confounding() if TREATMENT not in key)
    absorbed_share = whole.merged.counts.absorbed_share(len(frame.roles.controls))
    for test, columns, octaves in tests.rejections(absorbed_share):
        spans = tuple(2 ** (octave + 1) if octave else 1 for octave in octaves)
        if len(columns) == 1:  # An octave to spare is cheap here, and may save a fit.
            spans = tuple(min(2 * own, MOST_SPANS) for own in spans)
        if TREATMENT not in columns and test != PRODUCT:
            found.nuisance.append(Refinement(columns, spans))
        elif in_effect and _of_effect(test, columns, octaves):
            found.effect.append(Refinement(columns, spans))
    return found


def _lone_patterns(frame: ModelFrame, residuals: PatternScores) -> set[tuple[int, int]]:
    """Return each test that finds a pattern in one covariate, with that covariate."""
    axes, sample = _axes(frame), frame.design.samples.outcome
    if not (grids := _at_levels(_lone_shapes(dict(_sizes(axes))), frozenset())):
        return set()
    absorbed_share = sample.counts.absorbed_share(len(frame.roles.controls))
    tests = _tests(sample, residuals, axes, grids)
    found = tests.rejections(absorbed_share)
    return {(test, column) for test, [column], _ in found}


def _of_effect(test: int, columns: tuple[int, ...], octaves: Sequence[int]) -> bool:
    if TREATMENT in columns:  # The index's first cosine is the prediction over again.
        return test == RESIDUAL and octaves[TREATMENT] > 0
    return len(columns) <= 2


def _beyond_prediction(solution: Solution) -> Floats:
    """Return the contrast of the residual, less its fit on the treatment's prediction.

    A heavy penalty leaves that in it, and the two would then share a pattern in any covariate.
    """
    moments = solution.moments
    residual, fit = moments.residuals(solution.coef)[-1], moments.regressions.outcome
    if moments.two_samples:  # That residual is free of all the instruments.
        return residual
    shared = fit.first_stage @ fit.explained @ fit.at.error(solution.coef)
    return np.asarray(
        residual - shared / max(float(fit.first_stage @ fit.first_stage), TINY) * fit.prediction
    )


def _tests(
    sample: Sample,
    residuals: PatternScores,
    axes: Mapping[int, BinnedAxis],
    grids: tuple[Grid, ...],
) -> CosineTests:
    used = {key: axes[key] for grid in grids for key in grid.keys}
    cells = list(used.values()), lay_out(grids, _sizes(used))
    return CosineTests(SumsByCell(*residuals, *cells), sample)


def _spans(frame: ModelFrame) -> int:
    return int(min(MOST_SPANS, 2 ** int(math.log2(max(frame.size / _ROWS_PER_CELL, 2)))))


def _axes(frame: ModelFrame) -> dict[int, BinnedAxis]:
    # Where the levels are too many to grow, their tests would only cost time.
    spans, hopeless = _spans(frame), len(frame.indicators) > frame.room_to_grow
    tested = [j for j in frame.roles.covariates if not (hopeless and j in frame.indicators)]
    edges = {j: frame.profiles[j].cells(spans)[1:-1] for j in tested}
    return {j: BinnedAxis(j, np.array(own)) for j, own in edges.items()}


def _sizes(axes: Mapping[int, BinnedAxis]) -> tuple[tuple[int, int], ...]:
    return tuple([(key, len(axis.edges) + 1) for key, axis in axes.items()])


@remembered
def _grids(
    axes: tuple[tuple[int, int], ...], pairs: tuple[tuple[int, int], ...], known: _Known, most: int
) -> tuple[Grid, ...]:
    """Return grids of at `most` so many cells, and finer ones in the columns `known` to matter."""
    sizes = {key: size for key, size in axes if size > 1}
    covariates, shapes = [key for key, _ in axes if key != TREATMENT], _lone_shapes(sizes)
    with_index = ((TREATMENT, j) for j in covariates)
    for keys in (*pairs, *with_index, *_triples(covariates, set(pairs), known)):
        if all(key in sizes for key in keys):
            cells = min(_FINE_CELLS if keys in known else _COARSE_CELLS, most)
            shapes[keys] = _shape(tuple(sizes[key] for key in keys), cells)
    return _at_levels(shapes, known)


def _lone_shapes(sizes: Mapping[int, int]) -> dict[tuple[int, ...], tuple[int, ...]]:
    """Return a shape for each axis that can show more than a line."""
    return {(key,): (size,) for key, size in sizes.items() if size > 2}


def _at_levels(
    shapes: Mapping[tuple[int, ...], tuple[int, ...]], known: _Known
) -> tuple[Grid, ...]:
    """Share the level among the grids with as many axes, unless their columns are `known`."""
    rivals = Counter(map(len, shapes))
    levels = {keys: _FALSE_ALARMS / (1 if keys in known else rivals[len(keys)]) for keys in shapes}
    return tuple(sorted(Grid(shape, keys, levels[keys]) for keys, shape in shapes.items()))


def _triples(
    covariates: Sequence[int], pairs: set[tuple[int, ...]], known: _Known
) -> list[tuple[int, ...]]:
    pairs = set(filter(set(covariates).issuperset, pairs))
    held = pairs if math.comb(len(covariates), 3) <= _MOST_TRIPLES else pairs & known
    found = {tuple(sorted((*pair, j))) for pair in held for j in covariates if j not in pair}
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
    sample = frame.design.samples.outcome
    in_y = _lone_patterns(frame, PatternScores.of(moments, sample, of_outcome))
    of_x = PatternScores.of(moments, sample, regression.of_treatment)
    in_x = frame.design.once(partial(_lone_patterns, frame, of_x), "patterns in x")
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
