"""Models that compete within one block, each of which is one prior on some of its directions."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastcapce._features.priors import Breaks, Departures, Model, Prior
from fastcapce._rows.columns import OUTCOME, TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._sieves.block import Block
from fastcapce._types import Flags

# Costs in log odds. Chance correlations are dear in an ill-posed problem, so flexible models start
# behind, and far behind if they let the effect bend in x where the instrument cannot show it.
FLEXIBLE_IN_W, FLEXIBLE, _UNSEEN_BEND = 0.5, 1.5, 10.0


class Subset(NamedTuple):
    """A model's name, the directions that it keeps, and its cost."""

    name: str
    kept: Flags
    cost: float


def effect_unit(sample: Sample) -> float:
    """Return the effect that would explain all of the outcome's spread."""
    return sample.columns[OUTCOME].scale / sample.columns[TREATMENT].scale


def competitors(
    sample: Sample, block: Block, prior: Prior, involved: Flags, subsets: Iterable[Subset]
) -> list[Model]:
    """Return the distinct models, from the last and most general down.

    `involved` flags the variables of each of the prior's directions, shape (m, 1 + d).
    """
    unit, unseen = effect_unit(sample), sample.binary_instrument
    constant, flat = involved.sum(axis=1) == 0, ~involved[:, TREATMENT]
    shapes = block.sharp[:, ~(block.sharp_in_x & unseen)]
    # A shape is as unlikely as the error that it would make by mistake is large.
    breaks = Breaks(unit * shapes, np.log1p(abs(shapes).max(axis=0) ** 2)) if shapes.size else None
    models: dict[bytes, Model] = {}
    for name, kept, cost in subsets:
        own = prior.restricted(kept).with_level(constant[kept], unit)
        cost += _UNSEEN_BEND * (unseen and not flat[kept].all())
        # Breaks need a trend in every covariate, or would have to stand in for one.
        takes_breaks = involved[kept & flat].any() or not involved[flat].any()
        models.setdefault(kept.tobytes(), Model(name, own, cost, breaks if takes_breaks else None))
    general, *simpler = reversed(models.values())
    untuned, groups = prior.untuned / unit, [flat & ~constant, ~flat & (not unseen)]
    roots = tuple(untuned[:, kept & group] for group in groups if (kept & group).any())
    departures = Departures(prior.root[:, constant.argmax()], roots)
    return [general._replace(departures=departures), *simpler]
