"""The hierarchical prior of a sieve: how large each term is likely to be."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from fastcapce._bases.basis import Prior
from fastcapce._types import Floats


def sieve_prior(root: Floats, degrees: Floats, frequencies: Floats) -> Prior:
    """Model each direction's log variance as linear in its traits.

    A direction is a product, over the treatment and the covariates, of a polynomial of some degree
    or a spline mode of some frequency: `degrees` and `frequencies` have shape (m, 1 + d). Each
    trait has a normal coefficient, wide enough for the data to overrule, so the sieve learns how
    fast terms decay and which variables matter.
    """
    rough = frequencies.sum(axis=1) > 0
    powers = degrees * ~rough[:, None]
    total, logs = powers.sum(axis=1), np.log(np.maximum(frequencies, 1))
    active = (degrees + frequencies) > 0
    in_x, in_w = active[:, 0], active[:, 1:].sum(axis=1)
    leading = ~rough & (total <= (2 if degrees.shape[1] < 5 else 1))
    # (values, mean, standard deviation); values of shape (m, t) are t traits.
    traits: list[tuple[NDArray[Any], float, float]] = [
        (np.ones(len(total)), 0.0, 4.0),
        # Decay with degree: geometric, factorial, and sudden after a low degree.
        (total, -1.5, 1.5),
        (gammaln(total + 1), -1.0, 1.0),
        (total[:, None] >= np.arange(1, 5), 0.0, 1.5),
        (powers[:, 0], 0.0, 1.0),
        (powers[:, 1:], 0.0, 0.7),
        (np.eye(len(total))[:, leading], 0.0, 1.5),
        # Which variables matter, and whether they interact.
        (np.column_stack([active, in_w > 0]), 0.0, 2.5),
        (np.column_stack([in_x & (in_w > 0), in_w > 1]), 0.0, 1.75),
        # Splines: their size, and their decay with frequency.
        (rough, -3.0, 3.0),
        (frequencies > 0, 0.0, 3.0),
        (rough & (active.sum(axis=1) > 1), -1.0, 2.5),
        (logs.sum(axis=1), -3.0, 1.5),
        (logs[:, 0], 0.0, 1.5),
        ((logs**2).sum(axis=1), -0.3, 0.5),
    ]
    values = np.column_stack([trait[0] for trait in traits])
    counts = [trait[0].size // len(total) for trait in traits]
    mean, spread = np.repeat([trait[1:] for trait in traits], counts, axis=0).T
    used = values.any(axis=0)
    return Prior(root, values[:, used], mean[used], spread[used])


def restricted(prior: Prior, kept: NDArray[np.bool_]) -> Prior:
    """Return the prior of only some directions."""
    traits = prior.traits[kept]
    used = traits.any(axis=0)
    return Prior(prior.root[:, kept], traits[:, used], prior.mean[used], prior.spread[used])
