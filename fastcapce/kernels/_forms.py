"""A quadratic form at many points, from a triangular root."""

import numpy as np
from scipy.linalg import lapack

from fastcapce._types import Floats
from fastcapce.kernels._jit import frozen, kernel
from fastcapce.kernels._lanes import WIDE, load, repeated, store

_AT_ONCE = 3  # Rows of the root, whose sums stay in the processor's registers.


@kernel
def _squared_lengths(triangle: Floats, columns: Floats, out: Floats) -> None:
    size, count = columns.shape
    block = np.zeros((size, WIDE))
    for start in range(0, count, WIDE):
        for j in range(size):
            if start + WIDE <= count:
                store(block, j, 0, load(columns, j, start))
            else:
                for i in range(count - start):
                    block[j, i] = columns[j, start + i]
        squares = repeated(0.0)
        for row in range(0, len(triangle), _AT_ONCE):
            first = second = third = repeated(0.0)
            one, two, three = triangle[row], triangle[row + 1], triangle[row + 2]
            for j in range(row, size):
                values, k = load(block, j, 0), np.uint64(j)
                first += one[k] * values
                second += two[k] * values
                third += three[k] * values
            squares += first * first + second * second + third * third
        store(out, 0, start, squares)


class QuadraticForm:
    """The squared length of a `root` (rank, k) times each of some columns, in half the steps."""

    def __init__(self, root: Floats) -> None:
        rank = min(root.shape)
        self._triangle = np.zeros((rank + -rank % _AT_ONCE, root.shape[1]))
        if rank:
            self._triangle[:rank] = np.triu(lapack.dgeqrf(root)[0][:rank])

    def __call__(self, columns: Floats) -> Floats:
        """Return one for each of the `columns` (k, m)."""
        out = np.empty((1, columns.shape[1] + WIDE))
        _squared_lengths(self._triangle, frozen(columns), out)
        return out[0, : columns.shape[1]]
