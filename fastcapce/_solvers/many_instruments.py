"""The many-instrument correction: taking out of c and D the noise that the first stage has fitted.

With v the first stage's residual, x's coefficients on the instruments are π + Aᵀv. Where they are
no larger than noise, Aᵀv is as good as observed, and so is the part of Aᵀε that goes with it.
Taking that out removes the bias toward least squares, and some variance too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammainc, gammaln

from fastcapce._moments.layout import Targets
from fastcapce._moments.moments import Moments
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY

# Before the data, a tier past the first is pure noise at odds of about 1 to 3. Otherwise a share
# κ of it is, with density κ^(a − 1): Strawderman's a, and for the first tier James and Stein's.
_PURE_NOISE_LOG_ODDS, _STRAWDERMAN, _JAMES_STEIN = -1.0, 0.5, -1.0
_LEAST_F = 0.25  # A smaller F is no stronger evidence of noise, and would underflow.
_MOST_SHARED = 0.98  # However alike the two errors look, v explains no more than this of ε.


class _Tier(NamedTuple):
    basis: Floats  # Orthonormal, in the first stage's own instruments.
    fit: Floats  # x's fit on it, in those too.
    variance: float  # That of each of x's coefficients.
    kappa: float  # The posterior mean of the share of `fit` that is noise.
    kappa_variance: float
    slopes: Floats  # Each target's coefficient on v.


class ManyInstrumentCorrection:
    """The noise in x's `fits` on tiers of instruments with some `bases`.

    In each tier, x's coefficients have one of the `variances`, and the targets have some `slopes`
    on v. The first tier is the instruments as given.
    """

    def __init__(
        self, at: Targets, bases: Sequence[Floats], fits: Floats, variances: Floats, slopes: Floats
    ) -> None:
        self._at, self._tiers = at, list[_Tier]()
        for basis, fit, variance, own in zip(bases, fits, variances, slopes, strict=True):
            shape = _STRAWDERMAN if self._tiers else _JAMES_STEIN
            kappa = _noise_share(len(basis), float(fit @ fit) / variance, shape)
            self._tiers.append(_Tier(basis, fit, variance, *kappa, own))
        self._noise = np.array([tier.kappa * tier.fit for tier in self._tiers]).T @ slopes

    def applied(self, moments: Moments) -> tuple[Floats, Floats]:
        """Return D and c without that noise."""
        taken = moments.from_treatment(self._noise)
        return moments.d - taken[:, self._at.terms], moments.c - taken[:, self._at.outcome]

    def error_slopes(self, coef: Floats) -> list[float]:
        """Return the coefficient of ε = y − Φβ on v, in each tier."""
        error = self._at.error(coef)
        return [float(tier.slopes @ error) for tier in self._tiers]

    def conditioned(self, whiten: Floats, shared: Floats) -> Floats:
        """Take a whitener of one sample's raw moments to one of the corrected moments.

        Those have less noise, by the part of ε's that is `shared` with v in each tier.
        """
        change = np.zeros((len(self._noise),) * 2)
        for tier, share in zip(self._tiers, np.minimum(shared, _MOST_SHARED), strict=True):
            basis, fit, variance, kappa, kappa_variance, _ = tier
            left, squares = 1 - share * kappa, max(float(fit @ fit), TINY)
            unsure = max(share, 0) * kappa_variance * squares / variance
            along = (left + unsure) ** -0.5 - left**-0.5
            change += (left**-0.5 - 1) * basis.T @ basis + along / squares * np.outer(fit, fit)
        return np.asarray(whiten + whiten @ change)

    def taken(self, coef: Floats) -> Floats:
        """Return the matrix that takes x's coefficients to what c − Dβ has lost."""
        pairs = zip(self._tiers, self.error_slopes(coef), strict=True)
        by_tier = [slope * tier.kappa * tier.basis.T @ tier.basis for tier, slope in pairs]
        return np.asarray(np.sum(by_tier, axis=0))

    def bias_root(self, coef: Floats) -> Floats:
        """Return a root of the covariance of what may have been taken for noise, and was not."""
        columns = []
        for tier, slope in zip(self._tiers, self.error_slopes(coef), strict=True):
            spread = math.sqrt(tier.variance * tier.kappa * (1 - tier.kappa))
            columns.append(slope * spread * tier.basis.T)
            columns.append(slope * math.sqrt(tier.kappa_variance) * tier.fit[:, None])
        return np.concatenate(columns, axis=1)


def _noise_share(count: int, squares: float, shape: float) -> tuple[float, float]:
    """Return the posterior mean and variance of κ, given a tier's χ² statistic on `count` df."""
    power, rate = count / 2 + shape, max(squares, _LEAST_F * count) / 2
    if power <= 0:  # Two instruments or fewer have no bias.
        return 0.0, 0.0
    powers = power + np.arange(3)
    logs = gammaln(powers) + np.log(gammainc(powers, rate)) - powers * math.log(rate)
    pure = expit(_PURE_NOISE_LOG_ODDS - rate - logs[0] - math.log(shape)) if shape > 0 else 0.0
    mean, square = pure + (1 - pure) * np.exp(logs[1:] - logs[0])
    return float(mean), max(float(square - mean * mean), 0.0)
