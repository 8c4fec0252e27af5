"""First-stage strength and rank."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from fastcapce._features.basis import Basis
from fastcapce._noise.by_sample import TREATMENT_SAMPLE
from fastcapce._systems.layout import TERMS, X
from fastcapce._systems.scores import Score
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, ROUNDING, covariance_whitener, svd, whitener

_RANK_LEVEL = 0.01  # Strict, so that an unidentified direction seldom passes as identified.
_NO_CORRELATION = 1e-7  # Its square is the rounding error of a Gram matrix.
EXACT = 1e-14  # Keeps the statistics of a perfect first stage finite.


class InstrumentSet(NamedTuple):
    """Some of the instruments, and the treatment's first stage on them alone."""

    basis: Floats  # Orthonormal, in the system's orthonormal instruments.
    fit: Floats  # The treatment's coefficients on that.
    variance: float  # That of each coefficient, if the errors are independent and of one size.

    @property
    def plain_f(self) -> float:
        """The homoskedastic F statistic."""
        return float(self.fit @ self.fit) / (len(self.fit) * self.variance)


def nested_sets(system: System) -> list[InstrumentSet]:
    """Return the instruments as given; with all their functions; and with their interactions.

    Each set is tried on its own, since idle instruments dilute a strong one.
    """
    regression, layout = system.regressions.treatment, system.layout
    total, found = float(regression.targets[X, X]), []
    if total <= NEGLIGIBLE * regression.target_squares[X]:
        return []
    most = len(layout.stage.excluded)
    for count in sorted({min(len(layout.sample.instruments), most), layout.stage.n_main, most}):
        if len(basis := regression.leading(count)):
            fit = basis @ regression.explained[:, X]
            dof = system.noise.parts.treatment.residual_df(regression.n_nuisance + len(fit))
            left = max(total - float(fit @ fit), EXACT * total)
            found.append(InstrumentSet(basis, fit, left / dof))
    return found


class Strength:
    """Canonical correlations between the instruments and the terms that they must identify.

    For a basis without such `directions`, the treatment stands in for the terms.
    """

    def __init__(self, system: System, basis: Basis) -> None:
        self.system, self.basis = system, basis
        self.regression = regression = system.regressions.treatment
        self.part = system.noise.parts.treatment
        self.n_instruments = len(regression.whiten)
        self.dof = self.part.residual_df(regression.n_nuisance + self.n_instruments)
        size = len(regression.targets)
        tested = np.zeros((size, 1 if basis.directions is None else basis.directions.shape[1]))
        if basis.directions is None:
            tested[X] = 1.0
        else:
            tested[TERMS] = basis.directions
        self.n_terms = tested.shape[1]
        reference = regression.target_squares @ (tested * tested)
        self._terms = tested @ whitener(tested.T @ regression.targets @ tested, reference).T
        self.odds: list[float] = []
        if self._terms.size:
            self._left, values, self._right = svd(regression.explained @ self._terms, full=True)
            self.odds = [
                v * v / max(1 - v * v, EXACT) for v in values.tolist() if v > _NO_CORRELATION
            ]
        self.full_rank = len(self.odds) == self.n_terms
        self.nested = nested_sets(system)
        self.first_stage_f = max((own.plain_f for own in self.nested), default=0.0)

    @property
    def cragg_donald_f(self) -> float:
        """The F form of the Cragg–Donald statistic."""
        return self.dof * min(self.odds) / self.n_instruments if self.full_rank else 0.0

    def treatment_scores(self) -> list[Score]:
        """Return the noise in the treatment's first stage."""
        effect = np.eye(self.n_instruments)
        return [
            Score(
                TREATMENT_SAMPLE, self.regression.of_treatment, effect, self.regression.instruments
            )
        ]

    def weakest_scores(self) -> list[Score]:
        """Return the noise in the first stage of the worst-identified combination of terms."""
        weakest = self.n_terms - 1  # The correlations fall.
        terms, effect = self._terms @ self._right[weakest], self._left[:, weakest:].T
        along, total = self.regression.targets[X] @ terms, self.regression.targets[X, X]
        if along * along > (1 - ROUNDING) * total > 0:  # It is x, which a pass need form only once.
            residual, effect = self.regression.of_treatment, effect * (along / total)
        else:
            residual = self.regression.residual(terms, reduced=True)
        return [Score(TREATMENT_SAMPLE, residual, effect, self.regression.instruments)]

    def kleibergen_paap_f(self, covariance: Floats) -> float | None:
        """Return the rk Wald F, given the covariance of `weakest_scores`, unless it is singular."""
        whiten = covariance_whitener(covariance)
        if whiten is None or self.part.n_units <= len(covariance):
            return None
        odds, along = min(self.odds), whiten[:, 0]  # Its own direction is the first that is left.
        wald = odds / (1 + odds) * float(along @ along)
        dof = self.part.robust_df(self.regression.n_nuisance + self.n_instruments)
        return wald * dof * self.part.wald_scale / self.n_instruments

    def rank(self, covariance: Floats | None) -> int:
        """Test each rank in turn. The last test allows for the covariance of `weakest_scores`."""
        for rank in range(len(self.odds)):
            statistic = self.dof * sum(self.odds[rank:])
            if covariance is not None and rank == self.n_terms - 1:
                plain = len(covariance) / (self.dof * (1 + min(self.odds)))
                statistic /= max(covariance.trace() / plain, 1.0)
            df = (self.n_instruments - rank) * (self._terms.shape[1] - rank)
            if chdtrc(df, statistic) > _RANK_LEVEL:
                return rank
        return len(self.odds)
