"""The sieve CAPCE estimator."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from fastcapce import _checks
from fastcapce._conditional.choosers import chooser_for
from fastcapce._conditional.growth import Plan
from fastcapce._estimators.base import Estimator
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._first_stage.sieve_instruments import flexible_stage
from fastcapce._first_stage.stage import instrument_powers
from fastcapce._marginal.series import marginal_plan, solve_ridge
from fastcapce._marginal.sobolev_penalty import sobolev_ridge, sobolev_sums
from fastcapce._marginal.two_stage import Reduced
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._sieves import hermite
from fastcapce._sieves.nested_models import sieve_models
from fastcapce._storage.archive import storable
from fastcapce._systems.ridge import Ridge
from fastcapce._systems.solution import Solution
from fastcapce.kernels import _sobolev


@storable
@dataclass(eq=False, repr=False)
class SieveCAPCE(Estimator):
    """The effect as a series of Hermite polynomials or B-splines, with no form to specify.

    Under the conditional equation the coefficients have a prior that is tuned by marginal
    likelihood. Under the marginal one this is the paper's S-CAPCE, (DᵀD + ζ diag Λ)⁻¹Dᵀc, with
    Hermite products of the raw columns. For the other arguments, see `Estimator`.

    Parameters
    ----------
    degree : int or sequence of int, optional
        The effect's highest degree in each variable, the treatment first; for B-splines, the
        degree of their pieces. None chooses.
    basis : {"auto", "hermite", "bspline"}
        "auto" weighs the two by their marginal likelihood, or is Hermite if `degree` is given.
    bounds : sequence of (float, float), optional
        Marginal: the box over which Λ is integrated, the treatment first. By default, the data's.
    kappa : float, optional
        Marginal: the exponent of Λ's weight. It must exceed (1 + d)/2, and is by default the
        smallest whole number from 2 up that does.
    sobolev_order : int
        Marginal: the highest order of derivative in Λ.
    integration : {"monte-carlo", "quadrature"}
        Marginal: how Λ is computed. Quadrature is exact.
    sobolev : {"diagonal", "full"}
        Marginal: whether the penalty is Λ's diagonal, as in the paper, or all of it.

    Examples
    --------
    >>> import numpy as np
    >>> z, u = np.random.default_rng(0).normal(size=(2, 50_000))
    >>> x = 2 * z + u
    >>> model = SieveCAPCE().fit(outcome=np.exp(x / 2) + u, treatment=x, instrument=z)
    >>> model.marginal_effect([0.0, 2.0]).round(1)
    array([0.5, 1.4])
    """

    degree: int | Sequence[int] | None = None
    basis: Literal["auto", "hermite", "bspline"] = "auto"
    _: KW_ONLY
    bounds: Any = None
    kappa: float | None = None
    sobolev_order: int = 1
    integration: Literal["monte-carlo", "quadrature"] = "monte-carlo"
    sobolev: Literal["diagonal", "full"] = "diagonal"

    _MARGINAL_ONLY: ClassVar = ("z0", "bounds", "kappa", "sobolev_order", "integration", "sobolev")

    def _features_per_covariate(self) -> int:
        return 2 + (self.degree is None)

    def _may_recode(self) -> bool:
        return not isinstance(self.degree, list | tuple | np.ndarray)

    def _solve(self, sample: Sample, seed: int) -> Solution:
        _checks.choice("basis", self.basis, ("auto", "hermite", "bspline"))
        _checks.choice("integration", self.integration, _sobolev.METHODS)
        _checks.choice("sobolev", self.sobolev, ("diagonal", "full"))
        degrees = None if self.degree is None else hermite.read_degrees(self.degree, sample)
        if not sample.conditional:
            return self._solve_marginal(sample, degrees, seed)
        penalty = self._fixed_penalty()
        kind = "hermite" if self.basis == "auto" and penalty is not None else self.basis

        def plan_for(functions: CovariateFunctions) -> Plan:
            basis, models = sieve_models(functions, kind, degrees)
            stage = flexible_stage(functions, self.instrument_degree)
            return Plan(stage, basis, chooser_for(models, penalty, sample.rules))

        return self._solve_flexible(sample, plan_for, own_form=degrees is None and penalty is None)

    def _solve_marginal(
        self, sample: Sample, degrees: dict[int, int] | None, seed: int
    ) -> Solution:
        if self.basis == "bspline":
            raise ValueError(
                'basis="bspline" needs the conditional equation; the marginal is Hermite.'
            )
        terms = hermite.all_products(degrees) if degrees else hermite.paper_terms(sample)
        basis, z0 = hermite.hermite_basis(sample, terms), self._reference(sample)
        # The first stage has the degree of the antiderivatives, and at least of the paper's.
        default = max(hermite.PAPER_DEGREE, degrees[TREATMENT] if degrees else 0) + 1
        powers = instrument_powers(sample, self.instrument_degree, default)
        plan = marginal_plan(sample, basis, powers, z0)
        sums = sobolev_sums(
            sample,
            terms,
            bounds=self.bounds,
            kappa=self.kappa,
            order=self.sobolev_order,
            method=self.integration,
            seed=seed,
        )

        def shape(reduced: Reduced) -> Ridge:
            means = plan.at_reference(reduced.fitted_terms)
            return sobolev_ridge(sums, means, full=self.sobolev == "full")

        penalties = self._penalties(sample)
        return solve_ridge(plan, basis, shape, penalties, seed, {"z0": tuple(z0.tolist())})
