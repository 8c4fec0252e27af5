"""Designs of which everything is drawn at random, so that no default can be fitted to them.

A seed fixes the size, the covariates, the instruments, the first stage, the effect and the noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from benchmarks.designs.noisy import log_uniform
from fastcapce.simulation import Draw

# A function of a standardised column, and its derivative. `a` is a scale and `b` a place.
OF_TREATMENT = {
    "flat": lambda t, a, b: (0 * t, 0 * t),
    "linear": lambda t, a, b: (t * t / 4, t / 2),
    "wave": lambda t, a, b: (np.sin(a * t + b) / a, np.cos(a * t + b)),
    "saturating": lambda t, a, b: (np.tanh(a * (t - b)) / a, 1 - np.tanh(a * (t - b)) ** 2),
    "threshold": lambda t, a, b: (np.logaddexp(0, 2 * (t - b)) / 2, special.expit(2 * (t - b))),
    "kink": lambda t, a, b: (np.maximum(t - b, 0), 1.0 * (t > b)),
}
OF_COVARIATE = {
    "linear": lambda t, a, b: t / 2,
    "wave": lambda t, a, b: np.sin(a * t + b),
    "saturating": lambda t, a, b: np.tanh(a * (t - b)),
    "bump": lambda t, a, b: 2 * np.exp(-((1.5 * a * (t - b)) ** 2)),
    "kink": lambda t, a, b: abs(t - b),
    "step": lambda t, a, b: 1.0 * (t > b),
}
# Each has a mean of zero and a variance of one.
LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "uniform": lambda rng, n: rng.uniform(-(3**0.5), 3**0.5, n),
    "skewed": lambda rng, n: (rng.gamma(4, size=n) - 4) / 2,
    "heavy": lambda rng, n: rng.standard_t(5, n) * 0.6**0.5,
    "five values": lambda rng, n: (rng.integers(0, 5, n) - 2) / 2**0.5,
    "binary": lambda rng, n: 2.0 * rng.integers(0, 2, n) - 1,
}
_SMOOTH_LAWS = ["normal", "normal", "uniform", "skewed"]


def one_of(pick, options):
    return list(options)[pick.integers(len(options))]


@dataclass(frozen=True)
class DrawnDesign:
    """The design of one `seed`. It is meant for `size` rows, at which its strength is drawn."""

    seed: int

    @cached_property
    def traits(self):
        """What kind of design this is."""
        pick = np.random.default_rng([self.seed, 2])
        size = round(log_uniform(pick, 300, 10_000), -2)
        kind = one_of(
            pick, [*_SMOOTH_LAWS, "five values", "binary", "several", "variants", "judges"]
        )
        count = {
            "several": pick.integers(2, 6),
            "variants": pick.integers(10, 20 + size // 200),
            "judges": pick.integers(10, 20 + size // 100),
        }.get(kind, 1)
        bends = kind != "binary" and pick.random() < 0.7
        clustered = size >= 1000 and pick.random() < 0.3
        return {
            "size": int(size),
            "covariates": one_of(pick, [0, 1, 1, 1, 2, 3, 5, 8, 12][: 6 if size < 1000 else 9]),
            "instrument": kind,
            "instruments": int(count),
            # Of the treatment's variance. The least leaves a first-stage F of about 20.
            "strength": round(log_uniform(pick, min(max(0.05, 60 / size), 0.5), 0.75), 2),
            "first stage": one_of(pick, ["linear", "linear", "bent", "varying", "censored"]),
            "shape": one_of(pick, list(OF_TREATMENT)[1:]) if bends else "flat",
            "clusters": round(log_uniform(pick, 50, size / 5)) if clustered else 0,
            "noise": one_of(pick, ["normal", "normal", "heavy", "uneven", "bent"]),
        }

    @property
    def size(self):
        return self.traits["size"]

    def describe(self):
        count, clusters = self.traits["instruments"], self.traits["clusters"]
        return (
            "N = {size:,}, d = {covariates}; z {count}{instrument}, R² {strength}; "
            "first stage {first stage}, effect {shape}, noise {noise}"
        ).format(count=f"{count} " * (count > 1), **self.traits) + f"; {clusters} clusters" * bool(
            clusters
        )

    def __call__(self, n, rng, *, exact=False):
        """Draw a sample. An `exact` one has E[Y_x | w] for its outcome."""
        traits, pick = self.traits, np.random.default_rng([self.seed, 3])
        groups = rng.integers(0, traits["clusters"], n) if traits["clusters"] else None

        def noise(law="normal"):
            own = LAWS[law](rng, n)
            if groups is None:
                return own
            share = pick.uniform(0, 0.4)
            return (1 - share) ** 0.5 * own + share**0.5 * LAWS[law](rng, n)[groups % n]

        laws = [*_SMOOTH_LAWS, "five values", "binary"]
        w = [
            LAWS[one_of(pick, laws if j else _SMOOTH_LAWS)](rng, n)
            for j in range(traits["covariates"])
        ]
        if len(w) > 1 and pick.random() < 0.4:
            w[0] = 0.87 * w[0] + 0.5 * w[1]
        common = _function(pick, w, n, products=0.5)
        z, index = self._instruments(pick, rng, n, noise, common)
        hidden = noise()
        x = self._treatment(pick, index, 0.8 * hidden + 0.6 * noise(), w)
        place = pick.uniform(0.8, 2), pick.uniform(-0.8, 0.8)
        level, slope = np.multiply(pick.uniform(0.5, 2), OF_TREATMENT[traits["shape"]](x, *place))
        if w and pick.random() < 0.2:
            level, slope = np.multiply(1 + np.tanh(w[0]) / 2, (level, slope))
        varying = pick.normal() + (pick.random() < 0.8) * _function(pick, w, n, products=0.2)
        if traits["noise"] == "bent":
            hidden = 0.8 * hidden + 0.4 * (hidden**2 - 1)
        angle = pick.uniform(-1.2, 1.2)
        errors = np.sin(angle) * hidden + np.cos(angle) * noise(
            "heavy" if traits["noise"] == "heavy" else "normal"
        )
        if traits["noise"] == "uneven":
            errors *= np.exp(pick.uniform(0.2, 0.6) * one_of(pick, [index, *w[:1]]).clip(-3, 3))
        y = level + x * varying + pick.normal() * common + _function(pick, w, n, products=0.3)
        return Draw(
            outcome=y + log_uniform(pick, 0.3, 2) * errors * (not exact),
            treatment=x,
            instrument=z,
            covariates=np.column_stack(w) if w else None,
            clusters=groups,
            truth=slope + varying,
        )

    def _instruments(self, pick, rng, n, noise, common):
        """Return the instruments, and the one combination of them that moves the treatment."""
        kind, count = self.traits["instrument"], self.traits["instruments"]
        slopes = pick.normal(size=count)
        if kind == "judges":
            judge, leniency = rng.integers(0, count, n), (slopes - slopes.mean()) / slopes.std()
            return np.eye(count)[judge, 1:], leniency[judge]
        if kind == "variants":
            z = (rng.binomial(2, 0.3, (n, count)) - 0.6) / 0.42**0.5
        else:
            z = np.column_stack(
                [noise() if kind in ("several", "normal") else LAWS[kind](rng, n) for _ in slopes]
            )
        if kind in ("several", *_SMOOTH_LAWS) and pick.random() < 0.5:
            z[:, 0] = 0.8 * z[:, 0] + 0.6 * common
        return z, z @ slopes / np.linalg.norm(slopes)

    def _treatment(self, pick, index, error, w):
        kind, strength = self.traits["first stage"], self.traits["strength"]
        amount = log_uniform(pick, 0.05, 0.6)
        if kind == "bent":
            index = index + amount * one_of(
                pick, [(index**2 - 1) / 2, np.sin(2 * index), abs(index)]
            )
        elif kind == "varying" and w:
            index = index * (1 + amount * np.tanh(one_of(pick, w)))
        x = strength**0.5 * index + (1 - strength) ** 0.5 * error
        x = x + (pick.uniform(0, 0.5) * one_of(pick, w) if w else 0)
        return np.maximum(x, pick.uniform(-1.2, -0.3)) if kind == "censored" else x


def _function(pick, w, n, *, products):
    """Return a sum of shapes in up to three covariates, with some chance of a product of two."""

    def shape(j):
        return OF_COVARIATE[one_of(pick, OF_COVARIATE)](
            w[j], pick.uniform(0.8, 2), pick.uniform(-0.8, 0.8)
        )

    order = pick.permutation(len(w))
    total = sum(
        (pick.uniform(0.2, 1) * shape(j) for j in order[: pick.integers(1, 4)]), np.zeros(n)
    )
    if len(w) > 1 and pick.random() < products:
        total += pick.uniform(0.5, 1.5) * shape(order[0]) * shape(order[1])
    return total
