"""Designs drawn at random whose outcome's level is known, and not only its slope.

A kind and a seed fix a design. Its effect is one that the parametric terms can hold; or if it may
be `curved`, half the time a curved one.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from benchmarks.designs.noisy import log_uniform
from benchmarks.designs.panels import CURVES
from fastcapce.simulation import Draw

POPULATION = 300_000  # Rows, for the true average.


class Kind(NamedTuple):
    """What sets a kind of design apart."""

    noise: float = 1.0
    clusters: tuple[int, int] | None = None
    absorbed: bool = False
    weighted: bool = False
    uneven: bool = False
    binary: bool = False
    two_samples: bool = False
    inference: str = "analytic"


KINDS = {
    "Independent rows": Kind(),
    "Little noise": Kind(noise=0.1),
    "Little noise, clustered": Kind(noise=0.1, clusters=(30, 200)),
    "15 to 200 clusters": Kind(clusters=(15, 200)),
    "Absorbed units, clustered": Kind(clusters=(50, 300), absorbed=True),
    "Survey weights": Kind(weighted=True),
    "Uneven variance": Kind(uneven=True),
    "Binary treatment": Kind(binary=True),
    "Two samples": Kind(two_samples=True),
    "Bootstrap": Kind(inference="bootstrap"),
}


class Design:
    """A design of some `kind`, which draws its constants from `seed`."""

    def __init__(self, kind, seed):
        pick, self.kind = np.random.default_rng([seed, 4]), kind
        self.size = size = round(log_uniform(pick, 1000, 10_000))
        self.rows_per_cluster = size / log_uniform(pick, *(kind.clusters or (size, size)))
        self.coef = pick.normal(size=5) * [1, 0.7, 0.5 * (not kind.binary), 1, 1]
        self.first_stage = pick.uniform([0.6, 0, 0.3], [1.2, 0.5, 0.7])
        self.shared = pick.uniform(0.05, 0.4) * bool(kind.clusters)
        curve = CURVES[pick.integers(len(CURVES))]
        self.curve = curve if pick.random() < 0.5 and not kind.binary else None

    def effect(self, x, w, curved):
        """Return E[Y_x | w] without the control, and the CAPCE."""
        constant, in_w, in_x, of_w, wave = self.coef
        bend, slope = in_x * x * x / 2, in_x * x
        if curved and self.curve:
            bend, slope = (function(x) / 2 for function in self.curve)
        line = constant + in_w * w
        return x * line + bend + of_w * w + wave * np.sin(1.5 * w), line + slope

    def rows(self, n, rng):
        """Return a table, with the `rest` that the control and the effects add to the outcome."""
        kind, count = self.kind, round(n / self.rows_per_cluster)
        group = rng.integers(count, size=n)
        own, of_groups = rng.normal(size=(6, n)), rng.normal(size=(7, count))[:, group]
        z, w, c, hidden, error, drawn = (1 - self.shared) ** 0.5 * own
        shares = self.shared**0.5 * of_groups
        z, w, c = z + shares[0], w + shares[1], c + shares[2] + w / 2
        if not kind.absorbed:  # There the clusters' shocks are the effects.
            hidden, error = hidden + shares[3], error + shares[4]
        rest = 2 * c + 3 * kind.absorbed * (of_groups[5] + shares[0])
        x = self.first_stage @ [z, w, hidden]
        x = 1.0 * (x > 0.3) if kind.binary else x
        error = kind.noise * (hidden + error) * np.exp(kind.uneven * (w / 2 + z / 4))
        weight = np.exp(kind.weighted * (drawn + w / 2))
        seen = {"x": x, "z": z, "w": w, "c": c, "group": group, "weight": weight}
        return seen | {"rest": rest, "error": error}

    def sample(self, rng, curved):
        kind, own = self.kind, self.rows(self.size, rng)
        return Draw(
            outcome=self.effect(own["x"], own["w"], curved)[0] + own["rest"] + own["error"],
            treatment=own["x"],
            instrument=own["z"],
            covariates=own["w"],
            controls=own["c"],
            weights=own["weight"] if kind.weighted else None,
            clusters=own["group"] if kind.clusters else None,
            absorb=own["group"] if kind.absorbed else None,
            parameters={"design": self, "rest": np.average(own["rest"], weights=own["weight"])},
        )


def with_levels(n, rng, kind, seed, curved):
    """Draw a design at its own size."""
    design = Design(KINDS[kind], seed)
    first = design.sample(rng, curved)
    return replace(
        first, outcome_sample=design.sample(rng, curved) if design.kind.two_samples else None
    )


@lru_cache(maxsize=1)
def population(kind, seed):
    return Design(KINDS[kind], seed).rows(POPULATION, np.random.default_rng(seed))
