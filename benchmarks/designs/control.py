"""Designs for the control function: through links, against its assumption, and published ones."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from benchmarks.designs.drawn import LAWS, one_of
from benchmarks.designs.noisy import log_uniform
from fastcapce.simulation import Draw

MEANS = {"log": np.exp, "logit": special.expit, "probit": special.ndtr}
_NODES, _MASSES = special.roots_hermitenorm(24)
_MASSES = _MASSES / _MASSES.sum()


@dataclass(frozen=True)
class LinkedDesign:
    """A binary outcome or a count, whose index is at most quadratic. A `seed` fixes the rest."""

    seed: int
    link: str

    @cached_property
    def traits(self):
        pick = np.random.default_rng([self.seed, 5])
        unit = {"log": 0.6, "logit": 1.6, "probit": 1.0}[self.link]
        kinds = ["plain", "plain", "clusters", "weights", *["effects"] * (self.link == "log")]
        return {
            "size": int(round(log_uniform(pick, 1000, 10_000), -2)),
            "kind": one_of(pick, kinds),
            "instrument": one_of(pick, ["normal", "uniform", "binary"]),
            "strength": log_uniform(pick, 0.15, 0.6),
            "level": unit * pick.uniform(-0.8, 0.8),
            "slope": unit * pick.uniform(0.2, 0.6) * one_of(pick, [-1, 1]),
            "bend": unit * pick.uniform(-0.1, 0.05) * (pick.random() < 0.5),
            "varying": unit * pick.uniform(-0.2, 0.2) * (pick.random() < 0.5),
            "covariate": unit * pick.uniform(-0.5, 0.5),
            "control": unit * pick.uniform(0, 0.6),
            "push": unit * pick.uniform(-0.7, 0.7),
        }

    def index(self, x, w):
        own, t = self.traits, x - 3
        effect = t * (own["slope"] + own["bend"] * t + own["varying"] * w)
        return own["level"] + effect + own["covariate"] * w

    def level(self, x, w):
        """E[Y_x | w]. The confounder, the control and the effects add up to one normal draw."""
        own = self.traits
        spread = (own["push"] ** 2 + own["control"] ** 2 + (own["kind"] == "effects") / 4) ** 0.5
        return MEANS[self.link](self.index(x, w)[:, None] + spread * _NODES) @ _MASSES

    def effect(self, x, w):
        return (self.level(x + 1e-5, w) - self.level(x - 1e-5, w)) / 2e-5

    def __call__(self, n, rng):
        own = self.traits
        z, (v, w, c) = LAWS[own["instrument"]](rng, n), rng.normal(size=(3, n))
        units, shocks = np.arange(n) // 8, rng.normal(size=(3, n))[:, np.arange(n) // 8]
        if own["kind"] == "clusters":
            v, z = 0.8 * v + 0.6 * shocks[0], z[units]
        x = 3 + own["strength"] ** 0.5 * z + (1 - own["strength"]) ** 0.5 * v + 0.3 * w
        index = self.index(x, w) + own["push"] * v + own["control"] * c
        if own["kind"] == "effects":
            index = index + shocks[1] / 2
        mean = MEANS[self.link](index)
        if self.link == "log":  # Twice as noisy as Poisson's law, and more so where it is large.
            y = rng.poisson(mean * rng.gamma(2, 0.5, n))
        elif own["kind"] == "clusters":
            y = special.ndtr(0.8 * rng.normal(size=n) + 0.6 * shocks[2]) < mean
        else:
            y = rng.random(n) < mean
        return Draw(
            outcome=1.0 * y,
            treatment=x,
            instrument=z,
            covariates=w,
            controls=c,
            truth=self.effect(x, w),
            clusters=units if own["kind"] in ("clusters", "effects") else None,
            absorb=units if own["kind"] == "effects" else None,
            weights=rng.lognormal(0, 0.5, n) if own["kind"] == "weights" else None,
        )


def broken(n, rng, how, seed):
    """Draw a design in which the instrument is valid, but the control function may not be."""
    pick = np.random.default_rng([seed, 6])
    strength, amount = log_uniform(pick, 0.15, 0.6), pick.uniform(0.5, 1)
    z, (hidden, other, noise) = rng.uniform(-(3**0.5), 3**0.5, n), rng.normal(size=(3, n))
    v, error = 0.8 * hidden + 0.6 * other, hidden
    if how == "uneven compliance":
        v = other + amount * z * (hidden * hidden - 1) / 2
        error = (hidden * hidden - 1) / 2**0.5
    elif how == "skew follows the instrument":
        v = v + amount * z * (v * v - 1) / 6
    elif how == "confounding follows the instrument":
        angle = np.pi / 4 + amount * np.cos(2 * z) * np.pi / 4
        v = np.sin(angle) * hidden + np.cos(angle) * other
    x = strength**0.5 * z + (1 - strength) ** 0.5 * v
    if how == "none, with a lognormal treatment":
        x = np.exp(amount * x)
    y = x + np.sin(x) + error + noise / 2
    return Draw(outcome=y, treatment=x, instrument=z, truth=1 + np.cos(x))


BREAKS = [
    "none",
    "none, with a lognormal treatment",
    "uneven compliance",
    "skew follows the instrument",
    "confounding follows the instrument",
]


def stretched(n, rng, seed):
    """Draw a design whose instrument, or else its covariate, stretches the treatment's noise."""
    pick = np.random.default_rng([seed, 7])
    strength, amount = log_uniform(pick, 0.15, 0.6), pick.uniform(0.5, 1)
    (z, w), (v, noise) = rng.uniform(-(3**0.5), 3**0.5, (2, n)), rng.normal(size=(2, n))
    scale = np.exp(amount * (z if pick.random() < 0.5 else w) - amount**2)
    x = strength**0.5 * z + (1 - strength) ** 0.5 * scale * v
    y = x + np.sin(x) + w + v + noise / 2
    return Draw(outcome=y, treatment=x, instrument=z, covariates=w, truth=1 + np.cos(x))


# The least mean squared errors that the paper of TabCF (2026) reports, at 4,000 rows.
TABCF = {("A3", "B5"): 0.177, ("A9", "B5"): 0.075, ("A3", "B11"): 0.239, ("A9", "B11"): 0.137}


def tabcf_level(x, second):
    return 3 * np.sin(2 * x) + 2 * x if second == "B5" else 1 + 2 * x + np.cos(2 * x)


def tabcf(n, rng, first, second):
    z, (h, e, noise) = rng.uniform(0, 3, n), rng.normal(size=(3, n))
    x = z + h + e if first == "A3" else 2 * z + z * z / 4 + (1 + 0.15 * z) * (h + e)
    y = tabcf_level(x, second) + (-3 * h if second == "B5" else x * h - h) + noise
    slope = (tabcf_level(x + 1e-5, second) - tabcf_level(x - 1e-5, second)) / 2e-5
    return Draw(outcome=y, treatment=x, instrument=z, truth=slope)


@cache
def population_mean(design):
    return design(50_000, np.random.default_rng(0)).truth.mean()
