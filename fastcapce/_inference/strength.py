"""First-stage strength and rank, and the warnings that follow from them."""

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtrc

from fastcapce._bases.basis import Basis
from fastcapce._linalg import whitener
from fastcapce._solvers.sums import Score
from fastcapce._solvers.system import System
from fastcapce._types import Floats
from fastcapce._warnings import CAPCEWarning, IdentificationWarning, WeakInstrumentWarning

_WEAK_F = 10.0
_RANK_LEVEL = 0.01
_EXACT = 1e-14  # Keeps the statistics of a perfect first stage finite.


class Strength:
    """Canonical correlations between the instruments and the terms that they must identify.

    For a basis without such `directions`, the treatment stands in for the terms.
    """

    def __init__(self, system: System, basis: Basis) -> None:
        self.system, self.basis = system, basis
        self.regression = regression = system.regressions[0]
        self.rows = system.layout.sample.parts[0]
        self.n_instruments = len(regression.whiten)
        self.dof = max(self.rows.count - regression.n_absorbed - self.n_instruments, 1)
        size = len(regression.targets)
        tested = np.zeros((size, 1 if basis.directions is None else basis.directions.shape[1]))
        if basis.directions is None:
            tested[-2] = 1.0
        else:
            tested[:-2] = basis.directions
        self.n_terms = tested.shape[1]
        reference = regression.squares[-size:] @ (tested * tested)
        self._terms = tested @ whitener(tested.T @ regression.targets @ tested, reference).T
        self.odds: list[float] = []
        if self._terms.size:
            self._left, values, self._right, _ = lapack.dgesdd(regression.explained @ self._terms)
            self.odds = [v * v / max(1 - v * v, _EXACT) for v in values.tolist() if v > 1e-7]
        self.full_rank = len(self.odds) == self.n_terms
        self.first_stage_f = self._first_stage_f()
        self.rank = self._rank()

    @property
    def cragg_donald_f(self) -> float:
        """The F form of the Cragg–Donald statistic."""
        return self.dof * self.odds[-1] / self.n_instruments if self.full_rank else 0.0

    def weakest_scores(self) -> list[Score]:
        """Return the noise in the first stage of the worst-identified combination of terms."""
        residual = self.regression.residual(self._terms @ self._right[-1], reduced=True)
        return [
            Score(0, residual, self._left[:, self.n_terms - 1 :].T @ self.regression.instruments)
        ]

    def kleibergen_paap_f(self, covariance: Floats) -> float:
        """Return the rk Wald F, given the covariance of `weakest_scores`."""
        odds, rows = self.odds[-1], self.rows
        whiten = whitener(covariance)
        wald = odds / (1 + odds) * float(whiten[:, 0] @ whiten[:, 0]) if len(whiten) else 1 / _EXACT
        scale = 1 / rows.count
        if rows.clusters is not None:
            scale = (1 - 1 / rows.n_clusters) / (rows.count - 1)
        return wald * self.dof * scale / self.n_instruments

    def problems(self, robust_f: float | None) -> list[tuple[str, type[CAPCEWarning]]]:
        """List what the user must be warned of."""
        sample = self.system.layout.sample
        names = ", ".join(repr(sample.columns[j].name) for j in sample.instruments)
        treatment = repr(sample.columns[0].name)
        found: list[tuple[str, type[CAPCEWarning]]] = []
        f = self.first_stage_f
        if robust_f is not None and self.rows.clusters is not None:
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
        total = float(regression.targets[-2, -2])
        if total <= 1e-10 * regression.squares[-2]:
            return 0.0
        fits = [regression.explained[:, -2]]
        for count in {len(layout.sample.instruments), layout.stage.n_main}:
            if count < len(layout.stage.excluded):
                whiten = whitener(regression.partialled[:count, :count], regression.squares[:count])
                fits.append(whiten @ regression.partialled[:count, -2])
        best = 0.0
        for fit in fits:
            if len(fit):
                share = float(fit @ fit) / total
                dof = self.dof + self.n_instruments - len(fit)
                best = max(best, share / max(1 - share, _EXACT) * dof / len(fit))
        return best
