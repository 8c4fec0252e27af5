"""Choosing a prior's parameters by marginal likelihood, which needs no held-out rows."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from fastcapce._features.basis import SIZE, Prior
from fastcapce._types import Floats
from fastcapce.kernels._jit import frozen
from fastcapce.kernels._linalg import add_derivatives

RULED_OUT = 1.92  # In log evidence: a likelihood-ratio test at 5%.

_MOST_STEPS = 50  # A guard alone: a handful of steps is the rule.
_LONGEST_STEP = 6.0  # The most that one step raises any term's log variance.
_SETTLED = 0.25  # Twice the log likelihood still to gain: too little to move an estimate.
# A step that does not help is cut to a third, until it is too short to matter.
_RETREAT, _MOST_RETREATS = 3, 8
_LARGEST_LOG_SPREAD = 100.0  # Keeps the covariance from overflowing.
_QR_BLOCK = 32  # The columns that LAPACK reflects at once.
_DESIGN, _TARGET = slice(-1), -1  # The columns of [design, target].


class Evidence(NamedTuple):
    """A prior's parameters θ, and what follows from them."""

    theta: Floats
    loss: float  # Minus the log evidence, up to a constant that depends on the target alone.
    spread: Floats  # The prior standard deviation of each u_j.
    whitened: Floats  # [design × spread, target], whitened by the target's covariance.

    @property
    def mean(self) -> Floats:
        """The posterior mean of u."""
        return self.spread * (self.whitened[:, _TARGET] @ self.whitened[:, _DESIGN])


def _qr_factor(tall: Floats) -> Floats:
    """Return a square whose upper triangle is the R of a QR factorisation."""
    # SciPy's default workspace is too small for LAPACK's blocked method, which is twice as fast.
    width = tall.shape[1]
    return np.asarray(lapack.dgeqrf(tall, lwork=_QR_BLOCK * max(width, 1))[0][:width])


def against(design: Floats, others: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Whiten some other columns and the target by a model's covariance, design · designᵀ + I."""
    stacked = np.concatenate([design.T, np.eye(len(design))])
    factor = _qr_factor(stacked)
    both = blas.dtrsm(1.0, factor, np.column_stack([others, target]), trans_a=1)
    return both[:, _DESIGN], both[:, _TARGET]


def maximise(
    design: Floats, target: Floats, prior: Prior, start: Floats | None, ceiling: float
) -> Evidence | None:
    """Fit θ in target ~ N(0, design · diag(exp(traits θ)) · designᵀ + I), by damped Newton steps.

    `design` is in the coordinates u: it already includes the prior's root. Returns None, untuned,
    if no θ could bring the loss under `ceiling`.
    """
    stacked = np.concatenate([design.T, target[None]]).T
    rest = 0.0
    if len(stacked) > stacked.shape[1]:  # Rotate away the moments that no term reaches.
        triangle = np.triu(_qr_factor(stacked))
        stacked, rest = np.asfortranarray(triangle[_DESIGN]), triangle[_TARGET, _TARGET] ** 2
        if rest / 2 > ceiling:
            return None
    identity = np.eye(len(stacked), order="F")
    traits, precision = frozen(prior.traits), prior.spread**-2
    of_prior = np.diag(precision)

    def evaluate(theta: Floats) -> Evidence:
        spread = np.exp(np.minimum(0.5 * (traits @ theta), _LARGEST_LOG_SPREAD))
        scaled = stacked.copy(order="F")
        scaled[:, _DESIGN] *= spread
        covariance = blas.dsyrk(1.0, scaled[:, _DESIGN], beta=1.0, c=identity, lower=1)
        factor, failed = lapack.dpotrf(covariance, lower=1, overwrite_a=1)
        if failed:  # The prior is so wide that the noise is lost in rounding.
            return Evidence(theta, math.inf, spread, scaled)
        whitened = blas.dtrsm(1.0, factor, scaled, lower=1, overwrite_b=1)
        fit, gap = whitened[:, _TARGET], theta - prior.mean
        loss = np.log(factor.diagonal()).sum() + 0.5 * (rest + fit @ fit + gap @ (precision * gap))
        return Evidence(theta, float(loss), spread, whitened)

    best = evaluate(prior.mean if start is None else start)
    while best.loss == math.inf:
        if not best.theta[SIZE] > -2 * _LARGEST_LOG_SPREAD:
            raise ValueError("the noise in these data is lost in rounding. Use a fixed penalty.")
        narrower = best.theta.copy()
        narrower[SIZE] -= _LONGEST_STEP
        best = evaluate(narrower)
    for _ in range(_MOST_STEPS):
        gradient, information = precision * (best.theta - prior.mean), of_prior.copy()
        add_derivatives(best.whitened.T @ best.whitened, traits, gradient, information)
        factor, step, _ = lapack.dposv(information, gradient)
        if gradient @ step < _SETTLED:
            break
        step *= _LONGEST_STEP / max(-(traits @ step).min(), _LONGEST_STEP)
        for _ in range(_MOST_RETREATS):
            if (trial := evaluate(best.theta - step)).loss < best.loss:
                break
            step /= _RETREAT
        else:
            break
        best = trial
    # Laplace's approximation integrates θ out, so that a prior pays for each parameter it tunes.
    occam = np.log(factor.diagonal() * prior.spread).sum()
    return best._replace(loss=best.loss + float(occam))
