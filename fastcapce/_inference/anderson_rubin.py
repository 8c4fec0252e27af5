"""The Anderson–Rubin set: the values of a lone coefficient that its moments do not rule out."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvals
from scipy.special import chdtri

from fastcapce._features.basis import Basis
from fastcapce._moments.moments import Moments, Score
from fastcapce._types import Floats
from fastcapce.kernels._linalg import covariance_whitener, whitener

_LEVEL = 0.05
_REAL = 1e-6  # A root with a smaller imaginary share may be a double root, split by rounding.


def applies(moments: Moments, basis: Basis) -> bool:
    """Tell whether a model has one term, and a residual that is known once its value is."""
    return basis.parametric and len(basis.names) == 1 and not moments.two_samples


def null_scores(moments: Moments, basis: Basis, of_fit: Score) -> list[Score]:
    """Return the noise in the moments at the estimate, above that in their slope."""
    [regression], size = moments.regressions, len(moments.c)
    of_term = regression.residual(regression.at.combination(_term(basis)), reduced=False)
    upper, lower = np.eye(2 * size, size), np.eye(2 * size, size, -size)
    return [of_fit._replace(effect=upper), of_fit._replace(residual=of_term, effect=lower)]


@dataclass(frozen=True, eq=False)
class NullMoments:
    """The r moments `at_estimate` − `slope` × (β − `estimate`), and the two parts' `covariance`."""

    estimate: float
    at_estimate: Floats
    slope: Floats
    covariance: Floats  # Shape (2r, 2r).

    @classmethod
    def of(cls, moments: Moments, basis: Basis, coef: Floats, covariance: Floats) -> "NullMoments":
        """Keep what the set needs, given the covariance of `null_scores`."""
        estimate = (coef if basis.report is None else basis.report @ coef).item()
        floor = np.diag(np.repeat([moments.rounding, 0.0], len(moments.c)))
        return cls(
            estimate, moments.c - moments.d @ coef, moments.d @ _term(basis), covariance + floor
        )

    def accepted(self) -> tuple[tuple[float, float], ...] | None:
        """Return the pieces of the 95% set, or None if the covariance is singular.

        The statistic gᵀS⁻¹g equals q just where S − ggᵀ/q is singular. That matrix is quadratic in
        β, so the ends are the eigenvalues of a pencil.
        """
        size = len(self.slope)
        (own, cross), (_, of_slope) = (np.hsplit(half, 2) for half in np.vsplit(self.covariance, 2))
        if not of_slope.any():
            return None
        unit, scale = math.sqrt(own.trace() / of_slope.trace()), own.trace() / size
        level, slope = self.at_estimate / scale**0.5, self.slope * unit / scale**0.5
        s0, s1, s2 = own / scale, -(cross + cross.T) * unit / scale, of_slope * unit**2 / scale
        if covariance_whitener(s0 + s2) is None:
            return None
        critical = float(chdtri(size, _LEVEL))

        def holds(step: float) -> bool:
            whitened = whitener(s0 + step * (s1 + step * s2)) @ (level - step * slope)
            return bool(whitened @ whitened <= critical)

        both, one, zero = np.outer(level, slope) / critical, np.eye(size), np.zeros((size, size))
        m0, m2 = s0 - np.outer(level, level) / critical, s2 - np.outer(slope, slope) / critical
        pencil = (
            np.block([[zero, one], [-m0, -s1 - both - both.T]]),
            np.block([[one, zero], [zero, m2]]),
        )
        roots = eigvals(*pencil)
        real = roots[np.isfinite(roots) & (abs(roots.imag) <= _REAL * abs(roots))].real
        pieces: list[tuple[float, float]] = []
        for low, high in itertools.pairwise([-math.inf, *np.unique(real).tolist(), math.inf]):
            if holds(math.tan((math.atan(low) + math.atan(high)) / 2)):
                touches = pieces and pieces[-1][1] == low
                pieces.append((pieces.pop()[0] if touches else low, high))
        return tuple((self.estimate + unit * a, self.estimate + unit * b) for a, b in pieces)


def _term(basis: Basis) -> Floats:
    """Return the combination of features whose coefficient the user reads."""
    term = np.asarray(basis.directions).ravel()
    return np.asarray(term / (term if basis.report is None else basis.report @ term))
