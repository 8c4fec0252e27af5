"""A chosen mixture of ridges as a solution: its coefficients, its bias and its resamples."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np
from scipy.special import chdtrc

from fastcapce._conditional.choosers import Component
from fastcapce._conditional.pilot_rows import PilotRows
from fastcapce._conditional.richest import RULED_OUT, richest
from fastcapce._conditional.tuning import Tuning
from fastcapce._features.basis import Basis
from fastcapce._noise.by_sample import TREATMENT_SAMPLE
from fastcapce._noise.noise import Noise
from fastcapce._systems.resamples import LOST_DIRECTION, sum_resamples
from fastcapce._systems.ridge import Ridge
from fastcapce._systems.scores import Score
from fastcapce._systems.solution import REJECTED, Errors, Solution
from fastcapce._systems.system import System
from fastcapce._types import Floats

_RICHEST_DOUBT = 0.5  # The richest prior counts in an interval as much as all the tuned ones.


def mixture_solution(system: System, basis: Basis, tuning: Tuning, rows: PilotRows) -> Solution:
    """Solve a system with the penalties that were chosen for it."""
    choice, whiten, own_noise = tuning
    moments = own_noise or system
    d, c = whiten @ moments.d, whiten @ moments.c
    components = choice.components
    gains = [k.ridge.gain(d) if k.gain is None else k.gain for k in components]
    gain, best = _average(components, gains), max(components, key=lambda k: k.weight).ridge
    if choice.departures is not None:
        freedoms = [np.sum(own.T * d) for own in gains]
        rich = richest(
            _freest(components, freedoms),
            gain,
            choice.departures,
            (d, c),
            basis.features.derivative,
            rows,
        )
        components = [k._replace(doubt=k.doubt * (1 - _RICHEST_DOUBT)) for k in components]
        components.append(Component(rich.ridge, 0.0, _RICHEST_DOUBT))
        gain, gains = rich.debiased, [*gains, rich.gain]
    coef, effective_df = gain @ c, float(np.sum(gain.T * d))
    # Each model's shrinkage bias under its own prior, and its disagreement with the average.
    biases = [
        math.sqrt(k.doubt) * np.column_stack([k.ridge.shrinkage(own, d), own @ c - coef])
        for k, own in zip(components, gains, strict=True)
        if k.ridge.strength and k.doubt
    ]
    rule, rest = gain @ whiten, c - d @ coef
    strained = choice.departures is not None and chdtrc(len(c), rest @ rest) < REJECTED
    if own_noise is not None:
        biases.append(rule @ own_noise.bias_root(coef))
        taken = own_noise.taken(coef)
    bias_root = np.concatenate(biases, axis=1) if biases else None

    if basis.report is None:  # Drop the features that no surviving model uses.
        used = np.flatnonzero(np.any([k.ridge.root.any(axis=1) for k in components], axis=0))
        system, coef, rule = system.with_terms(used), coef[used], rule[used]
        names, best = tuple(basis.names[i] for i in used), best._replace(root=best.root[used])
        basis = replace(basis, features=system.layout.terms, names=names)
        bias_root = None if bias_root is None else bias_root[used]

    noise = system.scores(coef)
    carried = [score._replace(effect=rule @ score.effect) for score in noise]
    if own_noise is not None:
        of_x = system.regressions.treatment
        carried.append(Score(TREATMENT_SAMPLE, of_x.of_treatment, -rule @ taken, of_x.instruments))

    def errors() -> Errors:
        return Errors(noise, carried, system.hats(system.d @ rule))

    def refit(resampled: Noise) -> Floats:
        resamples = sum_resamples(system, resampled)
        if own_noise is not None:  # Solving again would fit each row's noise a second time.
            return coef + resamples.shifts(system, carried)
        draws = np.full((len(resamples.sound), len(coef)), np.nan)
        # Moments whose noise has one size need only be orthonormal, as the resample's are.
        even = not system.noise.two_samples and np.count_nonzero(whiten) == len(whiten)
        for i in np.flatnonzero(resamples.sound):
            again = System(system.layout, system.noise, resamples.stacks.map(itemgetter(i)))
            same = np.eye(len(system.c), len(again.c))
            turn = whiten @ (same if even else system.coordinates_of(again))
            own = best.gain(turn @ again.d) @ turn
            if biases or np.sum(own.T * again.d) > effective_df - LOST_DIRECTION:
                draws[i] = own @ again.c
        return draws

    settings = {**choice.settings, "efficient_weights": system.precision is not None}
    return Solution(
        basis,
        coef,
        system,
        errors,
        refit,
        effective_df,
        bias_root,
        settings,
        best,
        bool(strained),
        choice.finer,
    )


def _freest(components: Sequence[Component], freedoms: Sequence[float]) -> Ridge:
    """Return the prior with the most degrees of freedom, of those that are not ruled out."""
    least = max(k.weight for k in components) * math.exp(-RULED_OUT)
    tenable = np.where([k.weight >= least for k in components], freedoms, -math.inf)
    return components[int(tenable.argmax())].ridge


def _average(components: Sequence[Component], gains: Sequence[Floats]) -> Floats:
    return np.asarray(sum(c.weight * gain for c, gain in zip(components, gains, strict=True)))
