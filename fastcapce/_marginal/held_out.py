"""Held-out errors, from two Gram matrices for each sample: of its training rows, and the rest."""

from collections.abc import Sequence

import numpy as np

from fastcapce._marginal.two_stage import Reduced
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.dealers import HELD_OUT, TRAINING
from fastcapce._systems.layout import Layout
from fastcapce._systems.ridge import Ridge
from fastcapce._types import Floats

PAPER_PENALTIES = (1.0, 0.1, 0.01, 0.001)


def penalty_grid(fixed: float | None, grid: Sequence[float] = PAPER_PENALTIES) -> Sequence[float]:
    """Return the penalties to try."""
    return grid if fixed is None else [fixed]


def split_grams(layout: Layout, seed: int) -> BySample[Floats]:
    """Return each sample's Gram matrices (2, k, k), one for each fold."""
    return layout.stacks(layout.sample.noise.in_folds(seed))


def joined(split: BySample[Floats]) -> BySample[Floats]:
    """Return the Gram matrices of both folds together."""
    return split.map(lambda folds: folds[TRAINING] + folds[HELD_OUT])


def second_stage_errors(split: Reduced, ridge: Ridge) -> Floats:
    """Return the held-out squared error under each of a stack of roots."""
    coef = ridge.gain(split.design[TRAINING]) @ split.target[TRAINING]
    errors = split.target[HELD_OUT] - split.design[HELD_OUT] @ coef
    return np.asarray((errors**2).sum(axis=(-2, -1)))


def stacked(root: Floats, strengths: Sequence[float] | Floats, free: Floats | None) -> Ridge:
    """Return one ridge that stands for each of some positive strengths."""
    return Ridge(root / np.sqrt(strengths)[:, None, None], 1.0, free)
