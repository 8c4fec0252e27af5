"""The noise that the first stage fits, and the share of it that every target carries.

With v the first stage's residual, x's coefficients on the instruments are π + Aᵀv. Where they are
no larger than noise, Aᵀv is as good as observed, and so is the part of Aᵀε that goes with it.
Taking that out of c and D removes the lean toward least squares, and some variance too.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammainc, gammaln

from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._first_stage.tiers import tiers
from fastcapce._systems.layout import TERMS, X, Y, combination
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY, squared_norms

# Before the data, a tier past the first is idle at odds of about 1 to 3. Otherwise noise makes up a
# share κ of it, with density κ^(a − 1): Strawderman's a, and for the first tier James and Stein's.
_IDLE_LOG_ODDS, _STRAWDERMAN, _JAMES_STEIN = -1.0, 0.5, -1.0
_LEAST_F = 0.25  # A tier that is quieter still is as surely noise, and would underflow.
_MOST_LEVERAGE = 0.75  # With less of the noise left in the residuals, a correction amplifies luck.
# However alike the two errors look, so much of ε is taken to be its own.
_LEAST_OWN = 0.02
_AT_ONCE = 64  # Directions. Their values on the pilot then take 8 MB.


class _Tier(NamedTuple):
    basis: Floats  # Orthonormal, in the system's instruments.
    fit: Floats  # x's fit on it, in those too.
    noise: float  # The variance of each of x's coefficients.
    idle: float  # κ: the share of `fit` that is noise.
    doubt: float  # The variance of κ.
    carried: Floats  # Each target's coefficient on v.


class OwnNoise:
    """The first stage's noise in some `moments`, and their `d` and `c` without it."""

    def __init__(self, moments: System, rows: PilotRows) -> None:
        self.moments, self.regression = moments, moments.regressions.treatment
        self._rows = _Residuals(moments, rows)
        of_x, layout = self.regression.explained[:, X], moments.layout
        bases = self.regression.in_order(tiers(layout.sample, layout.stage))
        fits = np.array([of_x @ basis.T @ basis for basis in bases])
        noises, carried = self._rows.measure(bases[0], fits)
        self.tiers = []
        for basis, fit, noise, own in zip(bases, fits, noises, carried, strict=True):
            shape = _STRAWDERMAN if self.tiers else _JAMES_STEIN
            share = _noise_share(len(basis), float(fit @ fit) / noise, shape)
            self.tiers.append(_Tier(basis, fit, noise, *share, own))
        taken = moments.from_treatment(np.array([t.idle * t.fit for t in self.tiers]).T @ carried)
        self.d, self.c = moments.d - taken[:, TERMS], moments.c - taken[:, Y]

    def sharpened(self, whiten: Floats, coef: Floats) -> Floats:
        """Take a whitener of the raw moments to one of these, which have lost some noise."""
        shares = np.minimum(self._rows.shared_with(coef), 1 - _LEAST_OWN)
        change = np.zeros((len(self.c),) * 2)
        for (basis, fit, noise, idle, doubt, _), share in zip(self.tiers, shares, strict=True):
            left, squares = 1 - share * idle, max(float(fit @ fit), TINY)
            along = (left + share * doubt * squares / noise) ** -0.5 - left**-0.5
            change += (left**-0.5 - 1) * basis.T @ basis + along / squares * np.outer(fit, fit)
        return np.asarray(whiten + whiten @ change)

    def taken(self, coef: Floats) -> Floats:
        """Return the matrix that takes x's coefficients to what c − Dβ has lost."""
        pairs = zip(self.tiers, self._slopes(coef), strict=True)
        taken = np.sum([slope * t.idle * t.basis.T @ t.basis for t, slope in pairs], axis=0)
        return self.moments.from_treatment(taken)

    def bias_root(self, coef: Floats) -> Floats:
        """Return a root of the covariance of what may have been taken for noise, and was not."""
        columns = []
        for (basis, fit, noise, idle, doubt, _), slope in zip(
            self.tiers, self._slopes(coef), strict=True
        ):
            columns += [slope * math.sqrt(noise * idle * (1 - idle)) * basis.T]
            columns += [slope * math.sqrt(doubt) * fit[:, None]]
        return self.moments.from_treatment(np.concatenate(columns, axis=1))

    def _slopes(self, coef: Floats) -> list[float]:
        """Return ε's coefficient on v in each tier."""
        return [float(tier.carried @ combination(-coef, y=1.0)) for tier in self.tiers]


class _Residuals:
    """v on the treatment's pilot rows, and how the units' totals of it vary with other things."""

    def __init__(self, moments: System, rows: PilotRows) -> None:
        self.moments, self.rows, self.regression = moments, rows, moments.regressions.treatment
        self.part = moments.layout.sample.noise.parts.treatment
        self.pilot = rows.parts.treatment
        self.data = rows.data[:, : self.pilot.count]
        self.weights = self.pilot.pilot_weights()
        if moments.precision is not None:
            self.weights *= moments.precision(self.data)
        self.stands_for = moments.noise.parts.treatment.count / self.pilot.count

    def measure(self, given: Floats, fits: Floats) -> tuple[Floats, Floats]:
        """Return each tier's noise and `carried`: over all of the `given`, and else along its fit."""
        regression, layout = self.regression, self.moments.layout
        lengths = np.sqrt(np.maximum(squared_norms(fits.T), TINY))
        forms = np.zeros((len(fits) + 1, len(layout.features)))
        forms[:-1, layout.at.regressors] = fits / lengths[:, None] @ regression.instruments
        forms[-1] = regression.of_treatment
        values = self.rows.combine(layout.features, forms, self.data)
        along, self.v = values[:-1], values[-1]
        self.sides = along * self.weights
        pulls = self._pulls(self.sides, self.v)
        pulls[0], leverage = 0.0, 0.0
        for start in range(0, len(given), _AT_ONCE):
            some = given[start : start + _AT_ONCE] @ regression.instruments
            sides = self.rows.combine(layout.regressors, some, self.data) * self.weights
            pulls[0] += self._pulls(sides, self.v).sum(axis=0) / len(given)
            leverage += float(self._pulls(sides, along[0]).sum(axis=0) @ along[0])
        # Fitting takes a share of the noise out of v: most where the instruments are many.
        others = regression.n_absorbed + len(regression.whiten) - len(given)
        left = 1 - min(leverage + others / self.part.count, _MOST_LEVERAGE)
        sums = regression.reduced_targets(self.rows.sums(layout.features, pulls, self.data))
        squares = np.maximum(sums[:, X], TINY)
        return squares / left, sums / squares[:, None]

    def shared_with(self, coef: Floats) -> Floats:
        """Return the share of ε's variance that v explains: in each tier, or overall if less."""
        form = self.regression.residual(combination(-coef, y=1.0), reduced=True)
        [errors] = self.rows.combine(self.moments.layout.features, form[None], self.data)
        sides = np.concatenate([self.sides, self.weights[None] ** 0.5])
        of_v, of_errors = (self._totals(sides * own) for own in (self.v, errors))
        both = np.einsum("ij,ij->i", of_v, of_errors) ** 2
        shares = both / np.maximum(squared_norms(of_v.T) * squared_norms(of_errors.T), TINY)
        return np.asarray(np.minimum(shares[:-1], shares[-1]))

    def _totals(self, values: Floats) -> Floats:
        return np.array(list(map(self.pilot.totals, values))) if self.pilot.dependent else values

    def _pulls(self, sides: Floats, values: Floats) -> Floats:
        """Return p such that p @ f is the covariance of Σ side × `values` with Σ side × f."""
        return sides * self.pilot.companions(sides * values, self.stands_for) * self.stands_for


def _noise_share(count: int, squares: float, shape: float) -> tuple[float, float]:
    """Return the posterior mean and variance of κ, given a tier's χ² statistic on `count` df."""
    power, rate = count / 2 + shape, max(squares, _LEAST_F * count) / 2
    if power <= 0:  # Two instruments or fewer have no lean.
        return 0.0, 0.0
    powers = power + np.arange(3)
    logs = gammaln(powers) + np.log(gammainc(powers, rate)) - powers * math.log(rate)
    idle = expit(_IDLE_LOG_ODDS - rate - logs[0] - math.log(shape)) if shape > 0 else 0.0
    mean, square = idle + (1 - idle) * np.exp(logs[1:] - logs[0])
    return float(mean), max(float(square - mean * mean), 0.0)
