"""Dependence between the rows of one sample, and its two simplest kinds."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from fastcapce import _checks
from fastcapce._noise.folds import RowFolds, unit_folds
from fastcapce._passes.cells import Cell, ClustersByCell
from fastcapce._passes.describing import KeysByCluster
from fastcapce._passes.scores import INFLUENTIAL, ProductsByRow, Scores, TotalsByCluster
from fastcapce._passes.units import RowsOfClusters, Units
from fastcapce._rows.keys import RowKeys
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import PILOT_ROWS, Changed, Dealer, Source
from fastcapce._types import Flags, Floats
from fastcapce._warnings import DataWarning, warn

# With fewer, a correction leaves intervals wide, and leans on all clusters having like noise.
FEW_CLUSTERS = 10


class Meat(NamedTuple):
    """What a pass over the scores finds."""

    # From two residuals' numbers to the terms of their covariance, shape (terms, width, width).
    products: Callable[[int, int], Floats]
    influential: Units | None


class Covariance(NamedTuple):
    """A covariance `matrix`; what each way of clustering would give alone; and resampling."""

    matrix: Floats
    ways: Floats
    resampled: Floats
    repaired: bool = False  # It had a negative eigenvalue.


class Way(NamedTuple):
    """One way of clustering a sample, and the rows with those clusters' numbers."""

    clusters: "Clusters"
    source: Source


class Dependence(Protocol):
    """Which rows' errors may be correlated, and all that follows from that."""

    name: ClassVar[str]  # What its covariance is called.
    unit: ClassVar[str]  # What each independent unit is called.

    def n_units(self, n_rows: int) -> int:
        """Return the number of independent units."""

    def wald_scale(self, n_rows: int) -> float:
        """Return the small-sample factor of a Wald statistic, for each degree of freedom."""

    def deal(self, source: Source, dealer: Dealer) -> Source:
        """Give each unit's rows the same multipliers, so that resamples keep it whole."""

    def fold(self, source: Source, keys: RowKeys) -> Source:
        """Do likewise for folds, which share out every row by its unit's `keys`."""

    def ways(self, source: Source) -> list[Way]:
        """Return each way in which the rows are clustered, starting with the units."""

    def meat(self, source: Source, scores: Scores, pairs: Iterable[tuple[int, int]]) -> Meat:
        """Estimate the covariances of some `pairs` of scores, and find the influential units."""

    def covariance(self, terms: Floats) -> Covariance:
        """Join the `terms` (terms, k, k) that come of a `Meat`."""

    def companions(self, pilot: Rows, values: Floats, stands_for: float) -> Floats:
        """Return each row's unit's total of `values` (m, rows), if each other `stands_for` more."""

    def confines(self, source: Source, cells: Sequence[Cell]) -> Flags:
        """Flag the cells whose rows may all depend on each other."""


class Independent:
    """Each row is a unit, and has a variance of its own."""

    name: ClassVar[str] = "robust"
    unit: ClassVar[str] = "row"

    def n_units(self, n_rows: int) -> int:
        """Return the number of rows."""
        return n_rows

    def wald_scale(self, n_rows: int) -> float:
        """Return HC1's factor."""
        return 1 / n_rows

    def deal(self, source: Source, dealer: Dealer) -> Source:
        """Leave it to the source, which alone can tell its rows apart."""
        return source.deal(dealer)

    def fold(self, source: Source, keys: RowKeys) -> Source:
        """Let each row's key choose."""
        return Changed(source, RowFolds.of(keys, source.pilot(PILOT_ROWS), source.count))

    def ways(self, source: Source) -> list[Way]:
        """Return none."""
        return []

    def meat(self, source: Source, scores: Scores, pairs: Iterable[tuple[int, int]]) -> Meat:
        """Return HC0's sums."""
        unordered = sorted({(max(pair), min(pair)) for pair in pairs})
        sums = source.run(ProductsByRow(scores, unordered))
        units = Units.of_rows(scores, sums.influential) if sums.influential else None

        def products(i: int, j: int) -> Floats:
            height, width = map(scores.forms.width_of, (i, j))
            return sums.products[unordered.index((max(i, j), min(i, j))), None, :height, :width]

        return Meat(products, units)

    def covariance(self, terms: Floats) -> Covariance:
        """Return the one term."""
        [matrix] = terms
        return Covariance(matrix, terms[:0], matrix)

    def companions(self, pilot: Rows, values: Floats, stands_for: float) -> Floats:
        """Return the values."""
        return values

    def confines(self, source: Source, cells: Sequence[Cell]) -> Flags:
        """Flag none."""
        return np.zeros(len(cells), bool)


@dataclass(frozen=True)
class Clusters:
    """Each of `count` clusters is a unit, whose rows may depend on each other in any way."""

    count: int
    name: ClassVar[str] = "clustered"
    unit: ClassVar[str] = "cluster"

    @classmethod
    def checked(cls, label: str, count: int) -> "Clusters":
        """Refuse one cluster, and warn of a few. `label` is how messages refer to the column."""
        if count < 2:
            raise ValueError(f"{label} has 1 cluster, and a clustered covariance needs at least 2.")
        if count < FEW_CLUSTERS:
            warn(f"{label} has only {count} clusters, so intervals are rough.", DataWarning)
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

    def fold(self, source: Source, keys: RowKeys) -> Source:
        """Let the sum of each cluster's keys choose."""
        table = unit_folds(source.run(KeysByCluster(keys, self.count)))
        return Changed(source, partial(_with_multipliers, table))

    def ways(self, source: Source) -> list[Way]:
        """Return the one."""
        return [Way(self, source)]

    def meat(self, source: Source, scores: Scores, pairs: Iterable[tuple[int, int]]) -> Meat:
        """Return CR0's sums."""
        cells = scores.forms.n_wide * self.count * scores.forms.width
        _checks.memory("the clustered covariance", 8 * cells, "Use a smaller model.")
        totals, influences = source.run(TotalsByCluster(scores, self.count)).tables()
        codes = np.flatnonzero(influences > INFLUENTIAL)
        units = source.run(RowsOfClusters(scores, codes)).units() if len(codes) else None
        return Meat(cache(lambda i, j: (totals[i].T @ totals[j])[None]), units)

    def covariance(self, terms: Floats) -> Covariance:
        """Return the one term."""
        [matrix] = terms
        return Covariance(matrix, terms, matrix)

    def companions(self, pilot: Rows, values: Floats, stands_for: float) -> Floats:
        """Add by cluster, and let each row look its own up."""
        totals, codes = np.empty(values.shape), np.asarray(pilot.clusters)
        for row, own in zip(totals, values, strict=True):
            row[:] = np.bincount(codes, own)[codes]
        return np.asarray(values + stands_for * (totals - values))

    def confines(self, source: Source, cells: Sequence[Cell]) -> Flags:
        """Flag the cells that meet at most one cluster."""
        codes = source.run(ClustersByCell(cells))
        return np.asarray(codes.least >= codes.greatest)


def _with_multipliers(table: Floats, rows: Rows) -> Rows:
    return replace(rows, multipliers=table[:, rows.clusters])
