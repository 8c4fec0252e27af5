"""The arguments and the two-stage fit that RKHS CAPCE and Kernel IV share."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from fastcapce import _checks
from fastcapce._estimators.base import Estimator
from fastcapce._marginal.dense import solve_dense
from fastcapce._marginal.kernel_ridge import KernelProblem, solve_by_features
from fastcapce._rkhs.candidates import two_stage_candidates, within
from fastcapce._rkhs.kernel_functions import GaussianKernel, Kernel
from fastcapce._rkhs.kernel_instruments import instrument_columns
from fastcapce._rkhs.landmarks import EXACT_TOLERANCE, LANDMARK_ROWS, Rank
from fastcapce._sample.sample import Sample
from fastcapce._systems.layout import room_for_regressors
from fastcapce._systems.solution import Solution
from fastcapce._types import Floats
from fastcapce._warnings import CAPCEWarning, warn


@dataclass(eq=False, repr=False)
class KernelEstimator(Estimator):
    """An estimator that models the outcome with a kernel, and differentiates it."""

    kernel: Kernel | None = None
    instrument_kernel: Kernel | None = None
    solver: Literal["auto", "features", "low-rank", "dense"] = "auto"
    _: KW_ONLY
    tolerance: float = 1e-8
    max_rank: int = 500

    def _features_per_covariate(self) -> int:
        return 1 + (self.kernel is None)

    def _may_recode(self) -> bool:
        kernels = self.kernel, self.instrument_kernel
        return not any(np.ndim(getattr(kernel, "bandwidth", 0.0)) for kernel in kernels)

    def _rank(self) -> Rank:
        """Check the kernel arguments, and say how closely to approximate a Gaussian kernel."""
        _checks.choice("solver", self.solver, ("auto", "features", "low-rank", "dense"))
        for name in ("kernel", "instrument_kernel"):
            kernel = getattr(self, name)
            if not isinstance(kernel, Kernel | None):
                raise TypeError(
                    f"{name} must be a PolynomialKernel or a GaussianKernel, not {kernel!r}."
                )
            if self.solver == "features" and isinstance(kernel, GaussianKernel):
                raise ValueError(
                    f'a Gaussian {name} has no finite features. Use solver="low-rank".'
                )
        if self.instrument_kernel is not None and self.instrument_degree is not None:
            warn("instrument_degree is ignored, as instrument_kernel is given.", CAPCEWarning)
        tolerance = max(_checks.fraction("tolerance", self.tolerance), EXACT_TOLERANCE)
        most = _checks.whole("max_rank", self.max_rank, 1, _checks.MAX_FEATURES)
        return Rank(tolerance, most, LANDMARK_ROWS)

    def _solve_two_stage(
        self, sample: Sample, seed: int, grids: Mapping[str, Sequence[float]], z0: Floats | None
    ) -> Solution:
        rank = self._rank()
        gaussian = self.solver == "low-rank" or isinstance(self.kernel, GaussianKernel)
        kernels = two_stage_candidates(self.kernel, sample, sample.arguments, gaussian, None)
        of_instruments = self._instrument_kernels(sample, gaussian)
        problem = KernelProblem(
            sample, kernels, of_instruments, self._penalty_grids(sample, grids), z0
        )
        dense_is_faster = self.solver == "auto" and problem.settled and problem.outnumbered
        dense_is_faster &= not sample.noise.absorbs
        solve = solve_dense if self.solver == "dense" or dense_is_faster else solve_by_features
        return solve(problem, rank, seed)

    def _instrument_kernels(self, sample: Sample, gaussian: bool) -> list[Kernel]:
        given, degree = self.instrument_kernel, self.instrument_degree
        columns = instrument_columns(sample)
        kernels = two_stage_candidates(given, sample, columns, gaussian, degree)
        if given is not None or degree is not None or self.solver == "dense":
            return kernels
        return within(kernels, len(columns), room_for_regressors(sample))

    def _penalty_grids(
        self, sample: Sample, grids: Mapping[str, Sequence[float]]
    ) -> dict[str, Sequence[float]]:
        """Fix the penalties that the user gave: those in a dict, or all of them to one number."""
        if "lambda3" in grids:  # The others multiply a sum of weights, and so follow their scale.
            grids = {**grids, "lambda3": sample.noise.to_weights_scale(grids["lambda3"])}
        if not isinstance(self.penalty, dict):
            fixed = self._fixed_penalty()
            return {name: grid if fixed is None else [fixed] for name, grid in grids.items()}
        for name in self.penalty:
            _checks.choice("penalty", name, tuple(grids))
        return {
            name: [_checks.number(name, self.penalty[name], 0)] if name in self.penalty else grid
            for name, grid in grids.items()
        }
