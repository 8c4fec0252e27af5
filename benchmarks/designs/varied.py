"""Drawn designs with one trait set by hand: their strength, or how the effect varies."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from benchmarks.designs.drawn import DrawnDesign


@dataclass(frozen=True)
class AtStrength(DrawnDesign):
    """A design whose instruments have some `concentration` parameter, were its rows independent."""

    concentration: float = 0.0

    @cached_property
    def traits(self):
        traits = DrawnDesign(self.seed).traits
        return traits | {"strength": self.concentration / (traits["size"] + self.concentration)}


@dataclass(frozen=True)
class Flat(DrawnDesign):
    """A design whose effect does not vary with the treatment."""

    @cached_property
    def traits(self):
        return DrawnDesign(self.seed).traits | {"shape": "flat"}


def with_idle_covariate(draw, rng, seed):
    """Add a last covariate, which may follow the first one, and on which nothing depends."""
    n, pick = len(draw.outcome), np.random.default_rng([seed, 4])
    others = np.zeros((n, 0)) if draw.covariates is None else draw.covariates
    idle = rng.normal(size=n) + (pick.uniform(0, 0.6) * others[:, 0] if others.size else 0)
    if pick.random() < 0.3:
        idle = 1.0 * (idle > 0.3)
    return replace(draw, covariates=np.column_stack([others, idle]))


def tilted(draw, slope, values=None):
    """Add to the effect a `slope` in a covariate's `values`, or else in the treatment."""
    x = draw.treatment
    level, effect = (x * x / 2, x) if values is None else (x * values, values)
    return replace(draw, outcome=draw.outcome + slope * level, truth=draw.truth + slope * effect)
