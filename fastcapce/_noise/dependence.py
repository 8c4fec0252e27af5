"""The kinds of dependence between the rows of one sample. Each is one class."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Protocol, TypeAlias

from fastcapce import _checks
from fastcapce._passes.scores import ProductsByRow, Scores, TotalsByCluster
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Changed, Dealer, Source
from fastcapce._types import Floats
from fastcapce._warnings import DataWarning, warn

# With fewer, a clustered covariance is so noisy that normal quantiles plainly undercover.
_FEW_CLUSTERS = 10

# Takes the numbers of two scores to the covariance of their sums, shape (k, k).
Meat: TypeAlias = Callable[[int, int], Floats]


class Dependence(Protocol):
    """Which rows' errors may be correlated, and all that follows from that."""

    name: ClassVar[str]  # What its covariance is called.

    def n_units(self, n_rows: int) -> int:
        """Return the number of independent units."""

    def wald_scale(self, n_rows: int) -> float:
        """Return the small-sample factor of a Wald statistic, for each degree of freedom."""

    def deal(self, source: Source, dealer: Dealer) -> Source:
        """Give each unit's rows the same multipliers, so that folds and resamples keep it whole."""

    def meat(self, source: Source, scores: Scores, pairs: Iterable[tuple[int, int]]) -> Meat:
        """Estimate the covariances of some `pairs` of scores, in one pass."""


class Independent:
    """Each row is a unit, and has a variance of its own."""

    name: ClassVar[str] = "robust"

    def n_units(self, n_rows: int) -> int:
        """Return the number of rows."""
        return n_rows

    def wald_scale(self, n_rows: int) -> float:
        """Return HC1's factor."""
        return 1 / n_rows

    def deal(self, source: Source, dealer: Dealer) -> Source:
        """Leave it to the source, which alone can tell its rows apart."""
        return source.deal(dealer)

    def meat(self, source: Source, scores: Scores, pairs: Iterable[tuple[int, int]]) -> Meat:
        """Return HC0's sums."""
        unordered = sorted({(min(pair), max(pair)) for pair in pairs})
        products = source.run(ProductsByRow(scores, unordered))
        return lambda i, j: products[unordered.index((min(i, j), max(i, j)))]


@dataclass(frozen=True)
class Clusters:
    """Each of `count` clusters is a unit, whose rows may depend on each other in any way."""

    count: int
    name: ClassVar[str] = "clustered"

    @classmethod
    def checked(cls, label: str, count: int) -> "Clusters":
        """Refuse one cluster, and warn of a few. `label` is how messages refer to the column."""
        if count < 2:
            raise ValueError(f"{label} has 1 cluster, and a clustered covariance needs at least 2.")
        if count < _FEW_CLUSTERS:
            warn(f"{label} has only {count} clusters, so intervals may be too narrow.", DataWarning)
        return cls(count)

    def n_units(self, n_rows: int) -> int:
        """Return the number of clusters."""
        return self.count

    def wald_scale(self, n_rows: int) -> float:
        """Return CR1's factor."""
        return (1 - 1 / self.count) / (n_rows - 1)

    def deal(self, source: Source, dealer: Dealer) -> Source:
        """Deal to the clusters, and let each row look its own up."""
        table = dealer(self.count)(slice(0, self.count))
        return Changed(source, partial(_with_multipliers, table))

    def meat(self, source: Source, scores: Scores, pairs: Iterable[tuple[int, int]]) -> Meat:
        """Return CR0's sums."""
        cells = math.prod((len(scores.forms), self.count, len(scores.features)))
        _checks.memory("the clustered covariance", 8 * cells, "Use a smaller model.")
        totals = source.run(TotalsByCluster(scores, self.count)).table()
        return lambda i, j: totals[i].T @ totals[j]


def _with_multipliers(table: Floats, rows: Rows) -> Rows:
    return replace(rows, multipliers=table[:, rows.clusters])
