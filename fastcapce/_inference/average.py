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
    variance: float = 0.0
    doubt: float = 0.0


class RowEffects:
    """Each row's effect in the treatment's sample: the slope, or that between two treatments."""

    def __init__(self, solution: Solution) -> None:
        system, slopes = solution.system, solution.basis.features.derivative
        self._part = system.noise.parts.treatment
        ends = system.layout.sample.profiles[TREATMENT].levels
        if ends is not None and len(ends) == 2 and any(f.uses_treatment for f in slopes):
            family = _Chords(solution.basis.features, ends.min(), ends.max())
            slopes = Features(tuple(members(family, range(family.size))))
        self.vary = any(feature.atoms for feature in slopes)
        means = self._part.means(slopes) if self.vary else np.array([f.scale for f in slopes])
        self.gradient = require_finite(means)[:, None]
        deviation = partial(_deviations, slopes, solution.coef, float(solution.coef @ means))
        self.deviations = Given(np.zeros(len(system.layout.features)), deviation)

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
