"""The conditional equation y = Φβ + m(w) + ε, with E[ε | z, w] = 0, for every basis."""

from fastcapce._conditional.choosers import Chooser
from fastcapce._conditional.efficient_weights import study_variance
from fastcapce._conditional.equation import Equation
from fastcapce._conditional.mixture import mixture_solution
from fastcapce._conditional.tuning import tune_finally
from fastcapce._features.basis import Basis
from fastcapce._first_stage.stage import FirstStage
from fastcapce._sample.sample import Sample
from fastcapce._systems.solution import Solution


def solve_conditional(
    sample: Sample,
    stage: FirstStage,
    basis: Basis,
    chooser: Chooser,
    *,
    weighted: bool,
    textbook: bool,
) -> Solution:
    """Estimate β, with efficient weights if `weighted` and the residuals call for them.

    A `textbook` fit leaves the first stage's noise in, as two-stage least squares does.
    """
    equation = Equation(sample, stage, basis, textbook=textbook)
    weights, uneven, tuning = study_variance(equation, chooser, weighted=weighted)
    moments = equation.on_all_rows(weights)
    tuning = tuning or tune_finally(moments, chooser, equation, weights, uneven=uneven)
    return mixture_solution(moments, basis, tuning, equation.rows)
