"""The sieve CAPCE estimator."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from fastcapce import _checks
from fastcapce._bases import hermite
from fastcapce._bases.columns import CovariateFunctions
from fastcapce._bases.flexible import flexible_stage
from fastcapce._bases.instruments import instrument_powers
from fastcapce._bases.monomials import Monomial
from fastcapce._bases.sieves import sieve_models
from fastcapce._estimators.base import Estimator
from fastcapce._linalg import square_root
from fastcapce._sample.sample import TREATMENT, Sample
from fastcapce._solvers.choosers import chooser_for
from fastcapce._solvers.conditional import solve_conditional
from fastcapce._solvers.marginal import marginal_plan, penalty_grid, solve_ridge
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.solution import Solution
from fastcapce._types import Floats
from fastcapce.kernels import _sobolev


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

    def _solve(self, sample: Sample, seed: int) -> Solution:
        _checks.choice("basis", self.basis, ("auto", "hermite", "bspline"))
        _checks.choice("integration", self.integration, _sobolev.METHODS)
        _checks.choice("sobolev", self.sobolev, ("diagonal", "full"))
        degrees = None if self.degree is None else hermite.read_degrees(self.degree, sample)
        if not sample.conditional:
            return self._solve_marginal(sample, degrees, seed)
        penalty, functions = self._fixed_penalty(), CovariateFunctions(sample)
        kind = "hermite" if self.basis == "auto" and penalty is not None else self.basis
        basis, models = sieve_models(functions, kind, degrees)
        stage = flexible_stage(functions, self.instrument_degree)
        chooser = chooser_for(models, penalty)
        return solve_conditional(sample, stage, basis, chooser, weighted=self.weighting == "auto")

    def _solve_marginal(
        self, sample: Sample, degrees: dict[int, int] | None, seed: int
    ) -> Solution:
        if self.basis == "bspline":
            raise ValueError(
                'basis="bspline" needs the conditional equation; the marginal is Hermite.'
            )
        terms = hermite.all_products(degrees) if degrees else hermite.paper_terms(sample)
        basis, z0 = hermite.hermite_basis(sample, terms), self._reference(sample)
        default = max(3, degrees[TREATMENT] + 1 if degrees else 0)
        plan = marginal_plan(
            sample, basis, instrument_powers(sample, self.instrument_degree, default), z0
        )
        sums = self._sobolev_sums(sample, terms, seed)

        def shape(grams: Sequence[Floats]) -> Ridge:
            fitted, start = plan.reduce(grams).fitted_terms, plan.layout.n_nuisance
            matrix = _sobolev.centered(
                sums, fitted[0] + np.asarray(plan.reference) @ fitted[start:]
            )
            if self.sobolev == "full":
                return Ridge(square_root(matrix)[1].T, 1.0)
            return Ridge(
                np.diag(np.maximum(matrix.diagonal(), 1e-16 * sums.diagonal()[:-1]) ** -0.5), 1.0
            )

        penalties = penalty_grid(self._fixed_penalty())
        return solve_ridge(plan, basis, shape, penalties, seed, {"z0": tuple(z0.tolist())})

    def _sobolev_sums(self, sample: Sample, terms: list[Monomial], seed: int) -> Floats:
        least = len(sample.arguments) / 2
        kappa = max(2, int(least) + 1) if self.kappa is None else self.kappa
        _checks.number("kappa", kappa, least, strict=True)
        box = (
            [sample.columns[j][3:] for j in sample.arguments]
            if self.bounds is None
            else self.bounds
        )
        degrees = np.array([[dict(term).get(j, 0) for j in sample.arguments] for term in terms])
        return _sobolev.sobolev_sums(
            degrees, box, self.sobolev_order, kappa, self.integration, _sobolev.DRAWS, seed
        )
