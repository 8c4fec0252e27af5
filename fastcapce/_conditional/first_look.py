"""What least-squares residuals show of the errors' variance, before any model of it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcapce._conditional.equation import Equation
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._sample.profile import HALF_PERCENTS
from fastcapce._systems.layout import combination
from fastcapce._types import Floats

# A column matters if its square or itself explains this share of the variance of |residual|, which
# is worth some 4% in efficiency, with a squared t statistic that chance gives once in 2,000.
_LEAST_SHARE, _LEAST_T_SQUARED = 0.01, 12.0
_TAIL = 2.5  # Standard deviations. Columns are held there, so that no outlier decides.
_MOST_SCREENED = 10  # Of many columns, such as indicators, each alone says little.
# An outcome is lumpy if one value has this share of the rows, or if its residuals' mean sign is
# further than this from zero. Lognormal errors reach 0.38, and a one-in-four event 0.5.
_LUMP, _LOPSIDED = 0.15, 0.5


class _LeastSquares(NamedTuple):
    residuals: Floats
    levelled: Floats  # Less their fit on z: a bias moves their mean with z, and so their size.


class FirstLook:
    """Looks at the pilot `rows` of an equation, each made when it is first asked for."""

    def __init__(self, equation: Equation, rows: PilotRows) -> None:
        self.equation, self.sample, self.rows = equation, equation.sample, rows

    @property
    def residuals(self) -> Floats:
        """Those of least squares."""
        return self._least_squares.residuals

    def suspects(self) -> Sequence[int]:
        """Return the instruments that are worth a look at the method's own residuals."""
        sample = self.sample
        if sample.noise.two_samples or len(sample.instruments) > _MOST_SCREENED:
            return []
        # Without covariates there are no weights in them, so the plain fit is wanted anyway.
        return self.spreading(sample.instruments) if sample.covariates else sample.instruments

    def spreading(self, columns: Sequence[int], residuals: Floats | None = None) -> list[int]:
        """Return the `columns` on which the size of one sample's `residuals` plainly depends."""
        if self.sample.noise.two_samples or len(columns) > _MOST_SCREENED:
            return []
        if residuals is None:
            residuals = self._least_squares.levelled
        weights, sizes = self.rows.weights, abs(residuals)
        sizes -= weights @ sizes
        weighted, found = weights * sizes, []
        needed = max(_LEAST_SHARE, _LEAST_T_SQUARED / self.sample.size) * (weighted @ sizes)
        for j in columns:
            values = self._standardised(j)
            for probe in (values, values * values)[: self.sample.profiles[j].cap(2)]:
                shares = weights * probe
                if (weighted @ probe) ** 2 > needed * (shares @ probe - shares.sum() ** 2):
                    found.append(j)
                    break
        return found

    @cached_property
    def lumpy(self) -> bool:
        """Whether many outcomes sit at one value, or nearly so, as zeros do between rare events.

        Such a row's residual is minus its fitted mean. A model of the residuals' size would follow
        that mean, and give most weight to the rows that happen to have had no event.
        """
        outcome = self.sample.outcome_profile
        values, gap = outcome.quantiles(HALF_PERCENTS), round(_LUMP * (len(HALF_PERCENTS) - 1))
        weights, residuals = (
            self.rows.split(v).outcome for v in (self.rows.weights, self.residuals)
        )
        sign = weights @ np.sign(residuals) / weights.sum()
        return bool((values[gap:] == values[:-gap]).any() or abs(sign) > _LOPSIDED)

    @cached_property
    def _least_squares(self) -> _LeastSquares:
        outline = self.equation.outline()
        coef = outline.least_squares(self.equation.n_leading)
        level = outline.regressions.outcome.residual(combination(-coef, y=1.0), reduced=True)
        forms = [np.array([own, level]) for own in outline.residuals(coef)]
        return _LeastSquares(*self.rows.evaluate(outline, forms))

    def _standardised(self, j: int) -> Floats:
        column = self.sample.columns[j]
        values = (self.rows.data[j] - column.center) / column.scale
        return np.asarray(values.clip(-_TAIL, _TAIL, out=values))
