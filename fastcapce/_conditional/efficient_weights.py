"""Efficient weights, from two looks at the residuals of the pilot rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from fastcapce._conditional.choosers import Chooser
from fastcapce._conditional.equation import Equation
from fastcapce._conditional.first_look import FirstLook
from fastcapce._conditional.tuning import Tuning, tune, tune_finally
from fastcapce._conditional.variance_model import VarianceFitter, Weighting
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
    look = FirstLook(equation, equation.rows)
    trial = _Trial(look, chooser, sample.covariates if weighted else [])
    # What least squares fails to fit grows in the instruments' tails, so look again.
    in_z = look.spreading(suspects, trial.residuals) if (suspects := look.suspects()) else []
    weights, columns = None, list(sample.covariates)
    # Weights on the two arms of a binary instrument would cancel.
    usable = [j for j in in_z if sample.profiles[j].can_bend]
    if weighted and usable and sample.rules.weights_in_instruments:
        weights = _Trial(look, chooser, columns + usable).weights(check_mean=True)
    uneven = len(in_z) > (len(usable) if weights else 0) or trial.refused
    uneven = uneven or (not weighted and bool(look.spreading(columns)))
    weights = weights or trial.weights(check_mean=False)
    plain = weights is None and trial.rough is None and not (uneven and chooser.adapts)
    return Verdict(weights, uneven, trial.tuning if plain and noise.within_pilot else None)


class _Trial:
    """A fit of the pilot rows, with `rough` weights in some columns if least squares asks for them.

    The method's own errors can pass for unequal variance, so its residuals only refine those.
    """

    def __init__(self, look: FirstLook, chooser: Chooser, columns: Sequence[int]) -> None:
        self.look, self.chooser, self.equation = look, chooser, look.equation
        self.rough: Weighting | None = None
        self.refused = False  # The variance is uneven, but weights would follow the mean.
        if splines := variance_splines(look.sample, columns):
            self._fitter = VarianceFitter(look.sample, look.rows, splines)
            rough = self._fitter.fit(look.residuals)
            self.refused = rough is not None and look.sample.rules.point_mass_check and look.lumpy
            self.rough = None if self.refused else rough

    @cached_property
    def tuning(self) -> Tuning:
        if self.rough is None and self.equation.sample.noise.within_pilot:  # It may be the last.
            return tune_finally(self._system, self.chooser, self.equation, None)
        return tune(self._system, self.chooser, self.equation, self.rough)

    @cached_property
    def residuals(self) -> Floats:
        forms = [form[None] for form in self._system.residuals(self.tuning.choice.coef)]
        return self.look.rows.evaluate(self._system, forms).ravel()

    def weights(self, *, check_mean: bool) -> Weighting | None:
        """Return the final weights, if there are any."""
        return self.rough and self._fitter.fit(self.residuals, check_mean=check_mean)

    @cached_property
    def _system(self) -> System:
        return self.equation.on_pilot(self.rough)
