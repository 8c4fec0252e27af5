"""From a solution to its uncertainty and its diagnostics."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastcapce._inference import problems
from fastcapce._inference.anderson_rubin import NullMoments
from fastcapce._inference.average import Average, RowEffects, row_effects
from fastcapce._inference.bootstrap import Draws, bootstrap
from fastcapce._inference.caveats import Borrowed, Caveats
from fastcapce._inference.comparison import Comparison, compare
from fastcapce._inference.effective_f import WEAK_F, effective_f
from fastcapce._inference.groups import Group, lone_levels, rare_levels, unmoved_groups
from fastcapce._inference.hypotheses import overidentification
from fastcapce._inference.levels import Level, Levels, level_of
from fastcapce._inference.measurement import Measurement, Sampling
from fastcapce._inference.problems import Problem
from fastcapce._inference.report import Diagnostics, Undefined, singular
from fastcapce._inference.strength import Strength
from fastcapce._inference.uncertainty import Uncertainty
from fastcapce._systems.layout import mass
from fastcapce._systems.solution import Solution
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce._warnings import warn
from fastcapce.kernels._linalg import TINY


class Assessment(NamedTuple):
    """What a fitted model keeps of its inference."""

    uncertainty: Uncertainty | None
    report: Diagnostics
    null_moments: NullMoments | None  # The Anderson–Rubin set is made from them on demand.
    caveats: Caveats | None
    levels: Levels | str
    average: Average | str
    comparison: Comparison


def assess(
    solution: Solution, inference: str | None, convention: str, n_bootstrap: int, seed: int
) -> Assessment:
    """Measure uncertainty as `inference` asks, and warn of weak or missing identification."""
    system, basis = solution.system, solution.basis
    strength = Strength(system, basis)
    told, of_rows, asked = level_of(solution), row_effects(solution), inference is not None
    level = told if isinstance(told, Level) else None
    effects = of_rows if isinstance(of_rows, RowEffects) else None
    measured = Measurement(solution, strength, level, effects, convention, asked=asked)
    rank = _rank(strength, measured)
    effective = _effective_f(strength, measured)
    found, caveats = _problems(strength, measured, rank, effective)
    misfit = None if measured.moments is None else overidentification(solution, measured.moments)
    found += problems.of_misfit(solution, misfit)
    found += problems.of_covariance(system.noise, measured.coef.shares, convention)
    for problem in found:
        warn(*problem)
    named = basis.directions is not None
    report = Diagnostics(
        effective_f=effective,
        first_stage_f=strength.first_stage_f,
        cragg_donald_f=strength.cragg_donald_f,
        n_instruments=strength.n_instruments,
        effective_df=solution.effective_df,
        n_dropped=system.layout.sample.n_dropped,
        n_singletons=system.layout.sample.n_singletons,
        n_terms=strength.n_terms if named else None,
        rank=rank if named else None,
        warnings=tuple(problem.message for problem in found),
    )
    robust: dict[str, object] = {"overidentification": misfit}
    if asked and measured.weakest is not None:
        f = strength.kleibergen_paap_f(measured.weakest)
        robust["kleibergen_paap_f"] = (
            singular(strength.part, len(measured.weakest)) if f is None else f
        )
    null = _null_moments(solution, measured)
    if isinstance(null, Undefined):
        robust["anderson_rubin"], null = null, None
    report = report._with(**robust)

    draws = None
    if inference == "bootstrap":
        draws = bootstrap(solution, level, measured, n_bootstrap, seed)
        report = replace(report, bootstrap_failures=draws.failures)
    resampled = draws and draws.coef
    uncertainty = _uncertainty(solution.coef, measured.coef, solution.bias_root, resampled, seed)
    levels = told if isinstance(told, str) else _levels(told, solution, measured, draws, seed)
    average = of_rows if isinstance(of_rows, str) else _average(of_rows, system, measured, caveats)
    kept = caveats if caveats.cells else None
    return Assessment(uncertainty, report, null, kept, levels, average, compare(system))


def _uncertainty(
    coef: Floats, sampling: Sampling, bias_root: Floats | None, draws: Floats | None, seed: int
) -> Uncertainty | None:
    covariance, _, influences = sampling
    bias = None if bias_root is None or not influences else bias_root @ bias_root.T
    if draws is not None:
        return Uncertainty(coef, None, draws, seed, influences, bias)
    if covariance is None:
        return None
    total = covariance if bias is None else covariance + bias
    return Uncertainty(coef, total, None, seed, influences, bias)


def _levels(
    level: Level, solution: Solution, measured: Measurement, draws: Draws | None, seed: int
) -> Levels:
    coef = np.concatenate([solution.coef, level.coef])
    root = None if solution.bias_root is None else level.follow(solution.bias_root)
    uncertainty = _uncertainty(coef, measured.levels, root, draws and draws.levels, seed)
    return Levels(level.features, coef, uncertainty, level.unseen, measured.of_means)


def _average(
    effects: RowEffects, system: System, measured: Measurement, caveats: Caveats
) -> Average:
    doubt, part = 0.0, system.noise.parts.treatment
    if caveats.unmoved:  # What levels borrow from each other cancels in their own mix.
        weights = part.pilot_weights()
        doubt = caveats.of_mean(caveats.count(part.pilot.read(), weights / weights.sum()))
    return Average(effects.gradient, measured.of_rows, doubt)


def _rank(strength: Strength, measured: Measurement) -> int:
    if strength.system.noise.plain or measured.weakest is None:
        return strength.rank(None)
    of_treatment, *_ = measured.leverages
    return strength.rank(measured.weakest * of_treatment.of_effects)


def _effective_f(strength: Strength, measured: Measurement) -> float:
    if measured.treatment is None or not strength.nested:
        return strength.first_stage_f
    of_treatment, *_ = measured.leverages
    return effective_f(strength, measured.treatment, of_treatment)


def _problems(
    strength: Strength, measured: Measurement, rank: int, f: float
) -> tuple[list[Problem], Caveats]:
    sample, basis = strength.system.layout.sample, strength.basis
    inflation = 1.0
    if measured.treatment is not None and strength.nested:
        (*_, whole), (of_treatment, *_) = strength.nested, measured.leverages
        robust = float(np.mean(measured.treatment.diagonal())) * of_treatment.of_effects
        inflation = max(robust / whole.variance, 1.0)
    unmoved = unmoved_groups(strength, inflation) if f >= WEAK_F else []
    # Named terms share nothing between levels, so there the leverages tell what rests on one unit.
    borrows = basis.directions is None
    rare, lone = rare_levels(sample, basis), lone_levels(sample, basis) if borrows else []
    found = problems.of_identification(strength, f, rank)
    found += problems.of_groups(sample, rare, lone, unmoved)
    for leverage, influence in zip(measured.leverages, measured.coef.influences, strict=False):
        found += problems.of_leverage(basis, leverage, influence)
    borrowed = [Borrowed(cell, share, math.inf) for _, cell, share in lone]
    if borrows and sample.conditional and rare and measured.moments is not None and strength.nested:
        borrowed += [_by_own_rows(level, strength, measured.moments) for level in rare]
    return list(dict.fromkeys(found)), Caveats(tuple(g.cell for g in unmoved), tuple(borrowed))


def _by_own_rows(level: Group, strength: Strength, moments: Floats) -> Borrowed:
    """Scale the variance of a constant effect, given that of the `moments`, to a level's share."""
    (*_, whole), masses = strength.nested, strength.system.grams.map(mass)
    signal = float(whole.fit @ whole.fit) * masses.outcome / masses.treatment
    variance = float(moments.diagonal().mean()) / max(signal * level.share, TINY)
    return Borrowed(level.cell, level.share, variance)


def _null_moments(solution: Solution, measured: Measurement) -> NullMoments | Undefined | None:
    if measured.null is None:
        return None
    system, [leverage] = solution.system, measured.leverages
    part, size = leverage.part, len(system.c)
    if part.n_units <= size:
        return singular(part, size)
    # The null fits the nuisance alone. It costs a row each, unless it is nested in the clusters.
    factor = part.count / part.residual_df(system.regressions.outcome.n_nuisance)
    if part.dependent:
        factor = min(factor, leverage.factor) * leverage.of_effects
    return NullMoments.of(system, solution.basis, solution.coef, factor * measured.null)
