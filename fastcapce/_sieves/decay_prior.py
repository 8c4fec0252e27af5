"""The hierarchical prior of a sieve: how large each term is likely to be."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from fastcapce._features.families import LINEAR, QUADRATIC
from fastcapce._features.priors import Prior
from fastcapce._rows.columns import QUERIED_COVARIATES, TREATMENT
from fastcapce._types import Floats


class _Belief(NamedTuple):
    """The normal law of what one unit of a trait adds to a direction's log variance."""

    mean: float
    spread: float


# Each spread is wide enough for the data to overrule its mean.
_BELIEFS = {
    "size": _Belief(0.0, 4.0),  # Around the outcome's spread over the treatment's.
    # A smooth function's Taylor terms decay: geometrically, factorially, or all at once.
    "degree": _Belief(-1.5, 1.5),
    "log factorial of degree": _Belief(-1.0, 1.0),
    "past a low degree": _Belief(0.0, 1.5),
    # They may decay faster in one variable, and each of the first few has a size of its own.
    "degree in x": _Belief(0.0, 1.0),
    "degree in a covariate": _Belief(0.0, 0.7),
    "leading term": _Belief(0.0, 1.5),
    # Whole variables may not matter, or may not interact.
    "involves a variable": _Belief(0.0, 2.5),
    "interacts": _Belief(0.0, 1.75),
    # Splines are small corrections, their products smaller, and both fall off with frequency.
    "spline": _Belief(-3.0, 3.0),
    "spline in a product": _Belief(-1.0, 2.5),
    "log frequency": _Belief(-3.0, 1.5),
}
_LOW_DEGREES = np.arange(1, 5)  # Where a true polynomial is likely to stop.
_FEW_VARIABLES = 4  # With more, quadratic terms are too many for each to lead.
_PRIORS_KEPT = 8  # A study refits a few sieves many times.


def sieve_prior(root: Floats, degrees: Floats, frequencies: Floats) -> Prior:
    """Model each direction's log variance as linear in its traits.

    A direction is a product, over the treatment and the covariates, of a polynomial of some degree
    or a spline mode of some frequency: `degrees` and `frequencies` have shape (m, 1 + d). The
    traits' coefficients are tuned, so the sieve learns how fast terms decay and which variables
    matter.
    """
    both = np.stack([degrees, frequencies])
    return Prior(root, *_beliefs(both.tobytes(), both.shape))


@lru_cache(maxsize=_PRIORS_KEPT)
def _beliefs(content: bytes, shape: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
    """Return the traits in use, and their parameters' means and spreads."""
    degrees, frequencies = np.frombuffer(content).reshape(shape)
    traits = _traits(degrees, frequencies)
    values = np.column_stack(list(traits.values()))
    counts = [trait.size // len(degrees) for trait in traits.values()]
    mean, spread = np.repeat([_BELIEFS[name] for name in traits], counts, axis=0).T
    used = values.any(axis=0)
    return values[:, used], mean[used], spread[used]


def _traits(degrees: Floats, frequencies: Floats) -> dict[str, NDArray[Any]]:
    """Return values of shape (m,), or (m, t) for t traits that share one belief."""
    rough = frequencies.sum(axis=1) > 0
    powers = degrees * ~rough[:, None]
    total, logs = powers.sum(axis=1), np.log(np.maximum(frequencies, 1))
    active = (degrees + frequencies) > 0
    in_x, in_w = active[:, TREATMENT], active[:, QUERIED_COVARIATES].sum(axis=1)
    leading = ~rough & (total <= (QUADRATIC if degrees.shape[1] <= _FEW_VARIABLES else LINEAR))
    return {
        "size": np.ones(len(total)),
        "degree": total,
        "log factorial of degree": gammaln(total + 1),
        "past a low degree": total[:, None] >= _LOW_DEGREES,
        "degree in x": powers[:, TREATMENT],
        "degree in a covariate": powers[:, QUERIED_COVARIATES],
        "leading term": np.eye(len(total))[:, leading],
        "involves a variable": np.column_stack([active, in_w > 0]),
        "interacts": np.column_stack([in_x & (in_w > 0), in_w > 1]),
        "spline": rough,
        "spline in a product": rough & (active.sum(axis=1) > 1),
        "log frequency": logs.sum(axis=1),
    }
