"""The arguments and the two-stage fit that RKHS CAPCE and Kernel IV share."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from fastcapce import _checks
from fastcapce._bases.kernel_features import Rank, feature_count
from fastcapce._bases.kernel_functions import (
    GaussianKernel,
    Kernel,
    PolynomialKernel,
    with_bandwidths,
)
from fastcapce._estimators.base import Estimator
from fastcapce._sample.rows import PILOT_ROWS
from fastcapce._sample.sample import Sample
from fastcapce._solvers.dense import require_dense_fits
from fastcapce._solvers.kernel_ridge import KernelProblem, instrument_columns
from fastcapce._solvers.solution import Solution
from fastcapce._types import Floats

_PAPER_RANGE = range(1, 6)
_MOST_SEARCHED_FEATURES = 130
_EXACT_TOLERANCE = 1e-12


@dataclass(eq=False, repr=False)
class KernelEstimator(Estimator):
    """An estimator that models the outcome with a kernel, and differentiates it."""

    kernel: Kernel | None = None
    instrument_kernel: Kernel | None = None
    solver: Literal["auto", "features", "low-rank", "dense"] = "auto"
    _: KW_ONLY
    tolerance: float = 1e-8
    max_rank: int = 500

    def _rank(self, sample: Sample) -> Rank:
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
        tolerance = max(_checks.fraction("tolerance", self.tolerance), _EXACT_TOLERANCE)
        most = _checks.whole("max_rank", self.max_rank, 1, _checks.MAX_TERMS // 2)
        if self.solver == "dense":
            require_dense_fits(max(rows.count for rows in sample.parts))
        return Rank(tolerance, most, PILOT_ROWS // 4)

    def _solve_two_stage(
        self, sample: Sample, seed: int, grids: Mapping[str, Sequence[float]], z0: Floats | None
    ) -> Solution:
        rank, columns = self._rank(sample), instrument_columns(sample)
        gaussian = self.solver == "low-rank" or isinstance(self.kernel, GaussianKernel)
        problem = KernelProblem(
            sample,
            _candidates(self.kernel, sample, sample.arguments, gaussian, None),
            _candidates(self.instrument_kernel, sample, columns, gaussian, self.instrument_degree),
            self._penalty_grids(grids),
            z0,
        )
        sizes = [
            feature_count(kernels[0], len(used))
            for kernels, used in (
                (problem.kernels, sample.arguments),
                (problem.instrument_kernels, columns),
            )
            if isinstance(kernels[0], PolynomialKernel)
        ]
        # Features are faster unless they outnumber the rows, and too many to be worth keeping.
        outnumbered = max(sizes, default=0) > max(sample.parts[0].count, _checks.MAX_TERMS // 2)
        if self.solver == "dense" or (self.solver == "auto" and outnumbered and problem.settled):
            return problem.solve_dense(rank._replace(warns=False), seed)
        return problem.solve(rank, seed)

    def _penalty_grids(self, grids: Mapping[str, Sequence[float]]) -> dict[str, Sequence[float]]:
        """Fix the penalties that the user gave: those in a dict, or all of them to one number."""
        if not isinstance(self.penalty, dict):
            fixed = self._fixed_penalty()
            return {name: grid if fixed is None else [fixed] for name, grid in grids.items()}
        for name in self.penalty:
            _checks.choice("penalty", name, tuple(grids))
        return {
            name: [_checks.number(name, self.penalty[name], 0)] if name in self.penalty else grid
            for name, grid in grids.items()
        }


def _candidates(
    kernel: Kernel | None,
    sample: Sample,
    columns: Sequence[int],
    gaussian: bool,
    degree: int | None,
) -> list[Kernel]:
    """Return the user's kernel, the median rule's, or the paper's grid of degrees and offsets."""
    if kernel is not None or (gaussian and degree is None):
        return [with_bandwidths(kernel or GaussianKernel(), sample, columns)]
    degrees = [degree] if degree else _PAPER_RANGE
    grid = [PolynomialKernel(p, float(offset)) for p in degrees for offset in _PAPER_RANGE]
    limit = _MOST_SEARCHED_FEATURES
    return [k for k in grid if degree or k.degree <= 2 or feature_count(k, len(columns)) <= limit]
