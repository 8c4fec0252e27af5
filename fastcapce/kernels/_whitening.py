"""The whitening of a small Gram matrix, which a fit needs a dozen times."""

import math

import numpy as np

from fastcapce._types import Floats
from fastcapce.kernels._jit import kernel


@kernel
def whiten(gram: Floats, reference: Floats, tolerance: float, out: Floats) -> int:
    """Fill the leading rows of the zeros in `out` with W, so that W gram Wᵀ = I, and count them.

    This is pivoted Cholesky. Each step takes the column with the most left, as a share of its
    `reference`, until none has more than the `tolerance`.
    """
    size = len(gram)
    factor, left = np.empty((size, size)), np.empty(size)
    for j in range(size):
        left[j] = gram[j, j]
    for rank in range(size):
        pivot, most = -1, tolerance
        for j in range(size):
            if left[j] > most * reference[j] > 0:
                pivot, most = j, left[j] / reference[j]
        if pivot < 0:
            return rank
        scale = 1 / math.sqrt(left[pivot])
        for j in range(size):
            factor[rank, j] = gram[pivot, j]
        out[rank, pivot] = 1.0
        for k in range(rank):
            overlap = factor[k, pivot]
            for j in range(size):
                factor[rank, j] -= overlap * factor[k, j]
            for j in range(size):
                out[rank, j] -= overlap * out[k, j]
        for j in range(size):
            factor[rank, j] *= scale
            out[rank, j] *= scale
            left[j] -= factor[rank, j] * factor[rank, j]
        left[pivot] = 0.0
    return size
