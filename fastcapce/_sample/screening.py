"""Standardising columns, and finding the constant and redundant ones."""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fastcapce._features.products import Feature
from fastcapce._noise.part import Part
from fastcapce._rows.columns import TREATMENT, Column
from fastcapce._sample.linear import moments, scaled
from fastcapce._types import Floats, Range
from fastcapce._warnings import DataWarning, warn

# A column is redundant if the earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-10
_FEW_COLUMNS = 16
_LARGEST = 1e100  # The product of three such values is still a float.
_ROUNDING = 1e-15  # A few units in a float's last place.
ABSORBED = "is absorbed by the fixed effects"


class Description(NamedTuple):
    """The means and the covariance of some columns."""

    means: list[float]
    covariance: Floats


def describe(
    part: Part, ranges: Sequence[Range], indicators: Sequence[Feature], used: Sequence[int]
) -> Description:
    """Return the means and covariances of the columns, and then of some `indicators`.

    They are the pilot's, if that sees all the `used` ones vary.
    """
    # Any row is near enough to the mean to save its digits.
    origin = part.pilot.read(slice(1)).ravel()
    features = [*itertools.starmap(scaled, enumerate(origin.tolist())), *indicators]
    means, covariance = moments(part.on_pilot(), features)
    if not part.within_pilot:
        varying = [j for j in used if j >= len(ranges) or np.ptp(ranges[j])]
        if not all_independent(covariance, varying):
            means, covariance = moments(part, features)
    means[: len(origin)] += origin
    return Description(means.tolist(), covariance)


def require_moderate(label: str, low: float, high: float) -> None:
    """Refuse a range whose products would leave a float's."""
    if max(-low, high) > _LARGEST or 0 < high - low < 1 / _LARGEST:
        raise ValueError(f"{label} runs from {low:g} to {high:g}, past 1e±100. Rescale it.")


def is_constant(low: float, high: float) -> bool:
    """Tell whether a range is no wider than rounding error."""
    return high - low <= _ROUNDING * max(-low, high)


def exogenous(absorbs: bool) -> str:
    """Name all that a fit adjusts for."""
    return (
        "the covariates, controls and absorbed effects"
        if absorbs
        else "the covariates and controls"
    )


class Candidates(NamedTuple):
    """The columns of each role that may be left out."""

    covariates: list[int]
    controls: list[int]
    instruments: list[int]


def select(
    covariance: Floats,
    within: Floats,
    columns: Sequence[Column],
    labels: Sequence[str],
    given: Candidates,
) -> Candidates:
    """Return the columns to keep, with a warning for each other, given those `within` any effects.

    A covariate that the effects absorb stays, since it may still modify the effect.
    """
    candidates, adjusted = [j for role in given for j in role], exogenous(within is not covariance)
    varying = [j for j in candidates if not is_constant(*columns[j].bounds)]
    covariates = independent(covariance, [j for j in varying if j in given.covariates])
    others = [j for j in varying if j not in given.covariates]
    free = independent(within, covariates + others)
    kept = Candidates(covariates, *([j for j in role if j in free] for role in given[1:]))
    if not within[TREATMENT, TREATMENT]:
        raise ValueError(f"{labels[TREATMENT]} {ABSORBED}, so it has no effect to estimate.")
    if not kept.instruments:
        first = next((j for j in given.instruments if j in varying), given.instruments[0])
        cause = f"is a function of {adjusted}" if within[first, first] else ABSORBED
        cause = cause if first in varying else "is constant"
        raise ValueError(f"{labels[first]} {cause}, so it cannot identify an effect.")
    if TREATMENT not in independent(within, [*covariates, *kept.controls, TREATMENT]):
        raise ValueError(
            f"{labels[TREATMENT]} is a linear function of {adjusted}, so its effect cannot be "
            "told from theirs. Remove the one that repeats it."
        )
    for j in candidates:
        if not any(j in role for role in kept):
            repeats = within[j, j] or j in given.covariates
            cause = "repeats or is collinear with other columns" if repeats else ABSORBED
            cause = cause if j in varying else "is constant"
            warn(f"{labels[j]} {cause}, and was dropped.", DataWarning)
    return kept


def determines_treatment(
    within: Floats, labels: Sequence[str], kept: Candidates, terms_in_it: Collection[int]
) -> bool:
    """Tell whether the instruments leave nothing of the treatment, so that a fit is least squares.

    That is refused where one of them repeats the treatment, and another is no function of it.
    """
    adjusted = [*kept.covariates, *kept.controls]
    if TREATMENT in independent(within, [*adjusted, *kept.instruments, TREATMENT]):
        return False
    for j in kept.instruments:
        others = set(kept.instruments) - {j, *terms_in_it}
        if others and TREATMENT not in independent(within, [*adjusted, j, TREATMENT]):
            raise ValueError(
                f"{labels[j]} repeats {labels[TREATMENT]}, so the fit would be least squares and "
                "ignore the other instruments. Remove it from instrument."
            )
    return True


def all_independent(covariance: Floats, columns: Sequence[int]) -> bool:
    """Tell whether none of some columns is redundant."""
    return len(independent(covariance, columns)) == len(columns)


def independent(covariance: Floats, order: Sequence[int], share: float = _COLLINEAR) -> list[int]:
    """Keep each column that the kept ones before it leave more than a `share` of."""
    if len(order) > _FEW_COLUMNS:  # LAPACK is far quicker to show that none is to be dropped.
        block = covariance[np.ix_(order, order)]
        root, failed = lapack.dpotrf(block, lower=1)
        if not failed and (root.diagonal() ** 2 > share * block.diagonal()).all():
            return list(order)
    kept: list[int] = []
    factor = np.empty((len(order), len(covariance)))
    for j in order:
        done = factor[: len(kept)]
        remainder = covariance[j] - done[:, j] @ done if kept else covariance[j]
        if remainder[j] > share * covariance[j, j] > 0:
            factor[len(kept)] = remainder / remainder[j] ** 0.5
            kept.append(j)
    return kept
