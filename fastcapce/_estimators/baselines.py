"""The paper's baselines, which model E[Y_x | w] itself and differentiate it in x.

They assume that the hidden confounder adds to the outcome whatever the covariates. With
`equation="marginal"` the first stage uses the instruments alone, as in the paper; by default it
uses the covariates too, as in the textbooks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastcapce._bases import hermite
from fastcapce._bases import monomials as mono
from fastcapce._bases.basis import Basis, with_free_terms
from fastcapce._bases.instruments import constant_and_controls, instrument_powers, polynomial_stage
from fastcapce._bases.monomials import Monomial
from fastcapce._bases.named import default_levels, level_basis, read_terms
from fastcapce._estimators.base import Estimator
from fastcapce._estimators.kernel_estimator import KernelEstimator
from fastcapce._sample.sample import TREATMENT, Sample
from fastcapce._solvers.marginal import PAPER_PENALTIES, penalty_grid, solve_ridge
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.solution import Solution
from fastcapce._solvers.sums import Layout
from fastcapce._solvers.two_stage import TwoStage
from fastcapce._types import Floats

_DECAY = 0.25
_WIDE_PENALTIES = tuple(10.0**power for power in range(2, -7, -1))
_KERNEL_IV_GRIDS = {
    "lambda1": (*PAPER_PENALTIES, 1e-4, 1e-6),
    "xi": tuple(10.0**power for power in range(2, -7, -1)),
}


@dataclass(eq=False, repr=False)
class _SeriesBaseline(Estimator):
    """Two-stage least squares on monomials or Hermite products, with a ridge."""

    def _two_stage(
        self,
        sample: Sample,
        terms: Sequence[Monomial],
        basis: Basis,
        root: Floats,
        least_degree: int,
        penalties: Sequence[float],
        seed: int,
    ) -> Solution:
        degree = max(least_degree, *(mono.split(term)[0] for term in terms))
        powers = instrument_powers(sample, self.instrument_degree, degree)
        in_w = [
            m for m in mono.divisors(terms) if m and not mono.split(m)[0] and sample.conditional
        ]
        basis, features, free = with_free_terms(basis, constant_and_controls(sample)[() in terms :])
        if () in terms and sample.controls:
            # The controls are standardised inside, and the intercept is reported at their zero.
            shifts = [-sample.columns[j].center / sample.columns[j].scale for j in sample.controls]
            np.asarray(basis.report)[terms.index(()), -len(shifts) :] = shifts
        ridge = Ridge(np.pad(root, ((0, free.shape[1]), (0, 0))), 1.0, free)
        layout = Layout(sample, polynomial_stage(sample, powers, in_w), features, () not in terms)
        return solve_ridge(TwoStage(layout, None), basis, lambda _: ridge, penalties, seed, {})


@dataclass(eq=False, repr=False)
class PTSLS(_SeriesBaseline):
    """Parametric two-stage least squares. For the other arguments, see `Estimator`.

    Parameters
    ----------
    terms : list of str, optional
        Monomials of the outcome's mean, not of the effect. By default: 1, each covariate, the
        treatment, its product with each covariate, and its square. An intercept is always fitted.

    Examples
    --------
    >>> import numpy as np
    >>> z, u = np.random.default_rng(0).normal(size=(2, 50_000))
    >>> x = z + u
    >>> PTSLS(["1", "x"]).fit(outcome=1 + 2 * x + u, treatment=x, instrument=z).coef_.round(1)
    array([1., 2.])
    """

    terms: Sequence[str] | None = None

    def _solve(self, sample: Sample, seed: int) -> Solution:
        terms = read_terms(self.terms, sample, default_levels)
        penalties = penalty_grid(
            self._fixed_penalty(), [0.0] if sample.conditional else PAPER_PENALTIES
        )
        basis, root = level_basis(terms, sample, penalised=any(penalties))
        return self._two_stage(sample, terms.monomials, basis, root, 2, penalties, seed)


@dataclass(eq=False, repr=False)
class NTSLS(_SeriesBaseline):
    """Two-stage least squares on Hermite products. For the other arguments, see `Estimator`.

    Parameters
    ----------
    degree : int or sequence of int, optional
        The degree of the outcome's mean in each variable, the treatment first. By default 2 on raw
        columns in the paper's form, and 3 on standardised ones in the textbook form.

    Examples
    --------
    >>> import numpy as np
    >>> z, u = np.random.default_rng(0).normal(size=(2, 50_000))
    >>> x = z + u
    >>> NTSLS(2).fit(outcome=x**2 + u, treatment=x, instrument=z).marginal_effect(1.0).round(1)
    array([2.])
    """

    degree: int | Sequence[int] | None = None

    def _solve(self, sample: Sample, seed: int) -> Solution:
        degrees = hermite.read_degrees(3 if self.degree is None else self.degree, sample)
        if not degrees[TREATMENT]:
            raise ValueError("degree must be at least 1 in the treatment, or there is no effect.")
        if sample.conditional:
            # The constant is left to the unpenalised intercept.
            terms = hermite.main_effects_and_pairs(hermite.capped(degrees, sample, levels=True))[1:]
        elif self.degree is None:
            terms = hermite.paper_terms(sample, levels=True)
        else:
            terms = hermite.all_products(degrees)
        basis = hermite.hermite_basis(sample, terms, levels=True)
        grid = _WIDE_PENALTIES if sample.conditional else PAPER_PENALTIES
        penalties = penalty_grid(self._fixed_penalty(), grid)
        # On standardised columns, a ridge that grows with degree is far steadier than a flat one.
        decay = [_DECAY ** (mono.degree_of(term) * sample.conditional) for term in terms]
        return self._two_stage(sample, terms, basis, np.diag(decay), 3, penalties, seed)


@dataclass(eq=False, repr=False)
class KernelIV(KernelEstimator):
    """Kernel instrumental-variable regression (Singh, Sahani and Gretton, 2019).

    With A = K(K₁₁ + N₁λ₁I)⁻¹K₁₂, it is α = (AAᵀ + N₂ξK)⁻¹Ay. The textbook form centres y, and
    its instrument kernel acts on the instruments and then the covariates. `penalty` may be a dict
    with `lambda1` and `xi`. The arguments are those of `RKHSCAPCE`.

    Examples
    --------
    >>> import numpy as np
    >>> z, u = np.random.default_rng(0).normal(size=(2, 50_000))
    >>> x = z + u
    >>> KernelIV().fit(outcome=x**2 + u, treatment=x, instrument=z).marginal_effect(1.0).round(1)
    array([2.])
    """

    def _solve(self, sample: Sample, seed: int) -> Solution:
        return self._solve_two_stage(sample, seed, _KERNEL_IV_GRIDS, None)
