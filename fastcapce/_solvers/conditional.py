"""The conditional equation y = Φβ + m(w) + ε, with E[ε | z, w] = 0, for every basis."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastcapce._bases.basis import Basis
from fastcapce._bases.instruments import FirstStage
from fastcapce._linalg import whitener
from fastcapce._sample.build import require_rows
from fastcapce._sample.sample import Sample
from fastcapce._solvers import sums
from fastcapce._solvers.choosers import Choice, Chooser, Component
from fastcapce._solvers.solution import Solution, keeps_instruments, resampled_grams
from fastcapce._solvers.sums import Layout, Precision, Score
from fastcapce._solvers.system import System
from fastcapce._solvers.variance import VarianceFitter
from fastcapce._types import Floats

_NOISE_UPDATES = 8
_NOISE_SETTLED = 0.15  # In the log of the variance.


def solve_conditional(
    sample: Sample, stage: FirstStage, basis: Basis, chooser: Chooser, *, weighted: bool
) -> Solution:
    """Estimate β, with efficient weights if `weighted` and the residuals call for them."""
    layout = Layout(sample, stage, basis.features)
    for rows in sample.parts:
        require_rows(rows, layout.n_regressors + 2)
    system, coef = _pilot_fit(layout, chooser) if weighted else (None, None)
    if system is None or any(rows.pilot is not rows for rows in sample.parts):
        system = _system(layout, system.precision if system else None)
    choice, whiten = _settle(system, chooser, coef)
    if system.two_samples:
        whiten = _minimum_distance(system, choice.coef, whiten)
        choice = _choose(system, chooser, whiten)
    return _solution(system, basis, choice, whiten)


def _system(layout: Layout, precision: Precision | None) -> System:
    grams = [sums.grams(layout, rows, precision)[0] for rows in layout.sample.parts]
    return System(layout, grams, precision).checked()


def _pilot_fit(layout: Layout, chooser: Chooser) -> tuple[System | None, Floats | None]:
    """Fit the variance model to the residuals of least squares, then to those of the method."""
    fitter = VarianceFitter.for_sample(layout.sample)
    if fitter is None:
        return None, None
    pilots = tuple(rows.pilot for rows in layout.sample.parts)
    layout = layout.on(replace(layout.sample, parts=pilots))
    unweighted = _system(layout, None)

    def reweighted(system: System, coef: Floats) -> System:
        if unweighted.noise(coef).max() <= unweighted.rounding:
            return unweighted
        forms = zip(pilots, system.residuals(coef), strict=True)
        model = fitter.fit([sums.residuals(layout, rows, form) for rows, form in forms])
        return unweighted if model is None else _system(layout, model)

    system = reweighted(unweighted, unweighted.least_squares())
    coef = _settle(system, chooser, None)[0].coef
    return reweighted(system, coef), coef


def _choose(system: System, chooser: Chooser, whiten: Floats) -> Choice:
    variance = len(whiten) / float((whiten * whiten).sum())
    return chooser(whiten @ system.d, whiten @ system.c, variance)


def _settle(system: System, chooser: Chooser, coef: Floats | None) -> tuple[Choice, Floats]:
    """Alternate between the fit and the size of its noise, until they agree."""
    noise = system.noise(system.least_squares() if coef is None else coef)
    for _ in range(_NOISE_UPDATES):
        whiten = np.diag(noise**-0.5)
        choice = _choose(system, chooser, whiten)
        used, noise = noise, system.noise(choice.coef)
        if abs(np.log(noise / used)).max() < _NOISE_SETTLED:
            break
    return choice, whiten


def _minimum_distance(system: System, coef: Floats, plain: Floats) -> Floats:
    """Whiten by the robust covariance of both samples' coefficients.

    It is shrunk toward the plain one: the inverse of a noisy estimate would trust its own errors.
    """
    [robust] = sums.covariances(system.layout, system.precision, [system.scores(coef)])
    robust, size = plain @ robust @ plain.T, len(plain)
    units = min(min(rows.n_clusters, rows.distinct) for rows in system.layout.sample.parts)
    share = size / (size + units / 10)
    average = max(robust.trace() / size, 1e-6)
    return whitener((1 - share) * robust + share * average * np.eye(size)) @ plain


def _gain(components: Sequence[Component], d: Floats) -> Floats:
    return np.sum([c.weight * c.ridge.gain(d) for c in components if c.weight], axis=0)


def _solution(system: System, basis: Basis, choice: Choice, whiten: Floats) -> Solution:
    d, c = whiten @ system.d, whiten @ system.c
    gains = [component.ridge.gain(d) for component in choice.components]
    gain = sum(component.weight * g for component, g in zip(choice.components, gains, strict=True))
    effective_df = float(np.sum(gain.T * d))
    # Each model's shrinkage bias under its own prior, and its disagreement with the average.
    biases = []
    for (ridge, _, doubt), own in zip(choice.components, gains, strict=True):
        if ridge.strength and doubt:
            shrunk = (ridge.root - own @ (d @ ridge.root)) / math.sqrt(ridge.strength)
            biases.append(math.sqrt(doubt) * np.column_stack([shrunk, (own - gain) @ c]))
    bias_root = np.concatenate(biases, axis=1) if biases else None

    used = np.arange(len(gain))
    if bias_root is not None and basis.report is None:
        used = np.flatnonzero(bias_root.any(axis=1) | gain.any(axis=1))
        system, bias_root = system.with_terms(used), bias_root[used]
        names = tuple(basis.names[i] for i in used)
        basis = replace(basis, features=system.layout.terms, names=names)
    coef, effect = gain[used] @ c, gain[used] @ whiten
    components = [
        k._replace(ridge=k.ridge._replace(root=k.ridge.root[used])) for k in choice.components
    ]

    def errors() -> tuple[list[Score], list[Score]]:
        noise = system.scores(coef)
        return noise, [score._replace(effect=effect @ score.effect) for score in noise]

    def refit(multipliers: Sequence[Floats]) -> Floats:
        stacks = resampled_grams(system, multipliers)
        draws = np.full((len(stacks[0]), len(coef)), np.nan)
        for i in np.flatnonzero(keeps_instruments(system, stacks)):
            again = System(system.layout, [stack[i] for stack in stacks])
            turn = whiten @ system.coordinates_of(again)
            rule = _gain(components, turn @ again.d) @ turn
            if bias_root is not None or np.sum(rule.T * again.d) > effective_df - 0.5:
                draws[i] = rule @ again.c
        return draws

    settings = {**choice.settings, "efficient_weights": system.precision is not None}
    return Solution(basis, coef, system, errors, refit, effective_df, bias_root, settings)
