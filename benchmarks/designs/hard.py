"""Designs that each stand for a kind of data on which a plain fit goes wrong."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fastcapce.simulation import Draw

HARD = []  # A name, a design, its rows, and about how many ordinary fits one of its fits costs.


def hard(n, cost=1):
    def enter(design):
        HARD.append((design.__name__.replace("_", " "), design, n, cost))
        return design

    return enter


def _draw(z, x, y, truth, w=None, **roles):
    truth = np.broadcast_to(truth, len(x))
    return Draw(instrument=z, treatment=x, outcome=y, covariates=w, truth=truth, **roles)


def _groups(n, rng, sizes):
    """Return each row's cluster, and two normal draws that the cluster's rows share."""
    groups = rng.choice(len(sizes), n, p=sizes / sizes.sum())
    return groups, *rng.normal(size=(2, len(sizes)))[:, groups]


@hard(5000)
def instrument_by_cluster(n, rng):
    (groups, z, shock), (w, hidden, own) = _groups(n, rng, np.ones(50)), rng.normal(size=(3, n))
    x, effect = z + hidden / 2 + 0.3 * shock, 1 + w / 2
    return _draw(z, x, x * effect + hidden + shock + own, effect, w, clusters=groups)


@hard(20_000, cost=2)
def large_clusters(n, rng):
    (groups, z, shock), (w, hidden, own) = _groups(n, rng, np.ones(200)), rng.normal(size=(3, n))
    x = z + hidden / 2
    return _draw(z, x, x + w + hidden + shock + own, 1.0, w, clusters=groups)


@hard(1500)
def few_clusters(n, rng):
    groups, shared, shock = _groups(n, rng, np.exp(np.arange(15) / 6))
    within, hidden, own = rng.normal(size=(3, n))
    x = (z := shared + within / 2) + hidden / 2
    return _draw(z, x, x + hidden + shock + own, 1.0, clusters=groups)


@hard(5000)
def variance_in_the_instrument(n, rng):
    z, w, hidden, own = rng.normal(size=(4, n))
    x, effect = z + hidden / 2, 1 + w / 2
    return _draw(z, x, x * effect + np.exp(0.8 * z) * (hidden + own), effect, w)


def _events(n, rng, rate, amounts, mean_amount):
    z, hidden = rng.uniform(-1, 1, (2, n))
    x = z + hidden / 2
    happens = rng.random(n) < rate * (1 + 0.4 * x + 0.3 * hidden)
    return _draw(z, x, happens * amounts, 0.4 * rate * mean_amount, rng.normal(size=n))


@hard(1000)
def rare_outcome(n, rng):
    return _events(n, rng, 0.05, 1.0, 1)


@hard(3000)
def mostly_zero(n, rng):
    return _events(n, rng, 0.04, rng.exponential(50, n), 50)


@hard(64)
def small_sample(n, rng):
    z, w, hidden, own = rng.normal(size=(4, n))
    x = 0.55 * z + 0.3 * w + hidden
    return _draw(z, x, x + 0.3 * w - 0.75 * hidden + 0.66 * own, 1.0, w)


def _weak(count, n, rng):
    """Share a concentration parameter of 10, at 3,000 rows, among so many instruments."""
    z, (w, hidden, own) = rng.normal(size=(n, count)), rng.normal(size=(3, n))
    x, effect = z.sum(axis=1) / (300 * count) ** 0.5 + hidden, 1 + 0.3 * w
    return _draw(z, x, x * effect + 0.8 * hidden + 0.6 * own, effect, w)


HARD.append(("one weak instrument", partial(_weak, 1), 3000, 1))
HARD.append(("twenty weak instruments", partial(_weak, 20), 3000, 1))


@hard(5000)
def weak_instrument_by_cluster(n, rng):
    (groups, z, shock), (w, hidden, own) = _groups(n, rng, np.ones(40)), rng.normal(size=(3, n))
    x, effect = z / 2 + shock + hidden / 2, 1 + w / 2
    return _draw(z, x, x * effect + shock + hidden + own, effect, w, clusters=groups)


@hard(3000)
def weak_instrument_and_a_wave(n, rng):
    z, w, hidden, own = rng.normal(size=(4, n))
    x, effect = z / 10 + hidden, 2 * np.sin(2 * w)
    return _draw(z, x, x * effect + (hidden + own) / 4, effect, w)


@hard(5000, cost=2)
def judges(n, rng):
    leniency, judge = np.random.default_rng(1).normal(0, 0.2, 100), rng.integers(0, 100, n)
    w, hidden, own = rng.normal(size=(3, n))
    x, z = leniency[judge] + hidden, pd.Series(judge, dtype="category")
    return _draw(z, x, x + w + 0.8 * hidden + 0.6 * own, 1.0, w)


@hard(20_000, cost=4)
def many_variants(n, rng):
    z, (hidden, own) = rng.binomial(2, 0.3, (n, 60)) - 0.6, rng.normal(size=(2, n))
    x = z @ np.random.default_rng(1).normal(0, 0.1, 60) + 0.8 * hidden
    return _draw(z, x, x * (2 + x) / 10 + 0.6 * hidden + 0.8 * own, (1 + x) / 5)


@hard(5000, cost=5)
def confounding_pair(n, rng):
    w, (free, hidden, own) = rng.normal(size=(n, 8)), rng.normal(size=(3, n))
    confounder, effect = 3 * np.tanh(w[:, :2]).prod(axis=1), 1 + w[:, 2] / 2
    x = (z := confounder + free) + hidden / 2
    return _draw(z, x, x * effect + 2 * confounder + hidden + own, effect, w)


@hard(5000, cost=5)
def confounding_triple(n, rng):
    w, (free, hidden, own) = rng.normal(size=(n, 4)), rng.normal(size=(3, n))
    confounder = 3 * np.tanh(w[:, :3]).prod(axis=1)
    x = (z := confounder + free) + hidden / 2
    return _draw(z, x, x + 2 * confounder + hidden + own, 1.0, w)


@hard(5000, cost=4)
def product_in_the_outcome(n, rng):
    w, (free, hidden, own) = rng.normal(size=(n, 4)), rng.normal(size=(3, n))
    x = (z := w[:, 0] + free) + hidden / 2
    return _draw(z, x, x + 2 * w[:, :2].prod(axis=1) + hidden + own, 1.0, w)


@hard(500)
def faint_curve(n, rng):
    z, w, hidden, own = rng.normal(size=(4, n))
    x = z / 2 + 0.85 * hidden
    y = x * (1 + 0.15 * x + w / 10) + w + 0.8 * hidden + 0.6 * own
    return _draw(z, x, y, 1 + 0.3 * x + w / 10, w)


@hard(5000)
def half_untreated(n, rng):
    z, w, hidden, own = rng.normal(size=(4, n))
    x = (z + hidden).clip(min=0)
    return _draw(z, x, x * (1 - x / 10) + w + hidden + own / 2, 1 - x / 5, w)


@hard(5000)
def skewed_treatment(n, rng):
    z, w, hidden, own = rng.normal(size=(4, n))
    x = np.exp(1.5 * (z + hidden / 2))
    return _draw(z, x, 2 * np.log1p(x) + w + hidden + own, 2 / (1 + x), w)


@hard(5000, cost=4)
def narrow_bump(n, rng):
    place, height = rng.uniform(0, 10, n), rng.integers(1, 6, n)
    (z, hidden, own), w = rng.normal(size=(3, n)), np.column_stack([place, height])
    x, effect = z + hidden / 2, 1 + height * np.exp(-5 * (place - 3) ** 2)
    return _draw(z, x, x * effect + (hidden + own) / 10, effect, w)


@hard(1000)
def kink(n, rng):
    z, (hidden, own) = rng.uniform(-2, 2, n), rng.normal(size=(2, n))
    x = 1.5 * z + 0.7 * hidden
    return _draw(z, x, (x - 0.5).clip(min=0) + hidden / 2 + 0.3 * own, 1.0 * (x > 0.5))


@hard(5000, cost=4)
def step_in_a_covariate(n, rng):
    z, w, hidden, own = rng.normal(size=(4, n))
    x, effect = z + hidden / 2, 1.0 + (w > 0.37)
    return _draw(z, x, x * effect + (hidden + own) / 2, effect, w)


@hard(16_000, cost=10)
def four_modifiers_of_twelve(n, rng):
    w, (hidden, taste, own) = rng.normal(size=(n, 12)), rng.normal(size=(3, n))
    z = rng.random(n) < 0.5
    x, effect = 1.0 * (z & (hidden + taste > 0)), abs(w[:, :4]).sum(axis=1) / 2
    return _draw(1.0 * z, x, x * effect + abs(w[:, 5]) + 0.7 * (hidden + own), effect, w)


@hard(5000, cost=20)
def chequerboard(n, rng):
    w, (z, hidden, own) = rng.uniform(0, 10, (n, 2)), rng.normal(size=(3, n))
    x, effect = z + hidden / 2, np.sign(np.sin(2 * w).prod(axis=1))
    return _draw(z, x, x * effect + (hidden + own) / 2, effect, w)


@hard(3000)
def uneven_products(n, rng):
    """Draw the sales of 40 products of very different sizes, each with its own elasticity."""
    product, (hidden, own) = rng.integers(0, 40, n), rng.normal(size=(2, n))
    size, elasticity = np.random.default_rng(0).normal([2, -1.5], [1, 0.5], (40, 2))[product].T
    discount = rng.integers(0, 4, n) / 10
    log_price = hidden / 10 + own / 30 - discount
    mean = np.exp(size + elasticity * log_price + hidden / 5)
    names = np.char.add("product", product.astype("U2"))
    return _draw(discount, log_price, rng.poisson(mean), elasticity * mean, names)


@hard(3000)
def discontinuity(n, rng):
    """Draw a cutoff in a running variable, whose own slope differs between two groups."""
    running, group = rng.uniform(-1, 1, n), 1.0 * (rng.random(n) < 0.4)
    above, (hidden, own) = 1.0 * (running > 0), rng.normal(size=(2, n))
    x = above + running / 2 + hidden / 2
    y = x + running * (1 + 2 * group) + (hidden + own) / 2
    return _draw(above, x, y, 1.0, group, controls=np.column_stack([running, running * above]))


@hard(4000)
def samples_of_two_laws(n, rng):
    """Draw the outcome from a second sample, whose instrument has a third of the spread."""

    def sample(spread):
        z, hidden, own = rng.normal(size=(3, n)) * [[spread], [1], [1]]
        return _draw(z, z + hidden, z + 2 * hidden + own, 1.0)

    return replace(sample(1.0), outcome_sample=sample(1 / 3))
