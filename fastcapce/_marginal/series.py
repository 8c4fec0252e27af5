"""Ridge estimators on series: a least-squares first stage, and one penalty ζ."""

from collections.abc import Callable, Sequence

import numpy as np

from fastcapce._features import monomials as mono
from fastcapce._features.basis import Basis, with_free_terms
from fastcapce._features.monomials import Monomial
from fastcapce._features.products import ONE
from fastcapce._first_stage.stage import controls, polynomial_stage
from fastcapce._marginal.held_out import (
    adjusted,
    joined,
    least,
    second_stage_errors,
    split_grams,
    stacked,
)
from fastcapce._marginal.two_stage import Reduced, TwoStage, reference_features
from fastcapce._sample.sample import Sample
from fastcapce._systems.layout import Layout
from fastcapce._systems.ridge import Ridge
from fastcapce._systems.solution import Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import padded


def marginal_plan(sample: Sample, basis: Basis, powers: Sequence[Monomial], z0: Floats) -> TwoStage:
    """Plan the marginal equation: contrasts with z₀, over both samples' instruments."""
    layout = Layout(sample, polynomial_stage(sample, powers), basis.features)
    return TwoStage(layout, reference_features(layout, z0), pooled=True)


def baseline_plan(
    sample: Sample,
    terms: Sequence[Monomial],
    intercept: int | None,
    basis: Basis,
    root: Floats,
    powers: Sequence[Monomial],
) -> tuple[TwoStage, Basis, Ridge]:
    """Plan a model of the outcome's mean, whose `terms` have a ridge with the given `root`.

    `intercept` is the constant's place among the basis's names, if it has one. The basis
    that is returned has the controls and an intercept too, which are never penalised.
    """
    in_w = [m for m in mono.divisors(terms) if m and not mono.treatment_power(m)]
    stage = polynomial_stage(sample, powers, in_w if sample.conditional else [])
    extra = [ONE] * (intercept is None) + controls(sample)
    basis, features, free = with_free_terms(basis, extra)
    if intercept is not None and extra:
        # The controls are standardised inside, and the intercept is reported at their zero.
        columns = (sample.linear.columns[j] for j in sample.controls)
        shifts = [-column.center / column.scale for column in columns]
        np.asarray(basis.report)[intercept, len(features) - len(extra) :] = shifts
    ridge = Ridge(padded(root, rows=len(extra)), 1.0, free)
    return TwoStage(Layout(sample, stage, features, centered=intercept is None), None), basis, ridge


def solve_ridge(
    plan: TwoStage,
    basis: Basis,
    shape: Ridge | Callable[[Reduced], Ridge],
    penalties: Sequence[float],
    seed: int,
    settings: dict[str, object],
) -> Solution:
    """Solve with the penalty of least held-out error, refitted on all rows.

    `shape` is the ridge, or makes it from the first stages. Its strength is ignored.
    """
    layout = plan.layout
    split = split_grams(layout, seed) if len(penalties) > 1 else None
    reduced = plan.reduce(layout.grams(layout.sample.noise) if split is None else joined(split))
    ridge = shape if isinstance(shape, Ridge) else shape(reduced)
    if split is None:
        [penalty] = penalties
    else:
        errors = second_stage_errors(
            plan.reduce(adjusted(plan, split)), stacked(ridge.root, penalties, ridge.free)
        )
        penalty = penalties[least(errors)]
    settings = {**settings, "penalty": penalty}
    return plan.solve(basis, reduced, ridge._replace(strength=penalty), settings)
