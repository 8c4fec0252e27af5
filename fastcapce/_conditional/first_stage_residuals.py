"""The first stage's residual v on the pilot rows: its noise, and what varies with it."""

from collections.abc import Sequence

import numpy as np

from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._systems.layout import X, combination
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY, squared_norms

_MOST_LEVERAGE = 0.75  # With less of the noise left in v, a correction would only amplify luck.
_AT_ONCE = 64  # Directions. Their values on the pilot then take 8 MB.


class FirstStageResiduals:
    """Robust covariances with Aᵀv, for tiers of instruments on which x has some `fits`.

    The first tier is measured in every direction of its basis `given`, as a jackknife would
    measure it. The others are measured along their fits, which costs far less.

    Attributes
    ----------
    noises : ndarray, shape (tiers,)
        The variance of one of x's coefficients.
    carried : ndarray, shape (tiers, targets)
        Each target's coefficient on v. The later tiers rest on a few rows in the tails, and so
        share that of all the rows.
    """

    def __init__(self, moments: System, rows: PilotRows, given: Floats, fits: Floats) -> None:
        self.rows, self.features = rows, moments.layout.features
        self.regression = regression = moments.regressions.treatment
        self.pilot, self.data = rows.parts.treatment, rows.split(rows.data).treatment
        self.weights, count = self.pilot.pilot_weights(), moments.noise.parts.treatment.count
        if moments.precision is not None:
            self.weights *= moments.precision(self.data)
        self.stands_for = count / self.pilot.count

        forms = np.zeros((len(fits), len(self.features)))
        lengths = np.sqrt(np.maximum(squared_norms(fits.T), TINY))
        forms[:, moments.layout.at.regressors] = fits / lengths[:, None] @ regression.instruments
        self.v, *along = rows.combine(
            self.features, np.r_[[regression.of_treatment], forms], self.data
        )
        self.sides = np.array(along) * self.weights
        of_given, leverage = np.zeros(self.pilot.count), 0.0
        for start in range(0, len(given), _AT_ONCE):
            some = given[start : start + _AT_ONCE] @ regression.instruments
            sides = rows.combine(moments.layout.regressors, some, self.data) * self.weights
            of_given += self._pulls(sides, self.v).sum(axis=0) / len(given)
            leverage += float(self._pulls(sides, along[0]).sum(axis=0) @ along[0])
        # Fitting takes a share of the noise out of v: most where the instruments are many.
        others = regression.n_absorbed + len(regression.whiten) - len(given)
        left = 1 - min(leverage + others / count, _MOST_LEVERAGE)
        noises = np.r_[[of_given], self._pulls(self.sides[1:], self.v)] @ self.v
        self.noises = np.maximum(noises, TINY) / left
        pulls = np.array([of_given, self.weights * self.v])
        sums = regression.reduced_targets(rows.sums(self.features, pulls, self.data))
        slopes = sums / np.where(sums[:, X] > 0, sums[:, X], np.inf)[:, None]
        self.carried = np.repeat(slopes, [1, len(fits) - 1], axis=0)

    def shared_with(self, coef: Floats, slopes: Sequence[float]) -> Floats:
        """Return the share of ε's noise that `slopes` × v take: by tier, or overall if less."""
        form = self.regression.residual(combination(-coef, y=1.0), reduced=True)
        [errors] = self.rows.combine(self.features, form[None], self.data)
        rests = errors - np.outer(slopes, self.v)
        by_tier = (self._pulls(self.sides, rests) * rests).sum(axis=1) / np.maximum(
            self._pulls(self.sides, errors) @ errors, TINY
        )
        overall = rests**2 @ self.weights / max(float(errors**2 @ self.weights), TINY)
        return np.asarray(1 - np.maximum(by_tier, overall))

    def _pulls(self, sides: Floats, values: Floats) -> Floats:
        """Return p such that p @ f is the covariance of Σ side × `values` with Σ side × f."""
        return sides * self.pilot.companions(sides * values, self.stands_for) * self.stands_for
