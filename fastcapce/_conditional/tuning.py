"""Tuning a penalty to the noise of the moments, which the fit itself must reveal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastcapce._conditional.choosers import Choice, Chooser
from fastcapce._conditional.equation import Equation
from fastcapce._conditional.moment_noise import MomentNoise
from fastcapce._conditional.variance_model import Weighting
from fastcapce._noise.by_sample import BySample
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._linalg import squared_norms, whitener

# The noise has settled when its log variance moves by less than this, which barely moves a prior.
# That takes two or three updates; the limit is for exact data, whose noise falls without end.
_NOISE_SETTLED, _NOISE_UPDATES = 0.15, 8
# A robust covariance earns half the trust once it has so many independent units for each moment.
_UNITS_PER_MOMENT = 10
_LEAST_VARIANCE = 1e-6  # Of the plain one. It keeps the whitening of exact data finite.


class Tuning(NamedTuple):
    """A choice of penalty, and the matrix that gave the moments noise of variance one for it."""

    choice: Choice
    whiten: Floats
    lean: Floats | None = None  # What is to be taken from the moments c.


def tune(
    moments: System,
    chooser: Chooser,
    equation: Equation,
    weights: Weighting | None,
    *,
    uneven: bool = False,
) -> Tuning:
    """Tune to the noise of the moments, which is of one size only for plain and even rows."""
    if not moments.noise.two_samples:
        if not chooser.penalises:
            return _choose(moments, chooser, np.eye(len(moments.c)))
        if chooser.adapts and (uneven or not moments.noise.plain):
            pilot = equation.complete(weights)
            real = MomentNoise(moments, pilot)
            return _settle(moments, chooser, real.whitener, pilot.least_squares(equation.n_leading))
    if weights is not None:
        return _choose(moments, chooser, _plain(moments, weights.variances))
    pilot = equation.unweighted()

    def plain(coef: Floats) -> Floats:
        return _plain(moments, pilot.error_variances(coef))

    return _settle(moments, chooser, plain, pilot.least_squares(equation.n_leading))


def _settle(
    moments: System,
    chooser: Chooser,
    whitener_for: Callable[[Floats], Floats],
    coef: Floats,
) -> Tuning:
    """Alternate between the fit and the noise that its residuals show, until they agree."""
    whiten = whitener_for(coef)
    for _ in range(_NOISE_UPDATES):
        tuning = _choose(moments, chooser, whiten)
        whiten = whitener_for(tuning.choice.coef)
        if abs(np.log(squared_norms(whiten) / squared_norms(tuning.whiten))).max() < _NOISE_SETTLED:
            break
    return tuning


def minimum_distance(moments: System, chooser: Chooser, plain: Tuning) -> Tuning:
    """Tune again, to the robust covariance of both samples' coefficients.

    It is shrunk toward the plain one: the inverse of a noisy estimate would trust its own errors.
    """
    [robust] = moments.measure([moments.scores(plain.choice.coef)]).covariances()
    robust, size = plain.whiten @ robust @ plain.whiten.T, len(plain.whiten)
    units = min(moments.layout.sample.size, moments.noise.fewest_units)
    share = size / (size + units / _UNITS_PER_MOMENT)
    average = max(robust.trace() / size, _LEAST_VARIANCE)
    shrunk = (1 - share) * robust + share * average * np.eye(size)
    return _choose(moments, chooser, whitener(shrunk) @ plain.whiten)


def _plain(moments: System, variances: BySample[float]) -> Floats:
    """Return the matrix that whitens the moments if each sample's errors have one variance."""
    return np.diag(moments.moment_variances(variances) ** -0.5)


def _choose(moments: System, chooser: Chooser, whiten: Floats) -> Tuning:
    variance = len(whiten) / float((whiten * whiten).sum())
    return Tuning(chooser(whiten @ moments.d, whiten @ moments.c, variance), whiten)
