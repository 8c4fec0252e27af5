"""Choosing a two-stage fit's kernels and penalties on held-out rows."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fastcapce._marginal.held_out import least, second_stage_errors, stacked
from fastcapce._marginal.two_stage import Reduced, TwoStage, smoother
from fastcapce._noise.by_sample import OUTCOME_SAMPLE, TREATMENT_SAMPLE, BySample
from fastcapce._noise.folds import HELD_OUT, TRAINING
from fastcapce._systems.layout import Layout, mass
from fastcapce._systems.ridge import Ridge
from fastcapce._types import Floats
from fastcapce.kernels._linalg import square_root, svd

_LEAST_PENALTY = 1e-14  # Stands in for a zero, which a stack of ridges cannot hold.


class Point(NamedTuple):
    """The numbers of an instrument kernel and of a term kernel, some penalties, and their loss."""

    instrument: int
    term: int
    penalties: dict[str, float]
    loss: float = 0.0


class KernelSearch(NamedTuple):
    """The kernels to try, as roots over the layout's regressors and terms, and the penalties.

    Without `lambda2` the outcome's first stage is least squares, as in Kernel IV. The `free`
    directions, which are the controls, are never penalised.
    """

    instrument_roots: Sequence[Floats]
    term_roots: Sequence[Floats]
    free_regressors: Floats
    free_terms: Floats | None
    grids: Mapping[str, Sequence[float]]

    def plan(
        self, base: TwoStage, grams: BySample[Floats], root: Floats, chosen: Mapping[str, float]
    ) -> TwoStage:
        """Give `base` the first-stage penalties N₁λ₁ and N₂λ₂."""

        def ridge(name: str, gram: Floats) -> Ridge | None:
            if name not in chosen:
                return None
            return Ridge(root, chosen[name] * mass(gram), self.free_regressors)

        for_terms, for_outcome = ridge("lambda1", grams.treatment), ridge("lambda2", grams.outcome)
        return replace(base, for_terms=for_terms, for_outcome=for_outcome)

    def penalty(
        self, layout: Layout, grams: BySample[Floats], root: Floats, lambda3: Floats, xi: Floats
    ) -> Ridge:
        """Return the ridge N₂ξI + N₂λ₃M⁻¹, where M = PᵀP, stacked like `lambda3` and `xi`."""
        terms, n2 = layout.at.terms, mass(grams.outcome)
        if not (lambda3.any() or xi.any()):
            return Ridge(root, 0.0, self.free_terms)
        if not lambda3.any():
            return Ridge(root / np.sqrt(xi)[..., None, None], n2, self.free_terms)
        factor = square_root(grams.treatment[terms, terms]).root
        _, values, vectors = svd(factor @ root)
        sizes = values / np.sqrt(xi[..., None] * values**2 + lambda3[..., None])
        return Ridge(root @ vectors.T * sizes[..., None, :], n2, self.free_terms)

    def run(self, base: TwoStage, split: BySample[Floats]) -> Point:
        """Return the best instrument kernel, and with it, the best term kernel and penalties."""
        layout, training = base.layout, split.map(itemgetter(TRAINING))
        errors = _FirstStageErrors(layout, split, self.free_regressors)
        instrument, shared = self._best_instrument(layout, errors)
        instrument_root, lambda1 = self.instrument_roots[instrument], self.grids["lambda1"]
        unexplained = errors(TREATMENT_SAMPLE, instrument_root, lambda1, layout.at.terms)
        pairs = itertools.product(self.grids.get("lambda3", [0.0]), self.grids["xi"])
        lambda3, xi = np.array(list(pairs)).T
        reduced: dict[float, Reduced] = {}
        points: list[Point] = []
        for term, root in enumerate(self.term_roots):
            # With covariates in the first stage, a kernel richer than the instruments' is never
            # identified, and its held-out error can win only by chance.
            if layout.sample.conditional and points and root.shape[1] > instrument_root.shape[1]:
                break
            first = lambda1[least(((unexplained @ root) * root).sum(axis=(1, 2)))]
            chosen = {"lambda1": first, **shared}
            if first not in reduced:
                reduced[first] = self.plan(base, training, instrument_root, chosen).reduce(split)
            ridge = self.penalty(layout, training, root, lambda3, xi)
            losses = np.atleast_1d(second_stage_errors(reduced[first], ridge))
            chosen |= {"lambda3": lambda3.item(least(losses)), "xi": xi.item(least(losses))}
            penalties = {name: chosen[name] for name in self.grids}
            points.append(Point(instrument, term, penalties, losses.min()))
        return points[least([point.loss for point in points])]

    def _best_instrument(
        self, layout: Layout, errors: "_FirstStageErrors"
    ) -> tuple[int, dict[str, float]]:
        """Return the kernel that best predicts both the outcome and the treatment, and its λ₂.

        Second-stage errors cannot compare instrument kernels, as each has its own target.
        """
        lambda1 = self.grids["lambda1"]
        lambda2 = self.grids.get("lambda2", lambda1)
        outcome, treatment = (
            np.array([errors(sample, root, grid, target).ravel() for root in self.instrument_roots])
            for sample, grid, target in (
                (OUTCOME_SAMPLE, lambda2, layout.at.y),
                (TREATMENT_SAMPLE, lambda1, layout.at.x),
            )
        )
        best = least(outcome.min(axis=1) * treatment.min(axis=1))
        return best, {"lambda2": lambda2[least(outcome[best])]} if "lambda2" in self.grids else {}


class _FirstStageErrors:
    """The held-out errors of ridge regressions of some targets on the regressors."""

    def __init__(self, layout: Layout, split: BySample[Floats], free: Floats) -> None:
        self.q, self.split, self.free = layout.at.regressors, split, free
        self.roots = [square_root(folds[TRAINING][self.q, self.q]) for folds in split]

    def __call__(self, sample: int, root: Floats, grid: Sequence[float], targets: slice) -> Floats:
        """Return the errors' sums of products, shape (penalties, targets, targets)."""
        q, train, test = self.q, self.split[sample][TRAINING], self.split[sample][HELD_OUT]
        ridge = stacked(root, np.maximum(grid, _LEAST_PENALTY) * mass(train), self.free)
        coef = smoother(self.roots[sample], ridge) @ train[q, targets]
        cross = coef.mT @ (test[q, targets] - test[q, q] @ coef / 2)
        return np.asarray(test[targets, targets] - cross - cross.mT)
