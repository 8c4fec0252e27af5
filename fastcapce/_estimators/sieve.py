"""The sieve CAPCE estimator."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np

from fastcapce import _checks
from fastcapce._data.frame import ModelFrame
from fastcapce._estimators.base import Estimator
from fastcapce._features.columns import TREATMENT
from fastcapce._selection import hermite
from fastcapce._selection.control_function import TwoSteps
from fastcapce._selection.covariates import CovariateFunctions
from fastcapce._selection.instruments import flexible_stage, instrument_powers
from fastcapce._selection.plan import Fit, Plan, penalty_for
from fastcapce._selection.series import marginal_plan, sobolev_ridge, sobolev_sums, solve_ridge
from fastcapce._selection.sieve_priors import sieve_models
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.two_stage import Reduced
from fastcapce._storage.archive import storable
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

    _TAKES_LINKS: ClassVar = True
    _MARGINAL_ONLY: ClassVar = ("z0", "bounds", "kappa", "sobolev_order", "integration", "sobolev")

    def _features_per_covariate(self) -> int:
        return 2 + (self.degree is None)

    def _may_recode(self) -> bool:
        return not isinstance(self.degree, list | tuple | np.ndarray)

    def _solve(self, frame: ModelFrame, seed: int) -> Fit | TwoSteps:
        _checks.choice("basis", self.basis, ("auto", "hermite", "bspline"))
        _checks.choice("integration", self.integration, _sobolev.METHODS)
        _checks.choice("sobolev", self.sobolev, ("diagonal", "full"))
        degrees = None if self.degree is None else hermite.read_degrees(self.degree, frame)
        if not frame.conditional:
            return self._solve_marginal(frame, degrees, seed)
        penalty = self._fixed_penalty()
        kind = "hermite" if self.basis == "auto" and penalty is not None else self.basis

        def specify(functions: CovariateFunctions) -> Plan:
            basis, models = sieve_models(functions, kind, degrees)
            build = partial(flexible_stage, functions, self.instrument_degree)
            stage = functions.once(build, "stage")
            return Plan(stage, basis, penalty_for(models, penalty, self._rules))

        return self._solve_flexible(frame, specify, own_form=degrees is None and penalty is None)

    def _solve_marginal(self, frame: ModelFrame, degrees: dict[int, int] | None, seed: int) -> Fit:
        if self.basis == "bspline":
            raise ValueError(
                'basis="bspline" needs the conditional equation; the marginal is Hermite.'
            )
        terms = hermite.all_products(degrees) if degrees else hermite.paper_terms(frame)
        basis, z0 = hermite.hermite_basis(frame, terms), self._reference(frame)
        # The first stage has the degree of the antiderivatives, and at least of the paper's.
        default = max(hermite.PAPER_DEGREE, degrees[TREATMENT] if degrees else 0) + 1
        powers = instrument_powers(frame, self.instrument_degree, default)
        plan = marginal_plan(frame, basis, powers, z0)
        sums = sobolev_sums(
            frame,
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

        penalties = self._penalties(frame)
        return Fit(
            frame,
            solve_ridge(frame, plan, basis, shape, penalties, seed, {"z0": tuple(z0.tolist())}),
        )
