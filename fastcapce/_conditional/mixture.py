"""A tuned system as a solution: its coefficients, their errors and their resamples."""

from dataclasses import replace
from operator import itemgetter

import numpy as np

from fastcapce._conditional.blend import blend
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._conditional.tuning import Tuning
from fastcapce._features.basis import Basis
from fastcapce._noise.by_sample import TREATMENT_SAMPLE
from fastcapce._noise.noise import Noise
from fastcapce._systems.resamples import (
    LOST_DIRECTION,
    Resamples,
    shifts,
    sound_resamples,
    sum_resamples,
)
from fastcapce._systems.ridge import Ridge
from fastcapce._systems.scores import Score
from fastcapce._systems.solution import Errors, Solution
from fastcapce._systems.system import System
from fastcapce._types import Floats


def mixture_solution(system: System, basis: Basis, tuning: Tuning, rows: PilotRows) -> Solution:
    """Solve a system with the penalties that were chosen for it."""
    choice, whiten, own_noise = tuning
    moments = own_noise or system
    d, c = whiten @ moments.d, whiten @ moments.c
    gain, biases, ridges = blend(choice, d, c, basis.features.derivative, rows)
    coef, rule, effective_df = gain @ c, gain @ whiten, float(np.sum(gain.T * d))
    taken = [] if own_noise is None else [own_noise.taken(coef)]
    biases += [] if own_noise is None else [rule @ own_noise.bias_root(coef)]
    best = max(choice.components, key=lambda component: component.weight).ridge

    if basis.report is None:  # Drop the features that no surviving model uses.
        used = np.flatnonzero(np.any([ridge.root.any(axis=1) for ridge in ridges], axis=0))
        system, coef, rule = system.with_terms(used), coef[used], rule[used]
        names, best = tuple(basis.names[i] for i in used), best._replace(root=best.root[used])
        basis = replace(basis, features=system.layout.terms, names=names)
        biases = [root[used] for root in biases]

    noise, of_x = system.scores(coef), system.regressions.treatment
    less = [Score(TREATMENT_SAMPLE, of_x.of_treatment, -own, of_x.instruments) for own in taken]
    carried = [score._replace(effect=rule @ score.effect) for score in (*noise, *less)]

    def errors() -> Errors:
        return Errors(noise, carried, system.hats(system.d @ rule))

    def refit(resampled: Noise) -> Floats:
        if own_noise is not None:  # Solving again would fit each row's noise a second time.
            sound = sound_resamples(system, resampled)[:, None]
            return np.where(sound, coef + shifts(system, resampled, carried), np.nan)
        return _solved_again(system, sum_resamples(system, resampled), best, whiten, effective_df)

    return Solution(
        basis,
        coef,
        system,
        errors,
        refit,
        effective_df,
        bias_root=np.concatenate(biases, axis=1) if biases else None,
        settings={**choice.settings, "efficient_weights": system.precision is not None},
        ridge=best,
        finer=choice.finer,
        reweights=own_noise is not None,
    )


def _solved_again(
    system: System, resamples: Resamples, ridge: Ridge, whiten: Floats, effective_df: float
) -> Floats:
    draws = np.full((len(resamples.sound), len(ridge.root)), np.nan)
    # Moments whose noise has one size need only be orthonormal, as the resample's are.
    even = not system.noise.two_samples and np.count_nonzero(whiten) == len(whiten)
    for i in np.flatnonzero(resamples.sound):
        again = System(system.layout, system.noise, resamples.stacks.map(itemgetter(i)))
        same = np.eye(len(system.c), len(again.c))
        turn = whiten @ (same if even else system.coordinates_of(again))
        rule = ridge.gain(turn @ again.d) @ turn
        if ridge.strength or np.sum(rule.T * again.d) > effective_df - LOST_DIRECTION:
            draws[i] = rule @ again.c
    return draws
