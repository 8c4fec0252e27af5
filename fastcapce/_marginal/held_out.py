"""Held-out errors, from two Gram matrices for each sample: of its training rows, and the rest."""

from collections.abc import Sequence

import numpy as np

from fastcapce._first_stage.stage import CONSTANT
from fastcapce._marginal.two_stage import Reduced, TwoStage
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.folds import HELD_OUT, TRAINING
from fastcapce._systems.layout import Layout, mass
from fastcapce._systems.ridge import Ridge
from fastcapce._types import Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, whitener

PAPER_PENALTIES = (1.0, 0.1, 0.01, 0.001)
_TIE = 1e-10  # Kernels that differ only in an idle constant have equal errors, but for rounding.


def split_grams(layout: Layout, seed: int) -> BySample[Floats]:
    """Return each sample's Gram matrices (2, k, k), one for each fold."""
    return layout.stacks(layout.sample.noise.in_folds(layout.sample.keys, seed))


def adjusted(plan: TwoStage, split: BySample[Floats]) -> BySample[Floats]:
    """Take the controls out of both folds by their fit on all rows, as absorbed effects are.

    The errors of their coefficients, which no penalty touches, then play no part in choosing one.
    """
    layout, controls = plan.layout, plan.layout.at.controls
    if not layout.sample.controls or plan.reference is not None:  # A contrast has no controls.
        return split

    def without(folds: Floats) -> Floats:
        gram = folds[TRAINING] + folds[HELD_OUT]
        means = gram[CONSTANT] / mass(gram)
        centered = gram[controls] - np.outer(gram[CONSTANT, controls], means)
        whiten = whitener(centered[:, controls])
        slopes, turn = whiten.T @ (whiten @ centered), np.eye(len(gram))
        turn[controls] -= slopes
        turn[CONSTANT] += means[controls] @ slopes
        left = ((gram @ turn) * turn).sum(axis=0) - mass(gram) * means**2
        turn[:, left <= NEGLIGIBLE * gram.diagonal()] = 0.0
        turn[:, constants] = np.eye(len(gram))[:, constants]
        return np.asarray(turn.T @ folds @ turn)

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
