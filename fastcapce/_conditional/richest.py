"""The richest prior that the moments do not rule out, and the average effect under it.

Tuning takes whatever the data cannot see to zero, and is then sure of it. So intervals, and the
average effect, also rest on a prior that is widened until the evidence objects.
"""

from typing import NamedTuple

import numpy as np

from fastcapce._conditional.evidence import against
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._features.priors import Departures
from fastcapce._features.products import Features
from fastcapce._systems.ridge import Ridge
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY

RULED_OUT = 1.92  # In log evidence: a likelihood-ratio test at 5%.
# Where the data rule nothing out, a prior's spread may grow by this factor.
_WIDEST = 2.0
_SHARES = 2.0 ** -np.arange(48)  # Of that widest variance: those that are tried.
_FREE = 30.0  # Standard errors. A prior so wide shrinks a constant effect by a thousandth.


class Richest(NamedTuple):
    """That prior with its gain, and the estimate's own gain once its average is `debiased`."""

    ridge: Ridge
    gain: Floats
    debiased: Floats


def richest(
    tuned: Ridge,
    gain: Floats,
    departures: Departures,
    moments: tuple[Floats, Floats],
    slopes: Features,
    rows: PilotRows,
) -> Richest:
    """Widen a `tuned` prior, for an estimate with some `gain` on whitened `moments`."""
    (d, c), (mean, mean_square) = moments, rows.moments(slopes, gain @ moments[1])
    constant, of_mean = departures.constant / (mean @ departures.constant), mean @ gain
    # A shape is measured against the effect itself, at the top of that one's own interval.
    size = (mean_square + 2 * RULED_OUT * of_mean @ of_mean) ** 0.5
    roots = [_WIDEST**2 * tuned.root, *(_WIDEST * size * root for root in departures.roots)]
    free = constant * _FREE / max(float(np.linalg.norm(d @ constant)), TINY**0.25)
    root = np.column_stack([tuned.root, *_tenable(tuned.root, roots, d, c), free])
    own = (ridge := Ridge(root, 1.0)).gain(d)
    # Moving by the ratio of the variances adds at most a quarter to the average's.
    # Each coefficient moves as it varies with the average, so those that are sure stay put.
    variance = max(float(of_mean @ of_mean), float(np.sum((mean @ own) ** 2)), TINY)
    return Richest(ridge, own, gain + np.outer(gain @ of_mean, mean @ own - of_mean) / variance)


def _tenable(root: Floats, additions: list[Floats], d: Floats, c: Floats) -> list[Floats]:
    """Scale each addition to a prior's `root` down, to the most that is not ruled out."""
    seen, target = against(d @ root, d @ np.concatenate(additions, axis=1), c)
    ends, found = np.cumsum([addition.shape[1] for addition in additions]), []
    for addition, own in zip(additions, np.hsplit(seen, ends[:-1]), strict=True):
        vectors, values, _ = np.linalg.svd(own, full_matrices=False)
        ratios = 1 + _SHARES[:, None] * values**2
        losses = (np.log(ratios) + (target @ vectors) ** 2 / ratios).sum(axis=1) / 2
        found.append(addition * _SHARES[np.argmax(losses <= losses.min() + RULED_OUT)] ** 0.5)
    return found
