"""One sample's share of the noise: its rows, their weights and their dependence."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcapce._noise.dependence import Dependence, Independent, Meat
from fastcapce._passes.describing import TotalWeight
from fastcapce._passes.reading import Chunk, Reader, read_weights
from fastcapce._passes.scores import Scores
from fastcapce._rows.in_memory import InMemory
from fastcapce._rows.rows import Grouping, Rows
from fastcapce._rows.source import PILOT_ROWS, Dealer, Source
from fastcapce._types import Floats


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
        return self.source.run(TotalWeight()) if self.weighted else float(self.count)

    def residual_df(self, n_fitted: int) -> int:
        """Return the degrees of freedom that are left after fitting so many coefficients."""
        return max(self.count - n_fitted, 1)

    def error_variance(self, squares: float, n_fitted: int) -> float:
        """Take a weighted sum of squared residuals to the variance of one orthonormal moment.

        This supposes that the errors have one variance.
        """
        return squares * self._design_effect / self.residual_df(n_fitted)

    def meat(self, scores: Scores, pairs: Iterable[tuple[int, int]]) -> Meat:
        """Estimate the covariances of some pairs of scores, in one pass."""
        return self.dependence.meat(self.source, scores, pairs)

    def deal(self, dealer: Dealer) -> "Part":
        """Return the sample under random multipliers, one set for each independent unit."""
        return Part(self.dependence.deal(self.source, dealer), self.dependence)

    def on_pilot(self, grouping: Grouping | None = None) -> "Part":
        """Return the pilot as a sample of its own, sorted if there is a `grouping`."""
        if grouping is not None:
            return self.holding(self.pilot.sorted_by(grouping))
        return self if self.within_pilot else self.holding(self.pilot)

    def holding(self, rows: Rows) -> "Part":
        """Return a sample of some rows that were made from the pilot's."""
        return Part(InMemory(rows), self.dependence)

    def every_row(self) -> Chunk:
        """Read all the rows and their weights at once. This is for the dense solver alone."""
        return Reader()(self.source.every_row())

    @cached_property
    def _design_effect(self) -> float:
        """Kish's factor, by which unequal weights inflate the variance of a mean."""
        if not self.weighted:
            return 1.0
        weights = self.pilot_weights()
        return float(np.mean((weights / weights.mean()) ** 2))
