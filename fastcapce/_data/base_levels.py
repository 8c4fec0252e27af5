"""The level of a category that a fit measures the others from.

A prior, a kernel or a search for products treats a category's indicators alike, but not the level
that they leave out. So that no name decides which that is, the most common level's indicator gives
its place to the base's.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastcapce._data.coding import Coded
from fastcapce._data.screening import Description, Listed, all_independent
from fastcapce._data.variables import Variable
from fastcapce._features.columns import TREATMENT
from fastcapce._moments.rows import Rows

_SAME = 1e-9  # Shares that differ by less are equal, but for rounding.


class Swap(NamedTuple):
    """A `column` that holds one less the sum of some `indicators`, of which it was one."""

    column: int
    indicators: tuple[int, ...]


def swapped(swaps: Sequence[Swap], rows: Rows) -> Rows:
    """Return some rows of the user's columns as the fit sees them."""
    columns = list(rows.columns)
    for column, indicators in swaps:
        given = [rows.column(j) for j in indicators]
        columns[column] = rest = np.ones(
            rows.count, np.result_type(np.int16, *{own.dtype for own in given})
        )
        for own in given:
            rest -= own
    return replace(rows, columns=tuple(columns)) if swaps else rows


def find_swaps(
    categories: Sequence[tuple[int, ...]], described: Description, covariates: Sequence[int]
) -> list[Swap]:
    """Return a swap for each category whose base is not its most common."""
    shares, covariance = described
    with_treatment, swaps = covariance[TREATMENT], []
    for columns in categories:
        levels = [(shares[j], with_treatment[j], j) for j in columns]
        base = 1 - sum(shares[j] for j in columns), -with_treatment[list(columns)].sum(), None
        most = max(share for share, *_ in (base, *levels))
        # Of equally common levels, that with the highest treatment.
        *_, column = max(
            (own for own in (base, *levels) if own[0] > most - _SAME), key=lambda own: own[1]
        )
        if column is not None and all_independent(covariance, covariates):
            swaps.append(Swap(column, columns))
    return swaps


def with_swaps(coded: Coded, swaps: Sequence[Swap]) -> Coded:
    """Make the swaps in every sample."""
    return coded._replace(design=coded.design.changed(partial(swapped, swaps)))


def renamed(listed: Listed, swaps: Sequence[Swap], variables: Sequence[Variable]) -> Listed:
    """Name the levels that some swaps bring in."""
    bases = {tuple(v.column_names): f"{v.name}[{v.levels[0]}]" for v in variables if v.levels}
    names = list(listed.names)
    for column, indicators in swaps:
        own = tuple(listed.names[j] for j in indicators)
        names[column] = bases.get(own, f"none of ({', '.join(own)})")
    return listed._replace(names=names)


def find_categories(
    coded: Coded, described: Description, covariates: Sequence[int]
) -> list[tuple[int, ...]]:
    """Return the sets of several indicators: a categorical column's, or any that never overlap."""
    if len(covariates) < 2:
        return []
    (shares, covariance), held = described, list(coded.held)
    declared: dict[str, list[int]] = {}
    given: list[list[int]] = []
    for j in covariates:
        binary = all(ranges[j] == (0, 1) for ranges in coded.ranges)
        if not binary or abs(covariance[j, j] - shares[j] * (1 - shares[j])) > _SAME:
            continue
        if isinstance(variable := held[j], Variable) and variable.levels:
            declared.setdefault(variable.name, []).append(j)
            continue
        for group in given:
            if all(covariance[j, k] + shares[j] * shares[k] < _SAME for k in group):
                group.append(j)
                break
        else:
            given.append([j])
    whole = [own for own in declared.values() if len(own) == len(held[own[0]].column_names)]
    return [tuple(group) for group in (*whole, *given) if len(group) > 1]
