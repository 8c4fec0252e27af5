"""The noise that the first stage fits, and the share of it that every target carries.

With v the first stage's residual, x's coefficients on the instruments are π + Aᵀv. Where they are
no larger than noise, Aᵀv is as good as observed, and so is the part of Aᵀε that goes with it.
Taking that out of c and D removes the lean toward least squares, and some variance too.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammainc, gammaln

from fastcapce._conditional.first_stage_residuals import FirstStageResiduals
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._first_stage.tiers import tiers
from fastcapce._systems.layout import TERMS, X, Y, combination
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY

# Before the data, a tier past the first is idle at odds of about 1 to 3. Otherwise noise makes up a
# share κ of it, with density κ^(a − 1): Strawderman's a, and for the first tier James and Stein's.
_IDLE_LOG_ODDS, _STRAWDERMAN, _JAMES_STEIN = -1.0, 0.5, -1.0
_STRONG = 0.01  # Of what is left of x. A weaker tier lends others less than this share of noise.
_LEAST_F = 0.25  # A tier that is quieter still is as surely noise, and would underflow.
# However alike the two errors look, so much of ε is taken to be its own.
_LEAST_OWN = 0.02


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
        of_x, layout = self.regression.explained[:, X], moments.layout
        bases = _strongest_first(moments, tiers(layout.sample, layout.stage))
        fits = np.array([of_x @ basis.T @ basis for basis in bases])
        self._residuals = FirstStageResiduals(moments, rows, bases, fits)
        noises, carried = self._residuals.noises, self._residuals.carried
        self.tiers: list[_Tier] = []
        for basis, fit, noise, own in zip(bases, fits, noises, carried, strict=True):
            shape = _STRAWDERMAN if self.tiers else _JAMES_STEIN
            share = _noise_share(len(basis), float(fit @ fit) / noise, shape)
            self.tiers.append(_Tier(basis, fit, noise, *share, own))
        taken = moments.from_treatment(np.array([t.idle * t.fit for t in self.tiers]).T @ carried)
        self.d, self.c = moments.d - taken[:, TERMS], moments.c - taken[:, Y]

    def sharpened(self, whiten: Floats, coef: Floats) -> Floats:
        """Take a whitener of the raw moments to one of these, which have lost some noise."""
        shares = np.minimum(self._residuals.shared_with(coef, self._slopes(coef)), 1 - _LEAST_OWN)
        change = np.zeros((len(self.c),) * 2)
        for (basis, fit, noise, idle, doubt, _), share in zip(self.tiers, shares, strict=True):
            left, squares = 1 - share * idle, max(float(fit @ fit), TINY)
            along = (left + max(share, 0) * doubt * squares / noise) ** -0.5 - left**-0.5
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


def _strongest_first(moments: System, ranked: list[Floats]) -> list[Floats]:
    """Return a basis of each tier, with the strong ones moved up behind the first.

    By chance correlation, a strong tier would lend those before it a signal as large as noise.
    """
    regression = moments.regressions.treatment
    of_x, bases = regression.explained[:, X], regression.in_order(ranked)
    left = regression.targets[X, X] - of_x @ of_x
    strong = [i > 0 and np.sum((b @ of_x) ** 2) > _STRONG * left for i, b in enumerate(bases[:-1])]
    if any(strong):
        order = sorted(range(1, len(strong)), key=lambda i: not strong[i])
        bases = regression.in_order([ranked[i] for i in (0, *order, -1)])
    return [basis for basis in bases if len(basis)]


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
