"""The estimate of the conditional equation y = Φβ + m(w) + ε, with E[ε | z, w] = 0."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fastcapce._features.basis import Basis
from fastcapce._moments.design import SamplingDesign
from fastcapce._moments.moments import Moments, Score
from fastcapce._moments.resamples import (
    LOST_DIRECTION,
    ResampledGrams,
    shifts,
    sound_resamples,
    sum_resamples,
)
from fastcapce._solvers.many_instruments import ManyInstrumentCorrection
from fastcapce._solvers.marginal_likelihood import RULED_OUT
from fastcapce._solvers.model_averaging import Choice, Component
from fastcapce._solvers.ridge import Ridge
from fastcapce._solvers.solution import Errors, Solution
from fastcapce._solvers.widened_prior import EffectScale, widened_prior
from fastcapce._types import TREATMENT_SAMPLE, Floats, Integers

_WIDENED_SHARE = 0.5  # The widened prior counts in an interval as much as all the tuned ones.


class Tuning(NamedTuple):
    """How to weight some moments, what to take out of them first, and the penalty to use."""

    choice: Choice
    whiten: Floats  # A root of GMM's weighting matrix: it gives the moments noise of variance one.
    correction: ManyInstrumentCorrection | None = None
    scale: EffectScale | None = None  # Without it, no prior is widened.


class _Mixture(NamedTuple):
    """The `gain` on whitened moments, roots of its `biases`, and the `ridges` behind those."""

    gain: Floats
    biases: list[Floats]
    ridges: list[Ridge]


def whitened(
    moments: Moments, whiten: Floats, correction: ManyInstrumentCorrection | None
) -> tuple[Floats, Floats]:
    """Return D and c, corrected and then whitened."""
    d, c = (moments.d, moments.c) if correction is None else correction.applied(moments)
    return whiten @ d, whiten @ c


def _mixture(choice: Choice, d: Floats, c: Floats, scale: EffectScale | None) -> _Mixture:
    """Average the components, and let the widened prior correct the average effect."""
    components = choice.components
    gains = [k.ridge.gain(d) if k.gain is None else k.gain for k in components]
    gain = np.asarray(sum(k.weight * own for k, own in zip(components, gains, strict=True)))
    if choice.departures is not None and scale is not None:
        wide = widened_prior(_freest(components, gains, d), gain, choice.departures, (d, c), scale)
        components = [
            k._replace(tempered_weight=k.tempered_weight * (1 - _WIDENED_SHARE)) for k in components
        ]
        components.append(Component(wide.ridge, 0.0, _WIDENED_SHARE))
        gain, gains = wide.debiased, [*gains, wide.gain]
    # Each model's shrinkage bias under its own prior, and its disagreement with the average.
    biases = [
        math.sqrt(k.tempered_weight) * root
        for k, own in zip(components, gains, strict=True)
        if k.ridge.strength
        for root in (k.ridge.shrinkage(own, d), ((own - gain) @ c)[:, None])
    ]
    return _Mixture(gain, biases, [k.ridge for k in components])


def _freest(components: Sequence[Component], gains: Sequence[Floats], d: Floats) -> Ridge:
    """Return the prior with the most degrees of freedom, of those that are not ruled out."""
    least = max(k.weight for k in components) * math.exp(-RULED_OUT)
    pairs = zip(components, gains, strict=True)
    freedoms = [np.vdot(own.T, d) if k.weight >= least else -math.inf for k, own in pairs]
    return components[freedoms.index(max(freedoms))].ridge


def _used(ridges: Sequence[Ridge]) -> Integers:
    """Return the features that some surviving model uses."""
    unused = np.arange(len(ridges[0].root))
    for ridge in reversed(ridges):  # A widened prior comes last, and most often uses them all.
        if not len(unused := unused[~ridge.root[unused].any(axis=1)]):
            break
    return np.delete(np.arange(len(ridges[0].root)), unused)


def estimate(moments: Moments, basis: Basis, tuning: Tuning) -> Solution:
    """Return β = (DᵀD + Ω)⁻¹Dᵀc, averaged over the penalties that were chosen, and its errors."""
    choice, whiten, correction, scale = tuning
    d, c = whitened(moments, whiten, correction)
    gain, biases, ridges = _mixture(choice, d, c, scale)
    coef, rule, effective_df = gain @ c, gain @ whiten, float(np.vdot(gain.T, d))
    taken = []
    if correction is not None:
        taken.append(moments.from_treatment(correction.taken(coef)))
        biases.append(rule @ moments.from_treatment(correction.bias_root(coef)))
    best = max(choice.components, key=lambda component: component.weight).ridge

    if basis.report is None and len(used := _used(ridges)) < len(coef):
        moments, coef, rule = moments.with_terms(used), coef[used], rule[used]
        names, best = tuple(basis.names[i] for i in used), best._replace(root=best.root[used])
        basis = replace(basis, features=moments.layout.terms, names=names)
        biases = [root[used] for root in biases]

    noise, of_x = moments.scores(coef), moments.regressions.treatment
    less = [Score(TREATMENT_SAMPLE, of_x.of_treatment, -own, of_x.instruments) for own in taken]
    carried = [score._replace(effect=rule @ score.effect) for score in (*noise, *less)]

    def errors() -> Errors:
        return Errors(noise, carried, moments.hats(moments.d @ rule))

    def refit(resampled: SamplingDesign) -> Floats:
        if correction is not None:  # Solving again would fit each row's noise a second time.
            sound = sound_resamples(moments, resampled)[:, None]
            return np.where(sound, coef + shifts(moments, resampled, carried), np.nan)
        return _solved_again(moments, sum_resamples(moments, resampled), best, whiten, effective_df)

    return Solution(
        basis,
        coef,
        moments,
        errors,
        refit,
        effective_df,
        bias_root=np.concatenate(biases, axis=1) if biases else None,
        settings={**choice.settings, "efficient_weights": moments.precision is not None},
        ridge=best,
        reweights=correction is not None,
    )


def _solved_again(
    moments: Moments, resamples: ResampledGrams, ridge: Ridge, whiten: Floats, effective_df: float
) -> Floats:
    draws = np.full((len(resamples.sound), len(ridge.root)), np.nan)
    # Moments whose noise has one size need only be orthonormal, as the resample's are.
    even = not moments.two_samples and np.count_nonzero(whiten) == len(whiten)
    for i in np.flatnonzero(resamples.sound):
        again = Moments(moments.layout, moments.counts, resamples.stacks.map(itemgetter(i)))
        same = np.eye(len(moments.c), len(again.c))
        rotation = whiten @ (same if even else moments.coordinates_of(again))
        rule = ridge.gain(rotation @ again.d) @ rotation
        if ridge.strength or np.sum(rule.T * again.d) > effective_df - LOST_DIRECTION:
            draws[i] = rule @ again.c
    return draws
