"""The richest prior that the moments do not rule out.

Tuning takes whatever the data cannot see to zero, and is then sure of it. So intervals, and the
average effect, rest on a prior that has smooth shapes put back until the evidence objects.
"""

from collections.abc import Sequence

import numpy as np

from fastcapce._conditional.evidence import against
from fastcapce._types import Floats

_RULED_OUT = 1.92  # In log evidence: a likelihood-ratio test at 5%.
_TOP = 1.0
_SIZES = 2.0 ** -np.arange(48)  # The variances that are tried, as shares of the untuned one.


def richest(root: Floats, departures: Sequence[Floats], d: Floats, c: Floats) -> Floats:
    """Widen a prior's `root` by each of some other roots, at its largest tenable size."""
    sizes, added = _TOP * _SIZES, []
    for departure in departures:
        seen, target = against(d @ root, d @ departure, c)
        values, vectors = np.linalg.eigh(seen @ seen.T)
        ratios = 1 + sizes[:, None] * np.maximum(values, 0)
        losses = (np.log(ratios) + (target @ vectors) ** 2 / ratios).sum(axis=1) / 2
        added.append(departure * sizes[np.argmax(losses <= losses.min() + _RULED_OUT)] ** 0.5)
    return np.concatenate([root, *added], axis=1)
