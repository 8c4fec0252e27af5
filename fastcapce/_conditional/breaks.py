"""Kinks and steps: a few shapes of any size, at places that the data choose.

A normal prior spreads its roughness evenly, so it rounds a kink off, rings beside it, and is sure
of both. A break adds one sharp shape to a smooth model, and averages the evidence over its place.
"""

import math
from typing import NamedTuple

import numpy as np

from fastcapce._conditional.evidence import Evidence, against, maximise
from fastcapce._features.priors import Model, Prior
from fastcapce._types import Floats
from fastcapce.kernels._linalg import squared_norms

_COST = 1.0  # Of each break in log odds, beside that of its shape.
_MOST_BREAKS = 3  # With more, a rough smooth model does as well.
_SIZES = np.array([[0.25], [1.0], [4.0]])  # Of a break, beside the one that its model expects.
_WORTH_TUNING = 2.0  # The log Bayes factor of the best shape, while the model still mimics it.
_LEAST_CHANCE = 1e-3  # Less likely places add nothing to a variance.


class _Scan(NamedTuple):
    log_factors: Floats  # For each size and shape.
    heights: Floats  # The posterior mean of each.

    def columns(self, shapes: Floats) -> Floats:
        """Return a normal prior's root for one break: of a free height, and about where it is."""
        chances = np.exp(self.log_factors - self.log_factors.max())
        chances /= chances.sum()
        heights, places = (chances * self.heights).sum(axis=0), chances.sum(axis=0)
        kept = places > _LEAST_CHANCE
        mean, size = shapes @ heights, float(chances.sum(axis=1) @ _SIZES.ravel())
        others = shapes[:, kept] * (heights[kept] / places[kept]) - mean[:, None]
        free = mean * max(size / abs(heights).sum(), 1.0)
        return np.column_stack([free, others * np.sqrt(places[kept])])


def with_breaks(model: Model, fit: Evidence, d: Floats, c: Floats) -> tuple[Model, Evidence] | None:
    """Add breaks to a tuned model while they help it. None if not even one comes close."""
    if model.breaks is None:
        return None
    shapes, costs, _ = model.breaks
    seen, prior, found, spent = d @ shapes, model.prior, None, 0.0
    for _ in range(_MOST_BREAKS):
        scan = _scan(d @ prior.root * fit.spread, c, seen, costs)
        size, place = np.unravel_index(scan.log_factors.argmax(), scan.log_factors.shape)
        if scan.log_factors[size, place] < _WORTH_TUNING:
            break
        wider = _widened(prior, _SIZES[size] * shapes[:, [place]])
        tuned = maximise(d @ wider.root, c, wider, fit.theta, math.inf)
        assert tuned is not None
        # Now that the smooth part has let go of the break, look again for where it is.
        scan = _scan(d @ prior.root * tuned.spread[:-1], c, seen, costs)
        best = scan.log_factors.max()
        factor = best + math.log(np.exp(scan.log_factors - best).mean())
        loss = tuned.loss + scan.log_factors[size, place] + costs[place] - factor + spent + _COST
        if found and loss > fit.loss:
            break
        prior = _widened(prior, scan.columns(shapes))
        again = maximise(d @ prior.root, c, prior, tuned.theta, math.inf)
        assert again is not None
        fit, spent = again._replace(loss=loss), loss - again.loss
        found = (
            Model(f"{model.name}, with breaks", prior, max(model.cost, model.breaks.least_cost)),
            fit,
        )
    return found


def _scan(design: Floats, target: Floats, seen: Floats, costs: Floats) -> _Scan:
    """Weigh each shape, as the moments have `seen` it, against a model's own covariance."""
    seen, target = against(design, seen, target)
    scores, precision = target @ seen, squared_norms(seen) + _SIZES**-2
    return _Scan(
        (scores**2 / precision - np.log(precision * _SIZES**2)) / 2 - costs, scores / precision
    )


def _widened(prior: Prior, columns: Floats) -> Prior:
    """Add directions whose variance is not tuned."""
    traits = np.concatenate([prior.traits, np.zeros((columns.shape[1], len(prior.mean)))])
    return prior._replace(root=np.column_stack([prior.root, columns]), traits=traits)
