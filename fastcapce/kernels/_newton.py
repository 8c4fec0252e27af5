"""The derivatives that Newton's method needs to tune a prior by its marginal likelihood."""

import numpy as np

from fastcapce._types import Floats
from fastcapce.kernels._jit import kernel


@kernel
def add_derivatives(
    products: Floats, traits: Floats, gradient: Floats, information: Floats
) -> None:
    """Add those of minus the log evidence, where each term's log variance is `traits @ θ`.

    `products` is the Gram matrix of the whitened terms, and last of the target. The information is
    the mean of the expected and the observed, which is never indefinite. Most traits are zero.
    """
    size, count = traits.shape
    scores, row, half = products[size], np.empty(size), np.empty((count, size))
    for t in range(count):
        for k in range(size):
            half[t, k] = 0.0
    for j in range(size):
        overlap, score = products[j], scores[j]
        for k in range(size):
            row[k] = 0.25 * overlap[k] * (overlap[k] + score * scores[k])
        for t in range(count):
            trait = traits[j, t]
            if trait != 0:
                gradient[t] += 0.5 * trait * (overlap[j] - score * score)
                for k in range(size):
                    half[t, k] += trait * row[k]
    for j in range(size):
        for t in range(count):
            trait = traits[j, t]
            if trait != 0:
                for u in range(count):
                    information[t, u] += trait * half[u, j]
