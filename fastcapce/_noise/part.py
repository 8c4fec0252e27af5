"""One sample's share of the noise: its rows, their weights and their dependence."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcapce._noise.dependence import Dependence, Independent, Meat
from fastcapce._passes.cells import Cell
from fastcapce._passes.describing import SquaredWeights, TotalWeight
from fastcapce._passes.reading import Chunk, Reader, read_weights
from fastcapce._passes.scores import Scores
from fastcapce._rows.in_memory import InMemory
from fastcapce._rows.rows import Grouping, Rows
from fastcapce._rows.source import PILOT_ROWS, Dealer, Source
from fastcapce._types import Flags, Floats
from fastcapce.kernels._linalg import TINY

_EQUAL = 1 + 1e-9  # Kish's factor for equal weights, with room for rounding.


@dataclass(frozen=True, eq=False)
class Part:
    """One of a fit's one or two samples."""

    source: Source
    dependence: Dependence

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.source.count

    @cached_property
    def pilot(self) -> Rows:
        """The rows that choose scales, knots and the variance model: all, or a fixed subsample."""
        return self.source.pilot(PILOT_ROWS)

    @property
    def within_pilot(self) -> bool:
        """Whether the pilot is all the rows."""
        return self.count <= PILOT_ROWS

    @property
    def distinct(self) -> int:
        """About the number of different rows, which sets the size of a flexible model.

        Unlike the row count or the sum of weights, it is the same for whole-number weights as for
        repeated rows, and for weights on any scale.
        """
        return self.pilot.distinct * self.count // self.pilot.count

    @property
    def weighted(self) -> bool:
        """Whether the user gave weights."""
        return self.pilot.weights is not None

    @property
    def dependent(self) -> bool:
        """Whether the errors of different rows may be correlated."""
        return not isinstance(self.dependence, Independent)

    @property
    def plain(self) -> bool:
        """Whether the rows are independent, and all weigh the same."""
        return not self.dependent and self.typical_weight * self.count <= _EQUAL * self._mass

    @property
    def n_units(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.dependence.n_units(self.count)

    @property
    def wald_scale(self) -> float:
        """The small-sample factor of a Wald statistic, for each degree of freedom."""
        return self.dependence.wald_scale(self.count)

    def pilot_weights(self) -> Floats:
        """Return the weight of each pilot row."""
        return read_weights(self.pilot)

    def mass(self) -> float:
        """Return the sum of the weights."""
        return self._mass

    @cached_property
    def typical_weight(self) -> float:
        """Σ weight² / Σ weight: the weight of the row under a random unit of mass."""
        return self._mass * self.source.run(SquaredWeights(self._mass)) if self.weighted else 1.0

    def totals(self, values: Floats) -> Floats:
        """Add up a value for each pilot row, within each unit."""
        return self.dependence.totals(self.pilot, values)

    def companions(self, values: Floats, stands_for: float) -> Floats:
        """Return the total of `values` (m, rows) in each pilot row's unit; see `Dependence`."""
        return self.dependence.companions(self.pilot, values, stands_for)

    def halves(self, own: Flags) -> Flags:
        """Split the pilot rows in two and keep units whole, given each row's `own` choice."""
        return self.dependence.halves(self.pilot, own)

    def confines(self, cells: Sequence[Cell]) -> Flags:
        """Flag the cells that lie within one cluster."""
        found = self.dependence.confines(self.on_pilot().source, cells)
        if found.any() and not self.within_pilot:
            return self.dependence.confines(self.source, cells)
        return found

    def design_effect(self, values: Floats) -> float:
        """Return how far weights and clusters inflate the variance of the mean of some `values`.

        They are centred, one for each pilot row, and the answer is for all the rows.
        """
        weights = self.pilot_weights()
        weights /= weights.mean()
        scores = weights * values
        totals, by_row = self.totals(scores), float(scores @ scores)
        # The pilot holds this share of each row's companions.
        between = max(float(totals @ totals) - by_row, 0.0) * self.count / self.pilot.count
        return max((by_row + between) / max(float(scores @ values), TINY), 1.0)

    def residual_df(self, n_fitted: int) -> int:
        """Return the degrees of freedom that are left after fitting so many coefficients."""
        return max(self.count - n_fitted, 1)

    def error_variance(self, squares: float, n_fitted: int) -> float:
        """Take a weighted sum of squared residuals to the variance of one orthonormal moment.

        This supposes that the errors have one variance.
        """
        return squares * self.kish_factor / self.residual_df(n_fitted)

    def meat(self, scores: Scores, pairs: Iterable[tuple[int, int]]) -> Meat:
        """Estimate the covariances of some pairs of scores, and find the influential units."""
        return self.dependence.meat(self.source, scores, pairs)

    def deal(self, dealer: Dealer) -> "Part":
        """Return the sample under random multipliers, one set for each independent unit."""
        return Part(self.dependence.deal(self.source, dealer), self.dependence)

    def on_pilot(self, grouping: Grouping | None = None) -> "Part":
        """Return the pilot as a sample of its own, sorted if there is a `grouping`."""
        if grouping is not None:
            return self.holding(self.pilot.sorted_by(grouping))
        return self if self.within_pilot else self.holding(self.pilot)

    @cached_property
    def merged(self) -> "Part":
        """A small sample with its repeated rows joined, which then count as whole weights would."""
        rows = self.pilot.merged() if self.within_pilot else self.pilot
        return self if rows is self.pilot else self.holding(rows)

    def holding(self, rows: Rows) -> "Part":
        """Return a sample of some rows that were made from the pilot's."""
        return Part(InMemory(rows), self.dependence)

    def every_row(self) -> Chunk:
        """Read all the rows and their weights at once. This is for the dense solver alone."""
        return Reader()(self.source.every_row())

    @cached_property
    def _mass(self) -> float:
        return self.source.run(TotalWeight()) if self.weighted else float(self.count)

    @cached_property
    def kish_factor(self) -> float:
        """Kish's factor, by which unequal weights inflate the variance of a mean."""
        if not self.weighted:
            return 1.0
        weights = self.pilot_weights()
        return float(np.mean((weights / weights.mean()) ** 2))
