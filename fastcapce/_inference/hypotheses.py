"""Tests of the model: over-identification, the Anderson–Rubin set, and constant effects."""

import math

import numpy as np
from scipy.special import chdtri

from fastcapce._features.basis import Basis
from fastcapce._inference.percentiles import GREATEST, LEAST, MEDIAN, PERCENTS
from fastcapce._inference.report import ChiSquaredTest, chi_squared
from fastcapce._inference.strength import Strength
from fastcapce._inference.uncertainty import Uncertainty
from fastcapce._linalg import whitener
from fastcapce._systems.layout import TERMS, Y
from fastcapce._systems.solution import Solution
from fastcapce._types import Floats

_ANDERSON_RUBIN_LEVEL = 0.05
# Named terms get so many points, and so many more for each term, that none can vanish at them all.
_EXACT_POINTS, _POINTS_PER_TERM = 64, 4
_END_ODDS = 4  # A rare value sits at an end of its column, so one point in this many goes to each.
# A penalised basis gets a fixed grid, without the percentiles at each end, where the prior rules.
_GRID_POINTS, _GRID_MARGIN = 200, 5
_SAME_CONTRAST = 1e-8  # Contrasts that differ by a smaller share are one, but for rounding.


def overidentification(solution: Solution, covariance: Floats) -> ChiSquaredTest | None:
    """Return Hansen's J, given the covariance of the moments; under a prior, on effective df."""
    system, directions = solution.system, solution.basis.directions
    whiten, count = whitener(covariance), len(covariance)
    singular = len(whiten) < count or system.noise.fewest_units <= count
    if singular or covariance.trace() < system.rounding:
        return None
    d, c = whiten @ system.d, whiten @ system.c
    if directions is not None and directions.shape[1] < len(c):
        rest = np.linalg.qr(d @ directions, mode="complete").Q[:, directions.shape[1] :].T @ c
        return chi_squared(float(rest @ rest), len(rest))
    df = len(c) - (solution.effective_df or 0.0)
    if directions is not None or solution.bias_root is None or df < 1:
        return None
    rest = c - d @ solution.coef
    return chi_squared(float(rest @ rest), df)


def anderson_rubin(strength: Strength) -> tuple[tuple[float, float], ...] | None:
    """Invert the homoskedastic Anderson–Rubin test at 5%, for a model of one term."""
    basis, regression = strength.basis, strength.regression
    if basis.directions is None or len(basis.names) != 1 or strength.system.noise.two_samples:
        return None
    term = basis.directions.ravel()
    pair = np.zeros((len(regression.targets), 2))
    of_term, of_outcome = pair.T
    of_term[TERMS] = term / (term if basis.report is None else basis.report @ term)
    of_outcome[Y] = 1.0
    fitted = regression.explained @ pair
    ratio = chdtri(strength.n_instruments, _ANDERSON_RUBIN_LEVEL) / strength.dof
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
    points = _exact_points(percentiles, len(basis.names)) if exact else _grid_points(percentiles)
    held = points.copy()
    held[varied] = percentiles[varied, MEDIAN, None]
    slopes = basis.features.derivative
    contrasts = slopes.evaluate(points) - slopes.evaluate(held)
    errors = uncertainty.errors(contrasts)
    # An estimate of exactly no variation comes from the model's form, and is no evidence.
    if not errors.any() or not (uncertainty.coef @ contrasts).any():
        return None
    contrasts = contrasts[:, errors > 0] / errors[errors > 0]
    t = uncertainty.coef @ contrasts
    _, values, vectors = np.linalg.svd(uncertainty.root @ contrasts, full_matrices=False)
    if exact:
        kept = values > _SAME_CONTRAST * values.max()
        return chi_squared(((vectors[kept] @ t / values[kept]) ** 2).sum(), kept.sum())
    scale = (values**4).sum() / (values**2).sum()
    return chi_squared(t @ t / scale, (values**2).sum() / scale)


def _exact_points(percentiles: Floats, n_terms: int) -> Floats:
    points = _draw_points(percentiles, _EXACT_POINTS + _POINTS_PER_TERM * n_terms, margin=0)
    ends = np.random.default_rng(1).integers(0, _END_ODDS, points.shape)
    for lot, end in enumerate((LEAST, GREATEST)):
        points = np.where(ends == lot, percentiles[:, end, None], points)
    return points


def _grid_points(percentiles: Floats) -> Floats:
    return _draw_points(percentiles, _GRID_POINTS, _GRID_MARGIN)


def _draw_points(percentiles: Floats, count: int, margin: int) -> Floats:
    """Draw each column from its own percentiles, the same way for every model."""
    shape = len(percentiles), count
    picks = np.random.default_rng(0).integers(margin, len(PERCENTS) - margin, shape)
    return np.take_along_axis(percentiles, picks, axis=1)
