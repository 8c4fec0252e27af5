"""The identification report of a fit."""

from dataclasses import dataclass
from typing import NamedTuple

from scipy.special import chdtrc


class ChiSquaredTest(NamedTuple):
    """A statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: float
    p_value: float


def chi_squared(statistic: float, df: float) -> ChiSquaredTest:
    """Refer a statistic to the χ² distribution."""
    return ChiSquaredTest(float(statistic), float(df), float(chdtrc(df, statistic)))


@dataclass(frozen=True)
class Diagnostics:
    """How well the data identify the model. A field is None where it does not apply.

    Attributes
    ----------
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
        For a model of one term, the pieces of its homoskedastic 95% Anderson–Rubin set, which
        holds however weak the instruments are. It may be unbounded, or empty.
    n_dropped : tuple of int
        The rows dropped for missing values, for each sample.
    bootstrap_failures : int
        The resamples that could not be fitted.
    warnings : tuple of str
        The identification warnings that the fit raised.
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
