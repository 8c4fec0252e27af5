"""Two-stage ridge regression on sums: the marginal equation, and the baselines.

Φ and y are each regressed on the regressors Q, and the one fit is regressed on the other. The
marginal equation takes both fits less their values at z₀, and the baselines take them whole.
Every step accepts a stack of Gram matrices, so a bootstrap or a held-out search is a few calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._bases.basis import Basis
from fastcapce._linalg import square_root
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.solution import Solution, keeps_instruments, resampled_grams
from fastcapce._solvers.sums import Layout, Score
from fastcapce._solvers.system import System
from fastcapce._types import Floats


class Reduced(NamedTuple):
    """The second stage as `target ≈ design @ β`, and the pieces that it was made of."""

    design: Floats
    target: Floats
    factor: Floats  # Takes coefficients on Q to second-stage rows.
    smoothers: tuple[Floats, Floats]  # Take Qᵀ·values to coefficients on Q, for Φ and for y.
    fitted_terms: Floats
    fitted_outcome: Floats


@dataclass(frozen=True)
class TwoStage:
    """Everything about a fit but its second-stage penalty.

    Attributes
    ----------
    reference : ndarray, optional
        The instruments' features at z₀, or None for no contrast.
    pooled : bool
        Whether the second stage runs over both samples' instruments, or the outcome's alone.
    for_terms, for_outcome : Ridge, optional
        The first stages' penalties; None is least squares.
    """

    layout: Layout
    reference: Floats | None
    pooled: bool = False
    for_terms: Ridge | None = None
    for_outcome: Ridge | None = None

    def reduce(self, grams: Sequence[Floats]) -> Reduced:
        """Form the second stage from each sample's Gram matrix, or stack of them."""
        q = self.layout.n_regressors
        roots = [square_root(gram[..., :q, :q]) for gram in grams]

        def inverse(part: int, ridge: Ridge | None) -> Floats:
            if ridge is None:
                return smoother(*roots[part], None)
            # Regressors outside the kernel can be nearly collinear with it, and would cost digits.
            used = ridge.root.any(axis=1) | np.asarray(ridge.free).any(axis=1)
            return smoother(*square_root(grams[part][..., :q, :q] * np.outer(used, used)), ridge)

        for_terms = inverse(0, self.for_terms)
        same = len(grams) == 1 and self.for_outcome is self.for_terms
        for_outcome = for_terms if same else inverse(-1, self.for_outcome)
        factor = roots[-1][0]
        if self.pooled:
            factor = np.concatenate([roots[0][0], factor], axis=-2)
        factor = self._contrast(factor)
        terms, outcome = for_terms @ grams[0][..., :q, q:-2], for_outcome @ grams[-1][..., :q, -1:]
        return Reduced(
            factor @ terms, factor @ outcome, factor, (for_terms, for_outcome), terms, outcome
        )

    def solve(
        self, basis: Basis, grams: Sequence[Floats], ridge: Ridge, settings: dict[str, object]
    ) -> Solution:
        """Solve the second stage with the penalty `ridge`."""
        system = System(self.layout, grams).checked()
        reduced = self.reduce(grams)
        gain = ridge.gain(reduced.design)
        coef = (gain @ reduced.target)[:, 0]
        effective_df = float((gain.T * reduced.design).sum())

        def errors() -> tuple[list[Score], list[Score]]:
            scores = self._scores(reduced, gain, coef, bool(ridge.strength))
            if ridge.strength:
                scores = _centered(scores + self._penalty_scores(reduced, gain, coef, ridge), grams)
            return system.scores(coef), scores

        def refit(multipliers: Sequence[Floats]) -> Floats:
            stacks = resampled_grams(system, multipliers)
            again = self.reduce(stacks)
            gains = ridge.gain(again.design)
            sound = keeps_instruments(system, stacks)
            if not ridge.strength:
                sound &= (gains.mT * again.design).sum(axis=(1, 2)) > effective_df - 0.5
            return np.where(sound[:, None], (gains @ again.target)[..., 0], np.nan)

        return Solution(basis, coef, system, errors, refit, effective_df, None, settings)

    def _contrast(self, values: Floats) -> Floats:
        """Take rows of regressors to rows of the second stage: less those at z₀, if any."""
        if self.reference is None:
            return values
        result = np.zeros_like(values)
        start = self.layout.n_nuisance
        result[..., start:] = values[..., start:] - values[..., :1] * self.reference
        return result

    def _scores(self, reduced: Reduced, gain: Floats, coef: Floats, penalised: bool) -> list[Score]:
        """Carry both first stages' errors to β."""
        terms, outcome = (gain @ reduced.factor @ inverse for inverse in reduced.smoothers)
        of_terms = np.concatenate([reduced.fitted_terms @ coef, -coef, [0.0, 0.0]])
        of_outcome = np.concatenate([-reduced.fitted_outcome[:, 0], 0 * coef, [0.0, 1.0]])
        last = len(self.layout.sample.parts) - 1
        if last or self.for_outcome is not self.for_terms:
            return [Score(0, of_terms, terms), Score(last, of_outcome, outcome)]
        residual = of_terms + of_outcome
        if self.reference is None and not penalised:  # The structural residual of textbook 2SLS.
            residual[: self.layout.n_regressors] = 0.0
        return [Score(0, residual, outcome)]

    def _penalty_scores(
        self, reduced: Reduced, gain: Floats, coef: Floats, ridge: Ridge
    ) -> list[Score]:
        """Return the rest of the delta method.

        A penalty leaves the second stage with a residual, through which the sampling error of its
        design and of its rows moves β too.
        """
        layout = self.layout
        q, size, last = layout.n_regressors, len(layout.features), len(layout.sample.parts) - 1
        shrunk = ridge.shrinkage(gain, reduced.design)
        inverse = gain @ gain.T + shrunk @ shrunk.T  # (DᵀD + Ω)⁻¹
        gap = reduced.fitted_outcome[:, 0] - reduced.fitted_terms @ coef
        pull = reduced.smoothers[0] @ (reduced.factor.T @ (reduced.factor @ gap))
        unfitted = np.column_stack([-reduced.fitted_terms.T, np.eye(len(coef), len(coef) + 2)])
        scores = [Score(0, np.pad(pull, (0, size - q)), inverse @ unfitted)]
        contrast = self._contrast(np.eye(q))
        residual, effect = (
            np.pad(contrast @ gap, (0, size - q)),
            inverse @ (contrast @ reduced.fitted_terms).T,
        )
        return scores + [Score(part, residual, effect) for part in [0] * self.pooled + [last]]


def _centered(scores: list[Score], grams: Sequence[Floats]) -> list[Score]:
    """Add scores that take off each sample's mean, which a penalty moves away from zero."""
    constant = np.eye(1, len(grams[0]))[0]
    means = [np.zeros((len(scores[0].effect), 1)) for _ in grams]
    for part, residual, effect in scores:
        means[part][:, 0] += (
            effect @ (grams[part][: effect.shape[1]] @ residual) / grams[part][0, 0]
        )
    return scores + [Score(part, constant, -mean) for part, mean in enumerate(means)]


def smoother(root: Floats, whiten: Floats, ridge: Ridge | None) -> Floats:
    """Return (QᵀQ + Ω)⁻¹ from the two results of `square_root(QᵀQ)`."""
    return (whiten.mT if ridge is None else ridge.gain(root)) @ whiten


def reference_features(layout: Layout, z0: Floats) -> Floats:
    """Evaluate the excluded instruments at z₀."""
    point = np.array([[column.center] for column in layout.sample.columns])
    point[list(layout.sample.instruments), 0] = z0
    return layout.features.evaluate(point)[layout.n_nuisance : layout.n_regressors, 0]
