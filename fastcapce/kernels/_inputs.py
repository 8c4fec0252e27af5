"""Checks shared by the public kernels."""

import numpy as np
from numpy.typing import ArrayLike

from fastcapce._types import Floats


def finite_array(name: str, values: ArrayLike) -> Floats:
    """Return `values` as a float64 array of finite numbers."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise ValueError(f"{name} has missing or infinite values.")
    return array.astype(np.float64, copy=False)


def point_sets(a: ArrayLike, b: ArrayLike) -> tuple[Floats, Floats]:
    """Return two sets of points with a row for each; a vector is a set of numbers."""
    first, second = (
        points[:, None] if points.ndim == 1 else points
        for points in (finite_array("a", a), finite_array("b", b))
    )
    if first.ndim != 2 or second.ndim != 2 or not 0 < first.shape[1] == second.shape[1]:
        raise ValueError(
            f"a and b must have shapes (n, d) and (m, d), not {first.shape} and {second.shape}."
        )
    return first, second
