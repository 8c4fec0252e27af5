"""Montiel Olea and Pflueger's effective F: the first stage's signal over its real noise.

It divides by a covariance's trace and inverts nothing, so it holds with fewer clusters than
instruments.
"""

from dataclasses import replace

import numpy as np

from fastcapce._features.products import Features
from fastcapce._inference.leverage import LEFT_OUT, Leverage
from fastcapce._inference.strength import EXACT, InstrumentSet, Strength, nested_sets
from fastcapce._noise.by_sample import TREATMENT_SAMPLE
from fastcapce._systems.hat import Hat
from fastcapce._systems.layout import combination
from fastcapce._systems.scores import Score
from fastcapce._systems.system import System
from fastcapce._types import Floats

WEAK_F = 10.0  # Staiger and Stock's rule of thumb.
_MARGIN = 3  # An F this many times the threshold, by a rough bound, needs no second look.


def effective_f(strength: Strength, covariance: Floats, leverage: Leverage) -> float:
    """Return the F of the instruments as given, as other tools print it, unless it would mislead.

    `covariance` is that of the treatment's scores.
    """
    (given, *_), part = strength.nested, strength.part
    df = part.robust_df(strength.regression.n_nuisance + len(given.fit))
    noise = np.trace(given.basis @ covariance @ given.basis.T) / (df * part.wald_scale)
    usual = float(given.fit @ given.fit / max(noise, EXACT * given.variance))
    judged = _judged(strength, covariance, leverage)
    return usual if min(usual, judged) >= WEAK_F else judged


def _judged(strength: Strength, covariance: Floats, leverage: Leverage) -> float:
    """Return the F of the first nested set that is strong, or else the largest.

    Where the `covariance` settles the matter, the result is a lower bound. A second look takes no
    efficient weights, so that all estimators agree on it.
    """
    given, *_ = strength.nested
    rough = _f(given, given.basis @ covariance @ given.basis.T)
    rough *= (1 - leverage.shares.max(initial=0.0)) ** 2 / (_MARGIN * leverage.of_effects)
    if rough >= WEAK_F:
        return float(rough)
    system, nested, best = strength.system, strength.nested, 0.0
    if system.precision is not None:
        system = System.summed(replace(system.layout, terms=Features(())), system.noise)
        nested = nested_sets(system)
    for instruments in nested:
        if best < min(instruments.plain_f, WEAK_F):
            best = max(best, _f(instruments, _jackknifed(system, instruments)))
    return best


def _f(instruments: InstrumentSet, covariance: Floats) -> float:
    """Never believe that the noise is less than plain: a robust estimate is itself noisy."""
    return instruments.plain_f / max(covariance.diagonal().mean() / instruments.variance, 1.0)


def _jackknifed(system: System, instruments: InstrumentSet) -> Floats:
    """Return the covariance of a first stage, by the errors made where a unit is left out."""
    regression, q = system.regressions.treatment, system.layout.at.regressors
    no_terms = np.zeros(len(system.layout.terms))
    residual = regression.residual(combination(no_terms, x=1.0), reduced=False)
    residual[q] -= instruments.fit @ instruments.basis @ regression.instruments
    scores = [Score(TREATMENT_SAMPLE, residual, instruments.basis, regression.instruments)]
    hat = Hat.of(regression, instruments.basis)
    measured = system.measure([scores], [hat.watched])
    [covariance] = measured.covariances()
    leverage = Leverage(system, TREATMENT_SAMPLE, hat, measured.examined.treatment)
    return leverage.corrected(scores, covariance, LEFT_OUT)
