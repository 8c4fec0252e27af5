"""The RKHS CAPCE estimator."""

from dataclasses import dataclass, replace

from fastcapce._bases.columns import CovariateFunctions
from fastcapce._bases.features import members
from fastcapce._bases.flexible import flexible_stage
from fastcapce._bases.instruments import FirstStage
from fastcapce._bases.kernel_features import Rank, nystrom
from fastcapce._bases.kernel_functions import GaussianKernel, PolynomialKernel, with_bandwidths
from fastcapce._bases.kernel_models import default_kernels, kernel_models
from fastcapce._estimators.kernel_estimator import KernelEstimator
from fastcapce._sample.sample import Sample
from fastcapce._solvers.choosers import chooser_for
from fastcapce._solvers.conditional import solve_conditional
from fastcapce._solvers.marginal import PAPER_PENALTIES
from fastcapce._solvers.solution import Solution

_PAPER_GRIDS = {
    "lambda1": PAPER_PENALTIES,
    "lambda2": PAPER_PENALTIES,
    "lambda3": (100.0, 10.0, 1.0),
    "xi": (100.0, 10.0, 1.0),
}
# Kernels that merely compete for the default are kept cheap.
_CANDIDATE_RANK = Rank(1e-6, 100, 2048, warns=False)
# Features beyond these carry too little of an instrument kernel to be worth their bias.
_INSTRUMENT_RANK = Rank(1e-3, 30, 2048, warns=False)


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
        Of the treatment and covariates, and of the instruments. None chooses.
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

    def _solve(self, sample: Sample, seed: int) -> Solution:
        if not sample.conditional:
            return self._solve_two_stage(sample, seed, _PAPER_GRIDS, self._reference(sample))
        rank, penalty = self._rank(sample), self._fixed_penalty()
        if self.kernel is None:
            kernels, rank = default_kernels(sample, self.solver), _CANDIDATE_RANK
        else:
            kernels = [with_bandwidths(self.kernel, sample, sample.arguments)]
            if self.solver == "dense":  # Every row may be a landmark, down to rounding error.
                rank = Rank(1e-12, 2_000, max(rows.count for rows in sample.parts))
        basis, models = kernel_models(sample, kernels, rank, chosen=self.kernel is None)
        chooser, weighted = chooser_for(models, penalty), self.weighting == "auto"
        solution = solve_conditional(sample, self._stage(sample), basis, chooser, weighted=weighted)
        given = {} if self.kernel is None else {"kernel": kernels[0]}
        return replace(solution, settings={**given, **solution.settings})

    def _stage(self, sample: Sample) -> FirstStage:
        """Build the instruments, from an instrument kernel's features if there is one."""
        functions, kernel = CovariateFunctions(sample), self.instrument_kernel
        if kernel is not None:
            kernel = with_bandwidths(kernel, sample, sample.instruments)
        if isinstance(kernel, GaussianKernel):
            family = nystrom(kernel, sample, sample.instruments, _INSTRUMENT_RANK)
            return flexible_stage(functions, None, members(family, range(family.size)))
        degree = kernel.degree if isinstance(kernel, PolynomialKernel) else self.instrument_degree
        return flexible_stage(functions, degree)
