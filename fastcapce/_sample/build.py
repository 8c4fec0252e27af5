"""From coded tables to a checked `Sample`."""

import math
from operator import methodcaller
from typing import NamedTuple

from fastcapce import _checks
from fastcapce._features.products import Feature
from fastcapce._noise.by_sample import BySample
from fastcapce._passes.describing import Differences
from fastcapce._rows.columns import OUTCOME, TREATMENT, Column
from fastcapce._sample.base_levels import find_categories, find_swaps, name_of_base, with_swaps
from fastcapce._sample.conditioning import Conditioner
from fastcapce._sample.linear import Linear, indicators
from fastcapce._sample.profile import Profile
from fastcapce._sample.sample import Sample
from fastcapce._sample.screening import (
    ABSORBED,
    Candidates,
    describe,
    determines_treatment,
    is_constant,
    require_moderate,
    select,
)
from fastcapce._sample.stray_values import warn_of_strays
from fastcapce._sample.variation import Variation
from fastcapce._tables.coding import Coded
from fastcapce._tables.products import Product
from fastcapce._tables.roles import IN_OUTCOME_DATA
from fastcapce._tables.variables import Variable
from fastcapce._types import Floats, Range
from fastcapce.kernels._linalg import NEGLIGIBLE

_QUERIED = ("treatment", "covariate")


def build_sample(coded: Coded, *, flexible: bool = False) -> Sample:
    """Describe and screen every column of a fit. A `flexible` one chooses its base levels."""
    variables, noise, width = coded.variables, coded.noise, len(coded.ranges.treatment)
    names, kinds, order, steps = _listed(variables, width)
    labels = [f"{kind} {name!r}" for kind, name in zip(kinds, names, strict=True)]
    covariates, instruments, controls, effects = (
        [j for j in order if kinds[j] == role]
        for role in ("covariate", "instrument", "control", "absorb")
    )
    noise.require_rows(max(_checks.FEWEST_ROWS, len(order) + 1))
    _require_distinct_roles(coded, labels[:width], instruments)
    for own in coded.ranges:
        for label, span in zip(labels, own, strict=False):
            require_moderate(label, *span)

    _warn_of_strays(coded, labels)
    description = describe(noise.parts.treatment, coded.ranges.treatment, steps, order)
    queried = tuple(v for v in variables if isinstance(v, Variable) and v.role in _QUERIED)
    categories = find_categories(coded, description, covariates)
    if swaps := find_swaps(categories if flexible and coded.conditional else [], description):
        coded = with_swaps(coded, swaps)
        description = describe(coded.noise.parts.treatment, coded.ranges.treatment, steps, order)
        for swap in swaps:
            names[swap.column] = name_of_base(swap, names, queried)
            labels[swap.column] = f"covariate {names[swap.column]!r}"
    conditioner = Conditioner(steps, order, covariates * coded.conditional, controls, effects)
    coded, (means, covariance) = conditioner.separate(coded, description)
    noise = coded.noise
    variances, ranges = covariance.diagonal().tolist(), coded.ranges.treatment
    covariances, outcome = [covariance], order[OUTCOME]
    if noise.two_samples:
        other_means, other = describe(noise.parts.outcome, coded.ranges.outcome, steps, order)
        means[outcome], variances[outcome] = other_means[outcome], other[outcome, outcome]
        ranges = [_pooled_range(coded, j) for j in range(width)]
        # Each absent column stands at its mean, where every function of it is defined.
        noise = noise.changed(methodcaller("filled", means[:width]))
        covariances.append(other)
    if steps and coded.ranges.outcome[OUTCOME] == (0, 1):
        _require_no_indicator(BySample(covariances).outcome, labels, outcome)
    described = zip(names, means, variances, [*ranges, *[(0.0, 1.0)] * len(steps)], strict=True)
    columns = tuple(
        Column(name, mean, math.sqrt(variance) if variance > 0 else 1.0, *span)
        for name, mean, variance, span in described
    )
    linear = Linear(columns, steps)
    if effects:
        noise = noise.absorbing(effects, coded.ranges)
        used = [j for j in order if j not in effects]
        variation = noise.parts.map(lambda part: Variation.within_effects(part, linear, used))
    else:
        variation = BySample(map(Variation, noise.parts, [linear] * 2, covariances))
    given = Candidates(covariates, controls, instruments)
    kept = select(covariance, variation.treatment.covariance, columns, labels, given)
    if effects and not variation.outcome.covariance[outcome, outcome]:
        raise ValueError(f"{labels[outcome]} {ABSORBED}, so there is no effect to estimate.")
    least_squares = determines_treatment(
        variation.treatment.covariance, labels, kept, _terms_in_treatment(coded)
    )
    in_use, columns = {names[j] for j in kept.controls}, columns[:width]
    named = (v.name for v in variables if v.role == "control" and in_use & set(v.column_names))
    return Sample(
        noise=noise,
        columns=columns,
        profiles=tuple([Profile(noise.parts.treatment, j, c) for j, c in enumerate(columns)]),
        covariance=covariance[:width, :width],
        variation=variation,
        variables=queried,
        covariates=tuple(kept.covariates),
        instruments=tuple(kept.instruments),
        controls=tuple(kept.controls),
        conditional=coded.conditional,
        n_dropped=coded.n_dropped,
        n_singletons=coded.n_singletons,
        groups=coded.groups,
        control_names=tuple(named),
        least_squares=least_squares,
        swaps=tuple(swaps),
        categories=tuple(own for own in categories if set(own) <= set(kept.covariates)),
    )


class _Listed(NamedTuple):
    """The rows' columns, and then the indicators of coded categories."""

    names: list[str]
    kinds: list[str]
    order: list[int]  # As the user gave them, with each column of codes spelled out.
    indicators: list[Feature]


def _listed(variables: list[Variable | Product], width: int) -> _Listed:
    held, spelled = list[tuple[str, str]](), list[tuple[str, str]]()
    order, steps = list[int](), list[Feature]()
    for variable in variables:
        own = [(name, variable.role) for name in variable.column_names]
        if isinstance(variable, Variable) and variable.coded:
            order += range(width + len(steps), width + len(steps) + len(own))
            steps += indicators(len(held), len(own))
            held.append((variable.name, variable.role))
            spelled += own
        else:
            order += range(len(held), len(held) + len(own))
            held += own
    names, kinds = map(list, zip(*held, *spelled, strict=True))
    return _Listed(names, kinds, order, steps)


def _warn_of_strays(coded: Coded, labels: list[str]) -> None:
    for j, variable in enumerate(coded.held):
        if isinstance(variable, Variable) and variable.levels is None and variable.role != "absorb":
            for number, (part, ranges) in enumerate(
                zip(coded.noise.parts, coded.ranges, strict=True)
            ):
                warn_of_strays(
                    part,
                    j,
                    labels[j] + IN_OUTCOME_DATA * number,
                    ranges[j],
                    outcome=variable.role == "outcome",
                )


def _terms_in_treatment(coded: Coded) -> list[int]:
    name = coded.variables[TREATMENT].name
    products = ((j, v) for j, v in enumerate(coded.held) if isinstance(v, Product))
    return [j for j, product in products if any(own.name == name for own in product.variables)]


def _require_distinct_roles(coded: Coded, labels: list[str], instruments: list[int]) -> None:
    """Refuse a constant treatment or outcome, and an outcome that plays a second role."""
    for j, ranges in ((TREATMENT, coded.ranges.treatment), (OUTCOME, coded.ranges.outcome)):
        if is_constant(*ranges[j]):
            raise ValueError(f"{labels[j]} is constant, so there is no effect to estimate.")
    source, ranges = coded.noise.parts.outcome.source, coded.ranges.outcome
    for j, span in enumerate(ranges[:OUTCOME]):
        if span == ranges[OUTCOME] and not source.run(Differences(j, OUTCOME)):
            raise ValueError(f"{labels[j]} and {labels[OUTCOME]} are the same column.")
    if coded.noise.two_samples:
        for argument, ranges in zip(("data", "outcome_data"), coded.ranges, strict=True):
            if all(is_constant(*ranges[j]) for j in instruments):
                raise ValueError(f"{labels[instruments[0]]} is constant in {argument}.")


def _require_no_indicator(covariance: Floats, labels: list[str], outcome: int) -> None:
    """Refuse an outcome from 0 to 1 that is one of the indicators, which are listed after it."""
    for j in range(outcome + 1, len(labels)):
        apart = covariance[j, j] + covariance[outcome, outcome] - 2 * covariance[j, outcome]
        if apart <= NEGLIGIBLE * covariance[j, j]:
            raise ValueError(f"{labels[j]} and {labels[outcome]} are the same column.")


def _pooled_range(coded: Coded, column: int) -> Range:
    pairs = zip(coded.noise.parts, coded.ranges, strict=True)
    held = [ranges[column] for part, ranges in pairs if not part.pilot.lacks(column)]
    return min(low for low, _ in held), max(high for _, high in held)
