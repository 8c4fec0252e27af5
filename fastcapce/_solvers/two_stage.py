"""Two-stage ridge regression on sums: the marginal equation, and the baselines.

Φ and y are each regressed on the regressors Q, and the one fit is regressed on the other. The
marginal equation takes both fits less their values at z₀, and the baselines take them whole.
Every step accepts a stack of Gram matrices, so a bootstrap or a held-out search is a few calls.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._features.basis import CONSTANT, Basis
from fastcapce._moments.design import Counts, SamplingDesign
from fastcapce._moments.layout import Layout, total_weight
from fastcapce._moments.moments import HatMatrix, Moments, Score
from fastcapce._moments.resamples import LOST_DIRECTION, sum_resamples
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.solution import DIGITS_LOST, Errors, Solution
from fastcapce._types import OUTCOME_SAMPLE, TREATMENT_SAMPLE, BySample, Floats
from fastcapce.kernels._linalg import Roots, square_root, svd, whitener

_UNSEEN = 1e-3  # Of a regressor's size. A smaller part that one sample lacks may be rounding.


class Reduced(NamedTuple):
    """The second stage as `target ≈ design @ β`, and the pieces that it was made of."""

    design: Floats
    target: Floats
    factor: Floats  # Takes coefficients on Q to second-stage rows.
    term_smoother: Floats  # Takes QᵀΦ to coefficients on Q.
    outcome_smoother: Floats  # Likewise, Qᵀy.
    fitted_terms: Floats  # Those coefficients.
    fitted_outcome: Floats
    grams: BySample[Floats]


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
    counts: BySample[Counts]
    reference: Floats | None
    pooled: bool = False
    for_terms: Ridge | None = None
    for_outcome: Ridge | None = None

    def reduce(self, grams: BySample[Floats]) -> Reduced:
        """Form the second stage from each sample's Gram matrix, or stack of them."""
        at, q = self.layout.at, self.layout.at.regressors
        roots = BySample([square_root(gram[..., q, q]) for gram in grams])

        def inverse(index: int, ridge: Ridge | None) -> Floats:
            if ridge is None:
                return smoother(roots[index], None)
            # Regressors outside the kernel can be nearly collinear with it, and would cost digits.
            used = ridge.root.any(axis=1) | np.asarray(ridge.free).any(axis=1)
            return smoother(square_root(grams[index][..., q, q] * np.outer(used, used)), ridge)

        for_terms = inverse(TREATMENT_SAMPLE, self.for_terms)
        for_outcome = for_terms if self._one_stage else inverse(OUTCOME_SAMPLE, self.for_outcome)
        factor = roots.outcome.root
        if self.pooled:
            factor = np.concatenate([roots.treatment.root, factor], axis=-2)
        factor = self._contrast(factor)
        if len(grams) == 2:
            factor = self._without_unseen(factor, grams)
        terms = for_terms @ grams.treatment[..., q, at.terms]
        outcome = for_outcome @ grams.outcome[..., q, at.outcome]
        design, target = factor @ terms, factor @ outcome
        return Reduced(design, target, factor, for_terms, for_outcome, terms, outcome, grams)

    def solve(
        self, basis: Basis, reduced: Reduced, ridge: Ridge, settings: dict[str, object]
    ) -> Solution:
        """Solve the second stage with the penalty `ridge`."""
        moments = Moments(self.layout, self.counts, reduced.grams).checked()
        gain = ridge.gain(reduced.design)
        coef = (gain @ reduced.target).ravel()
        effective_df = float((gain.T * reduced.design).sum())

        def errors() -> Errors:
            scores = self._scores(reduced, gain, coef, bool(ridge.strength))
            of_rows = []
            if ridge.strength:
                of_rows = self._penalty_scores(reduced, gain, coef, ridge)
                of_rows += _centering(scores + of_rows, reduced.grams)
            hats = self._hats(moments, reduced, bool(ridge.strength))
            return Errors(moments.scores(coef), scores, hats, tuple(of_rows))

        def refit(resampled: SamplingDesign) -> Floats:
            stacks, sound = sum_resamples(moments, resampled)
            again = self.reduce(stacks)
            gains = ridge.gain(again.design)
            if not ridge.strength:
                sound &= (gains.mT * again.design).sum(axis=(1, 2)) > effective_df - LOST_DIRECTION
            return np.where(sound[:, None], (gains @ again.target).squeeze(-1), np.nan)

        if ridge.loses_digits(reduced.design):
            settings = settings | {DIGITS_LOST: True}
        intercept = self.layout.outcome_center if self.reference is None else None
        return Solution(
            basis,
            coef,
            moments,
            errors,
            refit,
            effective_df,
            settings=settings,
            intercept=intercept,
        )

    def at_reference(self, coef: Floats) -> Floats:
        """Evaluate at z₀, with the controls at their means, some coefficients on the regressors."""
        on_instruments = coef[self.layout.at.instruments]
        return np.asarray(coef[CONSTANT] + np.asarray(self.reference) @ on_instruments)

    @property
    def _one_stage(self) -> bool:
        """Whether Φ and y share their first stage's rows and its penalty."""
        return len(self.counts) == 1 and self.for_outcome is self.for_terms

    def _contrast(self, values: Floats) -> Floats:
        """Take rows of regressors to rows of the second stage: less those at z₀, if any."""
        if self.reference is None:
            return values
        result, a = np.zeros_like(values), self.layout.at.instruments
        result[..., a] = values[..., a] - values[..., CONSTANT, None] * self.reference
        return result

    def _without_unseen(self, factor: Floats, grams: BySample[Floats]) -> Floats:
        """Adjust the second stage for the regressors that vary only in the outcome's sample.

        No first stage can predict the terms along those. A kernel's penalty does so for its own.
        """
        at = self.layout.at
        used = at.regressors if self.for_terms is None else slice(at.controls.stop)
        root, whiten = square_root(grams.treatment[..., used, used])
        if root.any(axis=-1).all():
            return factor
        sizes = np.sqrt(grams.outcome.diagonal(axis1=-2, axis2=-1)[..., None, used])
        unseen = (np.eye(root.shape[-1]) - whiten.mT @ root) / np.where(sizes > 0, sizes, np.inf)
        left, values, _ = svd(factor[..., used] @ unseen)
        left = left * (values > _UNSEEN)[..., None, :]
        return np.asarray(factor - left @ (left.mT @ factor))

    def _structural(self, penalised: bool) -> bool:
        """Tell whether this is textbook 2SLS, whose residuals are not those of a first stage."""
        return self._one_stage and self.reference is None and not penalised

    def _hats(self, moments: Moments, reduced: Reduced, penalised: bool) -> BySample[HatMatrix]:
        """Return the hat matrix of each sample's first stage; for 2SLS, that of the second."""
        if self._structural(penalised):
            squares = moments.regressions.treatment.target_squares[self.layout.targets.terms]
            return moments.hats(whitener(moments.d.T @ moments.d, squares) @ moments.d.T)
        hats, q = [], self.layout.at.regressors
        smoothers = reduced.term_smoother, reduced.outcome_smoother
        for fit, gram, inverse in zip(moments.regressions, moments.grams, smoothers, strict=False):
            sums = fit.instruments @ gram[q, q]
            hats.append(HatMatrix.of(fit, sums @ inverse @ sums.T))
        return BySample(hats)

    def _scores(self, reduced: Reduced, gain: Floats, coef: Floats, penalised: bool) -> list[Score]:
        """Carry both first stages' errors to β."""
        carry, at = gain @ reduced.factor, self.layout.targets
        terms, outcome = carry @ reduced.term_smoother, carry @ reduced.outcome_smoother
        of_terms = np.concatenate([reduced.fitted_terms @ coef, at.combination(-coef)])
        of_outcome = np.concatenate([-reduced.fitted_outcome.ravel(), at.combination(outcome=1.0)])
        if not self._one_stage:
            return [
                Score(TREATMENT_SAMPLE, of_terms, terms),
                Score(OUTCOME_SAMPLE, of_outcome, outcome),
            ]
        residual = of_terms + of_outcome
        if self._structural(penalised):
            residual[self.layout.at.regressors] = 0.0
        return [Score(OUTCOME_SAMPLE, residual, outcome)]

    def _penalty_scores(
        self, reduced: Reduced, gain: Floats, coef: Floats, ridge: Ridge
    ) -> list[Score]:
        """Return the rest of the delta method.

        A penalty leaves the second stage with a residual, through which the sampling error of its
        design and of its rows moves β too.
        """
        no_targets = self.layout.targets.combination()
        shrunk = ridge.shrinkage(gain, reduced.design)
        inverse = gain @ gain.T + shrunk @ shrunk.T  # (DᵀD + Ω)⁻¹
        gap = reduced.fitted_outcome.ravel() - reduced.fitted_terms @ coef
        left = ridge.residual(reduced.design, reduced.target.ravel())
        pull = reduced.term_smoother @ (reduced.factor.T @ left)
        unfitted = np.column_stack([-reduced.fitted_terms.T, np.eye(len(coef), len(no_targets))])
        of_design = Score(TREATMENT_SAMPLE, np.concatenate([pull, no_targets]), inverse @ unfitted)
        contrast = self._contrast(np.eye(self.layout.n_regressors))
        residual = np.concatenate([contrast @ gap, no_targets])
        effect = inverse @ (contrast @ reduced.fitted_terms).T
        samples = [TREATMENT_SAMPLE, OUTCOME_SAMPLE] if self.pooled else [OUTCOME_SAMPLE]
        return [of_design, *(Score(index, residual, effect) for index in samples)]


def _centering(scores: list[Score], grams: BySample[Floats]) -> list[Score]:
    """Return scores that take off each sample's mean, which a penalty moves away from zero."""
    constant = np.zeros(len(grams.treatment))
    constant[CONSTANT] = 1.0
    means = np.zeros((len(grams), len(scores[0].effect)))
    for score in scores:
        gram, width = grams[score.sample_index], score.effect.shape[1]
        means[score.sample_index] += (
            score.effect @ (gram[:width] @ score.residual) / total_weight(gram)
        )
    return [Score(index, constant, -mean[:, None]) for index, mean in enumerate(means)]


def smoother(roots: Roots, ridge: Ridge | None) -> Floats:
    """Return (QᵀQ + Ω)⁻¹ from the roots of QᵀQ."""
    return (roots.whiten.mT if ridge is None else ridge.gain(roots.root)) @ roots.whiten


def reference_features(layout: Layout, z0: Floats) -> Floats:
    """Evaluate the excluded instruments at z₀."""
    point = np.array([column.center for column in layout.roles.columns])
    point[list(layout.roles.instruments)] = z0
    return layout.features.evaluate(point[:, None]).ravel()[layout.at.instruments]
