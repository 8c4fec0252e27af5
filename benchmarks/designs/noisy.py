"""Designs drawn at random, whose noise is clustered, weighted, uneven or rare.

A kind and a seed fix a design: its strength, its effect and the law of its noise. The
effect is linear in the treatment and the covariate, so that every default estimator can be right.
"""

from dataclasses import dataclass

import numpy as np

from fastcapce.simulation import Draw

KINDS = {}


def kind(function):
    KINDS[function.__name__.replace("_", " ")] = function
    return function


def log_uniform(pick, low, high):
    return float(np.exp(pick.uniform(np.log(low), np.log(high))))


@dataclass(frozen=True)
class RandomDesign:
    """A design of some `kind`, which draws its constants from `seed` and its rows from `rng`."""

    kind: str
    seed: int

    def __call__(self, n, rng):
        return KINDS[self.kind](n, rng, np.random.default_rng([self.seed, 1]))


def linear(pick, z, w, hidden, noise, **roles):
    """Finish a design, given the instrument, the covariate, the confounder and the errors."""
    x = z * pick.uniform(0.8, 1.5) + w * pick.uniform(0, 0.5) + hidden * pick.uniform(0.3, 0.8)
    level, in_w, in_x = pick.normal(size=3) * [1, 0.5, 0.3] * (pick.random(3) < [1, 0.6, 0.4])
    y = x * (level + in_w * w + in_x * x / 2) + pick.normal() * w + noise
    truth = level + in_w * w + in_x * x
    return Draw(outcome=y, treatment=x, instrument=z, covariates=w, truth=truth, **roles)


def in_clusters(n, rng, pick, count, shared):
    """Draw clusters of unequal sizes, which share so much of the variance of z, and some noise."""
    sizes = np.exp(pick.uniform(0, 0.8) * pick.normal(size=count))
    groups = rng.choice(count, n, p=sizes / sizes.sum())

    def mixed(share):
        return share**0.5 * rng.normal(size=count)[groups] + (1 - share) ** 0.5 * rng.normal(size=n)

    z, w = mixed(shared), mixed(pick.choice([0, 0, 0.5]))
    hidden, own = mixed(pick.uniform(0, 0.5)), mixed(pick.uniform(0.05, 0.6))
    own += pick.choice([0, 0, 0.7]) * mixed(1.0) * w  # Each cluster has a trend of its own.
    return linear(pick, z, w, hidden, pick.choice([-1, 1]) * hidden + own, clusters=groups)


@kind
def instrument_by_cluster(n, rng, pick):
    return in_clusters(n, rng, pick, round(log_uniform(pick, 30, 300)), shared=1.0)


@kind
def few_clusters(n, rng, pick):
    return in_clusters(n, rng, pick, pick.integers(12, 30), shared=pick.uniform(0.2, 0.9))


@kind
def survey_weights(n, rng, pick):
    z, w, hidden, own, drawn = rng.normal(size=(5, n))
    weights = np.exp(pick.uniform(0.5, 1.5) * drawn + pick.uniform(-0.5, 0.5) * z)
    return linear(pick, z, w, hidden, hidden + own, weights=weights)


@kind
def uneven_variance(n, rng, pick):
    z, w, hidden, own = rng.normal(size=(4, n))
    along = [z, z, (z + w) / 2**0.5, w][pick.integers(4)]
    shape = [along, abs(along), np.log(0.3 + along**2), 2.0 * (along > 0.5)][pick.integers(4)]
    return linear(pick, z, w, hidden, (hidden + own) * np.exp(pick.uniform(0.4, 0.9) * shape))


@kind
def rare_events(n, rng, pick):
    """Draw an outcome that is mostly zero: an event, or an amount that comes with one."""
    (z, hidden), w = rng.uniform(-1, 1, (2, n)), rng.normal(size=n)
    x = (z + hidden * pick.uniform(0.3, 0.8)) / 1.8
    rate, slope, in_w = log_uniform(pick, 0.02, 0.15), pick.uniform(-0.6, 0.6), pick.uniform(0, 0.1)
    events = rng.random(n) < rate * (1 + slope * x + 0.3 * hidden + in_w * np.tanh(w))
    spread = pick.choice([0, 0.5, 1])
    y = events * rng.lognormal(-(spread**2) / 2, spread, n)
    return Draw(outcome=y, treatment=x, instrument=z, covariates=w, truth=np.full(n, rate * slope))
