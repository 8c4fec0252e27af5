"""Probabilists' Hermite polynomials and their antiderivatives."""

import numpy as np
from numpy.typing import ArrayLike

from fastcapce import _checks
from fastcapce._threads import for_each, spans
from fastcapce._types import Floats, Integers
from fastcapce.kernels._jit import finite_array
from fastcapce.kernels._program import Program

_MAX_DEGREE = 200


def hermite(x: ArrayLike, degree: int) -> Floats:
    """Evaluate He_0 … He_degree, where He_{p+1}(x) = x He_p(x) − p He_{p−1}(x).

    Parameters
    ----------
    x : array_like, shape (n,)
    degree : int

    Returns
    -------
    ndarray, shape (n, degree + 1)
        In Fortran order, so that each polynomial is contiguous.

    Examples
    --------
    >>> hermite([2.0], 3)
    array([[1., 2., 3., 2.]])
    """
    degrees = np.arange(_checks.whole("degree", degree, 0, _MAX_DEGREE) + 1)
    return _evaluate(x, degrees, np.ones(len(degrees)))


def hermite_antiderivative(x: ArrayLike, degree: int) -> Floats:
    """Evaluate He_{p+1} / (p + 1), whose derivative is He_p, for p = 0 … degree.

    Parameters
    ----------
    x : array_like, shape (n,)
    degree : int

    Returns
    -------
    ndarray, shape (n, degree + 1)

    Examples
    --------
    >>> hermite_antiderivative([2.0], 1)
    array([[2. , 1.5]])
    """
    degrees = np.arange(_checks.whole("degree", degree, 0, _MAX_DEGREE) + 1) + 1
    return _evaluate(x, degrees, 1.0 / degrees)


def _evaluate(x: ArrayLike, degrees: Integers, scales: Floats) -> Floats:
    values = finite_array("x", x)
    if values.ndim > 2 or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"x must have shape (n,), not {values.shape}.")
    data = values.reshape(1, -1)
    program = Program.hermite_products(degrees[:, None], scales)
    out = np.empty((len(degrees), data.size))
    for_each(lambda span: program.write(data[:, span], out, span.start), spans(data.size, 2**19))
    return out.T
