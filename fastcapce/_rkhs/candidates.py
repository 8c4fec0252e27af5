"""The kernels among which a fit chooses, when the user names none."""

from collections.abc import Sequence

from fastcapce._features.families import CUBIC, QUADRATIC
from fastcapce._rkhs.bandwidths import median_bandwidths, with_bandwidths
from fastcapce._rkhs.feature_space import feature_count
from fastcapce._rkhs.kernel_functions import GaussianKernel, Kernel, PolynomialKernel
from fastcapce._rkhs.landmarks import Rank
from fastcapce._sample.sample import Sample

# The conditional equation tunes each kernel's offset, so a sparse ladder of degrees is enough. The
# offset starts large, which favours the low degrees of a smooth effect.
_DEGREES, _OFFSET = (9, 6, 4, 3, 2, 1), 10.0
# Multiples of the median bandwidths of x and of w: smooth, middling, and sharp. An instrument
# shows sharp shapes in a covariate far better than in x, so with covariates those get the last.
_WIDTHS_WITH_COVARIATES = ((4.0, 4.0), (1.5, 1.0), (3.0, 0.3))
_WIDTHS_ALONE = (4.0, 1.5, 0.5)
# Gaussian kernels that merely compete for the default are kept cheap.
CANDIDATE_RANK = Rank(tolerance=1e-6, most=100, rows=2048, warns=False)
_PAPER_RANGE = range(1, 6)  # Of the degrees and of the offsets.
# Kernels above the quadratic compete only if they are cheap. Two-stage fits try far more of them.
_MOST_FEATURES, _MOST_TWO_STAGE_FEATURES = 400, 130


def conditional_candidates(sample: Sample, solver: str) -> list[Kernel]:
    """List a ladder of polynomial kernels, and Gaussian ones of a few bandwidths."""
    kernels: list[Kernel] = []
    if solver != "low-rank":
        ladder = [PolynomialKernel(degree, _OFFSET) for degree in _DEGREES]
        kernels += _cheap(ladder, len(sample.arguments), _MOST_FEATURES)
    if solver != "features":
        median, count = median_bandwidths(sample, sample.arguments), len(sample.covariates)
        with_covariates = [[in_x] + [in_w] * count for in_x, in_w in _WIDTHS_WITH_COVARIATES]
        widths = with_covariates if count else [[in_x] for in_x in _WIDTHS_ALONE]
        kernels += [GaussianKernel(tuple(median * factors)) for factors in widths]
    return kernels


def two_stage_candidates(
    kernel: Kernel | None,
    sample: Sample,
    columns: Sequence[int],
    gaussian: bool,
    degree: int | None,
) -> list[Kernel]:
    """Return the user's kernel, the median rule's, or the paper's grid of degrees and offsets."""
    if kernel is not None or (gaussian and degree is None):
        return [with_bandwidths(kernel or GaussianKernel(), sample, columns)]
    if degree is not None:
        return [PolynomialKernel(degree, float(offset)) for offset in _PAPER_RANGE]
    grid = [PolynomialKernel(p, float(offset)) for p in _PAPER_RANGE for offset in _PAPER_RANGE]
    return _cheap(grid, len(columns), _MOST_TWO_STAGE_FEATURES)


def within(kernels: Sequence[Kernel], n_columns: int, room: int) -> list[Kernel]:
    """Drop default kernels that have more than `room` features, down to the series' cubic.

    A sample too small even for that is left to be refused, as the series estimators refuse it.
    """
    return [
        kernel
        for kernel in kernels
        if isinstance(kernel, GaussianKernel)
        or kernel.degree <= CUBIC
        or feature_count(kernel, n_columns) <= room
    ]


def _cheap(kernels: Sequence[PolynomialKernel], n_columns: int, most: int) -> list[Kernel]:
    return [k for k in kernels if k.degree <= QUADRATIC or feature_count(k, n_columns) <= most]
