"""Gram matrices of the polynomial and Gaussian kernels."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastcapce import _checks
from fastcapce._threads import for_each, spans
from fastcapce._types import Floats
from fastcapce.kernels._jit import finite_array, frozen, kernel, point_sets

_BLOCK = 1024


@kernel
def _polynomial_rows(a: Floats, b: Floats, degree: int, offset: float, out: Floats) -> None:
    base, power = np.empty(_BLOCK), np.empty(_BLOCK)
    for row in range(len(a)):
        for start in range(0, b.shape[1], _BLOCK):
            n = min(_BLOCK, b.shape[1] - start)
            for i in range(n):
                base[i], power[i] = offset, 1.0
            for j in range(len(b)):
                factor, column = a[row, j], b[j][start:]
                for i in range(n):
                    base[i] += factor * column[i]
            remaining = degree
            while remaining > 1:  # Square and multiply.
                if remaining % 2:
                    for i in range(n):
                        power[i] *= base[i]
                for i in range(n):
                    base[i] *= base[i]
                remaining //= 2
            target = out[row][start:]
            for i in range(n):
                target[i] = power[i] * base[i] if remaining else 1.0


@kernel
def _exponent_rows(a: Floats, b: Floats, out: Floats) -> None:
    for row in range(len(a)):
        target = out[row]
        for i in range(len(target)):
            target[i] = 0.0
        for j in range(len(b)):
            center, column = a[row, j], b[j]
            for i in range(len(target)):
                target[i] -= 0.5 * (column[i] - center) ** 2


def gaussian_rows(a: Floats, b: Floats, out: Floats) -> None:
    """Fill `out` (n, m) with the kernel of width one, between frozen `a` (n, d) and `b` (d, m)."""
    _exponent_rows(a, b, out)
    np.exp(out, out=out)  # NumPy's exponential is vectorised, and Numba's is not.


def _by_rows(a: Floats, b: Floats, fill: Callable[[Floats, Floats, Floats], None]) -> Floats:
    _checks.memory(
        f"a Gram matrix of {len(a):,} by {len(b):,}", 8 * len(a) * len(b), "Compute it in blocks."
    )
    out, rows, columns = np.empty((len(a), len(b))), frozen(a), frozen(b.T)
    # Spans of many megabytes keep two threads from faulting in the same huge page.
    most = max(1, 2**21 // max(len(b), 1))
    for_each(lambda span: fill(rows[span], columns, out[span]), spans(len(a), most))
    return out


def polynomial_gram(a: ArrayLike, b: ArrayLike, *, degree: int, offset: float) -> Floats:
    """Compute (a·bᵀ + offset)^degree.

    Parameters
    ----------
    a : array_like, shape (n, d)
    b : array_like, shape (m, d)
    degree : int
    offset : float

    Returns
    -------
    ndarray, shape (n, m)

    Examples
    --------
    >>> polynomial_gram([[1, 2]], [[3, 4], [0, 1]], degree=2, offset=1)
    array([[144.,   9.]])
    """
    power, shift = _checks.whole("degree", degree, 0, 1000), _checks.number("offset", offset)
    return _by_rows(
        *point_sets(a, b),
        lambda rows, columns, out: _polynomial_rows(rows, columns, power, shift, out),
    )


def gaussian_gram(a: ArrayLike, b: ArrayLike, *, bandwidth: ArrayLike) -> Floats:
    """Compute exp(−½ Σ_j ((a_j − b_j) / bandwidth_j)²) for every pair of rows.

    Parameters
    ----------
    a : array_like, shape (n, d)
    b : array_like, shape (m, d)
    bandwidth : float or array_like, shape (d,)

    Returns
    -------
    ndarray, shape (n, m)

    Examples
    --------
    >>> gaussian_gram([[0.0]], [[0.0], [2.0]], bandwidth=2).round(4)
    array([[1.    , 0.6065]])
    """
    first, second = point_sets(a, b)
    widths = finite_array("bandwidth", bandwidth)
    if widths.shape not in ((), (1,), first.shape[1:]) or (widths <= 0).any():
        raise ValueError(
            f"bandwidth must be one positive number or {first.shape[1]}, not {bandwidth!r}."
        )

    origin = first[0] if len(first) else 0.0  # Keeps a large common offset from costing digits.
    return _by_rows((first - origin) / widths, (second - origin) / widths, gaussian_rows)
