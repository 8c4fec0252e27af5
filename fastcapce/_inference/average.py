"""The average effect over the population, whose error includes which rows were drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fastcapce._features.products import Derived, Features, members
from fastcapce._noise.by_sample import TREATMENT_SAMPLE
from fastcapce._rows.columns import TREATMENT
from fastcapce._systems.layout import require_finite
from fastcapce._systems.scores import Given, Score
from fastcapce._systems.solution import Solution
from fastcapce._types import Floats

_OF_COEF, _OF_ROWS = 0, 1  # The two parts of its error.


class Average(NamedTuple):
    """The average effect, as a linear function of the coefficients.

    Attributes
    ----------
    gradient : ndarray, shape (k, 1)
    variance : float
        What the drawing of the rows adds to that of the coefficients. It may be negative.
    doubt : float
        What the caveats add.
    """

    gradient: Floats
    variance: float
    doubt: float


class RowEffects:
    """Each row's effect in the treatment's sample, as some `slopes` with these `means`."""

    def __init__(self, solution: Solution, slopes: Features, means: Floats) -> None:
        self._part, self.gradient = solution.system.noise.parts.treatment, means[:, None]
        self.vary = any(feature.atoms for feature in slopes)
        deviation = partial(_deviations, slopes, solution.coef, float(solution.coef @ means))
        self.deviations = Given(np.zeros(len(solution.system.layout.features)), deviation)

    def scores(self, of_coef: Sequence[Score]) -> list[Score]:
        """Return the average's error in two parts, given that of the coefficients."""
        parts = np.eye(2)[..., None]
        through = parts[_OF_COEF] @ self.gradient.T
        of_rows = Score(TREATMENT_SAMPLE, self.deviations.form, parts[_OF_ROWS] / self._part.mass())
        return [of_rows, *(score._replace(effect=through @ score.effect) for score in of_coef)]

    def added_variance(self, covariance: Floats) -> float:
        """Return what the rows add, given the covariance of the two parts."""
        units = self._part.n_units
        of_rows = covariance[_OF_ROWS, _OF_ROWS] * units / (units - 1)
        return float(of_rows + 2 * covariance[_OF_COEF, _OF_ROWS])


def row_effects(solution: Solution) -> RowEffects | str:
    """Return each row's slope, or that between a binary treatment's values; or why it has none."""
    system, slopes = solution.system, solution.basis.features.derivative
    ends = system.layout.sample.profiles[TREATMENT].levels
    if ends is not None and len(ends) == 2 and any(feature.uses_treatment for feature in slopes):
        family = _Chords(solution.basis.features, ends.min(), ends.max())
        slopes = Features(tuple(members(family, range(family.size))))
    if not any(feature.atoms for feature in slopes):
        return RowEffects(solution, slopes, np.array([feature.scale for feature in slopes]))
    try:
        means = require_finite(system.noise.parts.treatment.means(slopes))
    except ValueError as error:  # The fit needs only a term's integral, which may exist even so.
        return str(error)
    return RowEffects(solution, slopes, means)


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
