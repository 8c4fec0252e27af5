"""How the average effect would move if an instrument also moved the outcome directly.

This is Conley, Hansen and Rossi's sensitivity analysis. With a direct effect γ, the model holds
for y − γz. A fit whose choices stay fixed is linear in the outcome, so no refit is needed.
"""

from typing import NamedTuple

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._inference.average import RowEffects
from fastcapce._moments.covariances import stacked
from fastcapce._moments.moments import Score
from fastcapce._solvers.solution import Errors, Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY


class DirectEffects(NamedTuple):
    """For each instrument, how the average effect follows its direct effect γ.

    The estimate falls by γ × `slopes`, and its variance is multiplied by 1 − 2γ × `linear` + γ² ×
    `quadratic`. Those two are None without inference.
    """

    slopes: Floats
    linear: Floats | None = None
    quadratic: Floats | None = None


def direct_effects(
    frame: ModelFrame,
    solution: Solution,
    errors: Errors,
    effects: RowEffects,
    convention: str | None,
) -> DirectEffects:
    """Find them for one sample. The variances' ratios come from the pilot rows."""
    moments, layout = solution.moments, solution.moments.layout
    places, units = map(list, zip(*map(layout.line, frame.roles.instruments), strict=True))
    rule = _on_outcome(solution, errors.coef)
    side = effects.gradient.ravel() @ rule
    if solution.tuned is not None and moments.precision is not None:
        correction = solution.tuned.correction_of(effects.gradient)
        side = side + correction @ moments.regressions.outcome.instruments
    sums = moments.grams.outcome[layout.at.regressors, places]
    slopes = side @ sums * units
    if convention is None:
        return DirectEffects(slopes)
    moved = [moments.direct_residual(*own) for own in zip(places, (rule @ sums).T, strict=True)]
    contrasts = [side[None], np.array([*moments.residuals(solution.coef), *moved])]
    sample = frame.design.samples.outcome
    (data, [weights], order), features = moments.reader(sample.pilot), moments.features(sample)
    values = features.combine(data, stacked(contrasts, len(features)))
    if convention == "classical":
        scores = totals = values[1:] * np.sqrt(weights)
    else:
        scores = np.empty(values[1:].shape)  # In the pilot's own order, as its clusters are.
        scores[:, order] = values[1:] * (values[0] * weights)
        totals = sample.cluster_totals(scores, sample.count / len(weights))
    variances = np.maximum(np.vecdot(scores, totals), TINY)
    quadratic = variances[1:] / variances[0]
    linear = np.clip(scores[1:] @ totals[0] / variances[0], -(quadratic**0.5), quadratic**0.5)
    return DirectEffects(slopes, linear * units, quadratic * units * units)


def _on_outcome(solution: Solution, scores: list[Score]) -> Floats:
    """Return the contrasts (k, regressors) whose sums with the outcome are the coefficients."""
    layout = solution.moments.layout
    rule = np.zeros((len(solution.coef), layout.n_regressors))
    for score in scores:
        if share := score.residual[layout.at.outcome].item():
            effect = score.on_features().effect
            rule[:, : effect.shape[1]] += share * effect
    return rule
