"""The hierarchical prior that a sieve, the additive kernel and the variance model all take.

Each direction's log variance is linear in its traits, such as its degree or its frequency. The
traits' coefficients are tuned, so a fit learns how fast terms decay and which variables matter.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastcapce._types import Flags, Floats

# The mean and the standard deviation of what one unit of each trait adds to a log variance. Each
# is wide enough for the data to overrule its mean.
_NORMAL_LAWS = {
    "size": (0.0, 4.0),  # Around the size that the directions are given.
    # A smooth function's Taylor terms decay: geometrically, factorially, or all at once.
    "degree": (-1.5, 1.5),
    "log factorial of degree": (-1.0, 1.0),
    "past a low degree": (0.0, 1.5),
    # They may decay faster in one variable, and a few may each have a size of their own.
    "degree in x": (0.0, 1.0),
    "degree in a covariate": (0.0, 0.7),
    "own size": (0.0, 1.5),
    # Whole variables may not matter, or may not interact.
    "involves a variable": (0.0, 2.5),
    "interacts": (0.0, 1.75),
    # Splines are small corrections, their products smaller, and both fall off with frequency.
    "spline": (-3.0, 3.0),
    "in a product": (-1.0, 2.5),
    "log frequency": (-3.0, 1.5),
    # A kernel's linear part is a little larger than its smoothest curves, and each scale smaller.
    "trend": (1.0, 3.0),
    "sharper scale": (-2.8, 1.5),
}


class Hyperprior(NamedTuple):
    """The `traits` (m, t) of m directions, and the `mean` and `spread` of their coefficients."""

    traits: Floats
    mean: Floats
    spread: Floats

    def restricted(self, kept: Flags | slice = slice(None)) -> "Hyperprior":
        """Return that of some directions, without the traits that none of them has."""
        used = (traits := self.traits[kept]).any(axis=0)
        return Hyperprior(np.ascontiguousarray(traits[:, used]), self.mean[used], self.spread[used])


def one_for_each(kinds: NDArray[Any], chosen: Flags) -> Flags:
    """Return a trait for each of the `chosen` directions, which those of one kind (row) share."""
    numbers: dict[bytes, int] = {}
    found = [numbers.setdefault(row.tobytes(), len(numbers)) for row in kinds[chosen]]
    traits = np.zeros((len(kinds), len(numbers)), bool)
    traits[chosen, found] = True
    return traits


def hyperprior(traits: Mapping[str, NDArray[Any]]) -> Hyperprior:
    """Take each named trait's values: shape (m,), or (m, t) for t traits that share one law.

    The first, which sets the overall size, must be all ones. Traits that no direction has are
    left out.
    """
    blocks = [np.reshape(values, (len(values), -1)) for values in traits.values()]
    values = np.concatenate(blocks, axis=1, dtype=np.float64)
    laws = np.repeat([_NORMAL_LAWS[name] for name in traits], [b.shape[1] for b in blocks], axis=0)
    return Hyperprior(values, *laws.T).restricted()
