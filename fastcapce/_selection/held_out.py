"""Choosing a two-stage fit's penalties and kernels by their errors on held-out rows.

A *split* is two Gram matrices for each sample: of its training rows, and of the rest. The paper's
forms have one split, as it does. The textbook forms add up the errors of each quarter in turn.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._features.basis import CONSTANT
from fastcapce._moments.layout import Layout, total_weight
from fastcapce._moments.multipliers import HELD_OUT, N_FOLDS, TRAINING
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.two_stage import Reduced, TwoStage, smoother
from fastcapce._types import OUTCOME_SAMPLE, TREATMENT_SAMPLE, BySample, Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, square_root, svd, whitener

PAPER_PENALTIES = (1.0, 0.1, 0.01, 0.001)
_TIE = 1e-10  # Kernels that differ only in an idle constant have equal errors, but for rounding.
_EXACT = 1e-7  # Of a sum of squares. A smaller error is a difference that rounding could rank.

_LEAST_PENALTY = 1e-14  # Stands in for a zero, which a stack of ridges cannot hold.


def split_grams(frame: ModelFrame, layout: Layout, seed: int) -> list[BySample[Floats]]:
    """Return some splits, each with every sample's Gram matrices (2, k, k)."""
    if not frame.conditional:
        return [layout.stacks(frame.design.in_folds(frame.keys, seed))]
    folds = layout.stacks(frame.design.in_folds(frame.keys, seed, N_FOLDS - 1))
    return [
        BySample([np.array([np.delete(own, k, 0).sum(axis=0), own[k]]) for own in folds])
        for k in range(N_FOLDS)
    ]


def whole_grams(frame: ModelFrame, layout: Layout) -> BySample[Floats]:
    """Return each sample's one Gram matrix (k, k), where there is nothing to choose."""
    return layout.stacks(frame.design).map(itemgetter(0))


def adjusted(plan: TwoStage, split: BySample[Floats]) -> BySample[Floats]:
    """Take the controls out of both folds by their fit on all rows, as absorbed effects are.

    The errors of their coefficients, which no penalty touches, then play no part in choosing one.
    """
    layout, controls = plan.layout, plan.layout.at.controls
    if not layout.roles.controls or plan.reference is not None:  # A contrast has no controls.
        return split

    def without(folds: Floats) -> Floats:
        gram = folds[TRAINING] + folds[HELD_OUT]
        means = gram[CONSTANT] / total_weight(gram)
        centered = gram[controls] - np.outer(gram[CONSTANT, controls], means)
        whiten = whitener(centered[:, controls])
        slopes, rotation = whiten.T @ (whiten @ centered), np.eye(len(gram))
        rotation[controls] -= slopes
        rotation[CONSTANT] += means[controls] @ slopes
        left = ((gram @ rotation) * rotation).sum(axis=0) - total_weight(gram) * means**2
        rotation[:, left <= NEGLIGIBLE * gram.diagonal()] = 0.0
        rotation[:, constants] = np.eye(len(gram))[:, constants]
        return np.asarray(rotation.T @ folds @ rotation)

    constants = [not feature.atoms for feature in layout.features]
    return split.map(without)


def joined(split: BySample[Floats]) -> BySample[Floats]:
    """Return the Gram matrices of both folds together."""
    return split.map(lambda folds: folds[TRAINING] + folds[HELD_OUT])


def second_stage_errors(split: Reduced, ridge: Ridge) -> Floats:
    """Return the held-out squared error under each of a stack of roots."""
    coef = ridge.gain(split.design[TRAINING]) @ split.target[TRAINING]
    errors = split.target[HELD_OUT] - split.design[HELD_OUT] @ coef
    return np.asarray((errors**2).sum(axis=(-2, -1)))


def least(errors: Floats | Sequence[float]) -> int:
    """Return the place of the first error that only rounding could tell from the least."""
    values = np.asarray(errors)
    return int(np.argmax(values <= values.min() + _TIE * abs(values.min())))


def stacked(root: Floats, strengths: Sequence[float] | Floats, free: Floats | None) -> Ridge:
    """Return one ridge that stands for each of some positive strengths."""
    return Ridge(root / np.sqrt(strengths)[:, None, None], 1.0, free)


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
    textbook: bool  # The first stage has the covariates too.

    def plan(
        self, base: TwoStage, grams: BySample[Floats], root: Floats, chosen: Mapping[str, float]
    ) -> TwoStage:
        """Give `base` the first-stage penalties N₁λ₁ and N₂λ₂."""

        def ridge(name: str, gram: Floats) -> Ridge | None:
            if name not in chosen:
                return None
            return Ridge(root, chosen[name] * total_weight(gram), self.free_regressors)

        for_terms, for_outcome = ridge("lambda1", grams.treatment), ridge("lambda2", grams.outcome)
        return replace(base, for_terms=for_terms, for_outcome=for_outcome)

    def penalty(
        self, layout: Layout, grams: BySample[Floats], root: Floats, lambda3: Floats, xi: Floats
    ) -> Ridge:
        """Return the ridge N₂ξI + N₂λ₃M⁻¹, where M = PᵀP, stacked like `lambda3` and `xi`."""
        terms, n2 = layout.at.terms, total_weight(grams.outcome)
        if not (lambda3.any() or xi.any()):
            return Ridge(root, 0.0, self.free_terms)
        if not lambda3.any():
            return Ridge(root / np.sqrt(xi)[..., None, None], n2, self.free_terms)
        factor = square_root(grams.treatment[terms, terms]).root
        _, values, vectors = svd(factor @ root)
        sizes = values / np.sqrt(xi[..., None] * values**2 + lambda3[..., None])
        return Ridge(root @ vectors.T * sizes[..., None, :], n2, self.free_terms)

    def run(self, base: TwoStage, splits: Sequence[BySample[Floats]]) -> Point:
        """Return the best instrument kernel, and with it, the best term kernel and penalties."""
        layout, trainings = base.layout, [split.map(itemgetter(TRAINING)) for split in splits]
        errors = _FirstStageErrors(layout, splits, self.free_regressors)
        instrument, shared = self._best_instrument(layout, errors)
        instrument_root, lambda1 = self.instrument_roots[instrument], self.grids["lambda1"]
        unexplained = errors.of(TREATMENT_SAMPLE, instrument_root, lambda1, layout.at.terms)
        pairs = itertools.product(self.grids.get("lambda3", [0.0]), self.grids["xi"])
        lambda3, xi = np.array(list(pairs)).T
        reduced: dict[float, list[Reduced]] = {}
        points: list[Point] = []
        for term, root in enumerate(self.term_roots):
            # With covariates in the first stage, a kernel richer than the instruments' is never
            # identified, and its held-out error can win only by chance.
            if self.textbook and points and root.shape[1] > instrument_root.shape[1]:
                break
            first = lambda1[least(unexplained(root))]
            chosen = {"lambda1": first, **shared}
            if first not in reduced:
                plans = (self.plan(base, own, instrument_root, chosen) for own in trainings)
                reduced[first] = list(map(TwoStage.reduce, plans, splits))
            ridges = (self.penalty(layout, own, root, lambda3, xi) for own in trainings)
            losses = np.atleast_1d(sum(map(second_stage_errors, reduced[first], ridges)))
            chosen |= {"lambda3": lambda3.item(least(losses)), "xi": xi.item(least(losses))}
            pair = (np.array(chosen[name]) for name in ("lambda3", "xi"))
            best, [some, *_] = self.penalty(layout, trainings[0], root, *pair), reduced[first]
            if points and best.loses_digits(some.design[TRAINING]):
                break  # Its error is then luck, as is that of any richer kernel.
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
            np.array(
                [
                    errors.of(index, root, grid, target)(np.ones((1, 1)))
                    for root in self.instrument_roots
                ]
            )
            for index, grid, target in (
                (OUTCOME_SAMPLE, lambda2, layout.at.outcome),
                (TREATMENT_SAMPLE, lambda1, layout.at.treatment),
            )
        )
        best = least(outcome.min(axis=1) * treatment.min(axis=1))
        return best, {"lambda2": lambda2[least(outcome[best])]} if "lambda2" in self.grids else {}


class _FirstStageErrors:
    """The held-out errors of ridge regressions of some targets on the regressors."""

    def __init__(self, layout: Layout, splits: Sequence[BySample[Floats]], free: Floats) -> None:
        self.q, self.splits, self.free = (q := layout.at.regressors), splits, free
        self.roots = [[square_root(folds[TRAINING][q, q]) for folds in split] for split in splits]

    def of(
        self, index: int, root: Floats, grid: Sequence[float], targets: slice
    ) -> Callable[[Floats], Floats]:
        """Return a function that gives each penalty's error in some combinations of the targets."""
        q, strengths = self.q, np.maximum(grid, _LEAST_PENALTY)
        errors = squares = np.zeros(())
        for split, roots in zip(self.splits, self.roots, strict=True):
            train, test = split[index]
            ridge = stacked(root, strengths * total_weight(train), self.free)
            coef = smoother(roots[index], ridge) @ train[q, targets]
            cross = coef.mT @ (test[q, targets] - test[q, q] @ coef / 2)
            errors = errors + test[targets, targets] - cross - cross.mT
            squares = squares + test[targets, targets]

        def combined(weights: Floats) -> Floats:
            found, whole = (
                ((own @ weights) * weights).sum(axis=(-2, -1)) for own in (errors, squares)
            )
            return np.asarray(np.maximum(found, _EXACT * whole))

        return combined
