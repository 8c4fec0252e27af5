"""Kinks and steps: a few shapes of any size, at places that the data choose.

A normal prior spreads its roughness evenly, so it rounds a kink off, rings beside it, and is sure
of both. A break adds one sharp shape to a smooth model, and averages the evidence over its place.
"""

import math
from typing import NamedTuple

import numpy as np

from fastcapce._features.basis import Model, Prior
from fastcapce._solvers.marginal_likelihood import RULED_OUT, Evidence, against, maximise
from fastcapce._types import Floats
from fastcapce.kernels._evidence import weigh
from fastcapce.kernels._linalg import TINY

_COST = 1.0  # Of each break in log odds, beside that of its shape.
_MOST_BREAKS = 3  # With more, a rough smooth model does as well.
_SIZES = np.array([0.25, 1.0, 4.0])  # Of a break, beside the one that its model expects.
SURE = 0.8  # A break so sure of one knot is placed by the knots, and not by the data.
_LEAST_CHANCE = 1e-3  # Less likely places add nothing to a variance.


class Pinned(NamedTuple):
    """A break that sits on one knot, of so many `spans` in some `column`."""

    column: int
    spans: int


class Tuned(NamedTuple):
    """A model, its evidence, and the breaks that finer splines would place better."""

    model: Model
    fit: Evidence
    pinned: tuple[Pinned, ...] = ()


class _Scan(NamedTuple):
    log_factors: Floats  # For each size and shape.
    heights: Floats  # The posterior mean of each.


class _Posterior(NamedTuple):
    """One break: its `log_factor` over all sizes and shapes, and the chance of each shape."""

    log_factor: float
    places: Floats
    root: Floats  # That of a normal prior for it: of a free height, and about where it is.

    @classmethod
    def of(cls, scan: _Scan, shapes: Floats) -> "_Posterior":
        """Average over the sizes and the `shapes` of a scan."""
        chances = np.exp(scan.log_factors - (largest := scan.log_factors.max()))
        chances /= (total := chances.sum())
        heights, places = (chances * scan.heights).sum(axis=0), chances.sum(axis=0)
        [kept] = (places > _LEAST_CHANCE).nonzero()
        mean, size, likely = shapes @ heights, (_SIZES @ chances).sum(), places[kept]
        root = np.empty((len(shapes), 1 + len(kept)))
        root[:, 0] = mean * max(size / max(abs(heights).sum(), TINY), 1.0)
        root[:, 1:] = (shapes[:, kept] * (heights[kept] / likely) - mean[:, None]) * likely**0.5
        return cls(largest + math.log(total / chances.size), places, root)


def with_breaks(smooth: Tuned, d: Floats, c: Floats) -> Tuned | None:
    """Add breaks to a tuned model while they help it. None if not even one comes close."""
    (name, prior, cost, breaks, _), fit, pinned = smooth
    if breaks is None:
        return None
    seen, found, spent = d @ breaks.shapes, None, 0.0
    for _ in range(_MOST_BREAKS):
        design = d @ prior.root
        factors = _scan(design * fit.spread, c, seen, breaks.costs).log_factors
        size, place = divmod(int(factors.argmax()), len(breaks.costs))
        if factors[size, place] < RULED_OUT:  # Then it is not worth tuning.
            break
        tuned = _retuned(_widened(prior, _SIZES[size] * breaks.shapes[:, place, None]), fit, d, c)
        # Now that the smooth part has let go of the break, look again for where it is.
        scan = _scan(design * tuned.spread[:-1], c, seen, breaks.costs)
        without = tuned.loss + spent + scan.log_factors[size, place] + breaks.costs[place]
        log_factor, places, root = _Posterior.of(scan, breaks.shapes)
        loss = without + _COST - log_factor
        if found and loss > fit.loss:
            break
        prior = _widened(prior, root)
        if places[best := places.argmax()] > SURE:
            pinned += (Pinned(int(breaks.columns[best]), int(breaks.spans[best])),)
        again = _retuned(prior, tuned, d, c)
        fit, spent = again._replace(loss=loss), loss - again.loss
        found = Tuned(
            Model(f"{name}, with breaks", prior, max(cost, breaks.least_cost)), fit, pinned
        )
    return found


def _retuned(prior: Prior, start: Evidence, d: Floats, c: Floats) -> Evidence:
    found = maximise(d @ prior.root, c, prior, start.theta, math.inf)
    assert found is not None
    return found


def _scan(design: Floats, target: Floats, seen: Floats, costs: Floats) -> _Scan:
    """Weigh each shape, as the moments have `seen` it, against a model's own covariance."""
    scan = _Scan(*np.empty((2, len(_SIZES), len(costs))))
    weigh(against(design, seen, target), _SIZES, costs, *scan)
    return scan


def _widened(prior: Prior, columns: Floats) -> Prior:
    """Add directions whose variance is not tuned."""
    traits = np.concatenate([prior.traits, np.zeros((columns.shape[1], len(prior.mean)))])
    return prior._replace(root=np.concatenate([prior.root, columns], axis=1), traits=traits)
