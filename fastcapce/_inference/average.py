"""The average effect over the population. Its error includes which rows were drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._features.columns import TREATMENT
from fastcapce._features.features import Derived, Features, members
from fastcapce._moments.covariances import GivenResidual
from fastcapce._moments.design import Sample
from fastcapce._moments.layout import require_finite
from fastcapce._moments.moments import Score
from fastcapce._solvers.solution import Solution
from fastcapce._types import TREATMENT_SAMPLE, Floats

_OF_COEF, _OF_ROWS = 0, 1  # The two parts of its error.
_PARTS = np.eye(2)[..., None]


class PopulationAverage(NamedTuple):
    """The average effect, as a linear function of the coefficients.

    Attributes
    ----------
    gradient : ndarray, shape (k, 1)
    variance : float
        What the drawing of the rows adds to that of the coefficients. It may be negative.
    extra_variance : float
        What the caveats add.
    corrected : bool
        Whether it still takes the one-step correction, as the coefficients have not.
    """

    gradient: Floats
    variance: float
    extra_variance: float
    corrected: bool = False


class RowEffects:
    """Each row's effect in the treatment's sample, as some `slopes` with these `means`."""

    def __init__(self, sample: Sample, solution: Solution, slopes: Features, means: Floats) -> None:
        self._n_units, self.gradient = sample.n_units, means[:, None]
        self.vary = any(feature.atoms for feature in slopes)
        deviation = partial(_deviations, slopes, solution.coef, float(solution.coef @ means))
        self.deviations = GivenResidual(np.zeros(len(solution.moments.layout.features)), deviation)
        effect = _PARTS[_OF_ROWS] / sample.total_weight
        self.of_rows = Score(TREATMENT_SAMPLE, self.deviations.contrast, effect)

    def scores(self, of_coef: Sequence[Score]) -> list[Score]:
        """Return the average's error in two parts, given that of the coefficients."""
        through = _PARTS[_OF_COEF] * self.gradient.T
        return [self.of_rows, *(own._replace(effect=through @ own.effect) for own in of_coef)]

    def added_variance(self, covariance: Floats) -> float:
        """Return what the rows add, given the covariance of the two parts."""
        units = self._n_units
        of_rows = covariance[_OF_ROWS, _OF_ROWS] * units / (units - 1)
        return float(of_rows + 2 * covariance[_OF_COEF, _OF_ROWS])


def row_effects(frame: ModelFrame, solution: Solution) -> RowEffects | str:
    """Return each row's slope, or that between a binary treatment's values; or why it has none."""
    sample, slopes = frame.design.samples.treatment, solution.basis.features.derivative
    ends = frame.profiles[TREATMENT].levels
    if ends is not None and len(ends) == 2 and any(feature.uses_treatment for feature in slopes):
        family = _Chords(solution.basis.features, ends.min(), ends.max())
        slopes = Features(tuple(members(family, range(family.size))))
    elif (binned := solution.moments.binned) is not None:
        return RowEffects(sample, solution, slopes, binned.mean_slopes)
    if not any(feature.atoms for feature in slopes):
        return RowEffects(sample, solution, slopes, np.array([feature.scale for feature in slopes]))
    try:
        means = require_finite(frame.design.means(slopes))
    except ValueError as error:  # The fit needs only a term's integral, which may exist even so.
        return str(error)
    return RowEffects(sample, solution, slopes, means)


@dataclass(frozen=True, eq=False)
class _Chords(Derived):
    """The slopes of some `features`' chords, from a `low` treatment to a `high` one."""

    features: Features
    low: float
    high: float

    def evaluate(self, data: Floats) -> Floats:
        """Evaluate every member on `data` (columns, rows), giving (size, rows)."""
        start, end = data.copy(), data.copy()
        start[TREATMENT], end[TREATMENT] = self.low, self.high
        rise = self.features.evaluate(end) - self.features.evaluate(start)
        return rise / (self.high - self.low)


def _deviations(slopes: Features, coef: Floats, mean: float, data: Floats) -> Floats:
    return slopes.values(data, coef) - mean
