"""The sums of resampled rows, and which resamples can be fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._features.products import Features
from fastcapce._first_stage.stage import CONSTANT
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._passes.grams import Grams, GramsTimesForms
from fastcapce._passes.reading import Reader
from fastcapce._systems.scores import Score, joined
from fastcapce._systems.system import System
from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels._linalg import whitener

# A direction of the instruments that keeps less of its spread than this is lost but for rounding.
_LEAST_SPREAD = 1e-5
# Without a penalty the hat matrix's trace is a rank, so a fall of this much is a lost direction.
LOST_DIRECTION = 0.5


class Resamples(NamedTuple):
    """Each sample's Gram matrices (m, k, k), and which of the m vary in z as the data do."""

    stacks: BySample[Floats]
    sound: Flags


def sum_resamples(system: System, resampled: Noise) -> Resamples:
    """Repeat a system's pass, with the multipliers of a resampled noise."""
    stacks = system.layout.stacks(resampled, system.precision, moments_only=True)
    index = _main(system)
    return Resamples(stacks, _sound(system, [stack[:, index][..., index] for stack in stacks]))


def shifts(system: System, resampled: Noise, scores: Sequence[Score]) -> Floats:
    """Return how far each resample moves a sum of scores, shape (m, k)."""
    read, moved = Reader(system.layout.grouping, system.precision), []
    for part, gram in zip(resampled.parts, system.grams, strict=True):
        own = joined(score for score in scores if resampled.parts[score.sample] is part)
        count = max(score.effect.shape[1] for score in own)
        forms = np.array([score.residual for score in own])
        sums = part.source.run(GramsTimesForms(system.features(part), forms, count, read))
        for (_, residual, effect, _), found in zip(joined(own, count), sums, strict=True):
            moved.append((found - gram[:count] @ residual) @ effect.T)
    return np.asarray(np.sum(moved, axis=0))


def sound_resamples(system: System, resampled: Noise) -> Flags:
    """Flag the resamples that vary in z as the data do, without summing all the features."""
    stacks = []
    for part in resampled.parts:
        features = system.features(part)
        main = Features(tuple(features.items[i] for i in _main(system)))
        stacks.append(part.source.run(Grams(main, Reader(None, system.precision))))
    return _sound(system, stacks)


def _main(system: System) -> Integers:
    """Return the places of the constant, and of the functions of z alone."""
    return np.asarray(np.r_[CONSTANT, system.layout.at.main])


def _sound(system: System, stacks: Sequence[Floats]) -> Flags:
    """Flag the resamples that keep every direction, given their Gram matrices of those."""
    index, spreads = _main(system), []
    for whole, stack in zip(system.grams, stacks, strict=True):
        whiten = whitener(whole[index][:, index])
        spreads.append(np.linalg.eigvalsh(whiten @ stack @ whiten.T))
    return np.asarray(np.hstack(spreads).min(axis=1) > _LEAST_SPREAD)
