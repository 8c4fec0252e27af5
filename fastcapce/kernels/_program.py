"""A set of features in the form that the fused kernels read."""

from typing import NamedTuple

import numpy as np

from fastcapce._types import Floats, Integers
from fastcapce.kernels import _fused
from fastcapce.kernels._jit import frozen

_NO_FORMS = frozen(np.empty((0, 0)))


class Program(NamedTuple):
    """The arrays that `fastcapce.kernels._fused` describes. Data is always (columns, rows)."""

    families: Integers
    parameters: Floats
    products: Integers
    scales: Floats

    @classmethod
    def hermite_products(cls, degrees: Integers, scales: Floats) -> "Program":
        """Describe `scales[k]` × Π_j He_{degrees[k, j]}(column j)."""
        size = max(int(degrees.max()) + 1, 2)
        first = 1 + (size + 1) * np.arange(degrees.shape[1])
        families = [(_fused.HERMITE, j, at, size, 0, 0) for j, at in enumerate(first)]
        products = np.zeros((len(degrees), max(degrees.shape[1], 2)), np.int64)
        products[:, : degrees.shape[1]] = np.where(degrees > 0, degrees + first, 0)
        unbounded = np.array([0.0, 1.0, -np.inf, np.inf])
        return cls(np.array(families, np.int64), unbounded, products, np.array(scales, np.float64))

    def gram(self, data: Floats, weights: Floats, skip: tuple[int, int] = (0, 0)) -> Floats:
        """Return one Gram matrix of the features for each row of `weights`, shape (m, k, k).

        The features in the range `skip` get zeros, except against the features before them.
        """
        size = len(self.scales)
        out = np.zeros((len(weights), size, size))
        _fused.accumulate(frozen(data), frozen(weights), *self, *skip, out)
        return out

    def combine(self, data: Floats, forms: Floats) -> Floats:
        """Return `forms @ features`, shape (m, rows)."""
        out = np.zeros((len(forms), data.shape[1]))
        if out.size and len(self.scales):
            _fused.combine(frozen(data), frozen(forms), *self, out, 0)
        return out

    def write(self, data: Floats, out: Floats, offset: int = 0) -> None:
        """Write the features into `out[:, offset:]`, skipping blocks where a spline is zero."""
        _fused.combine(frozen(data), _NO_FORMS, *self, out, offset)
