"""From the arguments of `fit` to a checked `Sample`."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastcapce import _checks
from fastcapce._sample.cleaning import Cleaned, clean
from fastcapce._sample.roles import Roles, resolve
from fastcapce._sample.rows import Rows
from fastcapce._sample.sample import TREATMENT, Column, Sample
from fastcapce._sample.screening import describe, is_constant, select
from fastcapce._sample.variables import Variable

_FEWEST_ROWS = 8


class _Coded(NamedTuple):
    """One sample's rows, and each column's range: (0, 0) for a column that it lacks."""

    rows: Rows
    ranges: list[tuple[float, float]]


def build_sample(roles: Roles, equation: str, drop_missing: bool) -> Sample:
    """Find, check, code and screen every column of a fit."""
    variables, parts, conditional = resolve(roles, equation)
    cleaned = [clean(*part, drop=drop_missing) for part in parts]
    variables[:-1] = [v.learn(cleaned[0].values[v.label]) for v in variables[:-1]]
    names = [name for variable in variables for name in variable.column_names]
    kinds = [variable.role for variable in variables for _ in variable.column_names]
    labels = [f"{kind} {name!r}" for kind, name in zip(kinds, names, strict=True)]
    _checks.term_count("the coded columns", len(names), "Use fewer columns or categories.")
    coded = [_encode(variables, part) for part in cleaned]
    for part in coded:
        require_rows(part.rows, max(_FEWEST_ROWS, len(names) + 1))
    _require_distinct_roles(coded, labels, kinds)

    means, covariance = describe(coded[0].rows, labels, coded[0].ranges)
    variances, ranges = covariance.diagonal().tolist(), list(coded[0].ranges)
    if len(coded) == 2:
        second_means, second = describe(coded[1].rows, labels, coded[1].ranges)
        means[-1], variances[-1] = second_means[-1], second[-1, -1]
        ranges = _pooled_ranges(coded)
    columns = tuple(
        Column(name, mean, math.sqrt(variance) if variance > 0 else 1.0, *span)
        for name, mean, variance, span in zip(names, means, variances, ranges, strict=True)
    )
    covariates, instruments, controls = (
        [j for j, kind in enumerate(kinds) if kind == role]
        for role in ("covariate", "instrument", "control")
    )
    kept = select(covariance, columns, labels, covariates + controls, instruments)
    return Sample(
        parts=tuple(_filled(part.rows, means) if len(coded) == 2 else part.rows for part in coded),
        columns=columns,
        variables=tuple(v for v in variables if v.role in ("treatment", "covariate")),
        covariates=tuple(j for j in covariates if j in kept),
        instruments=tuple(j for j in instruments if j in kept),
        controls=tuple(j for j in controls if j in kept),
        covariance=covariance,
        conditional=conditional,
        n_dropped=tuple(part.n_dropped for part in cleaned),
    )


def require_rows(rows: Rows, needed: int) -> None:
    """Refuse a sample that is smaller than the model."""
    if rows.count < needed:
        raise ValueError(
            f"the data have {rows.count} usable rows, but this model needs at least {needed}. "
            "Add rows, or use fewer terms, covariates, controls or instruments."
        )


def _encode(variables: list[Variable], part: Cleaned) -> _Coded:
    columns: list[NDArray[Any] | float] = []
    ranges: list[tuple[float, float]] = []
    for variable in variables:
        label = variable.label
        label = label if label in part.values else f"{label} in outcome_data"
        if label not in part.values:
            columns += [0.0] * len(variable.column_names)
            ranges += [(0.0, 0.0)] * len(variable.column_names)
            continue
        for column in variable.encode(part.values[label]):
            columns.append(column)
            known = column is part.values[label]
            ranges.append(
                part.ranges[label] if known else (float(column.min()), float(column.max()))
            )
    return _Coded(Rows(tuple(columns), part.count, part.weights, part.clusters), ranges)


def _require_distinct_roles(coded: list[_Coded], labels: list[str], kinds: list[str]) -> None:
    """Refuse a constant treatment or outcome, and an outcome that plays a second role."""
    rows, ranges = coded[-1]
    for j, span in ((TREATMENT, coded[0].ranges[TREATMENT]), (-1, ranges[-1])):
        if is_constant(*span):
            raise ValueError(f"{labels[j]} is constant, so there is no effect to estimate.")
    for j, span in enumerate(ranges[:-1]):
        if span == ranges[-1] and np.array_equal(rows.columns[j], rows.columns[-1]):
            raise ValueError(f"{labels[j]} and {labels[-1]} are the same column.")
    if len(coded) == 2:
        instruments = [j for j, kind in enumerate(kinds) if kind == "instrument"]
        for argument, part in zip(("data", "outcome_data"), coded, strict=True):
            if all(is_constant(*part.ranges[j]) for j in instruments):
                raise ValueError(f"{labels[instruments[0]]} is constant in {argument}.")


def _pooled_ranges(coded: list[_Coded]) -> list[tuple[float, float]]:
    ranges = []
    for j in range(len(coded[0].ranges)):
        held = [part.ranges[j] for part in coded if not isinstance(part.rows.columns[j], float)]
        ranges.append((min(low for low, _ in held), max(high for _, high in held)))
    return ranges


def _filled(rows: Rows, means: list[float]) -> Rows:
    """Stand each absent column at its mean, where every function of it is defined."""
    pairs = zip(rows.columns, means, strict=True)
    return replace(rows, columns=tuple(m if isinstance(c, float) else c for c, m in pairs))
