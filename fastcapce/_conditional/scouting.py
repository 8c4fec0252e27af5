"""A first look at which covariates matter, so that a large fit pays for those alone."""

import itertools

from fastcapce._conditional.screening import lone_patterns
from fastcapce._features.families import CUBIC, QUADRATIC
from fastcapce._features.products import ONE, Features, members
from fastcapce._first_stage.covariate_functions import CovariateFunctions, Quiet
from fastcapce._first_stage.instrument_index import steady_powers
from fastcapce._first_stage.stage import FirstStage, controls
from fastcapce._passes.patterns import PRODUCT
from fastcapce._rows.columns import TREATMENT
from fastcapce._rows.source import PILOT_ROWS
from fastcapce._sample.sample import Sample
from fastcapce._systems.layout import Layout, combination
from fastcapce._systems.system import System

_LEAST_SHIFT = 0.02  # Of the first stage's residual variance.


def quiet_covariates(functions: CovariateFunctions) -> Quiet:
    """Find the continuous covariates in which a crude fit leaves no pattern.

    What its noisier residuals hide, growth finds, at the price of a second fit.
    """
    sample = functions.sample
    if sample.size <= PILOT_ROWS or len(functions.continuous) < 2 or sample.noise.two_samples:
        return Quiet()
    system = _crude_system(functions)
    [regression], coef = system.regressions, system.least_squares(CUBIC)
    of_outcome = regression.residual(combination(-coef, y=1.0), reduced=True)
    in_y, in_x = (
        set(lone_patterns(system, form)) for form in (of_outcome, regression.of_treatment)
    )
    effect = frozenset(functions.continuous) - {j for test, j in in_y if test == PRODUCT}
    instruments = effect - {j for test, j in in_x if test == PRODUCT} - _shifters(sample)
    return Quiet(instruments - {j for _, j in in_y | in_x}, instruments, effect)


def _shifters(sample: Sample) -> set[int]:
    """Return the covariates that move x. Their products with z show its shape more sharply."""
    used = [*sample.covariates, *sample.controls, *sample.instruments]
    slopes, within = sample.variation.treatment.fitted(TREATMENT, used), sample.within
    left = within[TREATMENT, TREATMENT] - slopes @ within[used, TREATMENT]
    moved = slopes**2 * within.diagonal()[used]
    return set(itertools.compress(sample.covariates, moved > _LEAST_SHIFT * left))


def _crude_system(functions: CovariateFunctions) -> System:
    """Sum cubics in x, in the instruments' index and in each covariate."""
    sample, treatment = functions.sample, functions.sample.profiles[TREATMENT]
    covariates = [feature for j in sample.covariates for feature in functions.up_to(j, CUBIC)]
    instruments = sample.linear.features(sample.instruments)
    instruments += functions.index.powers([QUADRATIC, CUBIC])
    nuisance = [ONE, *controls(sample, centered=False), *covariates]
    stage = FirstStage(nuisance, instruments, len(instruments))
    terms = members(steady_powers(treatment), range(1, treatment.cap(CUBIC) + 1))
    return System.summed(Layout(sample, stage, Features(tuple(terms))), sample.noise)
