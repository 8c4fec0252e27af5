"""Tuning a penalty to the noise of the moments, which the fit itself must reveal."""

from typing import NamedTuple

import numpy as np

from fastcapce._conditional.choosers import Choice, Chooser
from fastcapce._conditional.equation import Equation
from fastcapce._conditional.variance_model import Weighting
from fastcapce._linalg import whitener
from fastcapce._noise.by_sample import BySample
from fastcapce._systems.system import System
from fastcapce._types import Floats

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


def tune(moments: System, chooser: Chooser, weights: Weighting) -> Tuning:
    """Tune to the one variance that efficient weights leave each sample's errors with."""
    return _choose(moments, chooser, _plain(moments, weights.variances))


def settle_noise(moments: System, chooser: Chooser, equation: Equation) -> Tuning:
    """Alternate between the fit and the size of its noise on the pilot rows, until they agree."""
    pilot = equation.unweighted()
    whiten = _plain(moments, pilot.error_variances(pilot.least_squares(equation.n_leading)))
    for _ in range(_NOISE_UPDATES):
        tuning = _choose(moments, chooser, whiten)
        whiten = _plain(moments, pilot.error_variances(tuning.choice.coef))
        if abs(2 * np.log(whiten.diagonal() / tuning.whiten.diagonal())).max() < _NOISE_SETTLED:
            break
    return tuning


def minimum_distance(moments: System, chooser: Chooser, plain: Tuning) -> Tuning:
    """Tune again, to the robust covariance of both samples' coefficients.

    It is shrunk toward the plain one: the inverse of a noisy estimate would trust its own errors.
    """
    [robust] = moments.covariances([moments.scores(plain.choice.coef)])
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
