"""Families of functions, from which every feature is multiplied together."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np

from fastcapce._features.columns import TREATMENT
from fastcapce._types import Floats
from fastcapce.kernels import _fused

Atom: TypeAlias = tuple["Family", int]
Slope: TypeAlias = tuple[tuple[Atom, ...], float]  # An atom's derivative: some atoms, and a factor.

STEP, LINEAR, QUADRATIC, CUBIC = range(4)  # The degrees of splines, and of polynomials' tails.


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Powers, or Hermite polynomials, of (column − center) / scale, indexed by degree.

    Past `low` and `high` each carries on as its Taylor series of order `tail`, because a
    polynomial of high degree swings wildly just outside the data.
    """

    column: int
    center: float = 0.0
    scale: float = 1.0
    hermite: bool = False
    low: float = -math.inf
    high: float = math.inf
    tail: int = LINEAR

    def describe(self, highest: int) -> tuple[int, int, int, list[float]]:
        """Return the kind, size, order and parameters that the kernels need."""
        kind = _fused.HERMITE if self.hermite else _fused.POWER
        return (
            kind,
            max(highest, 1) + 1,
            self.tail,
            [self.center, 1 / self.scale, self.low, self.high],
        )

    def slope(self, index: int) -> Slope | None:
        """Differentiate one member in the treatment; None if the family does not depend on it."""
        if self.column != TREATMENT:
            return None
        return ((self._lowered, index - 1),) if index > 1 else (), index / self.scale

    @property
    def is_indicator(self) -> bool:
        """Whether it is what `indicator` returns."""
        return (self.center, self.scale, self.low, self.high) == (0, 1, 0, 1)

    @cached_property
    def _lowered(self) -> "Polynomials":
        own = self.column, self.center, self.scale, self.hermite, self.low, self.high
        return Polynomials(*own, self.tail - 1)


def indicator(column: int) -> Polynomials:
    """Return a family whose linear member is a column of zeros and ones, as it stands."""
    return Polynomials(column, 0.0, 1.0, hermite=True, low=0.0, high=1.0)


@dataclass(frozen=True, eq=False)
class Splines:
    """B-splines of one column on increasing `knots`, constant past the first and the last.

    If `summed`, member j is instead the sum of splines j and up, and carries on linearly. Its
    derivative is then a multiple of spline j − 1 of one degree lower.
    """

    column: int
    knots: tuple[float, ...]
    degree: int
    summed: bool = False

    @property
    def size(self) -> int:
        """The number of members."""
        return len(self.knots) + self.degree - 1

    def describe(self, highest: int) -> tuple[int, int, int, list[float]]:
        """Return the kind, size, order and parameters that the kernels need."""
        kind = _fused.SPLINE_INTEGRAL if self.summed else _fused.SPLINE
        return kind, self.size, self.degree, self._padded

    def slope(self, index: int) -> Slope | None:
        """Differentiate one summed member; None for plain splines, which are of covariates."""
        if not self.summed:
            return None
        return ((self._lowered, index - 1),), 1 / self.areas[index - 1]

    @cached_property
    def areas(self) -> list[float]:
        """The area under each spline of one degree lower."""
        ends = zip(self._padded[1 : self.size], self._padded[1 + self.degree :], strict=False)
        return [(stop - start) / self.degree for start, stop in ends]

    @cached_property
    def _padded(self) -> list[float]:
        return [self.knots[0]] * self.degree + list(self.knots) + [self.knots[-1]] * self.degree

    @cached_property
    def _lowered(self) -> "Splines":
        return Splines(self.column, self.knots, self.degree - 1)


class Computed(ABC):
    """Functions that Python evaluates for a chunk of rows, and hands to the kernels as columns."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of members."""

    @abstractmethod
    def evaluate(self, data: Floats) -> Floats:
        """Evaluate every member on `data` (columns, rows), giving (size, rows)."""

    @abstractmethod
    def differentiated(self) -> "Computed":
        """Return the family of the members' derivatives in the treatment."""

    def slope(self, index: int) -> Slope | None:
        """Differentiate one member in the treatment."""
        return ((self._lowered, index),), 1.0

    @cached_property
    def _lowered(self) -> "Computed":
        return self.differentiated()


Family: TypeAlias = Polynomials | Splines | Computed


@cache
def frequency_modes(size: int) -> Floats:
    """Return cosines over the index of `size` splines, shape (size, size − 1), smoothest first.

    Each has a mean of zero and a mean square of one. A prior that is independent across these is a
    stationary process in the splines' own coordinate.
    """
    angles = np.outer((np.arange(size) + 0.5) * np.pi / size, np.arange(1, size))
    modes: Floats = np.sqrt(2) * np.cos(angles)
    modes.flags.writeable = False
    return modes
