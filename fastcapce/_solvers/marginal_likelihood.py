"""Choosing a prior's parameters by marginal likelihood, which needs no held-out rows."""

import math
from typing import NamedTuple

import numpy as np

from fastcapce._features.basis import Prior
from fastcapce._types import Floats
from fastcapce.kernels import _evidence
from fastcapce.kernels._jit import frozen

RULED_OUT = 1.92  # In log evidence: a likelihood-ratio test at 5%.

_SETTLED = 0.05  # Twice the log likelihood still to gain: too little to move an interval.


class Evidence(NamedTuple):
    """A prior's parameters θ, and what follows from them."""

    theta: Floats
    loss: float  # Minus the log evidence, up to a constant that depends on the target alone.
    spread: Floats  # The prior standard deviation of each u_j.
    mean: Floats  # The posterior mean of u.


def against(design: Floats, others: Floats, target: Floats) -> Floats:
    """Whiten some other columns and the target by a model's covariance, design · designᵀ + I.

    The result has a row for each column, and last for the target.
    """
    columns = _as_rows(others, target)
    _evidence.against(design.copy(), columns)
    return columns


def maximise(
    design: Floats, target: Floats, prior: Prior, start: Floats | None, ceiling: float
) -> Evidence | None:
    """Fit θ in target ~ N(0, design · diag(exp(traits θ)) · designᵀ + I), by damped Newton steps.

    `design` is in the coordinates u: it already includes the prior's root. Returns None, untuned,
    if no θ could bring the loss under `ceiling`.
    """
    theta = (prior.mean if start is None else start).copy()
    spread, mean = np.empty(design.shape[1]), np.empty(design.shape[1])
    law = frozen(prior.traits), frozen(prior.mean), frozen(prior.spread)
    loss = _evidence.search(_as_rows(design, target), *law, _SETTLED, ceiling, theta, spread, mean)
    if math.isnan(loss):
        raise ValueError("the noise in these data is lost in rounding. Use a fixed penalty.")
    return None if loss == math.inf else Evidence(theta, loss, spread, mean)


def _as_rows(design: Floats, target: Floats) -> Floats:
    rows = np.empty((design.shape[1] + 1, len(target)))
    rows[:-1], rows[-1] = design.T, target
    return rows
