"""Tuning a penalty to the noise of the moments, which the fit itself must reveal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastcapce._conditional.choosers import Choice, Chooser
from fastcapce._conditional.equation import Equation
from fastcapce._conditional.moment_noise import MomentNoise
from fastcapce._conditional.own_noise import OwnNoise
from fastcapce._conditional.variance_model import Weighting
from fastcapce._first_stage.instrument_budget import design_effects
from fastcapce._rules import Rules
from fastcapce._systems.layout import X
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._linalg import squared_norms, whitener

# The noise has settled if its log variance moves by less than this, which barely moves a prior.
_NOISE_SETTLED = 0.15
# A robust covariance earns half the trust once it has so many independent units for each moment.
_UNITS_PER_MOMENT = 10
# The most bias, in standard errors, for which named terms keep two-stage least squares.
_NOTICEABLE = 0.25
_LEAST_VARIANCE = 1e-6  # Of the plain one. It keeps the whitening of exact data finite.


class Tuning(NamedTuple):
    """A choice of penalty, and the matrix that gave the moments noise of variance one for it."""

    choice: Choice
    whiten: Floats
    own_noise: OwnNoise | None = None  # What was taken out of the moments.


def tune_finally(
    moments: System,
    chooser: Chooser,
    equation: Equation,
    weights: Weighting | None,
    *,
    uneven: bool = False,
) -> Tuning:
    """Tune for the estimate itself: without the first stage's noise, and to both samples' own."""
    wanted = chooser.adapts or (not equation.textbook and _leans(moments))
    wanted &= equation.sample.rules.many_instrument_correction
    own_noise = OwnNoise(moments, equation.rows) if wanted else None
    tuning = tune(moments, chooser, equation, weights, own_noise, uneven=uneven)
    return _minimum_distance(moments, chooser, tuning) if moments.noise.two_samples else tuning


def tune(
    moments: System,
    chooser: Chooser,
    equation: Equation,
    weights: Weighting | None,
    own_noise: OwnNoise | None = None,
    *,
    uneven: bool = False,
) -> Tuning:
    """Tune to the noise of the moments, which is of one size only for plain and even rows."""

    def choose(whiten: Floats) -> Tuning:
        return _choose(moments, chooser, whiten, own_noise)

    def plain(coef: Floats) -> Floats:
        variances = weights.variances if weights else equation.unweighted().error_variances(coef)
        return np.diag(moments.moment_variances(variances) ** -0.5)

    one_sample, rules = not moments.noise.two_samples, equation.sample.rules
    if one_sample and not chooser.penalises:
        return choose(np.eye(len(moments.c)))
    sharpens = (
        own_noise if one_sample and chooser.adapts and rules.first_stage_conditioning else None
    )
    robust = rules.robust_weighting_matrix and (uneven or not moments.noise.plain)
    if one_sample and chooser.adapts and robust:
        pilot = equation.complete(weights)
        real = MomentNoise(moments, pilot).whitener
        return _settle(rules, choose, real, sharpens, pilot.least_squares(equation.n_leading))
    if weights is None:
        return _settle(
            rules, choose, plain, sharpens, equation.unweighted().least_squares(equation.n_leading)
        )
    tuning = choose(plain(np.zeros(0)))
    return _settle(rules, choose, plain, sharpens, tuning.choice.coef) if sharpens else tuning


def _leans(moments: System) -> bool:
    """Tell whether the instruments are many enough to bias two-stage least squares noticeably."""
    sample, regression = moments.layout.sample, moments.regressions.treatment
    if (spare := len(moments.c) - len(moments.layout.terms) - 1) <= 0:
        return False
    fit, (_, design_effect) = regression.explained[:, X], design_effects(sample)
    design_effect *= sample.noise.parts.treatment.merged.kish_factor
    df = sample.noise.parts.treatment.merged.residual_df(regression.n_nuisance + len(fit))
    noise = (regression.targets[X, X] - fit @ fit) * design_effect / df
    return bool(spare**2 * noise > _NOTICEABLE**2 * (fit @ fit))


def _settle(
    rules: Rules,
    choose: Callable[[Floats], Tuning],
    whitener_for: Callable[[Floats], Floats],
    own_noise: OwnNoise | None,
    coef: Floats,
) -> Tuning:
    """Fit by the noise that some first coefficients show, and again if the fit's own differs."""

    def whitener_at(coef: Floats) -> Floats:
        whiten = whitener_for(coef)
        return whiten if own_noise is None else own_noise.sharpened(whiten, coef)

    first = choose(whitener_at(coef))
    if not rules.second_gmm_step:
        return first
    whiten = whitener_at(first.choice.coef)
    change = abs(np.log(squared_norms(whiten) / squared_norms(first.whiten))).max()
    return first if change < _NOISE_SETTLED else choose(whiten)


def _minimum_distance(moments: System, chooser: Chooser, plain: Tuning) -> Tuning:
    """Tune again, to the robust covariance of both samples' coefficients.

    It is shrunk toward the plain one: the inverse of a noisy estimate would trust its own errors.
    """
    [robust] = moments.measure([moments.scores(plain.choice.coef)]).covariances()
    robust, size = plain.whiten @ robust @ plain.whiten.T, len(plain.whiten)
    units = min(moments.layout.sample.size, moments.noise.fewest_units)
    share = size / (size + units / _UNITS_PER_MOMENT)
    average = max(robust.trace() / size, _LEAST_VARIANCE)
    shrunk = (1 - share) * robust + share * average * np.eye(size)
    return _choose(moments, chooser, whitener(shrunk) @ plain.whiten, plain.own_noise)


def _choose(
    moments: System, chooser: Chooser, whiten: Floats, own_noise: OwnNoise | None
) -> Tuning:
    variance, used = len(whiten) / float((whiten * whiten).sum()), own_noise or moments
    return Tuning(chooser(whiten @ used.d, whiten @ used.c, variance), whiten, own_noise)
