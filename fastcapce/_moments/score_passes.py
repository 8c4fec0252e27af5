"""Passes over the scores, weight × residual × side, from which every covariance is made.

They also gather the few units whose leverage is high enough to be examined one by one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fastcapce import _checks
from fastcapce._features.features import Features
from fastcapce._moments.rows import Chunk, Reader, Rows, read_weights
from fastcapce._moments.source import Pass
from fastcapce._moments.totals import Totals
from fastcapce._types import Floats, Integers
from fastcapce.kernels._linalg import squared_norms, whitener
from fastcapce.kernels._program import ScoreContrasts

# A unit's leverage bounds its share of any answer's variance. Below this, correcting it alone would
# move no interval by more than a few percent, even if every unit were as large.
INFLUENTIAL = 0.02


class Scores(NamedTuple):
    """Some `contrasts` in the `inputs`, whose leading ones are also at hand as `features`."""

    inputs: Features
    contrasts: ScoreContrasts
    features: Features
    read: Reader
    typical_weight: float = 1.0  # Σ weight² / Σ weight.
    # Takes data to the last residual, in place of its contrast. It takes no efficient weights.
    given: Callable[[Floats], Floats] | None = None

    def given_values(self, rows: Rows, chunk: Chunk) -> Floats | None:
        """Return that residual, over the precision that is in the chunk's weights."""
        if self.given is None:
            return None
        values = self.given(chunk.data)
        if self.read.precision is not None:
            values *= read_weights(rows, chunk.order) / chunk.weights.ravel()
        return values

    def influences(self, rows: Rows, chunk: Chunk, leverages: Floats) -> Floats:
        """Raise the leverages of heavy rows, whose variances grow as their weights squared."""
        if rows.weights is None:
            return leverages
        return leverages * np.maximum(read_weights(rows, chunk.order) / self.typical_weight, 1.0)

    def spelled_out(self, rows: Rows) -> Floats:
        """Return √weight × (features, then residuals), with one row for each of the `rows`."""
        chunk = self.read._replace(grouping=None)(rows)
        residuals, features = self.inputs.combine_with_leading(
            chunk.data, self.contrasts.residuals, len(self.features)
        )
        return np.asarray((np.concatenate([features, residuals]) * np.sqrt(chunk.weights)).T)


@dataclass
class RowProducts:
    """The scores' products, shape (pairs, width, width), and the influential rows themselves."""

    products: Floats
    influential: list[Rows]

    def __iadd__(self, other: Self) -> Self:
        self.products += other.products
        self.influential += other.influential
        return self


@dataclass(frozen=True, eq=False)
class ProductsByRow(Pass[RowProducts]):
    """Σ over rows of one score's outer product with another's."""

    scores: Scores
    pairs: Sequence[tuple[int, int]]

    def __call__(self, rows: Rows) -> RowProducts:
        """Return the products of one chunk."""
        scores, chunk = self.scores, self.scores.read(rows)
        [weights] = chunk.weights
        products, leverages = scores.inputs.score_grams(
            chunk.data, weights, scores.contrasts, self.pairs, scores.given_values(rows, chunk)
        )
        found = np.flatnonzero(scores.influences(rows, chunk, leverages) > INFLUENTIAL)
        if not len(found):
            return RowProducts(products, [])
        places = found if isinstance(chunk.order, slice) else chunk.order[found]
        return RowProducts(products, [rows.take(places)])

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the leverages."""
        return self.scores.inputs.chunks(n_rows, stored=1)


class ClusterTables(NamedTuple):
    """Each residual's totals, shape (clusters, width), and the clusters' influences."""

    totals: list[Floats]
    influences: Floats

    def products(self, pairs: Sequence[tuple[int, int]], first: int = 0) -> "ClusterProducts":
        """Multiply some pairs of totals, of clusters that are numbered on from the `first`."""
        found = {(i, j): (self.totals[i].T @ self.totals[j])[None] for i, j in pairs}
        return ClusterProducts(found, [first + np.flatnonzero(self.influences > INFLUENTIAL)])


@dataclass
class ClusterProducts:
    """Σ over clusters of one total's outer product with another's, and the influential clusters."""

    products: dict[tuple[int, int], Floats]
    influential: list[Integers]

    def __iadd__(self, other: Self) -> Self:
        for pair, own in self.products.items():
            own += other.products[pair]
        self.influential += [own for own in other.influential if len(own)]
        return self


@dataclass
class ClusterTotals:
    """The sums by cluster of the `wide` scores; and of the influences and the `narrow` scores."""

    wide: Totals
    narrow: Totals

    def __iadd__(self, other: Self) -> Self:
        self.wide += other.wide
        self.narrow += other.narrow
        return self

    def tables(self) -> ClusterTables:
        """Return the sums."""
        influences, *narrow = self.narrow.table().T
        return ClusterTables(
            [*self.wide.table().swapaxes(0, 1), *(own.T for own in narrow)], influences.ravel()
        )


@dataclass(frozen=True, eq=False)
class TotalsByCluster(Pass[ClusterTotals]):
    """The scores, added up within each cluster."""

    scores: Scores
    n_clusters: int

    def __call__(self, rows: Rows) -> ClusterTotals:
        """Return the totals of one chunk."""
        scores, contrasts, chunk = self.scores, self.scores.contrasts, self.scores.read(rows)
        [weights] = chunk.weights
        n_sides, n_leading = len(contrasts.sides), contrasts.n_leading
        values, leading = scores.inputs.combine_with_leading(
            chunk.data, contrasts.stacked(), 0 if n_sides else n_leading
        )
        sides, watched = (
            values[:n_sides] if n_sides else leading,
            values[n_sides + len(contrasts.residuals) :],
        )
        residuals = values[n_sides : len(values) - len(watched)]
        influences = scores.influences(rows, chunk, squared_norms(watched))
        codes = np.asarray(rows.clusters)[chunk.order]
        if (given := scores.given_values(rows, chunk)) is not None:
            residuals[-1] = given
        narrow = np.concatenate([influences[None], residuals[contrasts.n_wide :] * sides[:1]])
        return ClusterTotals(
            Totals(self.n_clusters, sides, residuals[: contrasts.n_wide] * weights, codes),
            Totals(self.n_clusters, narrow, chunk.weights, codes),
        )

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the sides, twice: they wait while the next chunk's are made."""
        contrasts = self.scores.contrasts
        return self.scores.inputs.chunks(
            n_rows, stored=2 * (contrasts.width + len(contrasts.watched))
        )


@dataclass(frozen=True, eq=False)
class ProductsByCluster(Pass[ClusterProducts]):
    """The products of those totals, from rows in order of their clusters: no table of all."""

    scores: Scores
    pairs: Sequence[tuple[int, int]]

    def __call__(self, rows: Rows) -> ClusterProducts:
        """Return those of a chunk of whole clusters."""
        codes = np.asarray(rows.clusters)
        task = TotalsByCluster(self.scores, int(codes[-1] - codes[0]) + 1)
        return (
            task(replace(rows, clusters=codes - codes[0])).tables().products(self.pairs, codes[0])
        )

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the sides."""
        return self.scores.inputs.chunks(n_rows, stored=len(self.scores.contrasts.watched))


class Units(NamedTuple):
    """Some units, each as a matrix whose Gram matrix is that of its rows.

    Attributes
    ----------
    rows : ndarray, shape (units, height, features + residuals)
        As from `Scores.spelled_out`, padded with zeros.
    weights, squared_weights : ndarray, shape (units,)
        The sums of the user's weights, and of their squares.
    data : ndarray, shape (columns, units), optional
        Where each unit is a row, its columns.
    """

    rows: Floats
    weights: Floats
    squared_weights: Floats
    data: Floats | None = None

    @classmethod
    def of_rows(cls, scores: Scores, found: Sequence[Rows]) -> "Units":
        """Make each row a unit."""
        rows = Rows.joined(found) if len(found) > 1 else found[0]
        values, weights = np.ascontiguousarray(scores.spelled_out(rows)), read_weights(rows)
        return cls(values[:, None], weights, weights * weights, rows.read())


class _ClusterRows:
    """One cluster's rows, which turn into their Gram matrix once that is the smaller."""

    def __init__(self, rows: Floats, weights: Floats) -> None:
        self.rows, self.sums = rows, np.array([weights.sum(), weights @ weights])
        self.gram: Floats | None = None
        self._shrink()

    def __iadd__(self, other: Self) -> Self:
        self.rows, self.sums = np.concatenate([self.rows, other.rows]), self.sums + other.sums
        if other.gram is not None:
            self.gram = other.gram if self.gram is None else self.gram + other.gram
        self._shrink()
        return self

    def factor(self) -> Floats:
        """Return a short matrix with the rows' Gram matrix."""
        if self.gram is None:
            return self.rows
        gram = self.gram + self.rows.T @ self.rows
        return whitener(gram) @ gram

    def _shrink(self) -> None:
        height, width = self.rows.shape
        if height > width:
            gram, self.rows = self.rows.T @ self.rows, np.zeros((0, width))
            self.gram = gram if self.gram is None else self.gram + gram


@dataclass
class Gathered:
    """Some clusters' rows, by their numbers."""

    clusters: dict[int, _ClusterRows]

    def __iadd__(self, other: Self) -> Self:
        for code, cluster in other.clusters.items():
            if code in self.clusters:
                self.clusters[code] += cluster
            else:
                self.clusters[code] = cluster
        return self

    def units(self) -> Units:
        """Make each cluster a unit."""
        clusters = [self.clusters[code] for code in sorted(self.clusters)]
        factors = [cluster.factor() for cluster in clusters]
        height, width = max(factor.shape for factor in factors)
        cells = len(factors) * height * width
        _checks.memory("the clusters' leverages", 8 * cells, "Use a smaller model.")
        rows = np.zeros((len(factors), height, width))
        for padded, factor in zip(rows, factors, strict=True):
            padded[: len(factor)] = factor
        return Units(rows, *np.transpose([cluster.sums for cluster in clusters]))


@dataclass(frozen=True, eq=False)
class RowsOfClusters(Pass[Gathered]):
    """The rows of the clusters with the given `codes`."""

    scores: Scores
    codes: Integers

    def __call__(self, rows: Rows) -> Gathered:
        """Return those of one chunk."""
        codes = np.asarray(rows.clusters)
        places = np.flatnonzero(np.isin(codes, self.codes))
        if not len(places):
            return Gathered({})
        places = places[np.argsort(codes[places], kind="stable")]
        found, starts = np.unique(codes[places], return_index=True)
        rows = rows.take(places)
        values, weights = self.scores.spelled_out(rows), read_weights(rows)
        clusters = map(_ClusterRows, np.split(values, starts[1:]), np.split(weights, starts[1:]))
        return Gathered(dict(zip(found.tolist(), clusters, strict=True)))

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the features."""
        return self.scores.inputs.chunks(n_rows, stored=len(self.scores.features))
