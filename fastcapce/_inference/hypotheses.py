"""Tests of the model: over-identification, the Anderson–Rubin set, and constant effects."""

import math

import numpy as np
from scipy.special import chdtri

from fastcapce._bases.basis import Basis
from fastcapce._inference.report import ChiSquaredTest, chi_squared
from fastcapce._inference.strength import Strength
from fastcapce._inference.uncertainty import Uncertainty
from fastcapce._linalg import whitener
from fastcapce._solvers.solution import Solution
from fastcapce._types import Floats


def overidentification(solution: Solution, noise: Floats) -> ChiSquaredTest | None:
    """Return Hansen's J, given the covariance of the moments; under a prior, on effective df."""
    system, directions = solution.system, solution.basis.directions
    whiten = whitener(noise)
    units = min(rows.n_clusters for rows in system.layout.sample.parts)
    if len(whiten) < len(noise) or units <= len(noise) or noise.trace() < system.rounding:
        return None
    d, c = whiten @ system.d, whiten @ system.c
    if directions is not None and directions.shape[1] < len(c):
        rest = np.linalg.qr(d @ directions, mode="complete")[0][:, directions.shape[1] :].T @ c
        return chi_squared(float(rest @ rest), len(rest))
    df = len(c) - (solution.effective_df or 0.0)
    if directions is not None or solution.bias_root is None or df < 1:
        return None
    rest = c - d @ solution.coef
    return chi_squared(float(rest @ rest), df)


def anderson_rubin(strength: Strength) -> tuple[tuple[float, float], ...] | None:
    """Invert the homoskedastic Anderson–Rubin test at 5%, for a model of one term."""
    basis, regression = strength.basis, strength.regression
    if basis.directions is None or len(basis.names) != 1 or strength.system.two_samples:
        return None
    term = basis.directions[:, 0]
    pair = np.zeros((len(regression.targets), 2))
    pair[:-2, 0], pair[-1, 1] = term / (term if basis.report is None else basis.report @ term), 1.0
    fitted = regression.explained @ pair
    ratio = chdtri(strength.n_instruments, 0.05) / strength.dof
    (a, b), (_, c) = (1 + ratio) * fitted.T @ fitted - ratio * pair.T @ regression.targets @ pair
    # The set is where aβ² − 2bβ + c ≤ 0.
    if b * b < a * c or a == 0:
        return () if a > 0 else ((-math.inf, math.inf),)
    low, high = sorted(float((b + sign * math.sqrt(b * b - a * c)) / a) for sign in (-1, 1))
    return ((low, high),) if a > 0 else ((-math.inf, low), (high, math.inf))


def constant_effect(
    basis: Basis, uncertainty: Uncertainty, percentiles: Floats, varied: slice
) -> ChiSquaredTest | None:
    """Test that the effect stays the same when the columns `varied` move to their medians.

    Named terms get the exact Wald test. A penalised basis has many directions that the data barely
    reach, which would only dilute one; it gets the sum of squared t statistics over a grid, with
    Satterthwaite's approximation to its distribution.
    """
    exact = basis.directions is not None
    margin, count = (0, 64 + 4 * len(basis.names)) if exact else (5, 200)
    picks = np.random.default_rng(0).integers(margin, 101 - margin, (len(percentiles), count))
    points = np.take_along_axis(percentiles, picks, axis=1)
    if exact:  # A rare value sits at an end of its column.
        ends = np.random.default_rng(1).integers(0, 4, picks.shape)
        points = np.where(
            ends == 0, percentiles[:, :1], np.where(ends == 1, percentiles[:, -1:], points)
        )
    held = points.copy()
    held[varied] = percentiles[varied, 50:51]
    contrasts = basis.features.derivative.evaluate(points) - basis.features.derivative.evaluate(
        held
    )
    errors = uncertainty.errors(contrasts)
    # An estimate of exactly no variation comes from the model's form, and is no evidence.
    if not errors.any() or not (uncertainty.coef @ contrasts).any():
        return None
    contrasts = contrasts[:, errors > 0] / errors[errors > 0]
    t = uncertainty.coef @ contrasts
    _, values, vectors = np.linalg.svd(uncertainty.root @ contrasts, full_matrices=False)
    if exact:
        kept = values > 1e-8 * values[0]
        return chi_squared(((vectors[kept] @ t / values[kept]) ** 2).sum(), kept.sum())
    scale = (values**4).sum() / (values**2).sum()
    return chi_squared(t @ t / scale, (values**2).sum() / scale)
