"""The Sobolev matrix Λ of the antiderivatives of Hermite products."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import hermite_e, legendre
from numpy.typing import ArrayLike

from fastcapce import _checks
from fastcapce._threads import spans, total
from fastcapce._types import Floats, Integers
from fastcapce.kernels._jit import finite_array
from fastcapce.kernels._program import Program

DRAWS = 100_000
METHODS = ("monte-carlo", "quadrature")
_MAX_DERIVATIVES = 10_000


def sobolev_matrix(
    degrees: Sequence[int],
    bounds: ArrayLike,
    *,
    order: int = 1,
    kappa: float = 2,
    center: ArrayLike | None = None,
    method: str = "monte-carlo",
    draws: int = DRAWS,
    random_state: int | None = 0,
) -> Floats:
    """Compute Λ_ij = Σ_{|λ| ≤ order} ∫ D^λ(Φ_i − m_i) D^λ(Φ_j − m_j) (1 + ‖u‖²)^κ du on a box.

    Φ runs over the products He_{p+1}(x) / (p + 1) × He_{q1}(w1) × …, with the treatment's degree
    p varying slowest.

    Parameters
    ----------
    degrees : sequence of int, length 1 + d
        The highest p, then each covariate's highest q.
    bounds : array_like, shape (1 + d, 2)
        The lower and upper end of each variable.
    order : int
        The highest total order of derivative.
    kappa : float
        The exponent κ.
    center : array_like, shape (J,), optional
        The constants m; zero by default.
    method : {"monte-carlo", "quadrature"}
        Quadrature is exact, at a cost linear in d, and needs a whole κ.
    draws, random_state : int
        The number and the seed of the uniform Monte Carlo draws.

    Returns
    -------
    ndarray, shape (J, J), where J = Π (degrees + 1)

    Examples
    --------
    With Φ = x on [0, 1], the integral of (x² + 1)(1 + x²) is 28/15.

    >>> (15 * sobolev_matrix([0], [(0, 1)], kappa=1, method="quadrature")).round(12)
    array([[28.]])
    """
    highest = [
        _checks.whole("each of degrees", degree, 0, _checks.MAX_DEGREE)
        for degree in np.atleast_1d(degrees)
    ]
    if not highest:
        raise ValueError("degrees is empty. Give the treatment's degree, then each covariate's.")
    _checks.term_count("the basis", math.prod(p + 1 for p in highest), "Lower the degrees.")
    terms = np.array(list(itertools.product(*(range(p + 1) for p in highest))))
    sums = sobolev_sums(terms, bounds, order, kappa, method, draws, random_state)
    constants = np.zeros(len(terms)) if center is None else finite_array("center", center)
    if constants.shape != (len(terms),):
        raise ValueError(f"center must have shape ({len(terms)},), not {constants.shape}.")
    return centered(sums, constants)


def centered(sums: Floats, center: Floats) -> Floats:
    """Turn the result of `sobolev_sums` into Λ for the constants `center`."""
    shift = np.outer(center, sums[-1, :-1] - 0.5 * sums[-1, -1] * center)
    return sums[:-1, :-1] - (shift + shift.T)


def sobolev_sums(
    terms: Integers,
    bounds: ArrayLike,
    order: int,
    kappa: float,
    method: str,
    draws: int,
    random_state: int | None,
) -> Floats:
    """Integrate the uncentred Φ of the degrees in `terms`, and after them the constant one."""
    _checks.choice("integration method", method, METHODS)
    order = _checks.whole("the Sobolev order", order, 0, _checks.MAX_DEGREE)
    kappa = _checks.number("kappa", kappa, 0)
    box = np.atleast_2d(finite_array("bounds", bounds))
    if box.shape != (terms.shape[1], 2) or (box[:, 0] >= box[:, 1]).any():
        raise ValueError(
            f"bounds must hold one (lower, upper) pair, lower first, for each of the "
            f"{terms.shape[1]} variables (the treatment, then the covariates), not {bounds!r}."
        )
    degrees = np.vstack([terms, np.zeros_like(terms[0])])
    degrees[:-1, 0] += 1
    scales = 1.0 / np.maximum(degrees[:, 0], 1)
    with np.errstate(over="ignore", invalid="ignore"):
        if method == "quadrature":
            sums = _exact(degrees, box, order, kappa)
        else:
            count = _checks.whole("draws", draws, 1)
            sums = _monte_carlo(degrees, box, order, kappa, count, random_state)
    if not np.isfinite(sums).all():
        raise ValueError("the Sobolev matrix overflows. Rescale the columns, or lower kappa.")
    return np.asarray(sums * np.outer(scales, scales))


def _derivative(degrees: Integers, orders: Integers | int) -> tuple[Integers, Floats]:
    """Apply He_p' = p He_{p−1} `orders` times: return the new degrees, and the factors."""
    factors = np.ones(degrees.shape)
    for step in range(int(np.max(orders))):
        factors *= np.where(step < orders, np.maximum(degrees - step, 0), 1)
    return np.maximum(degrees - orders, 0), factors


def _monte_carlo(
    degrees: Integers, box: Floats, order: int, kappa: float, draws: int, seed: int | None
) -> Floats:
    size, dimension = degrees.shape
    if math.comb(dimension + order, order) > _MAX_DERIVATIVES:
        raise ValueError(
            f"order {order} in {dimension} variables has too many derivatives for Monte Carlo. "
            'Use "quadrature".'
        )
    derivatives = []
    for variables in itertools.combinations_with_replacement(range(dimension + 1), order):
        orders = np.bincount(np.array(variables, np.int64), minlength=dimension + 1)[:-1]
        lowered, factors = _derivative(degrees, orders)
        scales = factors.prod(axis=1)
        if len(kept := np.flatnonzero(scales)):
            program = Program.hermite_products(lowered[kept], scales[kept])
            derivatives.append((np.ix_(kept, kept), program))
    lower, width = box[:, :1], np.diff(box)
    entropy = np.random.SeedSequence(seed).entropy

    def integrate(span: slice) -> Floats:
        generator = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=[span.start]))
        points = generator.random((dimension, span.stop - span.start))
        points *= width
        points += lower
        weights = (1.0 + np.einsum("ji,ji->i", points, points))[None] ** kappa
        part = np.zeros((size, size))
        for cells, program in derivatives:
            part[cells] += program.gram(points, weights)[0]
        return part

    return np.asarray(total(integrate, spans(draws, 2**15)) * (width.prod() / draws))


def _exact(degrees: Integers, box: Floats, order: int, kappa: float) -> Floats:
    """Integrate one variable at a time, by Gauss–Legendre.

    The weight is κ! times the coefficient of t^κ in exp(t) Π_j exp(t u_j²), so the integral is a
    product of series in t, and likewise of series in the order of derivative.
    """
    if kappa != int(kappa) or kappa > 100:
        raise ValueError(
            f'quadrature needs a whole kappa of at most 100, not {kappa}. Use "monte-carlo".'
        )
    power, size = int(kappa), len(degrees)
    shape = (power + 1, order + 1, size, size)
    _checks.memory("exact quadrature", 16 * math.prod(shape), 'Use "monte-carlo".')
    series = np.zeros(shape)
    for a in range(power + 1):
        series[a, 0] = 1.0 / math.factorial(a)
    for column, (lower, upper) in zip(degrees.T, box, strict=True):
        nodes, weights = legendre.leggauss(int(column.max()) + power + 1)
        nodes, weights = lower + (nodes + 1) * (upper - lower) / 2, weights * (upper - lower) / 2
        table = hermite_e.hermevander(nodes, int(column.max()))
        product = np.zeros(shape)
        for k in range(order + 1):
            lowered, factors = _derivative(column, k)
            values = table[:, lowered] * factors
            for a in range(power + 1):
                moment = (values.T * (weights * nodes ** (2 * a))) @ values / math.factorial(a)
                product[a:, k:] += series[: power + 1 - a, : order + 1 - k] * moment
        series = product
    sums: Floats = math.factorial(power) * series[power].sum(axis=0)
    return (sums + sums.T) / 2
