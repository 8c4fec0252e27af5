"""A chosen mixture of ridges as a solution: its coefficients, its bias and its resamples."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from fastcapce._conditional.choosers import Component
from fastcapce._conditional.tuning import Tuning
from fastcapce._features.basis import Basis
from fastcapce._noise.noise import Noise
from fastcapce._systems.resamples import LOST_DIRECTION, sum_resamples
from fastcapce._systems.solution import Errors, Solution
from fastcapce._systems.system import System
from fastcapce._types import Floats


def mixture_solution(system: System, basis: Basis, tuning: Tuning) -> Solution:
    """Solve a system with the penalties that were chosen for it."""
    choice, whiten, lean = tuning
    components = choice.components
    if basis.report is None:  # Drop the features that no surviving model uses.
        used = np.flatnonzero(np.any([k.ridge.root.any(axis=1) for k in components], axis=0))
        system = system.with_terms(used)
        basis = replace(
            basis, features=system.layout.terms, names=tuple(basis.names[i] for i in used)
        )
        components = [
            Component(k.ridge._replace(root=k.ridge.root[used]), k.weight, k.doubt)
            for k in components
        ]
    taken = np.zeros(len(whiten)) if lean is None else whiten @ lean
    d, c = whiten @ system.d, whiten @ system.c - taken
    gains = [k.ridge.gain(d) if k.gain is None else k.gain for k in components]
    gain = _average(components, gains)
    coef, effective_df = gain @ c, float(np.sum(gain.T * d))
    # Each model's shrinkage bias under its own prior, and its disagreement with the average.
    biases = [
        math.sqrt(doubt) * np.column_stack([ridge.shrinkage(own, d), own @ c - coef])
        for (ridge, _, doubt, _), own in zip(components, gains, strict=True)
        if ridge.strength and doubt
    ]
    bias_root = np.concatenate(biases, axis=1) if biases else None
    weighted = [component for component in components if component.weight]
    even = not system.noise.two_samples and np.count_nonzero(whiten) == len(whiten)

    def errors() -> Errors:
        noise = system.scores(coef)
        carried = [score._replace(effect=gain @ whiten @ score.effect) for score in noise]
        return Errors(noise, carried, system.hats(system.d @ gain @ whiten))

    def refit(resampled: Noise) -> Floats:
        stacks, sound = sum_resamples(system, resampled)
        draws = np.full((len(sound), len(coef)), np.nan)
        for i in np.flatnonzero(sound):
            again = System(system.layout, system.noise, stacks.map(itemgetter(i)))
            # Moments whose noise has one size need only be orthonormal, as the resample's are.
            same = np.eye(len(system.c), len(again.c))
            turn = whiten @ (same if even else system.coordinates_of(again))
            rule = _average(weighted, [k.ridge.gain(turn @ again.d) for k in weighted]) @ turn
            if biases or np.sum(rule.T * again.d) > effective_df - LOST_DIRECTION:
                draws[i] = rule @ again.c - gain @ taken
        return draws

    settings = {**choice.settings, "efficient_weights": system.precision is not None}
    return Solution(basis, coef, system, errors, refit, effective_df, bias_root, settings)


def _average(components: Sequence[Component], gains: Sequence[Floats]) -> Floats:
    return np.asarray(sum(c.weight * gain for c, gain in zip(components, gains, strict=True)))
