"""Efficient weights, from two looks at the residuals of the pilot rows."""

from fastcapce._conditional.choosers import Chooser
from fastcapce._conditional.equation import Equation
from fastcapce._conditional.tuning import tune
from fastcapce._conditional.variance_model import VarianceFitter, Weighting
from fastcapce._conditional.variance_splines import variance_splines


def efficient_weights(equation: Equation, chooser: Chooser) -> Weighting | None:
    """Return weights, or None unless both looks show clearly that they would help.

    Least squares gives the first variance model. The method's own errors can pass for unequal
    variance, so its residuals only refine one.
    """
    splines = variance_splines(equation.sample)
    if not splines:
        return None
    fitter = VarianceFitter(equation.sample, equation.pilot, splines)
    outline = equation.outline()
    rough = fitter.fit(outline, outline.least_squares(equation.n_leading), rough=True)
    if rough is None:
        return None
    reweighted = equation.on_pilot(rough)
    return fitter.fit(reweighted, tune(reweighted, chooser, rough).choice.coef)
