"""The kernels among which a fit chooses, when the user names none."""

from collections.abc import Sequence

from fastcapce._features.families import CUBIC, QUADRATIC
from fastcapce._rkhs.bandwidths import with_bandwidths
from fastcapce._rkhs.feature_space import feature_count
from fastcapce._rkhs.kernel_functions import GaussianKernel, Kernel, PolynomialKernel
from fastcapce._sample.sample import Sample

# The conditional equation tunes each kernel's offset, so a sparse ladder of degrees is enough. The
# offset starts large, which favours the low degrees of a smooth effect.
_DEGREES, _OFFSET = (9, 6, 4, 3, 2, 1), 10.0
_PAPER_RANGE = range(1, 6)  # Of the degrees and of the offsets.
# Kernels above the quadratic compete only if they are cheap. Two-stage fits try far more of them.
_MOST_FEATURES, _MOST_TWO_STAGE_FEATURES = 400, 130


def polynomial_ladder(sample: Sample) -> list[Kernel]:
    """List the polynomial kernels that compete in the conditional equation."""
    ladder = [PolynomialKernel(degree, _OFFSET) for degree in _DEGREES]
    return _cheap(ladder, len(sample.arguments), _MOST_FEATURES)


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
