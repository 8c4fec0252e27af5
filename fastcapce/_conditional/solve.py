"""The conditional equation y = Φβ + m(w) + ε, with E[ε | z, w] = 0, for every basis."""

from fastcapce._conditional.choosers import Chooser
from fastcapce._conditional.efficient_weights import study_variance
from fastcapce._conditional.equation import Equation
from fastcapce._conditional.lean import lean
from fastcapce._conditional.mixture import mixture_solution
from fastcapce._conditional.tuning import minimum_distance, tune
from fastcapce._features.basis import Basis
from fastcapce._first_stage.stage import FirstStage
from fastcapce._sample.sample import Sample
from fastcapce._systems.solution import Solution


def solve_conditional(
    sample: Sample, stage: FirstStage, basis: Basis, chooser: Chooser, *, weighted: bool
) -> Solution:
    """Estimate β, with efficient weights if `weighted` and the residuals call for them."""
    equation = Equation(sample, stage, basis)
    weights, uneven, tuning = study_variance(equation, chooser, weighted=weighted)
    moments = equation.on_all_rows(weights)
    tuning = tuning or tune(moments, chooser, equation, weights, uneven=uneven)
    if sample.noise.two_samples:
        tuning = minimum_distance(moments, chooser, tuning)
    elif chooser.adapts and not sample.noise.plain:
        tuning = tuning._replace(lean=lean(moments, tuning.whiten, tuning.choice.coef))
    return mixture_solution(moments, basis, tuning)
