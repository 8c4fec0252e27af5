"""Panels drawn at random, with a curved effect, whose unit effects drive the instrument."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.designs.noisy import log_uniform
from fastcapce.simulation import Draw


class Kind(NamedTuple):
    """How many rows a unit has, and what else sets a kind of panel apart."""

    periods: tuple[int, int]
    clusters: tuple[str, ...] = ("unit",)
    unbalanced: bool = False
    firms: bool = False


KINDS = {
    "2 to 4 periods": Kind((2, 4)),
    "10 to 50 periods": Kind((10, 50)),
    "Independent errors": Kind((2, 10), clusters=()),
    "Unbalanced and weighted": Kind((3, 15), unbalanced=True),
    "Workers and firms": Kind((4, 12), firms=True),
    "Two-way shocks": Kind((25, 70), clusters=("unit", "year")),
}
CURVES = [  # Each is a level and its slope.
    (lambda x: x**3 / 6, lambda x: x**2 / 2),
    (lambda x: 2 * np.sin(x), lambda x: 2 * np.cos(x)),
    (lambda x: 2 * np.logaddexp(0, 2 * x), lambda x: 2 + 2 * np.tanh(x)),
    (lambda x: 2 * np.exp(x / 2), lambda x: np.exp(x / 2)),
]


@dataclass(frozen=True)
class RandomPanel:
    """A panel of some `kind`, which draws its constants from `seed` and its rows from `rng`."""

    kind: str
    seed: int

    def __call__(self, n, rng):
        pick, kind = np.random.default_rng([self.seed, 2]), KINDS[self.kind]
        labels = _labels(kind, n, round(log_uniform(pick, *kind.periods)), rng)

        def by(name):
            return rng.normal(size=labels[name].max() + 1)[labels[name]]

        shift = sum(by(name) * (1 if name == "unit" else 0.5) for name in labels)
        z, hidden, own = rng.normal(size=(3, n))
        for name in kind.clusters:  # A factor model, which no additive effect takes out.
            factor = by("year" if name == "unit" else "unit")
            z += pick.uniform(0.2, 0.6) * factor * by(name)
            own += pick.uniform(0.2, 0.8) * factor * by(name)
        z += pick.uniform(0.4, 1) * shift
        w = by("unit") if pick.random() < 0.5 else rng.normal(size=n)
        x = 0.7 * (z + pick.uniform(0.3, 0.7) * hidden + pick.uniform(-0.3, 0.3) * shift)
        (level, slope), in_w = CURVES[pick.integers(len(CURVES))], pick.choice([0, 0.5])
        y = level(x) + in_w * w * x + pick.normal() * w + 3 * shift + hidden + own
        return Draw(
            outcome=y,
            treatment=x,
            instrument=z,
            covariates=w,
            truth=slope(x) + in_w * w,
            weights=rng.lognormal(0, 0.7, n) if kind.unbalanced else None,
            clusters=[labels[name] for name in kind.clusters] or None,
            absorb=list(labels.values()),
        )


def _labels(kind, n, periods, rng):
    unit, year = np.divmod(np.arange(n), periods)
    if kind.unbalanced:
        sizes = rng.lognormal(0, 0.7, unit.max() + 1)
        unit = rng.choice(len(sizes), n, p=sizes / sizes.sum())
    if not kind.firms:
        return {"unit": unit, "year": year}
    moves = (rng.random(n) < 0.2) | (year == 0)  # Each move is to a firm nearby.
    firm = (unit // 4 + rng.integers(4, size=n))[np.flatnonzero(moves)[moves.cumsum() - 1]]
    return {"unit": unit, "year": year, "firm": firm}
