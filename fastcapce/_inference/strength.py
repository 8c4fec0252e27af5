"""First-stage strength and rank, and the warnings that follow from them."""

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtrc

from fastcapce._features.basis import Basis
from fastcapce._linalg import NEGLIGIBLE, whitener
from fastcapce._noise.by_sample import TREATMENT_SAMPLE
from fastcapce._rows.columns import TREATMENT
from fastcapce._systems.layout import TERMS, X
from fastcapce._systems.scores import Score
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce._warnings import CAPCEWarning, IdentificationWarning, WeakInstrumentWarning

_WEAK_F = 10.0  # Staiger and Stock's rule of thumb.
_RANK_LEVEL = 0.01  # Strict, so that an unidentified direction seldom passes as identified.
_NO_CORRELATION = 1e-7  # Its square is the rounding error of a Gram matrix.
_EXACT = 1e-14  # Keeps the statistics of a perfect first stage finite.


class Strength:
    """Canonical correlations between the instruments and the terms that they must identify.

    For a basis without such `directions`, the treatment stands in for the terms.
    """

    def __init__(self, system: System, basis: Basis) -> None:
        self.system, self.basis = system, basis
        self.regression = regression = system.regressions.treatment
        self.part = system.noise.parts.treatment
        self.n_instruments = len(regression.whiten)
        self.dof = self.part.residual_df(regression.n_absorbed + self.n_instruments)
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
            self._left, values, self._right, _ = lapack.dgesdd(regression.explained @ self._terms)
            self.odds = [
                v * v / max(1 - v * v, _EXACT) for v in values.tolist() if v > _NO_CORRELATION
            ]
        self.full_rank = len(self.odds) == self.n_terms
        self.first_stage_f = self._first_stage_f()
        self.rank = self._rank()

    @property
    def cragg_donald_f(self) -> float:
        """The F form of the Cragg–Donald statistic."""
        return self.dof * min(self.odds) / self.n_instruments if self.full_rank else 0.0

    def weakest_scores(self) -> list[Score]:
        """Return the noise in the first stage of the worst-identified combination of terms."""
        weakest = self.n_terms - 1  # The correlations fall.
        residual = self.regression.residual(self._terms @ self._right[weakest], reduced=True)
        effect = self._left[:, weakest:].T @ self.regression.instruments
        return [Score(TREATMENT_SAMPLE, residual, effect)]

    def kleibergen_paap_f(self, covariance: Floats) -> float:
        """Return the rk Wald F, given the covariance of `weakest_scores`."""
        odds, whiten = min(self.odds), whitener(covariance)
        along = whiten[:, 0]  # Its own direction is the first of those that are left.
        wald = odds / (1 + odds) * float(along @ along) if len(whiten) else 1 / _EXACT
        return wald * self.dof * self.part.wald_scale / self.n_instruments

    def problems(self, robust_f: float | None) -> list[tuple[str, type[CAPCEWarning]]]:
        """List what the user must be warned of."""
        sample = self.system.layout.sample
        names, treatment = sample.instrument_names, repr(sample.columns[TREATMENT].name)
        found: list[tuple[str, type[CAPCEWarning]]] = []
        f = self.first_stage_f
        if robust_f is not None and self.part.dependent:
            f *= min(robust_f / self.cragg_donald_f, 1.0)  # Allow for dependence within clusters.
        if f < _WEAK_F:
            message = (
                f"instrument {names} is weak: its first-stage F for {treatment} is {f:.3g}, below "
                f"{_WEAK_F:g}. Estimates lean toward least squares, and intervals may be too "
                "narrow. A model of one term reports the Anderson–Rubin set, which stays valid."
            )
            found.append((message, WeakInstrumentWarning))
        if self.basis.curved and sample.binary_instrument:
            message = (
                f"instrument {names} takes two values, so it cannot show how the effect varies "
                f"with {treatment}; that part of the answer rests on the model's form. Use terms "
                "without the treatment, or a sieve of degree 0 in it."
            )
            found.append((message, IdentificationWarning))
        if self.basis.directions is None:
            if sample.covariates and not sample.conditional:
                message = (
                    f"the first stage gives at most {self.n_instruments} directions, and in "
                    "general cannot identify how the effect varies with the covariates; the "
                    f"penalty picks the answer. {self._remedy()}"
                )
                found.append((message, IdentificationWarning))
        elif self.rank < self.n_terms and not (found and self.full_rank):
            message = (
                f"the data identify only {self.rank} of the model's {self.n_terms} directions, so "
                "its terms cannot be told apart, and their coefficients are not to be trusted. "
                f"{self._remedy()}"
            )
            found.append(
                (message, WeakInstrumentWarning if self.full_rank else IdentificationWarning)
            )
        return found

    def _remedy(self) -> str:
        sample = self.system.layout.sample
        if sample.covariates and not sample.conditional:
            return 'Use equation="conditional", which needs the covariates beside the outcome.'
        return "Use fewer terms, more instruments or a higher instrument_degree."

    def _rank(self) -> int:
        for rank in range(len(self.odds)):
            df = (self.n_instruments - rank) * (self._terms.shape[1] - rank)
            if chdtrc(df, self.dof * sum(self.odds[rank:])) > _RANK_LEVEL:
                return rank
        return len(self.odds)

    def _first_stage_f(self) -> float:
        """Return the largest F over nested sets, since idle instruments dilute a strong one."""
        regression, layout = self.regression, self.system.layout
        total = float(regression.targets[X, X])
        if total <= NEGLIGIBLE * regression.target_squares[X]:
            return 0.0
        fits = [regression.explained[:, X]]
        for count in {len(layout.sample.instruments), layout.stage.n_main}:
            if count < len(layout.stage.excluded):
                whiten = whitener(regression.partialled[:count, :count], regression.squares[:count])
                fits.append(whiten @ regression.partialled[:count, X])
        best = 0.0
        for fit in fits:
            if len(fit):
                share = float(fit @ fit) / total
                dof = self.dof + self.n_instruments - len(fit)
                best = max(best, share / max(1 - share, _EXACT) * dof / len(fit))
        return best
