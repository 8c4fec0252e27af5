"""Slow, obvious twins of the kernels. `CASES` pairs each with its kernel, for tests and timing."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

from fastcapce import kernels
from fastcapce._features.families import Polynomials, Splines
from fastcapce._features.features import Features, Grouping, members, tensor
from fastcapce._selection.residual_tests import Grid, lay_out
from fastcapce.kernels._cells import CELL_SUMS, add_scores_by_cell, describe_bins
from fastcapce.kernels._grouping import (
    count_below,
    group_rows,
)
from fastcapce.kernels._jit import frozen
from fastcapce.kernels._levels import compress
from fastcapce.kernels._tables import add_by_group, subtract_rows


def hermite_antiderivative(x, degree):
    return hermite_e.hermevander(x, degree + 1)[:, 1:] / np.arange(1, degree + 2)


def polynomial_gram(a, b, *, degree, offset):
    return (a @ b.T + offset) ** degree


def gaussian_gram(a, b, *, bandwidth):
    return np.exp(-0.5 * cdist(a / bandwidth, b / bandwidth, "sqeuclidean"))


def sobolev_sum(degrees, points, weights, order, kappa, center):
    """Add up the integrand of Λ over weighted points (n, 1 + d)."""
    weights = weights * (1 + (points**2).sum(axis=1)) ** kappa
    total = 0
    for orders in itertools.product(range(order + 1), repeat=len(degrees)):
        if sum(orders) > order:
            continue
        values = np.ones((len(points), 1))
        for j, (degree, k) in enumerate(zip(degrees, orders, strict=True)):
            series = (
                np.eye(degree + 2)[:, 1:] / np.arange(1, degree + 2)
                if j == 0
                else np.eye(degree + 1)
            )
            series = hermite_e.hermeder(series, k)
            factor = hermite_e.hermevander(points[:, j], len(series) - 1) @ series
            values = (values[:, :, None] * factor[:, None, :]).reshape(len(points), -1)
        if sum(orders) == 0:
            values = values - center
        total = total + values.T @ (weights[:, None] * values)
    return total


def sobolev_quadrature(degrees, bounds, *, order=1, kappa=2, center=0.0):
    nodes, weights = np.polynomial.legendre.leggauss(max(degrees) + kappa + 3)
    points = itertools.product(*(a + (nodes + 1) * (b - a) / 2 for a, b in bounds))
    masses = itertools.product(*(weights * (b - a) / 2 for a, b in bounds))
    masses = np.array([math.prod(mass) for mass in masses])
    return sobolev_sum(degrees, np.array(list(points)), masses, order, kappa, center)


def sobolev_monte_carlo(degrees, bounds, *, order=1, kappa=2, center=0.0, draws=100_000):
    lower, upper = np.transpose(bounds)
    points = np.random.default_rng(0).uniform(lower, upper, (draws, len(bounds)))
    return sobolev_sum(degrees, points, np.prod(upper - lower) / draws, order, kappa, center)


def atom(family, index, data):
    """Evaluate one member of a family with NumPy's and SciPy's own classes."""
    values = data[family.column]
    if isinstance(family, Polynomials):
        series = (hermite_e.HermiteE if family.hermite else np.polynomial.Polynomial).basis(index)
        inside = np.clip(values, family.low, family.high)
        u, excess = (inside - family.center) / family.scale, (values - inside) / family.scale
        return sum(
            series.deriv(k)(u) * excess**k / math.factorial(k) for k in range(family.tail + 1)
        )
    low, high, degree = family.knots[0], family.knots[-1], family.degree
    index = np.arange(family.size) >= index if family.summed else np.arange(family.size) == index
    spline = BSpline(np.r_[[low] * degree, family.knots, [high] * degree], 1.0 * index, degree)
    inside = np.clip(values, low, high)
    return spline(inside) + (spline(inside, 1) * (values - inside) if family.summed else 0)


def feature_matrix(features, data):
    one = np.ones(data.shape[1])
    return np.array(
        [f.scale * math.prod((atom(*a, data) for a in f.atoms), start=one) for f in features]
    )


def fused_gram(features, data, weights):
    matrix = feature_matrix(features, data)
    return np.array([(matrix * row) @ matrix.T for row in weights])


def fused_combine(features, data, forms):
    return forms @ feature_matrix(features, data)


def sort_by_span(data, key, edges):
    return data[:, np.argsort(np.searchsorted(edges, data[key], side="right"), kind="stable")]


def group_sums(add, features, weights, groups):
    out = np.zeros((groups.max() + 1, len(weights), len(features)))
    add(features, weights, groups, out)
    return out


def add_at(features, weights, groups, out):
    for row, target in zip(weights, out.swapaxes(0, 1), strict=True):
        np.add.at(target, groups, (features * row).T)


def less_rows(values, table, codes):
    subtract_rows(values := values.copy(), frozen(table), codes)
    return values


def sieve_features():
    x = members(Polynomials(0, hermite=True), range(1, 5))
    w = members(Splines(1, tuple(np.linspace(-2, 2, 9)), 3), range(11))
    return Features((*x, *w, *tensor(x[:2], w)))


class Case(NamedTuple):
    """A kernel, its twin, and a function from a size and a generator to their arguments."""

    kernel: Callable
    twin: Callable
    arguments: Callable
    tolerance: float = 1e-10


def _series(n, rng):
    return (rng.normal(size=n), int(rng.integers(6, 10))), {}


def _points(n, rng):
    return tuple(rng.normal(size=(math.isqrt(n) + extra, 3)) for extra in (0, 3))


def _levels(n, rng):
    size, levels = rng.choice([1, 3, 19]), rng.integers(0, 50, (rng.integers(1, 4), n), np.int32)
    return (rng.normal(size=(size, n)), rng.normal(size=(50, size)), levels), {}


def _grouped(n, rng):
    features, weights = rng.normal(size=(rng.choice([1, 3, 9]), n)), rng.normal(size=(2, n))
    return (features, weights, rng.integers(0, 50, n)), {}


def _celled(n, rng):
    values, codes = rng.normal(size=(2, n)), rng.integers(0, [[2], [5], [128]], (3, n))
    return (values, rng.uniform(size=n), codes, [(2, 5, 128), (5, 2), (128,)]), {}


def scores_by_cell(values, weights, codes, shapes):
    grids = tuple(Grid(shape, shape, 0.5) for shape in shapes)  # Each axis's key is its size.
    tables = lay_out(grids, ((2, 2), (5, 5), (128, 128)))
    out = np.zeros((tables.first_cells[-1], CELL_SUMS))
    add_scores_by_cell(values, frozen(weights), 0.0, codes, tables.axes, tables.offsets, out)
    return out[:, :-1]


def cell_sums(values, weights, codes, shapes):
    scores, tables = weights * [*values, values.prod(axis=0)], []
    for shape in shapes:
        tables.append(np.zeros((*shape, 7)))
        places = tuple(codes[[(2, 5, 128).index(size) for size in shape]])
        np.add.at(tables[-1], places, np.vstack([scores, scores**2, weights]).T)
    return np.concatenate([table.reshape(-1, 7) for table in tables])


def described_bins(codes, values, residuals, weights):
    describe_bins(codes, frozen(values), residuals, frozen(weights), out := np.zeros((5, 6)))
    return out


def bin_summaries(codes, values, residuals, weights):
    out = np.zeros((5, 6))
    for code in np.unique(codes):
        v, r, w = (own[codes == code] for own in (values, residuals, weights))
        center, mean = np.average(v, weights=w), np.average(r, weights=w)
        spread, error = np.average((v - center) ** 2, weights=w), np.sum((w * (r - mean)) ** 2)
        out[code] = center, spread**0.5, mean, error**0.5 / w.sum(), len(w), w.sum()
    return out


def _entries(n, rng):
    return (rng.normal(size=n), *rng.integers(0, [[40], [7]], (2, n), np.int32), 41, 8), {}


def _box(n, rng):
    return ((2, 2), [(-4, 4), (-2, 2)]), {"center": rng.normal(size=9)}


CASES = {
    "hermite": Case(kernels.hermite, hermite_e.hermevander, _series),
    "hermite_antiderivative": Case(kernels.hermite_antiderivative, hermite_antiderivative, _series),
    "polynomial_gram": Case(
        kernels.polynomial_gram,
        polynomial_gram,
        lambda n, rng: (_points(n, rng), {"degree": int(rng.integers(8)), "offset": rng.normal()}),
    ),
    "gaussian_gram": Case(
        kernels.gaussian_gram,
        gaussian_gram,
        lambda n, rng: (_points(n, rng), {"bandwidth": rng.uniform(0.5, 2, 3)}),
    ),
    "sobolev_quadrature": Case(
        lambda *args, **kwargs: kernels.sobolev_matrix(*args, **kwargs, method="quadrature"),
        sobolev_quadrature,
        _box,
    ),
    # The two draw different points, so they agree only to Monte Carlo error: 2% at this size.
    "sobolev_monte_carlo": Case(kernels.sobolev_matrix, sobolev_monte_carlo, _box, tolerance=0.1),
    "fused_gram": Case(
        Features.gram,
        fused_gram,
        lambda n, rng: ((sieve_features(), rng.normal(size=(2, n)), rng.normal(size=(2, n))), {}),
    ),
    "fused_combine": Case(
        Features.combine,
        fused_combine,
        lambda n, rng: ((sieve_features(), rng.normal(size=(2, n)), rng.normal(size=(2, 37))), {}),
    ),
    "group_rows": Case(
        lambda data, key, edges: group_rows(data, *Grouping.along({key: edges}, {key: 1}))[0],
        sort_by_span,
        lambda n, rng: ((rng.normal(size=(4, n)).round(1), 1, np.linspace(-1, 1, 11)), {}),
    ),
    "count_below": Case(
        count_below,
        np.searchsorted,
        lambda n, rng: ((np.arange(rng.integers(1, 40)) - 9.0, rng.integers(-9, 40, n) / 2), {}),
    ),
    "scores_by_cell": Case(scores_by_cell, cell_sums, _celled),
    "describe_bins": Case(
        described_bins,
        bin_summaries,
        lambda n, rng: ((rng.integers(5, size=n), *rng.uniform(size=(3, n))), {}),
    ),
    "compress": Case(
        lambda *args: sparse.csr_array(compress(*args), args[3:]).toarray(),
        lambda values, *args: sparse.csr_array((values, args[:2]), args[2:]).toarray(),
        _entries,
    ),
    "subtract_rows": Case(
        less_rows,
        lambda values, table, codes: values - table[codes].sum(axis=0).T,
        _levels,
    ),
    "add_by_group": Case(
        lambda *args: group_sums(add_by_group, *args),
        lambda *args: group_sums(add_at, *args),
        _grouped,
    ),
}
