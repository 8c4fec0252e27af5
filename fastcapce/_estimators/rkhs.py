"""The RKHS CAPCE estimator."""

from dataclasses import dataclass, replace

from fastcapce._conditional.choosers import chooser_for
from fastcapce._conditional.growth import Plan
from fastcapce._estimators.kernel_estimator import KernelEstimator
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._marginal.dense import require_dense_fits
from fastcapce._marginal.held_out import PAPER_PENALTIES
from fastcapce._rkhs.bandwidths import with_bandwidths
from fastcapce._rkhs.kernel_instruments import conditional_stage
from fastcapce._rkhs.kernel_priors import default_kernels, kernel_models
from fastcapce._rkhs.landmarks import DENSE_RANK
from fastcapce._sample.sample import Sample
from fastcapce._storage.archive import storable
from fastcapce._systems.solution import Solution

_PAPER_GRIDS = {
    "lambda1": PAPER_PENALTIES,
    "lambda2": PAPER_PENALTIES,
    "lambda3": (100.0, 10.0, 1.0),
    "xi": (100.0, 10.0, 1.0),
}


@storable
@dataclass(eq=False, repr=False)
class RKHSCAPCE(KernelEstimator):
    """The effect as the derivative in x of a function in a kernel's Hilbert space.

    Under the conditional equation the kernel is a prior, tuned by marginal likelihood. Under the
    marginal one this is the paper's estimator, α = (OOᵀ + N₂ξK + N₂λ₃I)⁻¹Oc, tuned on held-out
    rows; there `penalty` may be a dict with any of `lambda1`, `lambda2`, `lambda3` and `xi`. For
    the other arguments, see `Estimator`.

    Parameters
    ----------
    kernel, instrument_kernel : PolynomialKernel or GaussianKernel, optional
        Of the treatment and covariates, and of the instruments. None chooses: under the conditional
        equation, among polynomial kernels and a sum of Gaussian ones with a scale for each column.
    solver : {"auto", "features", "low-rank", "dense"}
        "features" is exact for polynomial kernels, and "low-rank" approximates Gaussian ones; both
        are linear in N. "dense" is cubic in N. "auto" takes the fastest that applies.
    tolerance : float
        The share of a Gaussian kernel's diagonal that the low-rank features may miss.
    max_rank : int
        The most low-rank features.

    Examples
    --------
    >>> import numpy as np
    >>> z, u = np.random.default_rng(0).normal(size=(2, 50_000))
    >>> x = z + u
    >>> model = RKHSCAPCE().fit(outcome=x**2 + u, treatment=x, instrument=z)
    >>> model.marginal_effect([-1.0, 1.0]).round(1)
    array([-2.,  2.])
    """

    def _features_per_covariate(self) -> int:
        return 2 + (self.kernel is None)

    def _solve(self, sample: Sample, seed: int) -> Solution:
        if not sample.conditional:
            return self._solve_two_stage(sample, seed, _PAPER_GRIDS, self._reference(sample))
        rank, penalty = self._rank(), self._fixed_penalty()
        if self.solver == "dense":
            require_dense_fits(sample)
            rank = DENSE_RANK
        kernel = self.kernel and with_bandwidths(self.kernel, sample, sample.arguments)
        given = kernel and kernel_models(sample, [kernel], rank, chosen=False)

        def plan_for(functions: CovariateFunctions) -> Plan:
            basis, models = given or default_kernels(functions, self.solver)
            stage = conditional_stage(functions, self.instrument_kernel, self.instrument_degree)
            return Plan(stage, basis, chooser_for(models, penalty, sample.rules))

        found = self._solve_flexible(sample, plan_for, own_form=kernel is None and penalty is None)
        return replace(found, settings={"kernel": kernel, **found.settings}) if kernel else found
