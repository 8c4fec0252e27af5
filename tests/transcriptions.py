"""The estimators' formulas written out with dense matrices, as oracles and as benchmark peers."""

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import linalg

from tests import twins


def first_stages(phi, z1, y, z2, degree, z0):
    """Return D, c and the fitted E[Φ | z₀]."""

    def q(z):
        return np.vander(np.atleast_1d(z), degree + 1, increasing=True)

    q1, q2 = q(z1), q(z2)
    on_terms = np.linalg.pinv(q1.T @ q1 / len(z1)) @ (q1.T @ phi / len(z1))
    on_outcome = np.linalg.pinv(q2.T @ q2 / len(z2)) @ (q2.T @ y / len(z2))
    contrast = q(np.concatenate([z1, z2])) - q(z0)
    return contrast @ on_terms, contrast @ on_outcome, (q(z0) @ on_terms)[0]


def p_capce(x, w, z1, y, z2, *, zeta, degree=2, z0=-1.0):
    """Return the coefficients of 1, w and x."""
    d, c, _ = first_stages(np.column_stack([x, w * x, x**2 / 2]), z1, y, z2, degree, z0)
    return np.linalg.solve(d.T @ d + zeta * np.eye(3), d.T @ c)


def row_products(a, b):
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)


def s_capce(x, w, z1, y, z2, *, zeta, sobolev, degrees=(2, 2), degree=3, z0=-1.0, full=False):
    phi = row_products(twins.hermite_antiderivative(x, degrees[0]), hermevander(w, degrees[1]))
    d, c, m = first_stages(phi, z1, y, z2, degree, z0)
    matrix = sobolev(degrees, [(-4, 4), (-2, 2)], center=m)
    return np.linalg.solve(d.T @ d + zeta * (matrix if full else np.diag(np.diag(matrix))), d.T @ c)


def two_stage_ridge(terms, q1, y, q2, zeta):
    fitted = q2 @ np.linalg.lstsq(q1, terms)[0]
    return np.linalg.solve(fitted.T @ fitted + zeta * np.eye(terms.shape[1]), fitted.T @ y)


def polynomial(degree, offset):
    return lambda a, b: (a @ b.T + offset) ** degree


def gaussian(bandwidth):
    return lambda a, b: twins.gaussian_gram(a, b, bandwidth=np.asarray(bandwidth))


def rkhs_capce(k, kz, points, z1, y, z2, z0, *, lambda1, lambda2, lambda3, xi):
    """Return α. Instruments have shape (n, k), and z₀ has shape (1, k)."""
    n1, n2, gram = len(z1), len(z2), k(points, points)
    o = gram @ linalg.solve(
        kz(z1, z1) + n1 * lambda1 * np.eye(n1), kz(z1, z2) - kz(z1, z0), assume_a="gen"
    )
    k22 = kz(z2, z2)
    c = (k22 - kz(z2, z0)).T @ linalg.solve(k22 + n2 * lambda2 * np.eye(n2), y, assume_a="gen")
    return linalg.solve(o @ o.T + n2 * xi * gram + n2 * lambda3 * np.eye(n1), o @ c, assume_a="gen")


def kernel_iv(k, kz, points, z1, y, z2, *, lambda1, xi):
    n1, n2, gram = len(z1), len(z2), k(points, points)
    a = gram @ linalg.solve(kz(z1, z1) + n1 * lambda1 * np.eye(n1), kz(z1, z2))
    return linalg.lstsq(a @ a.T + n2 * xi * gram, a @ y, cond=1e-14)[0]


def polynomial_slope(alpha, points, queries, degree, offset):
    return (alpha * points[:, 0]) @ (degree * (points @ queries.T + offset) ** (degree - 1))


def gaussian_slope(alpha, points, queries, bandwidth):
    gaps = (points[:, :1] - queries[:, 0]) / bandwidth[0] ** 2
    return alpha @ (gaps * gaussian(bandwidth)(points, queries))
