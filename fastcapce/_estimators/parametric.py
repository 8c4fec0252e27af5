"""The parametric CAPCE estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastcapce._conditional.choosers import FixedPenalty
from fastcapce._conditional.growth import Plan
from fastcapce._estimators.base import Estimator
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._first_stage.parametric_instruments import (
    NUISANCE_SPANS,
    identifying_degree,
    parametric_stage,
)
from fastcapce._first_stage.resolution import Resolution
from fastcapce._first_stage.stage import instrument_powers
from fastcapce._marginal.series import marginal_plan, solve_ridge
from fastcapce._sample.sample import Sample
from fastcapce._storage.archive import storable
from fastcapce._systems.ridge import Ridge
from fastcapce._systems.solution import Solution
from fastcapce._terms.term_bases import raw_basis, standardised_basis
from fastcapce._terms.term_list import Terms, read_terms
from fastcapce._terms.user_functions import Term


@storable
@dataclass(eq=False, repr=False)
class ParametricCAPCE(Estimator):
    """The effect as a combination of terms that you name: g(x, w) = Σ β_j φ_j(x, w).

    Under the conditional equation this is two-stage least squares on the terms' antiderivatives,
    with a flexible function of the covariates partialled out. Under the marginal one it is the
    paper's P-CAPCE, (DᵀD + ζI)⁻¹Dᵀc. For the other arguments, see `Estimator`.

    Parameters
    ----------
    terms : list of str or Term, optional
        Monomials such as ``["1", "IQ", "educ*IQ^2"]``, or functions. With arrays, the names are
        `x` and `w`, or `w1`, `w2`, …. By default: 1, the treatment and each covariate; without
        the treatment if it or the instrument has only two values.

    Examples
    --------
    >>> import numpy as np
    >>> z, w, u = np.random.default_rng(0).normal(size=(3, 50_000))
    >>> x = z + u
    >>> y = x + x**2 + 3 * x * w + u
    >>> model = ParametricCAPCE().fit(outcome=y, treatment=x, instrument=z, covariates=w)
    >>> model.term_names_.tolist(), model.coef_.round(1)
    (['1', 'x', 'w'], array([1., 2., 3.]))
    """

    terms: Sequence[str | Term] | None = None

    def _features_per_covariate(self) -> int:
        return 2 + (self.terms is None)

    def _may_recode(self) -> bool:
        given = self.terms if isinstance(self.terms, list | tuple | np.ndarray) else [self.terms]
        return not any(isinstance(term, Term) for term in given)

    def _is_textbook(self) -> bool:
        plain = self.weighting == "none" and self.instrument_degree is not None
        return plain and self.equation != "marginal"

    def _solve(self, sample: Sample, seed: int) -> Solution:
        terms = read_terms(self.terms, sample)
        if not sample.conditional:
            return self._solve_marginal(sample, terms, seed)
        basis, root = standardised_basis(terms, sample)
        penalty = self._fixed_penalty() or 0.0
        chooser = FixedPenalty(Ridge(root if penalty else np.asarray(basis.directions), penalty))

        def plan_for(functions: CovariateFunctions) -> Plan:
            stage = parametric_stage(
                functions, terms.monomials, terms.degrees, self.instrument_degree
            )
            return Plan(stage, basis, chooser)

        functions = CovariateFunctions(sample, Resolution(), NUISANCE_SPANS)
        return self._solve_conditional(functions, plan_for)

    def _solve_marginal(self, sample: Sample, terms: Terms, seed: int) -> Solution:
        basis, z0 = raw_basis(terms, sample), self._reference(sample)
        powers = instrument_powers(
            sample, self.instrument_degree, identifying_degree(terms.degrees)
        )
        plan, ridge = (
            marginal_plan(sample, basis, powers, z0),
            Ridge(np.asarray(basis.directions), 1.0),
        )
        penalties = self._penalties(sample)
        return solve_ridge(plan, basis, ridge, penalties, seed, {"z0": tuple(z0.tolist())})
