"""Models that compete within one block, each of which is one prior on some of its directions."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastcapce._features.priors import Breaks, Departures, Model, Prior
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._sieves.block import Block
from fastcapce._types import Flags

# Costs in log odds. Chance correlations are dear in an ill-posed problem, so flexible models start
# behind, and far behind if they let the effect bend in x where the instrument cannot show it.
FLEXIBLE_IN_W, FLEXIBLE, _UNSEEN_BEND = 0.5, 2.0, 10.0
_BULK = np.array([0.1, 0.9])
_POINT = 0.01  # Standard deviations. A narrower bulk is in effect one value, and has no slope.


class Subset(NamedTuple):
    """A model's name, the directions that it keeps, and its cost."""

    name: str
    kept: Flags
    cost: float


def effect_unit(sample: Sample) -> float:
    """Return the effect that would explain all of the outcome's spread, or of that in the bulk.

    A long tail of x can hide an effect that is far larger where most of the rows are.
    """
    x, y = sample.adjusted
    of_x, of_y = (np.ptp(profile.quantiles(_BULK)) for profile in (x, y))
    overall = y.column.scale / x.column.scale
    return max(overall, float(of_y / of_x)) if of_x > _POINT * x.column.scale else overall


def competitors(
    sample: Sample, block: Block, prior: Prior, involved: Flags, subsets: Iterable[Subset]
) -> list[Model]:
    """Return the distinct models, from the last and most general down.

    `involved` flags the variables of each of the prior's directions, shape (m, 1 + d).
    """
    unit, unseen = effect_unit(sample), sample.binary_instrument
    constant, flat = involved.sum(axis=1) == 0, ~involved[:, TREATMENT]
    breaks = _breaks(block, unit, in_x=not unseen)
    models: dict[bytes, Model] = {}
    for name, kept, cost in subsets:
        own = prior.restricted(kept).with_level(constant[kept], unit)
        cost += _UNSEEN_BEND * (unseen and not flat[kept].all())
        # Breaks need a trend in every covariate, or would have to stand in for one.
        takes_breaks = involved[kept & flat].any() or not involved[flat].any()
        models.setdefault(kept.tobytes(), Model(name, own, cost, breaks if takes_breaks else None))
    general, *simpler = reversed(models.values())
    untuned, groups = prior.untuned, [flat & ~constant, ~flat & (not unseen)]
    roots = tuple(untuned[:, kept & group] for group in groups if (kept & group).any())
    departures = Departures(prior.root[:, constant.argmax()], roots)
    return [general._replace(departures=departures), *simpler]


def _breaks(block: Block, unit: float, *, in_x: bool) -> Breaks | None:
    kept = [i for i, own in enumerate(block.sharpened) if in_x or own.column != TREATMENT]
    if not kept:
        return None
    shapes, owners = block.sharp[:, kept], [block.sharpened[i] for i in kept]
    columns, spans = np.transpose([(own.column, len(own.knots) - 1) for own in owners])
    # A shape is as unlikely as the error that it would make by mistake is large.
    return Breaks(unit * shapes, np.log1p(abs(shapes).max(axis=0) ** 2), columns, spans, FLEXIBLE)
