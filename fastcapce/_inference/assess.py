"""From a solution to its uncertainty and its diagnostics."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._inference import problems
from fastcapce._inference.anderson_rubin import NullMoments
from fastcapce._inference.average import Average, Comparison, RowEffects, compare, row_effects
from fastcapce._inference.bootstrap import Draws, bootstrap
from fastcapce._inference.diagnostics import Diagnostics, Undefined, overidentification, singular
from fastcapce._inference.groups import (
    Borrowed,
    Caveats,
    Group,
    lone_levels,
    rare_levels,
    unmoved_groups,
)
from fastcapce._inference.intervals import Uncertainty
from fastcapce._inference.levels import Levels, OutcomeLevel, level_of
from fastcapce._inference.measurement import Measurement, Sampling
from fastcapce._inference.problems import Problem
from fastcapce._inference.strength import WEAK_F, InstrumentStrength, effective_f
from fastcapce._moments.design import SamplingDesign
from fastcapce._moments.layout import total_weight
from fastcapce._solvers.solution import Solution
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
    frame: ModelFrame,
    solution: Solution,
    inference: str | None,
    convention: str,
    n_bootstrap: int,
    seed: int,
) -> Assessment:
    """Measure uncertainty as `inference` asks, and warn of weak or missing identification."""
    design, moments, basis = frame.design, solution.moments, solution.basis
    strength = InstrumentStrength(moments, basis)
    told = level_of(frame, solution)
    of_rows = row_effects(frame, solution)
    asked = inference is not None
    level = told if isinstance(told, OutcomeLevel) else None
    effects = of_rows if isinstance(of_rows, RowEffects) else None
    measured = Measurement(design, solution, strength, level, effects, convention, asked=asked)
    rank = _rank(design, strength, measured)
    effective = _effective_f(strength, measured)
    found, caveats = _problems(frame, strength, measured, rank, effective)
    misfit = (
        None if measured.of_moments is None else overidentification(solution, measured.of_moments)
    )
    found += problems.of_misfit(solution, misfit)
    found += problems.of_covariance(design, measured.coef.shares, convention)
    for problem in found:
        warn(*problem)
    named = basis.parametric
    report = Diagnostics(
        effective_f=effective,
        first_stage_f=strength.first_stage_f,
        cragg_donald_f=strength.cragg_donald_f,
        n_instruments=strength.n_instruments,
        effective_df=solution.effective_df,
        n_dropped=frame.n_dropped,
        n_singletons=frame.n_singletons,
        n_terms=strength.n_terms if named else None,
        rank=rank if named else None,
        warnings=tuple(problem.message for problem in found),
    )
    robust: dict[str, object] = {"overidentification": misfit}
    if asked and measured.weakest is not None:
        f = strength.kleibergen_paap_f(measured.weakest)
        robust["kleibergen_paap_f"] = (
            singular(strength.counts, len(measured.weakest)) if f is None else f
        )
    null = _null_moments(solution, measured)
    if isinstance(null, Undefined):
        robust["anderson_rubin"], null = null, None
    report = report._with(**robust)

    draws = None
    if inference == "bootstrap":
        draws = bootstrap(design, solution, level, measured, n_bootstrap, seed)
        report = replace(report, bootstrap_failures=draws.failures)
    resampled = draws and draws.coef
    uncertainty = _uncertainty(solution.coef, measured.coef, solution.bias_root, resampled, seed)
    levels = told if isinstance(told, str) else _levels(told, solution, measured, draws, seed)
    average = of_rows if isinstance(of_rows, str) else _average(of_rows, design, measured, caveats)
    kept = caveats if caveats.cells else None
    return Assessment(uncertainty, report, null, kept, levels, average, compare(frame, moments))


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
    level: OutcomeLevel, solution: Solution, measured: Measurement, draws: Draws | None, seed: int
) -> Levels:
    coef = np.concatenate([solution.coef, level.coef])
    root = None if solution.bias_root is None else level.follow(solution.bias_root)
    uncertainty = _uncertainty(coef, measured.levels, root, draws and draws.levels, seed)
    return Levels(level.features, coef, uncertainty, level.unseen, measured.of_means)


def _average(
    effects: RowEffects, design: SamplingDesign, measured: Measurement, caveats: Caveats
) -> Average:
    extra_variance, sample = 0.0, design.samples.treatment
    # Shrinking levels toward each other leaves their overall mean unbiased, so only the unmoved
    # rows add variance here.
    if caveats.unmoved:
        weights = sample.pilot_weights()
        extra_variance = caveats.of_mean(
            caveats.count(sample.pilot.read(), weights / weights.sum())
        )
    return Average(effects.gradient, measured.of_rows, extra_variance)


def _rank(design: SamplingDesign, strength: InstrumentStrength, measured: Measurement) -> int:
    if design.plain or measured.weakest is None:
        return strength.rank(None)
    of_treatment, *_ = measured.leverages
    return strength.rank(measured.weakest * of_treatment.of_effects)


def _effective_f(strength: InstrumentStrength, measured: Measurement) -> float:
    if measured.treatment is None or not strength.nested:
        return strength.first_stage_f
    of_treatment, *_ = measured.leverages
    return effective_f(strength, measured.treatment, of_treatment)


def _problems(
    frame: ModelFrame, strength: InstrumentStrength, measured: Measurement, rank: int, f: float
) -> tuple[list[Problem], Caveats]:
    basis = strength.basis
    inflation = 1.0
    if measured.treatment is not None and strength.nested:
        (*_, whole), (of_treatment, *_) = strength.nested, measured.leverages
        robust = float(np.mean(measured.treatment.diagonal())) * of_treatment.of_effects
        inflation = max(robust / whole.variance, 1.0)
    unmoved = unmoved_groups(frame, strength, inflation) if f >= WEAK_F else []
    # Named terms share nothing between levels, so there the leverages tell what rests on one unit.
    borrows = not basis.parametric
    rare, lone = rare_levels(frame, basis), lone_levels(frame, basis) if borrows else []
    found = problems.of_identification(frame, strength, f, rank)
    found += problems.of_groups(frame, rare, lone, unmoved)
    for leverage, influence in zip(measured.leverages, measured.coef.influences, strict=False):
        found += problems.of_leverage(basis, leverage, influence)
    borrowed = [Borrowed(cell, share, math.inf) for _, cell, share in lone]
    if (
        borrows
        and frame.conditional
        and rare
        and measured.of_moments is not None
        and strength.nested
    ):
        borrowed += [_by_own_rows(level, strength, measured.of_moments) for level in rare]
    return list(dict.fromkeys(found)), Caveats(tuple(g.cell for g in unmoved), tuple(borrowed))


def _by_own_rows(level: Group, strength: InstrumentStrength, of_moments: Floats) -> Borrowed:
    """Scale the variance of a constant effect, given that of the `moments`, to a level's share."""
    (*_, whole), masses = strength.nested, strength.moments.grams.map(total_weight)
    signal = float(whole.fit @ whole.fit) * masses.outcome / masses.treatment
    variance = float(of_moments.diagonal().mean()) / max(signal * level.share, TINY)
    return Borrowed(level.cell, level.share, variance)


def _null_moments(solution: Solution, measured: Measurement) -> NullMoments | Undefined | None:
    if measured.null is None:
        return None
    moments, [leverage] = solution.moments, measured.leverages
    sample, size = leverage.sample, len(moments.c)
    if sample.n_units <= size:
        return singular(sample.counts, size)
    # Under the null only the nuisance is fitted. Each of its features costs a degree of freedom,
    # unless it is nested in the clusters.
    factor = sample.count / sample.counts.residual_df(moments.regressions.outcome.n_nuisance)
    if sample.dependent:
        factor = min(factor, leverage.factor) * leverage.of_effects
    return NullMoments.of(moments, solution.basis, solution.coef, factor * measured.null)
