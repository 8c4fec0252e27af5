"""The identification report of a fit."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from scipy.special import chdtrc

from fastcapce._noise.part import Part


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


def singular(part: Part, n_moments: int) -> Undefined:
    """Say why the covariance of so many moments has no inverse."""
    if part.n_units > n_moments:
        return SINGULAR
    units = f"{part.n_units} {part.dependence.unit}s"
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
