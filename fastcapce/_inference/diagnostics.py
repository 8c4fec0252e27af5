"""A fit's diagnostics, with the tests of over-identification and of constant effects."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtrc, fdtrc

from fastcapce._features.basis import Basis
from fastcapce._inference.intervals import Uncertainty
from fastcapce._moments.design import Counts
from fastcapce._solvers.solution import Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import covariance_whitener, svd

PERCENTS = np.linspace(0.0, 1.0, 101)
LEAST, MEDIAN, GREATEST = 0, 50, 100

# Named terms get so many points, and so many more for each term, that none can vanish at them all.
_EXACT_POINTS, _POINTS_PER_TERM = 64, 4
_END_ODDS = 4  # A rare value sits at an end of its column, so one point in this many goes to each.
# A penalised basis gets a fixed grid, without the percentiles at each end, where the prior rules.
_GRID_POINTS, _GRID_MARGIN = 200, 5
_SAME_CONTRAST = 1e-8  # Contrasts that differ by a smaller share are one, but for rounding.
_AS_GOOD_AS_NORMAL = 1e8  # Degrees of freedom. Near here the F distribution starts to lose digits.


class ChiSquaredTest(NamedTuple):
    """A statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: float
    p_value: float


def chi_squared(statistic: float, df: float) -> ChiSquaredTest:
    """Refer a statistic to the χ² distribution."""
    return ChiSquaredTest(float(statistic), float(df), float(chdtrc(df, statistic)))


class Undefined(NamedTuple):
    """Stands in for a statistic that applies to the model, but that the data cannot give."""

    reason: str


SINGULAR = Undefined("its covariance is singular")


def singular(counts: Counts, n_moments: int) -> Undefined:
    """Say why the covariance of so many moments has no inverse."""
    if counts.n_units > n_moments:
        return SINGULAR
    units = f"{counts.n_units} {counts.unit}s"
    return Undefined(f"{SINGULAR.reason}, with {units} for {n_moments} instruments")


@dataclass(frozen=True)
class Diagnostics:
    """How well the data identify the model. A field is None where it does not apply or exist.

    Attributes
    ----------
    effective_f : float
        Montiel Olea and Pflueger's F of the instruments for the treatment, which allows for the
        real noise. It is the one to read: below 10, the fit warns.
    first_stage_f : float
        The homoskedastic F of the instruments for the treatment: the largest over the instruments
        as given, all their functions, and those with their interactions.
    cragg_donald_f, kleibergen_paap_f : float
        The strength of the worst-identified combination of terms, with homoskedastic and with
        robust or clustered errors. For a penalised sieve or kernel, that of the treatment.
    n_instruments : int
        The number of independent excluded instruments.
    n_terms, rank : int
        How many directions must be identified, and how many are by sequential tests at 1%.
    effective_df : float
        The trace of the second stage's hat matrix.
    overidentification : ChiSquaredTest
        Hansen's J test that all the instruments agree with the model.
    constant_in_treatment, constant_in_covariates : ChiSquaredTest
        Tests that the effect does not vary with the treatment, or with the covariates.
    anderson_rubin : tuple of (float, float)
        For a model of one term, the pieces of its robust or clustered 95% Anderson–Rubin set,
        which holds however weak the instruments are. It may be unbounded, or empty.
    n_dropped : tuple of int
        The rows dropped for missing values, for each sample.
    n_singletons : tuple of int
        Likewise those dropped because they were alone in a level of an absorbed effect.
    bootstrap_failures : int
        The resamples that could not be fitted.
    warnings : tuple of str
        The warnings that the fit raised of its identification and its covariance.
    undefined : tuple of (str, str)
        Each field that is None because the data cannot give it, and why.
    """

    first_stage_f: float
    cragg_donald_f: float
    n_instruments: int
    effective_df: float | None
    n_dropped: tuple[int, ...]
    n_terms: int | None = None
    rank: int | None = None
    kleibergen_paap_f: float | None = None
    overidentification: ChiSquaredTest | None = None
    constant_in_treatment: ChiSquaredTest | None = None
    constant_in_covariates: ChiSquaredTest | None = None
    anderson_rubin: tuple[tuple[float, float], ...] | None = None
    bootstrap_failures: int | None = None
    warnings: tuple[str, ...] = ()
    undefined: tuple[tuple[str, str], ...] = ()
    n_singletons: tuple[int, ...] = ()
    effective_f: float | None = None

    def _with(self, **statistics: Any) -> "Diagnostics":
        """Fill in some statistics. One that is `Undefined` stays None, and its reason is kept."""
        reasons = {name: s.reason for name, s in statistics.items() if isinstance(s, Undefined)}
        found = {name: s for name, s in statistics.items() if name not in reasons}
        return replace(self, **found, undefined=(*self.undefined, *reasons.items()))


ONE_UNIT = Undefined("part of it rests on one row or cluster")


_TOO_FEW_UNITS = Undefined("it rests on too few rows or clusters")


def overidentification(solution: Solution, covariance: Floats) -> ChiSquaredTest | Undefined | None:
    """Return Hansen's J, given the covariance of the moments; under a prior, on effective df."""
    moments, directions, count = solution.moments, solution.basis.directions, len(covariance)
    df = count - ((solution.effective_df or 0.0) if directions is None else directions.shape[1])
    ridge = solution.ridge if directions is None else None
    if df < 1 or (directions is None and (ridge is None or not ridge.strength)):
        return None
    whiten = covariance_whitener(covariance) if covariance.trace() >= moments.rounding else None
    fewest = min(moments.counts, key=lambda counts: counts.n_units)
    if whiten is None or fewest.n_units <= count:
        return singular(fewest, count)
    d, c = whiten @ moments.d, whiten @ moments.c
    if ridge is not None:
        gain = ridge.gain(d)
        rest, df = c - d @ (gain @ c), count - float(np.sum(gain.T * d))
        return chi_squared(float(rest @ rest), df) if df >= 1 else None
    # The last entry on the diagonal of a QR factor is the length of that column's residual.
    factor, *_ = lapack.dgeqrf(np.column_stack([d @ np.asarray(directions), c]))
    return chi_squared(factor.diagonal()[-1] ** 2, df)


def constant_effect(
    basis: Basis, uncertainty: Uncertainty, percentiles: Floats, varied: slice
) -> ChiSquaredTest | Undefined | None:
    """Test that the effect stays the same when the columns `varied` move to their medians.

    Named terms get the exact Wald test. A penalised basis has many directions that the data barely
    reach, which would only dilute one; it gets the sum of squared t statistics over a grid, with
    Satterthwaite's approximation to its distribution. Either p-value comes from an F distribution.
    """
    exact = basis.parametric
    points = _exact_points(percentiles, len(basis.names)) if exact else _grid_points(percentiles)
    held = points.copy()
    held[varied] = percentiles[varied, MEDIAN, None]
    slopes = basis.features.derivative
    contrasts = slopes.evaluate(points) - slopes.evaluate(held)
    # An estimate of exactly no variation comes from the model's form, and is no evidence.
    if not (uncertainty.coef @ contrasts).any():
        return None
    errors, df = uncertainty.spread(contrasts)
    if not df.all():
        return ONE_UNIT
    if not errors.any():
        return None
    contrasts = contrasts[:, errors > 0] / errors[errors > 0]
    _, values, vectors = svd(uncertainty.corrected_root @ contrasts)
    if exact:
        kept = values > _SAME_CONTRAST * values.max()
        return _wald(uncertainty, contrasts @ vectors[kept].T / values[kept])
    scale = (values**4).sum() / (values**2).sum()
    t, count = uncertainty.coef @ contrasts, (values**2).sum() / scale
    return _small_sample(t @ t / scale, count, 1.0, 1 / np.mean(1 / df[errors > 0]))


def _wald(uncertainty: Uncertainty, contrasts: Floats) -> ChiSquaredTest | Undefined:
    """Test contrasts whose estimates are uncorrelated, each of variance one, by Hotelling's T²."""
    t = uncertainty.coef @ contrasts
    statistic, count = float(t @ t), len(t)
    df = min(uncertainty.joint_degrees_of_freedom(contrasts), _AS_GOOD_AS_NORMAL)
    if df <= count - 1:
        return _TOO_FEW_UNITS if df else ONE_UNIT
    return _small_sample(statistic, count, (df - count + 1) / df, df - count + 1)


def _small_sample(statistic: float, count: float, factor: float, df: float) -> ChiSquaredTest:
    """Refer `factor` × statistic / count to the F distribution."""
    test = chi_squared(statistic, count)
    if df > _AS_GOOD_AS_NORMAL / 2:
        return test
    return test._replace(p_value=float(fdtrc(count, df, factor * statistic / count)))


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
