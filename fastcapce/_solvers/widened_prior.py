"""The widest prior that the moments do not rule out.

Tuning takes whatever the data cannot see to zero, and is then sure of it. So intervals also rest on
a prior that is widened until the evidence objects.
"""

import math
from typing import NamedTuple

import numpy as np

from fastcapce._features.basis import Departures
from fastcapce._solvers.marginal_likelihood import RULED_OUT, against
from fastcapce._solvers.ridge import Ridge
from fastcapce._types import Floats
from fastcapce.kernels._evidence import losses_by_share
from fastcapce.kernels._linalg import ROUNDING, TINY

# An unseen shape's spread, as a share of the effect's size: at twice its spread it is as large.
_LARGEST = 0.5
# A variance stops at this share of one that is ruled out. Going on only widens the intervals.
_SHORT = 0.7
_SHARES = np.exp2(-np.arange(48.0)) / _SHORT  # Of the largest variance: those that are tried.
_FREE = 30.0  # Standard errors. A prior so wide shrinks a constant effect by a thousandth.


class EffectScale(NamedTuple):
    """What sizes a prior: the slopes' `means`, the effect's `mean_square`, and some `slopes`."""

    means: Floats
    mean_square: float
    slopes: Floats  # Shape (k, points): at points from one end of the data to the other.


def widened_prior(
    tuned: Ridge,
    gain: Floats,
    departures: Departures,
    moments: tuple[Floats, Floats],
    scale: EffectScale,
) -> Ridge:
    """Widen a `tuned` prior, for an estimate with some `gain` on whitened `moments`."""
    (d, c), (mean, mean_square, slopes) = moments, scale
    constant, of_mean = departures.constant / (mean @ departures.constant), mean @ gain
    # The effect's size is taken at the top of its own interval, as a faint one may be larger.
    size = (mean_square + 2 * RULED_OUT * of_mean @ of_mean) ** 0.5
    centered = (slopes.T - slopes.mean(axis=1)) / math.sqrt(slopes.shape[1])
    spreads = [(root, _length(centered @ root)) for root in (tuned.root, *departures.roots)]
    roots = [
        root * (_LARGEST * size / spread)
        for root, spread in spreads
        if spread > ROUNDING**0.5 * size
    ]
    free = constant * _FREE / max(_length(d @ constant), TINY**0.25)
    added = _tenable(tuned.root, roots, d, c)
    return Ridge(np.concatenate([tuned.root, *added, free[:, None]], axis=1), 1.0)


def _length(values: Floats) -> float:
    return math.sqrt(np.vdot(values, values))


def _tenable(root: Floats, additions: list[Floats], d: Floats, c: Floats) -> list[Floats]:
    """Scale each addition to a prior's `root` down, to just short of being ruled out."""
    if not additions:
        return []
    seen = against(d @ root, d @ np.concatenate(additions, axis=1), c)
    found, losses, start = [], np.empty(len(_SHARES)), 0
    for addition in additions:
        own = seen[start : (start := start + addition.shape[1])]
        losses_by_share(own, seen[-1], _SHARES, losses)
        excess = losses - (losses.min() + RULED_OUT)
        share = _SHARES[k := (excess <= 0).argmax()]
        if k:  # Going on to where the loss crosses the line keeps intervals continuous in the data.
            share *= 2 ** (excess[k] / (excess[k] - excess[k - 1]))
        found.append(addition * (_SHORT * share) ** 0.5)
    return found
