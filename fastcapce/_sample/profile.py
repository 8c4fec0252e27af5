"""One column's distribution: its few values, its quantiles, and where knots belong."""

from functools import cached_property

import numpy as np

from fastcapce._noise.part import Part
from fastcapce._passes.describing import SmallestValues
from fastcapce._rows.columns import Column
from fastcapce._types import Floats

# A column with no more values than a year has months gets an indicator for each, and no splines.
_FEW_VALUES = 12
_GLANCE = 32  # So many rows of a continuous column already show more, and spare a sort.
_TIE_MARGIN = 1e-10  # Settles exact ties the same way for weights as for repeated rows.
_KNOT_MARGIN = 1e-7  # Likewise keeps rounding error from moving a knot when the units change.
HALF_PERCENTS = np.linspace(0.0, 1.0, 201)
# Equal widths are measured from the 1st percentile to the 99th, so that no outlier sets them.
_BULK_START, _BULK_END = 2, -3


class Profile:
    """The distribution of the column `index` of one sample, measured when it is first asked for."""

    def __init__(self, part: Part, index: int, column: Column) -> None:
        self.part, self.index, self.column = part, index, column
        self._values: Floats | None = None
        self._rulers: dict[float, tuple[Floats, Floats]] = {}

    @property
    def levels(self) -> Floats | None:
        """The column's distinct values if they are few, or else None."""
        if self._values is None:
            self._values = self._some_values()
        return self._values if len(self._values) <= _FEW_VALUES else None

    @property
    def continuous(self) -> bool:
        """Whether the column has more than a few values."""
        return self.levels is None

    @property
    def can_bend(self) -> bool:
        """Whether the column has the three values that a curve in it needs."""
        return self.cap(2) == 2

    def cap(self, degree: int) -> int:
        """Lower `degree` to the highest that the column's distinct values can carry."""
        levels = self.levels
        return degree if levels is None else min(degree, len(levels) - 1)

    def quantiles(self, probabilities: Floats) -> Floats:
        """Return weighted quantiles of the pilot rows, which are always values in the data."""
        values, mass = self._sorted
        targets = np.maximum(probabilities - _TIE_MARGIN, 0)
        if mass is None:
            index = (targets * len(values)).astype(np.int64)
        else:
            index = np.searchsorted(mass, targets * mass[-1], side="right")
        found: Floats = values[index]
        return found

    def knots(self, spans: int, trim: float = 0.0) -> tuple[float, ...]:
        """Place up to `spans` + 1 distinct knots, from the `trim` quantile to the 1 − `trim` one.

        They are halfway between equal counts, which leave a long tail with one span, and equal
        widths, which leave spans with no rows. Knots for `spans` include those for its divisors.
        """
        grid, measure = self._ruler(trim)
        inner = grid[np.searchsorted(measure, 2 * np.arange(1, spans) / spans - _KNOT_MARGIN)]
        ends = (float(grid[0]), float(grid[-1])) if trim else self.column.bounds
        return tuple(sorted({*ends, *inner.tolist()}))

    def bulk_knots(self, spans: int, trim: float) -> tuple[float, ...]:
        """Return knots that stop short of the tails, unless all the rest is at one value."""
        knots = self.knots(spans, trim)
        return knots if len(knots) > 1 else self.knots(spans)

    def cells(self, spans: int) -> tuple[float, ...]:
        """Return the knots; or if the values are few, edges that give each a cell of its own."""
        if (levels := self.levels) is None:
            return self.knots(spans)
        return tuple(map(float, (levels.min(), *((levels[1:] + levels[:-1]) / 2), levels.max())))

    def _ruler(self, trim: float) -> tuple[Floats, Floats]:
        """Return some quantiles, and the sum of the shares of count and of width below each."""
        if trim not in self._rulers:
            grid = self.quantiles(trim + (1 - 2 * trim) * HALF_PERCENTS)
            start, end = grid[_BULK_START], grid[_BULK_END]
            widths = np.minimum(np.maximum(grid, start), end) - start
            shares = widths / (end - start) if end > start else HALF_PERCENTS
            self._rulers[trim] = grid, HALF_PERCENTS + shares
        return self._rulers[trim]

    @cached_property
    def _sorted(self) -> tuple[Floats, Floats | None]:
        """The pilot's values in order, and if they are weighted, their cumulative weights."""
        if not self.part.weighted:
            return self.part.pilot.ordered(self.index), None
        values = np.asarray(self.part.pilot.column(self.index), np.float64)
        order = np.argsort(values)
        return values[order], np.cumsum(self.part.pilot_weights()[order])

    def _some_values(self) -> Floats:
        """Return all the distinct values, or stop as soon as they are more than a few."""
        if (
            self.part.pilot.column(self.index).dtype.kind in "biu"
            and np.ptp(self.column.bounds) == 1
        ):
            return np.array(self.column.bounds)
        glanced = set(self.part.pilot.column(self.index)[:_GLANCE].tolist())
        if len(glanced) > _FEW_VALUES:
            return np.array(list(glanced))
        task = SmallestValues(self.index, _FEW_VALUES + 1)
        values = task(self.part.pilot).values
        if len(values) > _FEW_VALUES or self.part.within_pilot:
            return values
        return self.part.source.run(task).values
