"""Standardising columns, and finding the constant and redundant ones."""

from collections.abc import Sequence

import numpy as np

from fastcapce._noise.part import Part
from fastcapce._passes.describing import Moments
from fastcapce._rows.columns import TREATMENT, Column
from fastcapce._types import Floats, Range
from fastcapce._warnings import DataWarning, warn

# A column is redundant if the earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-10
_LARGEST = 1e100  # The product of three such values is still a float.
_ROUNDING = 1e-15  # A few units in a float's last place.


def describe(
    part: Part, labels: Sequence[str], ranges: Sequence[Range]
) -> tuple[list[float], Floats]:
    """Return the columns' means and covariances, on the pilot rows if those see them all vary."""
    for label, (low, high) in zip(labels, ranges, strict=True):
        if max(-low, high) > _LARGEST or 0 < high - low < 1 / _LARGEST:
            raise ValueError(f"{label} runs from {low:g} to {high:g}, past 1e±100. Rescale it.")
    means, covariance = _moments(part.on_pilot())
    if not part.within_pilot:
        varying = [j for j, (low, high) in enumerate(ranges) if low < high]
        if len(_independent(covariance, varying)) < len(varying):
            means, covariance = _moments(part)
    return means.tolist(), covariance


def is_constant(low: float, high: float) -> bool:
    """Tell whether a range is no wider than rounding error."""
    return high - low <= _ROUNDING * max(-low, high)


def select(
    covariance: Floats,
    columns: Sequence[Column],
    labels: Sequence[str],
    exogenous: Sequence[int],
    instruments: Sequence[int],
) -> list[int]:
    """Return the covariates, controls and instruments to keep, with a warning for each other."""
    candidates = [*exogenous, *instruments]
    varying = [j for j in candidates if not is_constant(*columns[j].bounds)]
    kept = _independent(covariance, varying)
    adjusted = [j for j in kept if j in exogenous]
    if len(kept) == len(adjusted):
        cause = "a function of the covariates and controls"
        cause = cause if set(instruments) & set(varying) else "constant"
        raise ValueError(f"{labels[instruments[0]]} is {cause}, so it cannot identify an effect.")
    if adjusted and TREATMENT not in _independent(covariance, [*adjusted, TREATMENT]):
        raise ValueError(
            f"{labels[TREATMENT]} is a linear function of the covariates and controls, so its "
            "effect cannot be told from theirs. Remove the one that repeats it."
        )
    for j in candidates:
        if j not in kept:
            cause = "repeats or is collinear with other columns" if j in varying else "is constant"
            warn(f"{labels[j]} {cause}, and was dropped.", DataWarning)
    return kept


def _moments(part: Part) -> tuple[Floats, Floats]:
    origin = part.pilot.read(slice(1))  # Any row is near enough to the mean to save its digits.
    gram, constant = part.source.run(Moments(origin, part.mass())), len(origin)
    gram /= gram[constant, constant]
    means = gram[constant, :constant]
    return origin.ravel() + means, gram[:constant, :constant] - means[:, None] * means


def _independent(covariance: Floats, order: Sequence[int]) -> list[int]:
    """Keep each column that the kept ones before it do not explain."""
    kept: list[int] = []
    factor = np.empty((len(order), len(covariance)))
    for j in order:
        done = factor[: len(kept)]
        remainder = covariance[j] - done[:, j] @ done if kept else covariance[j]
        if remainder[j] > _COLLINEAR * covariance[j, j] > 0:
            factor[len(kept)] = remainder / remainder[j] ** 0.5
            kept.append(j)
    return kept
