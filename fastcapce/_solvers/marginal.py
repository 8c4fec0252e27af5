"""The paper's ridge estimators: a least-squares first stage, and one penalty ζ."""

from collections.abc import Callable, Sequence

import numpy as np

from fastcapce._bases.basis import Basis
from fastcapce._bases.instruments import polynomial_stage
from fastcapce._bases.monomials import Monomial
from fastcapce._sample.build import require_rows
from fastcapce._sample.sample import Sample
from fastcapce._solvers import sums
from fastcapce._solvers.held_out import second_stage_errors, split_grams, stacked
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.solution import Solution
from fastcapce._solvers.sums import Layout
from fastcapce._solvers.two_stage import TwoStage, reference_features
from fastcapce._types import Floats

PAPER_PENALTIES = (1.0, 0.1, 0.01, 0.001)


def marginal_plan(sample: Sample, basis: Basis, powers: Sequence[Monomial], z0: Floats) -> TwoStage:
    """Plan the marginal equation: contrasts with z₀, over both samples' instruments."""
    layout = Layout(sample, polynomial_stage(sample, powers), basis.features)
    return TwoStage(layout, reference_features(layout, z0), pooled=True)


def penalty_grid(fixed: float | None, grid: Sequence[float] = PAPER_PENALTIES) -> Sequence[float]:
    """Return the penalties to try."""
    return grid if fixed is None else [fixed]


def solve_ridge(
    plan: TwoStage,
    basis: Basis,
    shape: Callable[[Sequence[Floats]], Ridge],
    penalties: Sequence[float],
    seed: int,
    settings: dict[str, object],
) -> Solution:
    """Solve with the penalty of least held-out error, refitted on all rows.

    `shape` gives the ridge's root from each sample's Gram matrix; its strength is ignored.
    """
    layout = plan.layout
    for rows in layout.sample.parts:
        require_rows(rows, layout.n_regressors + 2)
    if len(penalties) == 1:
        grams = [sums.grams(layout, rows)[0] for rows in layout.sample.parts]
        ridge, best = shape(grams), 0
    else:
        split = split_grams(layout, seed)
        grams = [gram[0] + gram[1] for gram in split]
        ridge = shape(grams)
        errors = second_stage_errors(plan.reduce(split), stacked(ridge.root, penalties, ridge.free))
        best = int(np.argmin(errors))
    ridge = ridge._replace(strength=penalties[best])
    return plan.solve(basis, grams, ridge, {**settings, "penalty": penalties[best]})
