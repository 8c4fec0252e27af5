"""The conditional equation y = Φβ + m(w) + ε, with E[ε | z, w] = 0, for every basis."""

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
from fastcapce._solvers.choosers import Choice, Chooser
from fastcapce._solvers.mixture import mixture_solution
from fastcapce._solvers.solution import Solution
from fastcapce._solvers.sums import Layout, Precision
from fastcapce._solvers.system import System
from fastcapce._solvers.variance import VarianceFitter
from fastcapce._types import Floats

# Least squares gets only the first terms, from this few to this many: with more, rows in the tails
# would be fitted exactly, and look free of noise.
_LEADING_TERMS = (10, 28)
_NOISE_UPDATES = 8
_NOISE_SETTLED = 0.15  # In the log of the variance.


def solve_conditional(
    sample: Sample, stage: FirstStage, basis: Basis, chooser: Chooser, *, weighted: bool
) -> Solution:
    """Estimate β, with efficient weights if `weighted` and the residuals call for them."""
    layout = Layout(sample, stage, basis.features)
    for rows in sample.parts:
        require_rows(rows, layout.n_regressors + 2)
    pilot = layout.pilot()
    final = layout if any(rows.pilot is not rows for rows in sample.parts) else pilot
    # The pilot rows give the size of the noise, which leaves a large basis less to add up.
    lean = basis.directions is None
    fitter = VarianceFitter.for_sample(sample, pilot.sample.parts) if weighted else None
    leading = min(max(_LEADING_TERMS[0], sample.size // 60), _LEADING_TERMS[1])
    few = fitter is not None and leading < len(layout.terms)
    system = _system(_outline(pilot, leading) if few else pilot)

    # Least squares gives the first variance model. The method's own errors can pass for unequal
    # variance, so its residuals only refine one.
    weights = None
    if fitter and (first := fitter.fit(system, system.least_squares(leading), rough=True)):
        reweighted = _system(pilot, first.model, moments_only=lean)
        coef = _choose(reweighted, chooser, _plain(reweighted, first.variances)).coef
        weights = fitter.fit(reweighted, coef)
    if weights:
        system = _system(final, weights.model, moments_only=lean)
        whiten = _plain(system, weights.variances)
        choice = _choose(system, chooser, whiten)
    else:
        on_pilot = _system(pilot) if few else system
        system = on_pilot if final is pilot else _system(final, moments_only=lean)
        choice, whiten = _settle(system, chooser, on_pilot.least_squares(leading), on_pilot)
    if system.two_samples:
        whiten = _minimum_distance(system, choice.coef, whiten, sample.size)
        choice = _choose(system, chooser, whiten)
    return mixture_solution(system, basis, choice, whiten)


def _system(
    layout: Layout, precision: Precision | None = None, *, moments_only: bool = False
) -> System:
    parts = layout.sample.parts
    grams = [sums.grams(layout, rows, precision, moments_only=moments_only)[0] for rows in parts]
    return System(layout, grams, precision).checked()


def _outline(layout: Layout, n_terms: int) -> Layout:
    """Keep only what a first look at the residuals needs."""
    stage = replace(layout.stage, excluded=layout.stage.excluded[: layout.stage.n_main])
    return replace(layout, stage=stage, terms=Features(layout.terms.items[:n_terms]))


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
