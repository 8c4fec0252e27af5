"""Varied designs with a known effect, on which the defaults are compared with their peers.

Each takes a size and a random generator. `x` is confounded with `y` through `h` in all of them.
"""

import numpy as np
from scipy import special

from fastcapce.simulation import Draw

DESIGNS = {}


def design(function):
    DESIGNS[function.__name__.replace("_", "-")] = function
    return function


def draw(x, y, z, w, effect):
    return Draw(treatment=x, outcome=y, instrument=z, covariates=w, truth=effect)


@design
def constant_effect(n, rng):
    z, w, h, e, v = rng.normal(size=(5, n))
    x = z + 0.5 * w + h + 0.5 * v
    return draw(x, 2 * x + w + h + e, z, w, np.full(n, 2.0))


@design
def quadratic(n, rng):
    z, w, h, e = rng.normal(size=(4, n))
    x = z + w / 2 + h
    return draw(x, x**2 + x * w + h + e, z, w, 2 * x + w)


@design
def sine_alone(n, rng):
    z, h, e, v = rng.uniform(-3, 3, n), *rng.normal(size=(3, n))
    x = z + 0.5 * h + 0.3 * v
    return draw(x, 2 * np.sin(x) + h + 0.5 * e, z, None, 2 * np.cos(x))


@design
def saturating_alone(n, rng):
    z, h, e = rng.normal(size=(3, n))
    x = 1.5 * z + 0.6 * h
    return draw(x, 3 * np.tanh(x) + h + 0.5 * e, z, None, 3 / np.cosh(x) ** 2)


@design
def kink_alone(n, rng):
    z, h, e = rng.uniform(-2, 2, n), *rng.normal(size=(2, n))
    x = z + 0.4 * h
    return draw(x, np.abs(x) + 0.5 * h + 0.3 * e, z, None, np.sign(x))


@design
def bump_in_covariate(n, rng):
    z, h, e, v = rng.normal(size=(4, n))
    w = rng.uniform(-2, 2, n)
    x = z + 0.3 * w + 0.7 * h + 0.3 * v
    effect = 1 + 3 * np.exp(-8 * (w - 0.5) ** 2)
    return draw(x, effect * x + np.cos(2 * w) + h + 0.5 * e, z, w, effect)


@design
def step_in_covariate(n, rng):
    z, w, h, e = rng.normal(size=(4, n))
    x = z + h
    effect = 1 + 2.0 * (w > 0.3)
    return draw(x, effect * x + w + h + e, z, w, effect)


@design
def wavy_surface(n, rng):
    z, w = rng.uniform(-2, 2, (2, n))
    h, e = rng.normal(size=(2, n))
    x = z + 0.5 * h
    return draw(x, 2 * np.sin(x) * np.cos(2 * w) + h + 0.5 * e, z, w, 2 * np.cos(x) * np.cos(2 * w))


@design
def covariate_drives_instrument(n, rng):
    w, u, h, e = rng.normal(size=(4, n))
    z = w + 0.4 * w**2 + u
    x = 0.8 * z + 0.5 * w + 0.7 * h
    y = x * np.tanh(w) + 0.15 * x**2 + np.sin(2 * w) + w**2 + h + e
    return draw(x, y, z, w, np.tanh(w) + 0.3 * x)


@design
def skewed_columns(n, rng):
    z, w = rng.lognormal(0, 0.6, n), rng.lognormal(0, 0.9, n)
    h, e = rng.normal(size=(2, n))
    x = z * np.exp(0.25 * h) + 0.2 * w
    y = 4 * np.log1p(x) + x * np.sqrt(w) + h + 0.5 * e
    return draw(x, y, z, w, 4 / (1 + x) + np.sqrt(w))


@design
def heavy_tails(n, rng):
    z, w, h, e = rng.standard_t(3, (4, n))
    x = z + 0.3 * w + 0.5 * h
    effect = 1 + np.arctan(w)
    return draw(x, effect * x + w + h + e, z, w, effect)


@design
def binary_instrument(n, rng):
    w, h, e, v = rng.normal(size=(4, n))
    z = 1.0 * (rng.random(n) < special.expit(0.7 * w))
    x = 1.5 * z + 0.5 * w + 0.7 * h + 0.5 * v
    effect = 1 + np.sin(w)
    return draw(x, effect * x + w**2 + h + 0.5 * e, z, w, effect)


@design
def discrete_instrument(n, rng):
    z, (w, h, e) = rng.integers(0, 5, n) * 1.0, rng.normal(size=(3, n))
    x = 0.8 * z + 0.3 * w + 0.7 * h
    return draw(x, 2 * x - 0.3 * x**2 + 0.5 * x * w + h + e, z, w, 2 - 0.6 * x + 0.5 * w)


@design
def noisy_at_the_edges(n, rng):
    z, w, h, e = rng.normal(size=(4, n))
    x = z + 0.5 * w + 0.7 * h
    y = x + 0.5 * x * w**2 + 0.1 * x**3 + (0.2 + w**2) * (h + e)
    return draw(x, y, z, w, 1 + 0.5 * w**2 + 0.3 * x**2)


@design
def three_instruments(n, rng):
    z, (w, h, e) = rng.normal(size=(n, 3)), rng.normal(size=(3, n))
    x = z @ [0.8, 0.5, 0.1] + 0.3 * z[:, 0] * w + 0.7 * h
    return draw(
        x, np.logaddexp(0, 2 * x) + 0.5 * x * w + h + e, z, w, 2 * special.expit(2 * x) + w / 2
    )


@design
def two_covariates_interact(n, rng):
    w, (z, h, e) = rng.uniform(-2, 2, (n, 2)), rng.normal(size=(3, n))
    x = z + 0.3 * w[:, 0] + 0.7 * h
    effect = 2 * np.exp(-(w[:, 0] ** 2) - 0.5 * (w[:, 1] - 0.5) ** 2)
    return draw(x, effect * x + w[:, 0] * w[:, 1] + h + 0.5 * e, z, w, effect)


@design
def mixed_covariates(n, rng):
    z, h, e, a, b = rng.normal(size=(5, n))
    group, count, flag = rng.integers(0, 2, n), rng.poisson(2, n), rng.random(n) < 0.2
    w = np.column_stack([a, b, group, count, flag])
    x = z + 0.3 * a + 0.5 * group + 0.7 * h
    slope = 1 + group + 0.5 * a * group - 0.2 * count
    return draw(x, slope * x + 0.1 * x**2 + b**2 + flag + h + e, z, w, slope + 0.2 * x)


@design
def ten_covariates(n, rng):
    w, (u, h, e) = rng.normal(size=(n, 10)), rng.normal(size=(3, n))
    z = u + 0.5 * w[:, 0]
    x = z + 0.3 * w[:, :3].sum(axis=1) + 0.7 * h
    slope = 1 + np.sin(1.5 * w[:, 0]) + 0.5 * w[:, 1] * w[:, 2]
    return draw(x, slope * x + 0.2 * x**2 + w[:, 3] ** 2 + h + e, z, w, slope + 0.4 * x)


@design
def twenty_covariates(n, rng):
    w, (z, h, e) = rng.uniform(-1.5, 1.5, (n, 20)), rng.normal(size=(3, n))
    x = z + 0.2 * w[:, :5].sum(axis=1) + 0.7 * h
    effect = 1 + w[:, 0] + np.maximum(w[:, 1], 0)
    return draw(x, effect * x + w[:, :8].sum(axis=1) + h + e, z, w, effect)


@design
def awkward_units(n, rng):
    u, a, h, e = rng.normal(size=(4, n))
    z, age = 2010 + 4 * u, 45 + 12 * a
    x = 50_000 + 8_000 * (u + 0.3 * a + 0.7 * h)
    spent = (x - 50_000) / 8_000
    y = 8_000 * (np.exp(0.3 * spent) + 0.2 * spent * a + 0.5 * (h + e))
    return draw(x, y, z, age, 0.3 * np.exp(0.3 * spent) + 0.2 * a)


@design
def modest_instrument(n, rng):
    z, w, h, e, v = rng.normal(size=(5, n))
    x = 0.4 * z + 0.5 * w + h + 0.5 * v
    return draw(x, x + 0.5 * x * w + 2 * h + e, z, w, 1 + 0.5 * w)
