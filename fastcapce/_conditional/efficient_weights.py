"""Efficient weights, from two looks at the residuals of the pilot rows."""

from typing import NamedTuple

from fastcapce._conditional.choosers import Chooser
from fastcapce._conditional.equation import Equation
from fastcapce._conditional.first_look import FirstLook
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._conditional.tuning import Tuning, tune
from fastcapce._conditional.variance_model import Refusal, VarianceFitter, Weighting
from fastcapce._conditional.variance_splines import variance_splines
from fastcapce._systems.system import System
from fastcapce._types import Floats


class Verdict(NamedTuple):
    """The weights to use, if any, and whether the errors' variance is uneven even so.

    `tuning` is that of the whole fit, where the study has had to find it.
    """

    weights: Weighting | None = None
    uneven: bool = False
    tuning: Tuning | None = None


def study_variance(equation: Equation, chooser: Chooser, *, weighted: bool) -> Verdict:
    """Look for unequal variance, and if `weighted`, for weights that clearly help with it."""
    sample, noise = equation.sample, equation.sample.noise
    may_weight = weighted and (sample.covariates or not noise.two_samples)
    if not may_weight and not (chooser.adapts and noise.plain and not noise.two_samples):
        return Verdict()
    look = FirstLook(equation, PilotRows(equation.pilot))
    in_z, usable, plain = look.spreading(sample.instruments), [], None
    if in_z:  # What least squares fails to fit grows in the instruments' tails, so look again.
        plain = tune(equation.unweighted(), chooser, equation, None)
        residuals = _residuals(look, equation.unweighted(), plain)
        in_z = look.spreading(in_z, residuals)
        # Weights on the two arms of a binary instrument would cancel.
        usable = [j for j in in_z if sample.profiles[j].can_bend and not look.bends(j, residuals)]
    if weighted:
        found = _weights(equation, chooser, look, usable)
        if found is Refusal.WRONG_MEAN:
            found, usable = _weights(equation, chooser, look, []), []
        weights = found if isinstance(found, Weighting) else None
        uneven = len(usable) < len(in_z) or found is Refusal.UNSAFE
    else:
        weights, uneven = None, bool(in_z or look.spreading(sample.covariates))
    final = weights is None and not (uneven and chooser.adapts) and noise.within_pilot
    return Verdict(weights, uneven, plain if final else None)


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
    residuals = _residuals(look, reweighted, tune(reweighted, chooser, equation, rough))
    return fitter.final(residuals, look.prediction, check_mean=bool(instruments))


def _residuals(look: FirstLook, system: System, tuning: Tuning) -> Floats:
    forms = [form[None] for form in system.residuals(tuning.choice.coef)]
    return look.rows.evaluate(system.layout.features, forms).ravel()
