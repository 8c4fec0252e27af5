"""Groups whose effect the data can hardly show, and what that adds to an answer's variance.

Those are the rare levels, and the rows that the instruments miss.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._data.variables import columns_of
from fastcapce._features.basis import Basis
from fastcapce._features.families import Computed
from fastcapce._features.features import Features
from fastcapce._moments.gram_passes import Cell, CountsByCell, RowSet
from fastcapce._types import Flags, Floats

_MOST_UNMOVED = 0.05  # A smaller share of the rows can move their mean effect but little.
_MOST_IN_REGION = 1 / 3  # A region's edge is fitted, and its rows are seldom wholly unmoved.
_MOST_IN_ONE = 0.4  # A mean that leans further than this on one cluster rests on it.

_FEW_ROWS = 15  # With fewer, a level's own first stage is weak even where the instrument is strong.
_MAY_BE_FEW = 200  # A level is counted only if the pilot leaves it fewer rows than this.
_HALF = 0.5  # Lies between an indicator's two values.


@dataclass(frozen=True, eq=False)
class Region:
    """The rows in which `coef @ features`, which are polynomials, is at most `high`."""

    features: Features
    coef: Floats
    high: float

    @property
    def columns(self) -> tuple[int, ...]:
        """Those that it depends on."""
        return tuple(sorted(_columns(self.features) or ()))

    def holds(self, data: Floats) -> Flags:
        """Flag the rows of `data` (columns, rows) that are in it."""
        return self.features.values(data, self.coef) <= self.high


def in_any(subsets: Iterable[RowSet], data: Floats) -> Flags:
    """Flag the rows of `data` (columns, rows) that some of the `subsets` hold."""
    held = np.zeros(data.shape[1], bool)
    for subset in subsets:
        held |= subset.holds(data)
    return held


class Borrowed(NamedTuple):
    """A level with a `share` of the rows, to which a prior lends the other levels' effect.

    Its own rows could not show a difference of less than the root of `variance`, which is infinite
    if they are all in one cluster.
    """

    cell: Cell
    share: float
    variance: float


@dataclass(frozen=True)
class Caveats:
    """The cells whose treatment is `unmoved` by the instruments, and those of `borrowed` levels."""

    unmoved: tuple[Cell | Region, ...] = ()
    borrowed: tuple[Borrowed, ...] = ()

    @property
    def cells(self) -> list[Cell | Region]:
        """All the cells."""
        return [*self.unmoved, *(level.cell for level in self.borrowed)]

    def of_rows(self, data: Floats) -> Floats:
        """Return what to add to the variance of the slope at each row of `data` (columns, rows)."""
        found = np.where(in_any(self.unmoved, data), math.inf, 0.0)
        for cell, _, variance in self.borrowed:
            found[cell.holds(data)] += variance
        return found

    def count(self, data: Floats, shares: Floats) -> Floats:
        """Add up the `shares` of the unmoved cells, of any region, and of each borrowed level."""
        cells = [own for own in self.unmoved if isinstance(own, Cell)]
        regions = [own for own in self.unmoved if isinstance(own, Region)]
        flags = [in_any(cells, data), in_any(regions, data)]
        flags += [level.cell.holds(data) for level in self.borrowed]
        return np.array([shares @ own for own in flags])

    def of_mean(self, shares: Floats) -> float:
        """Return what to add to a mean slope's variance, given the `count` of its rows.

        Shrinking levels toward each other leaves the mean of the whole sample unbiased. So a level
        adds variance only where the query gives it more than its share of the sample.
        """
        in_cells, in_region, *of_levels = shares.tolist()
        found = math.inf if in_cells > _MOST_UNMOVED or in_region > _MOST_IN_REGION else 0.0
        for (_, share, variance), asked in zip(self.borrowed, of_levels, strict=True):
            if asked - share > (_MOST_IN_ONE if math.isinf(variance) else 0.0):
                found += (asked - share) ** 2 * variance
        return found


class NamedCell(NamedTuple):
    """A cell of the covariates, what messages call it, and about what share of the rows it has."""

    name: str
    cell: Cell
    share: float


def rare_levels(frame: ModelFrame, basis: Basis) -> dict[NamedCell, int]:
    """Return the levels that have an effect of their own and few rows, with their counts."""
    sample = frame.design.samples.treatment
    doubtful = [
        group
        for group in _levels(frame, basis)
        if sample.weighted or group.share * min(frame.design.n_rows) < _MAY_BE_FEW
    ]
    if not doubtful:
        return {}
    task = CountsByCell([group.cell for group in doubtful])
    counts = (
        np.min(frame.design.run(task), axis=0) if frame.conditional else sample.source.run(task)
    )
    pairs = zip(doubtful, counts.tolist(), strict=True)
    return {group: int(count) for group, count in pairs if count < _FEW_ROWS}


def lone_levels(frame: ModelFrame, basis: Basis) -> list[NamedCell]:
    """Return the levels that have an effect of their own, and lie within one cluster."""
    dependent = [sample for sample in frame.design.samples if sample.dependent]
    if not (dependent and frame.conditional and (levels := _levels(frame, basis))):
        return []
    flags = [sample.confines([level.cell for level in levels]) for sample in dependent]
    return list(itertools.compress(levels, np.any(flags, axis=0)))


def _columns(features: Features) -> set[int] | None:
    """Return the columns that some features depend on; None, if Python evaluates some of them."""
    families = {family for feature in features for family, _ in feature.atoms}
    known = [family for family in families if not isinstance(family, Computed)]
    return {family.column for family in known} if len(known) == len(families) else None


def depends_on(basis: Basis, columns: Iterable[int]) -> bool:
    """Tell whether the effect may vary with some `columns`."""
    used = _columns(basis.features.derivative)
    return used is None or not used.isdisjoint(columns)


def _levels(frame: ModelFrame, basis: Basis) -> list[NamedCell]:
    """Return the levels that the effect may vary with."""
    if not (levels := list(covariate_levels(frame))) or (used := _columns(basis.features)) is None:
        return levels
    every = columns_of(frame.variables)
    varying = {j for columns in every if not used.isdisjoint(columns) for j in columns}
    return [level for level in levels if level.cell.columns[0] in varying]


def covariate_levels(frame: ModelFrame) -> Iterator[NamedCell]:
    """List the levels of the categorical and two-valued covariates."""
    if not (discrete := {j for j in frame.roles.covariates if not frame.profiles[j].can_bend}):
        return
    for variable, columns in zip(frame.variables, columns_of(frame.variables), strict=True):
        if discrete.isdisjoint(columns):
            continue
        if variable.levels is None:
            [(name, center, _, low, high)] = (frame.columns[j] for j in columns)
            middle, share = (low + high) / 2, (center - low) / (high - low)
            yield NamedCell(f"{name} = {low:g}", Cell(columns, -math.inf, middle), 1 - share)
            yield NamedCell(f"{name} = {high:g}", Cell(columns, middle, math.inf), share)
            continue
        names = [frame.columns[j].name for j in columns]
        [base] = {f"{variable.name}[{level}]" for level in variable.levels}.difference(names)
        shares = [frame.columns[j].center for j in columns]
        yield NamedCell(base, Cell(columns, -math.inf, _HALF), 1 - sum(shares))
        for name, j, share in zip(names, columns, shares, strict=True):
            yield NamedCell(name, Cell((j,), _HALF, math.inf), share)
