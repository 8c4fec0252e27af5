"""The sums of resampled rows, and which resamples can be fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._first_stage.stage import CONSTANT
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._systems.scores import Score
from fastcapce._systems.system import System
from fastcapce._types import Flags, Floats
from fastcapce.kernels._linalg import whitener

# A direction of the instruments that keeps less of its spread than this is lost but for rounding.
_LEAST_SPREAD = 1e-5
# Without a penalty the hat matrix's trace is a rank, so a fall of this much is a lost direction.
LOST_DIRECTION = 0.5


class Resamples(NamedTuple):
    """Each sample's Gram matrices (m, k, k), and which of the m vary in z as the data do."""

    stacks: BySample[Floats]
    sound: Flags

    def shifts(self, system: System, scores: Sequence[Score]) -> Floats:
        """Return how far each resample moves a sum of scores, shape (m, k); NaN if unsound."""
        moved = np.zeros((len(self.sound), len(scores[0].effect)))
        for sample, residual, effect, _ in map(Score.on_features, scores):
            changes = self.stacks[sample] @ residual - system.grams[sample] @ residual
            moved += changes[:, : effect.shape[1]] @ effect.T
        return np.where(self.sound[:, None], moved, np.nan)


def sum_resamples(system: System, resampled: Noise) -> Resamples:
    """Repeat a system's pass, with the multipliers of a resampled noise."""
    layout = system.layout
    stacks = layout.stacks(resampled, system.precision, moments_only=True)
    index = np.r_[CONSTANT, layout.at.main]
    sound = np.ones(len(stacks.treatment), bool)
    for whole, stack in zip(system.grams, stacks, strict=True):
        whiten = whitener(whole[index][:, index])
        spreads = np.linalg.eigvalsh(whiten @ stack[:, index][..., index] @ whiten.T)
        sound &= spreads.min(axis=1) > _LEAST_SPREAD
    return Resamples(stacks, sound)
