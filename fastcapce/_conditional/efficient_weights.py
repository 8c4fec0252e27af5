"""Efficient weights, from two looks at the residuals of the pilot rows."""

from typing import NamedTuple

from fastcapce._conditional.choosers import Chooser
from fastcapce._conditional.equation import Equation
from fastcapce._conditional.first_look import FirstLook
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._conditional.tuning import tune
from fastcapce._conditional.variance_model import Refusal, VarianceFitter, Weighting
from fastcapce._conditional.variance_splines import variance_splines


class Verdict(NamedTuple):
    """The weights to use, if any, and whether the errors' variance is uneven even so."""

    weights: Weighting | None = None
    uneven: bool = False


def study_variance(equation: Equation, chooser: Chooser, *, weighted: bool) -> Verdict:
    """Look for unequal variance, and if `weighted`, for weights that clearly help with it."""
    sample, noise = equation.sample, equation.sample.noise
    may_weight = weighted and (sample.covariates or not noise.two_samples)
    if not may_weight and not (chooser.adapts and noise.plain and not noise.two_samples):
        return Verdict()
    look = FirstLook(equation, PilotRows(equation.pilot))
    in_z = look.spreading(sample.instruments)
    if not weighted:
        return Verdict(None, bool(in_z or look.spreading(sample.covariates)))
    # Weights on the two arms of a binary instrument would cancel.
    used = [j for j in in_z if sample.profiles[j].can_bend]
    found = _weights(equation, chooser, look, used)
    if found is Refusal.WRONG_MEAN:
        found, used = _weights(equation, chooser, look, []), []
    if isinstance(found, Weighting):
        return Verdict(found, uneven=len(used) < len(in_z))
    return Verdict(None, uneven=bool(in_z) or found is Refusal.UNSAFE)


def _weights(
    equation: Equation, chooser: Chooser, look: FirstLook, instruments: list[int]
) -> Weighting | Refusal:
    """Model the variance in the covariates and in some `instruments`.

    Least squares gives the first model. The method's own errors can pass for unequal variance, so
    its residuals only refine one.
    """
    sample = equation.sample
    splines = variance_splines(sample, [*sample.covariates, *instruments])
    if not splines:
        return Refusal.EVEN
    fitter = VarianceFitter(sample, look.rows, splines)
    rough = fitter.rough(look.residuals)
    if isinstance(rough, Refusal):
        return rough
    if look.lumpy:
        return Refusal.UNSAFE
    reweighted = equation.on_pilot(rough)
    coef = tune(reweighted, chooser, equation, rough).choice.coef
    forms = [form[None] for form in reweighted.residuals(coef)]
    [residuals] = look.rows.evaluate(reweighted.layout.features, forms)
    return fitter.final(residuals, look.prediction, check_mean=bool(instruments))
