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
    """Robust covariances with Aᵀv, for tiers with some `bases`, on which x has some `fits`.

    The first tier is measured in every direction, as a jackknife would
    measure it. The others are measured along their fits, which costs far less.

    Attributes
    ----------
    noises : ndarray, shape (tiers,)
        The variance of one of x's coefficients.
    carried : ndarray, shape (tiers, targets)
        Each target's coefficient on v. The later tiers rest on a few rows in the tails, so each
        takes a mix of the first tier's and the plain one, by which of those its noise is nearer.
    """

    def __init__(
        self, moments: System, rows: PilotRows, bases: Sequence[Floats], fits: Floats
    ) -> None:
        self.rows, layout, part = rows, moments.layout, moments.noise.parts.treatment
        self.features = moments.features(part)
        self.regressors = self.features.leading(layout.n_regressors)
        self.regression = regression = moments.regressions.treatment
        self.pilot, self.data = rows.parts.treatment, rows.split(rows.data).treatment
        self.weights, count = self.pilot.pilot_weights(), part.count
        if moments.precision is not None:
            self.weights *= moments.precision(self.data)
        self.stands_for = count / self.pilot.count
        [self.v] = rows.combine(self.features, regression.of_treatment[None], self.data)
        along = self._values(fits / np.sqrt(np.maximum(squared_norms(fits.T), TINY))[:, None])
        self.sides, (given, *later), (first, *_) = along * self.weights, bases, along

        of_given, n_controls = np.zeros(self.pilot.count), len(layout.sample.controls)
        leverage = (regression.n_nuisance - n_controls) / count + part.spent(n_controls)
        for start in range(0, len(given), _AT_ONCE):
            sides = self._values(given[start : start + _AT_ONCE]) * self.weights
            of_given += self._pulls(sides, self.v).sum(axis=0) / len(given)
            leverage += self._pulls(sides, first).sum(axis=0) @ first
        leverage += np.array(list(map(len, later))) @ self._pulls(self.sides[1:], first) @ first
        noises = np.r_[[of_given], self._pulls(self.sides[1:], self.v)] @ self.v
        # Fitting takes a share of the noise out of v: most where the instruments are many.
        self.noises = np.maximum(noises, TINY) / (1 - min(leverage, _MOST_LEVERAGE))
        self.carried = self._carried(of_given, noises)

    def _carried(self, of_given: Floats, noises: Floats) -> Floats:
        pulls = np.array([of_given, self.weights * self.v / self.pilot.count])
        sums = self.rows.sums(self.features, pulls, self.data)
        first, plain = self.regression.reduced_targets(sums)
        excess = first[X] - plain[X]
        shares = np.clip((noises - plain[X]) / excess, 0, 1) if excess else np.zeros(len(noises))
        mixed = np.r_[[first], plain + np.outer(shares[1:], first - plain)]
        return np.asarray(mixed / np.where(mixed[:, X] > 0, mixed[:, X], np.inf)[:, None])

    def shared_with(self, coef: Floats, slopes: Sequence[float]) -> Floats:
        """Return the share of ε's noise that `slopes` × v take: by tier, or overall if less."""
        form = self.regression.residual(combination(-coef, y=1.0), reduced=True)
        [errors] = self.rows.combine(self.features, form[None], self.data)
        rests = errors - np.outer(slopes, self.v)
        left, whole = (
            (self._pulls(self.sides, rests) * rests).sum(axis=1),
            self._pulls(self.sides, errors) @ errors,
        )
        by_tier = left / np.where(whole > 0, whole, np.inf)  # A pilot's clusters can give less.
        overall = rests**2 @ self.weights / max(float(errors**2 @ self.weights), TINY)
        return np.asarray(1 - np.maximum(by_tier, overall))

    def _values(self, directions: Floats) -> Floats:
        forms = directions @ self.regression.instruments
        return self.rows.combine(self.regressors, forms, self.data)

    def _pulls(self, sides: Floats, values: Floats) -> Floats:
        """Return p such that p @ f is the covariance of Σ side × `values` with Σ side × f."""
        return sides * self.pilot.companions(sides * values, self.stands_for) * self.stands_for
