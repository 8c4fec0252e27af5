"""One sample's share of the noise: its rows, their weights, dependence and fixed effects."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from fastcapce._effects.absorber import Absorber
from fastcapce._features.products import Features
from fastcapce._noise.dependence import Dependence, Independent, Meat
from fastcapce._noise.two_way import TwoWay
from fastcapce._passes.cells import Cell
from fastcapce._passes.describing import SquaredWeights, TotalWeight
from fastcapce._passes.grams import Means
from fastcapce._passes.levels import ClustersByLevel, Effect, SumsByClusterAndLevel
from fastcapce._passes.reading import Chunk, Precision, Reader, read_weights
from fastcapce._passes.scores import Scores
from fastcapce._passes.totals import SparseTotals
from fastcapce._rows.grouping import Grouping
from fastcapce._rows.in_memory import InMemory
from fastcapce._rows.keys import RowKeys
from fastcapce._rows.pairs import by_turns
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import PILOT_ROWS, Changed, Dealer, Source
from fastcapce._types import Flags, Floats
from fastcapce.kernels._linalg import TINY

_EQUAL = 1 + 1e-9  # Kish's factor for equal weights, with room for rounding.


@dataclass(frozen=True, eq=False)
class Part:
    """One of a fit's one or two samples."""

    source: Source
    dependence: Dependence
    absorber: Absorber | None = None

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
    def two_way(self) -> bool:
        """Whether rows of different units may be correlated too."""
        return isinstance(self.dependence, TwoWay)

    @property
    def plain(self) -> bool:
        """Whether the rows are independent, and all weigh the same."""
        return not self.dependent and self.kish_factor <= _EQUAL

    @property
    def n_units(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.dependence.n_units(self.count)

    @property
    def n_dealt(self) -> int:
        """The most rows or clusters whose multipliers one resample holds at once."""
        if not self.source.streamed:
            return self.count
        return max((way.clusters.count for way in self.dependence.ways(self.source)), default=1)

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

    @property
    def mean_weight(self) -> float:
        """The mean of the weights."""
        return self._mass / self.count

    def changed(self, change: Callable[[Rows], Rows]) -> "Part":
        """Put every row through a change. There may be no effects yet."""
        return Part(Changed(self.source, change), self.dependence)

    @cached_property
    def typical_weight(self) -> float:
        """Σ weight² / Σ weight: the weight of the row under a random unit of mass."""
        return self._mass * self.source.run(SquaredWeights(self._mass)) if self.weighted else 1.0

    def means(self, features: Features) -> Floats:
        """Return some features' means over every row."""
        return self.source.run(Means(features, self._mass))

    def companions(self, values: Floats, stands_for: float) -> Floats:
        """Return the total of `values` (m, rows) in each pilot row's unit; see `Dependence`."""
        return self.dependence.companions(self.pilot, values, stands_for)

    def confines(self, cells: Sequence[Cell]) -> Flags:
        """Flag the cells that lie within one cluster."""
        found = self.dependence.confines(self.on_pilot().source, cells)
        if found.any() and not self.within_pilot:
            return self.dependence.confines(self.source, cells)
        return found

    def design_effect(self, scores: Floats) -> float:
        """Return how far clusters inflate the variance of a sum of scores over all the rows.

        There is a score for each pilot row, with its weight in it.
        """
        if not self.dependent:
            return 1.0
        [totals] = self.companions(scores[None], self.count / self.pilot.count)
        return max(float(totals @ scores) / max(float(scores @ scores), TINY), 1.0)

    def residual_df(self, n_fitted: int) -> int:
        """Return the degrees of freedom that are left after fitting so many coefficients."""
        return max(self.count - self.n_absorbed - n_fitted, 1)

    def robust_df(self, n_fitted: int) -> int:
        """Return those of a robust covariance, which effects nested in its clusters do not cost."""
        return max(self.count - self.n_charged - n_fitted, 1)

    def spent(self, n_controls: int) -> float:
        """Return the share of independent rows' noise that controls and effects take.

        A count says little of what they take from clusters, and there this is zero.
        """
        return 0.0 if self.dependent else 1 - self.residual_df(n_controls) / self.count

    def absorbing(self, effects: Sequence[Effect]) -> "Part":
        """Return the sample with some fixed effects."""
        ways, nested = self.dependence.ways(self.source), set()
        for effect, (clusters, source) in itertools.product(effects, ways):
            if effect.size >= clusters.count and effect.column not in nested:
                codes = source.run(ClustersByLevel(effect))
                nested |= {effect.column} if (codes.least == codes.greatest).all() else set()
        return replace(self, absorber=Absorber(self.source, effects, nested))

    @property
    def n_absorbed(self) -> int:
        """The degrees of freedom that the effects take from these rows, beyond a constant."""
        return 0 if self.absorber is None else self.absorber.share(self.absorber.df, self.count)

    @property
    def n_charged(self) -> int:
        """As many of those as are not nested in clusters."""
        absorber = self.absorber
        return 0 if absorber is None else absorber.share(absorber.charged, self.count)

    def within(
        self,
        features: Features,
        precision: Precision | None = None,
        grouping: Grouping | None = None,
    ) -> Features:
        """Return some features as a fit must see them: less any effects, but with their means."""
        absorber = self.absorber
        return features if absorber is None else absorber.within(features, precision, grouping)

    def absorbed_by_cluster(
        self, way: int, features: Features, form: Floats, read: Reader
    ) -> float:
        """Return Σ over clusters of the squares that the effects explain of its rows of a `form`.

        Each effect is taken alone, and those nested in the clusters not at all.
        """
        if (absorber := self.absorber) is None:
            return 0.0
        (clusters, source), found = self.dependence.ways(self.source)[way], 0.0
        for effect in absorber.crossed:
            task = SumsByClusterAndLevel(clusters.count, effect, features, form, read)
            masses = absorber.masses(effect, read.precision)
            for some in by_turns(source, (clusters.count, effect.size), SparseTotals.BYTES_EACH):
                found += _explained(some.run(task), masses)
        return found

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
        return replace(self, source=self.dependence.deal(self.source, dealer))

    def fold(self, keys: RowKeys) -> "Part":
        """Return the sample under multipliers that share its units out among folds."""
        return replace(self, source=self.dependence.fold(self.source, keys))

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
        return replace(self, source=InMemory(rows))

    def every_row(self) -> Chunk:
        """Read all the rows and their weights at once. This is for the dense solver alone."""
        return Reader()(self.source.every_row())

    @cached_property
    def _mass(self) -> float:
        return self.source.run(TotalWeight()) if self.weighted else float(self.count)

    @property
    def kish_factor(self) -> float:
        """Kish's factor, by which unequal weights inflate the variance of a mean."""
        return self.typical_weight / self.mean_weight


def _explained(by_cluster: SparseTotals, masses: Floats) -> float:
    totals = (sums := by_cluster.table()).sum(axis=1)
    return float(sums.data**2 @ (1 / masses[sums.indices]) - totals @ totals / masses.sum())
