"""The conditional equation y = Φβ + m(w) + ε, with E[ε | z, w] = 0, for every basis."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastcapce._bases.basis import Basis
from fastcapce._bases.features import Features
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
    pilot, lean = layout.pilot(), basis.directions is None
    large = any(rows.pilot is not rows for rows in sample.parts)
    fitter = VarianceFitter.for_sample(sample, pilot.sample.parts) if weighted else None
    # With more terms, rows in the tails would be fitted exactly, and look free of noise.
    leading = min(max(10, sample.size // 60), 28)
    few = fitter is not None and leading < len(layout.terms)
    system = _system(replace(pilot, terms=Features(layout.terms.items[:leading])) if few else pilot)

    # Least squares gives the first variance model. The method's own errors can pass for unequal
    # variance, so its residuals only refine one.
    weights = None
    if fitter and (first := fitter.fit(system, system.least_squares(leading))):
        reweighted = _system(pilot, first.model, moments_only=lean)
        coef = _choose(reweighted, chooser, _plain(reweighted, first.variances)).coef
        weights = fitter.fit(reweighted, coef)
    if weights:
        system = _system(layout if large else pilot, weights.model, moments_only=lean)
        whiten = _plain(system, weights.variances)
        choice = _choose(system, chooser, whiten)
    else:
        on_pilot = _system(pilot) if few else system
        system = _system(layout, moments_only=lean) if large else on_pilot
        choice, whiten = _settle(system, chooser, on_pilot.least_squares(leading), on_pilot)
    if system.two_samples:
        whiten = _minimum_distance(system, choice.coef, whiten, sample.size)
        choice = _choose(system, chooser, whiten)
    return _solution(system, basis, choice, whiten)


def _system(
    layout: Layout, precision: Precision | None = None, *, moments_only: bool = False
) -> System:
    parts = layout.sample.parts
    grams = [sums.grams(layout, rows, precision, moments_only=moments_only)[0] for rows in parts]
    return System(layout, grams, precision).checked()


def _plain(system: System, variances: Sequence[float]) -> Floats:
    """Return the matrix that whitens the moments if each sample's errors have one variance."""
    return np.diag(system.noise(variances) ** -0.5)


def _choose(system: System, chooser: Chooser, whiten: Floats) -> Choice:
    variance = len(whiten) / float((whiten * whiten).sum())
    return chooser(whiten @ system.d, whiten @ system.c, variance)


def _settle(system: System, chooser: Chooser, coef: Floats, pilot: System) -> tuple[Choice, Floats]:
    """Alternate between the fit and the size of its noise on the pilot rows, until they agree."""
    whiten = _plain(system, pilot.error_variances(coef))
    for _ in range(_NOISE_UPDATES):
        used, choice = whiten, _choose(system, chooser, whiten)
        whiten = _plain(system, pilot.error_variances(choice.coef))
        if abs(2 * np.log(whiten.diagonal() / used.diagonal())).max() < _NOISE_SETTLED:
            break
    return choice, used


def _minimum_distance(system: System, coef: Floats, plain: Floats, n_rows: int) -> Floats:
    """Whiten by the robust covariance of both samples' coefficients.

    It is shrunk toward the plain one: the inverse of a noisy estimate would trust its own errors.
    """
    [robust] = sums.covariances(system.layout, system.precision, [system.scores(coef)])
    robust, size = plain @ robust @ plain.T, len(plain)
    units = min(n_rows, *(rows.n_clusters for rows in system.layout.sample.parts))
    share = size / (size + units / 10)
    average = max(robust.trace() / size, 1e-6)
    return whitener((1 - share) * robust + share * average * np.eye(size)) @ plain


def _average(components: Sequence[Component], gains: Sequence[Floats]) -> Floats:
    return np.asarray(sum(c.weight * gain for c, gain in zip(components, gains, strict=True)))


def _solution(system: System, basis: Basis, choice: Choice, whiten: Floats) -> Solution:
    d, c = whiten @ system.d, whiten @ system.c
    gains = [component.ridge.gain(d) for component in choice.components]
    gain = _average(choice.components, gains)
    effective_df = float(np.sum(gain.T * d))
    # Each model's shrinkage bias under its own prior, and its disagreement with the average.
    biases = []
    for (ridge, _, doubt), own in zip(choice.components, gains, strict=True):
        if ridge.strength and doubt:
            shrunk = ridge.shrinkage(own, d)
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
        k._replace(ridge=k.ridge._replace(root=k.ridge.root[used]))
        for k in choice.components
        if k.weight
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
            rule = _average(components, [k.ridge.gain(turn @ again.d) for k in components]) @ turn
            if bias_root is not None or np.sum(rule.T * again.d) > effective_df - 0.5:
                draws[i] = rule @ again.c
        return draws

    settings = {**choice.settings, "efficient_weights": system.precision is not None}
    return Solution(basis, coef, system, errors, refit, effective_df, bias_root, settings)
