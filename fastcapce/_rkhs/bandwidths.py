"""A Gaussian kernel's bandwidths, by the median rule."""

import math
from collections.abc import Sequence

import numpy as np

from fastcapce._rkhs.kernel_functions import GaussianKernel, Kernel, PolynomialKernel
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats

_QUANTILES = 128  # Their 8,128 gaps give the median gap of all rows to about a percent.
_MIDPOINTS = (np.arange(_QUANTILES) + 0.5) / _QUANTILES


def median_bandwidths(sample: Sample, columns: Sequence[int]) -> Floats:
    """Apply the median rule. It widens with the dimension, or distant rows would share nothing."""
    widths = []
    for j in columns:
        values = sample.profiles[j].quantiles(_MIDPOINTS)
        gaps = values[:, None] - values
        known = sample.columns[j]
        widths.append(np.median(gaps[gaps > 0]) if gaps.any() else known.high - known.low)
    return np.array(widths, np.float64) * math.sqrt(max(len(columns) / 2, 1))


def with_bandwidths(kernel: Kernel, sample: Sample, columns: Sequence[int]) -> Kernel:
    """Give a Gaussian kernel one bandwidth for each of `columns`."""
    if isinstance(kernel, PolynomialKernel):
        return kernel
    widths = median_bandwidths(sample, columns) if kernel.bandwidth is None else kernel.bandwidth
    if np.size(widths) not in (1, len(columns)):
        raise ValueError(
            f"bandwidth has {np.size(widths)} entries, but the kernel acts on {len(columns)} "
            f"columns: {[sample.columns[j].name for j in columns]}."
        )
    return GaussianKernel(tuple(np.broadcast_to(widths, len(columns)).tolist()))
