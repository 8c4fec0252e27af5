"""The rows whose treatment the instruments do not move: some levels, or a region of the covariates.

A region is found by sorting the rows on a fit of the first stage's strength to the covariates.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fastcapce._data.frame import ModelFrame
from fastcapce._features import monomials as mono
from fastcapce._features.basis import CONSTANT
from fastcapce._features.families import QUADRATIC
from fastcapce._features.features import Features
from fastcapce._inference.groups import Region, covariate_levels, in_any
from fastcapce._inference.strength import EXACT, WEAK_F, InstrumentStrength
from fastcapce._moments.design import Sample
from fastcapce._moments.gram_passes import Cell, GramsByCell, RowSet
from fastcapce._moments.rows import Reader
from fastcapce._solvers.solution import Solution
from fastcapce._types import Flags, Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, TINY

# A group is unmoved if its first stage is weak, and its t statistic is also this far below the one
# that an evenly strong instrument would give it. Chance does that once in several thousand groups.
_SHORTFALL = 3.5
_FALSE_ALARMS = 0.01  # Among very many groups, it must be further, so that all have this chance.
_USUAL_SLOPE = 1 / 3  # A group that follows a strong linear first stage so far is moved by it.
_SHARES = np.arange(1, 19) / 20  # Of the rows: the sizes of the regions that are tried.
_MOST_PAIRED = 12  # Covariates. Past so many, a region's edge has no products of two.
_NOTICEABLE = 0.25  # Standard deviations. A region's mean that is so far off makes it low or high.

_ONE, _X, _WHOLE, _LINEAR = range(4)  # The places of the `_contrasts`.


class Unmoved(NamedTuple):
    """Some `levels` and perhaps a `region`, their `names`, and their `share` of all the rows."""

    levels: tuple[Cell, ...]
    region: Region | None
    names: list[str]
    share: float


def unmoved_rows(
    frame: ModelFrame, solution: Solution, strength: InstrumentStrength, inflation: float
) -> Unmoved | None:
    """Find them, if the first stage's real variance is its plain one times an `inflation`."""
    if not (frame.conditional and frame.roles.covariates):
        return None
    # A baseline builds too few instruments for its sums to show every way in which they may fail.
    if solution.intercept is None and not _varies(strength):
        return None
    sample, contrasts = frame.design.samples.treatment, _contrasts(strength)
    names = {group.cell: group.name for group in covariate_levels(frame)}
    found: list[RowSet] = [*names, *_weakest_regions(frame, strength, contrasts)]
    for rows in [sample] if sample.within_pilot else [sample.on_pilot(), sample]:
        weak = _weak(strength, rows, contrasts, found, inflation) if found else np.zeros(0, bool)
        if not (found := list(itertools.compress(found, weak))):
            return None
    levels = tuple(own for own in found if isinstance(own, Cell))
    data, shares = sample.pilot.read(), sample.pilot_weights() / sample.pilot_weights().sum()
    held, region, listed = in_any(levels, data), found[-1], [names[cell] for cell in levels]
    # A region that mostly repeats some levels would only blur their edges.
    if isinstance(region, Region) and shares @ (region.holds(data) & ~held) > shares @ held / 2:
        listed.append(_described(frame, region, data, shares))
        return Unmoved(levels, region, listed, float(shares @ (held | region.holds(data))))
    return Unmoved(levels, None, listed, float(shares @ held)) if levels else None


def _varies(strength: InstrumentStrength) -> bool:
    """Tell from sums whether the first stage, or the instruments' spread, may vary with w."""
    stage, (*_, whole) = strength.moments.layout.stage, strength.nested
    if strength.n_instruments < len(stage.excluded):
        return True
    main = [own for own in strength.nested if own.n_leading <= stage.n_main][-1].fit
    gained = (whole.fit @ whole.fit - main @ main) / whole.variance
    return bool(gained > len(whole.fit) - len(main) + _SHORTFALL**2)


def _contrasts(strength: InstrumentStrength) -> Floats:
    """Return those of a constant, and of x and two of its predictions, all given the nuisance."""
    regression, layout = strength.regression, strength.moments.layout
    contrasts = np.zeros((4, len(layout.features)))
    contrasts[_ONE, CONSTANT], contrasts[_X] = 1.0, regression.treatment_given_nuisance
    # An outlier can turn the whole first stage to noise, and leave its linear part sound.
    fits = np.array([own.fit @ own.basis for own in (strength.nested[-1], strength.nested[0])])
    contrasts[[_WHOLE, _LINEAR], layout.at.regressors] = fits @ regression.instruments
    contrasts[_X:] /= layout.roles.columns[layout.roles.treatment].scale  # So no square overflows.
    return contrasts


def _weakest_regions(
    frame: ModelFrame, strength: InstrumentStrength, contrasts: Floats
) -> list[Region]:
    """Return ever larger regions, where a quadratic in w predicts the weakest first stage."""
    sample, moments = frame.design.samples.treatment, strength.moments
    columns = tuple(j for j in frame.ranked if j not in frame.indicators)
    caps = frame.caps(columns, QUADRATIC)
    terms = mono.up_to(caps, QUADRATIC, QUADRATIC if len(columns) <= _MOST_PAIRED else 1)
    features = Features(tuple(mono.levels(terms, frame.polynomials(columns))))
    data, [weights], _ = Reader()(sample.pilot)
    x, predicted = moments.features(sample).combine(data, contrasts[[_X, _LINEAR]])
    values = np.vstack([features.evaluate(data), x * predicted * (weights / weights.max())])
    gram = values @ values.T
    if len(used := _stepwise(gram, len(weights))) == 1:
        return []
    coef = np.linalg.solve(gram[np.ix_(used, used)], gram[used, -1])
    features = Features(tuple(features.items[j] for j in used))
    fitted = np.sort(coef @ values[used])
    # Each edge lies between two values, so that rounding cannot split the rows that tie at one.
    steps = np.flatnonzero(np.diff(fitted) > NEGLIGIBLE * (fitted[-1] - fitted[0]))
    places = np.unique(np.searchsorted(steps, (_SHARES * len(fitted)).astype(int) - 1))
    ends = steps[places[places < len(steps)]]
    return [
        Region(features, coef, edge) for edge in ((fitted[ends] + fitted[ends + 1]) / 2).tolist()
    ]


def _stepwise(gram: Floats, n_rows: int) -> list[int]:
    """Regress the last column on the first, and then on the best other while that clearly helps."""
    used, left = [0], gram
    while True:
        left = left - np.outer(left[used[-1]], left[used[-1]]) / left[used[-1], used[-1]]
        spreads = left.diagonal()[:-1]
        free = spreads > NEGLIGIBLE**0.5 * gram.diagonal()[:-1]
        gains = left[-1, :-1] ** 2 / np.where(free, spreads, np.inf)
        if not gains.max() > _SHORTFALL**2 * max(left[-1, -1], 0.0) / n_rows:
            return used
        used.append(int(gains.argmax()))


def _weak(
    strength: InstrumentStrength,
    sample: Sample,
    contrasts: Floats,
    groups: Sequence[RowSet],
    inflation: float,
) -> Flags:
    """Flag the groups in which the first stage's predictions explain far too little of x."""
    moments, (given, *_) = strength.moments, strength.nested
    cells, predictions = [Cell((), -math.inf, math.inf), *groups], [_WHOLE, _LINEAR]
    # Efficient weights suit the outcome's noise, and would make the treatment's uneven.
    read = Reader(moments.layout.grouping)
    sums = sample.source.run(GramsByCell(cells, moments.features(sample), contrasts, read))
    cross, squares = np.maximum(sums[:, predictions, _X].T, 0), sums[:, predictions, predictions].T
    left = sums[0, _X, _X] - cross[0, 0] * (cross[0, 0] / max(squares[0, 0], TINY))
    variance = sample.counts.error_variance(
        max(left, EXACT * sums[0, _X, _X]), moments.layout.n_regressors
    )
    noise = variance * inflation * np.where(squares > 0, squares, np.inf)
    (t, t_linear), shares = cross / np.sqrt(noise), sums[:, _ONE, _ONE] / sums[0, _ONE, _ONE]
    # By chance alone, each instrument adds about one to t². A group has its share of those by size,
    # or up to about twice that if growth has placed them in it.
    weak = (t * t < WEAK_F + 2 * strength.n_instruments * shares) & (t_linear**2 < WEAK_F)
    weak &= t[0] * np.sqrt(shares) - t > max(_SHORTFALL, -ndtri(_FALSE_ALARMS / len(groups)))
    if given.plain_f > WEAK_F:
        weak &= cross[1] <= _USUAL_SLOPE * squares[1]
    return np.asarray(weak[1:])


def _described(frame: ModelFrame, region: Region, data: Floats, shares: Floats) -> str:
    """Name a stretch of one covariate, or else the way in which each sets the region apart."""
    held, (first, *others) = region.holds(data), region.columns
    low, high = data[first, held].min(), data[first, held].max()
    if not others and held[(data[first] >= low) & (data[first] <= high)].all():
        return f"{frame.columns[first].name} from {low:.3g} to {high:.3g}"
    words = []
    for j in region.columns:
        name, center, scale, *_ = frame.columns[j]
        gap = (np.average(data[j, held], weights=shares[held]) - center) / scale
        kind = "certain values of" if abs(gap) < _NOTICEABLE else "low" if gap < 0 else "high"
        words.append(f"{kind} {name}")
    return "rows with " + " and ".join(words)
