"""Cells of the covariates in which an answer is less sure than its covariance says."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._passes.cells import Cell
from fastcapce._types import Floats

_MOST_UNMOVED = 0.05  # A smaller share of the rows can move their mean effect but little.
_MOST_IN_ONE = 0.4  # A mean that leans further than this on one cluster rests on it.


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

    unmoved: tuple[Cell, ...] = ()
    borrowed: tuple[Borrowed, ...] = ()

    @property
    def cells(self) -> list[Cell]:
        """All the cells."""
        return [*self.unmoved, *(level.cell for level in self.borrowed)]

    def of_rows(self, data: Floats) -> Floats:
        """Return what to add to the variance of the slope at each row of `data` (columns, rows)."""
        found = np.zeros(data.shape[1])
        for cell in self.unmoved:
            found[cell.holds(data)] = math.inf
        for cell, _, variance in self.borrowed:
            found[cell.holds(data)] += variance
        return found

    def count(self, data: Floats, shares: Floats) -> Floats:
        """Add up the `shares` of the unmoved rows, and then of those of each borrowed level."""
        unmoved = np.zeros(data.shape[1], bool)
        for cell in self.unmoved:
            unmoved |= cell.holds(data)
        flags = [unmoved, *(level.cell.holds(data) for level in self.borrowed)]
        return np.array([shares @ own for own in flags])

    def of_mean(self, shares: Floats) -> float:
        """Return what to add to a mean slope's variance, given the `count` of its rows.

        What levels borrow from each other cancels in the sample's own mix of them.
        """
        unmoved, *of_levels = shares.tolist()
        found = math.inf if unmoved > _MOST_UNMOVED else 0.0
        for (_, share, variance), asked in zip(self.borrowed, of_levels, strict=True):
            if asked - share > (_MOST_IN_ONE if math.isinf(variance) else 0.0):
                found += (asked - share) ** 2 * variance
        return found
