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
from fastcapce.kernels._linalg import whitener
from fastcapce.kernels._program import ScoreContrasts

# A unit's leverage bounds its share of any answer's variance. Below this, correcting it alone would
# move no interval by more than a few percent, even if every unit were as large.
INFLUENTIAL = 0.02

_NONE_SCORED = np.zeros((0, 2), np.int64)
RIDERS = (-1, -1)  # Their products stand among those of the pairs of residuals, under this key.


class Riders(NamedTuple):
    """The scores of other regressions, which ride along in a fit's pass under the user's weights.

    Each score is the product of one of the `pairs` (m, 2) of `contrasts` in the `features`. Without
    features, those are the pass's own. Unless it is `joint`, their covariance is only a diagonal.
    If they are `whole`, each of the features is a score itself.
    """

    features: Features | None
    contrasts: Floats
    pairs: Integers
    joint: bool
    whole: bool = False

    @classmethod
    def of_features(cls, scores: Features) -> "Riders":
        """Take scores that need no contrasts."""
        none, count = np.zeros((0, len(scores))), len(scores)
        return cls(scores, none, np.zeros((count, 2), np.int64), joint=True, whole=True)

    def among(self, inputs: Features) -> "Riders":
        """Return them in a pass's own features if it has them all, so that it fills those once."""
        places = {feature: place for place, feature in enumerate(inputs)}
        if self.whole or self.features is None or not all(map(places.__contains__, self.features)):
            return self
        contrasts = np.zeros((len(self.contrasts), len(inputs)))
        np.add.at(contrasts.T, [places[own] for own in self.features], self.contrasts.T)
        return self._replace(features=None, contrasts=contrasts)

    def scores(self, data: Floats, weights: Floats) -> Floats:
        """Return those (m, rows) of riders that have features of their own."""
        assert self.features is not None
        if self.whole:
            return np.multiply(found := self.features.evaluate(data), weights, out=found)
        none = self.contrasts[:0]
        contrasts = ScoreContrasts(none, self.contrasts, none, 0)
        return self.features.score_grams(data, weights, contrasts, [], None, self.pairs)[1][1:]

    def gram(self, data: Floats, weights: Floats) -> Floats:
        """Return the products of those scores, without holding them."""
        assert self.features is not None
        watched = self.contrasts[:0]
        return self.features.product_gram(data, weights, self.contrasts, self.pairs, watched)[0]

    def products(self, scores: Floats) -> Floats:
        """Add up the products of some units' scores (scores, units)."""
        return scores @ scores.T if self.joint else np.diag(np.vecdot(scores, scores))


class Scores(NamedTuple):
    """Some `contrasts` in the `inputs`, whose leading ones are also at hand as `features`."""

    inputs: Features
    contrasts: ScoreContrasts
    features: Features
    read: Reader
    typical_weight: float = 1.0  # Σ weight² / Σ weight.
    # Takes data to the last residual, in place of its contrast. It takes no efficient weights.
    given: Callable[[Floats], Floats] | None = None
    riders: Riders | None = None
    spelled: Floats | None = None  # The residuals to keep of influential units, if not its own.

    @property
    def n_totals(self) -> int:
        """How many numbers are kept for each cluster."""
        own = self.contrasts
        return own.n_wide * own.width + own.n_narrow + self.n_riding + 1

    @property
    def n_by_row(self) -> int:
        """How many numbers are kept for each row on its way to its cluster."""
        own = self.contrasts
        return self.n_totals if len(own.sides) else own.width + len(own.residuals) + self.n_riding

    @property
    def n_riding(self) -> int:
        """The number of the riders' scores."""
        return 0 if self.riders is None else len(self.riders.pairs)

    def of_chunk(
        self, rows: Rows, pairs: Sequence[tuple[int, int]], scored: Integers, n_leading: int = 0
    ) -> tuple[Floats, Floats, Floats]:
        """Return what `Features.score_grams` does, with influences for the leverages.

        The riders' scores follow the `scored` ones.
        """
        chunk, contrasts, riders = self.read(rows), self.contrasts, self.riders
        [weights], given = chunk.weights, self._given_values(rows, chunk)
        if riders is not None and riders.features is None:
            contrasts = contrasts._replace(others=riders.contrasts)
            later = scored >= len(contrasts.sides)
            scored = np.concatenate(
                [scored + later * len(riders.contrasts), riders.pairs + len(contrasts.sides)]
            )
        products, by_row, leading = self.inputs.score_grams(
            chunk.data, weights, contrasts, pairs, given, scored, n_leading
        )
        self.raise_heavy(rows, chunk, by_row[0])
        if riders is not None and riders.features is not None:
            own = weights if self.read.precision is None else read_weights(rows, chunk.order)
            by_row = np.concatenate([by_row, riders.scores(chunk.data, own)])
        return products, by_row, leading

    def raise_heavy(self, rows: Rows, chunk: Chunk, leverages: Floats) -> None:
        """Turn leverages into influences. Heavy rows' variances grow as their weights squared."""
        if rows.weights is not None:
            leverages *= np.maximum(read_weights(rows, chunk.order) / self.typical_weight, 1.0)

    def _given_values(self, rows: Rows, chunk: Chunk) -> Floats | None:
        """Return that residual, over the precision that is in the chunk's weights."""
        if self.given is None:
            return None
        values = self.given(chunk.data)
        if self.read.precision is not None:
            values *= read_weights(rows, chunk.order) / chunk.weights.ravel()
        return values

    def spelled_out(self, rows: Rows) -> Floats:
        """Return √weight × (features, then residuals), with one row for each of the `rows`."""
        chunk = self.read._replace(grouping=None)(rows)
        kept = self.contrasts.residuals if self.spelled is None else self.spelled
        residuals, features = self.inputs.combine_with_leading(chunk.data, kept, len(self.features))
        return np.asarray((np.concatenate([features, residuals]) * np.sqrt(chunk.weights)).T)


@dataclass
class RowProducts:
    """The scores' products, shape (pairs, width, width), and the influential rows themselves."""

    products: Floats
    influential: list[Rows]
    of_riders: Floats | float = 0.0

    def __iadd__(self, other: Self) -> Self:
        self.products += other.products
        self.influential += other.influential
        self.of_riders += other.of_riders
        return self


@dataclass(frozen=True, eq=False)
class ProductsByRow(Pass[RowProducts]):
    """Σ over rows of one score's outer product with another's."""

    scores: Scores
    pairs: Sequence[tuple[int, int]]

    def __call__(self, rows: Rows) -> RowProducts:
        """Return the products of one chunk."""
        scores, riders, chunk = self.scores, self.scores.riders, self.scores.read(rows)
        of_riders: Floats | float
        if riders is not None and riders.whole:  # They then come alone.
            [of_riders] = scores.inputs.gram(chunk.data, np.square(chunk.weights))
            return RowProducts(np.zeros((len(self.pairs), 1, 1)), [], of_riders)
        if riders is not None and not self.pairs:
            wanted = riders.contrasts, riders.pairs, scores.contrasts.watched
            of_riders, influences = scores.inputs.product_gram(
                chunk.data, chunk.weights[0], *wanted
            )
            scores.raise_heavy(rows, chunk, influences)
            products = np.zeros((0, 0, 0))
        else:
            products, by_row, _ = scores.of_chunk(rows, self.pairs, _NONE_SCORED)
            influences, of_riders = by_row[0], riders.products(by_row[1:]) if riders else 0.0
        found, order = np.flatnonzero(influences > INFLUENTIAL), chunk.order
        if not len(found):
            return RowProducts(products, [], of_riders)
        places = found if isinstance(order, slice) else order[found]
        return RowProducts(products, [rows.take(places)], of_riders)

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the leverages and the riders."""
        return self.scores.inputs.chunks(n_rows, stored=1 + self.scores.n_riding * bool(self.pairs))


class ClusterTables(NamedTuple):
    """Each residual's totals, shape (clusters, width), and the clusters' influences."""

    totals: list[Floats]
    influences: Floats
    of_riders: Floats  # Shape (riders, clusters).

    def products(
        self, pairs: Sequence[tuple[int, int]], riders: Riders | None, first: int = 0
    ) -> "ClusterProducts":
        """Multiply some pairs of totals, of clusters that are numbered on from the `first`."""
        found = {(i, j): (self.totals[i].T @ self.totals[j])[None] for i, j in pairs}
        if riders is not None:
            found[RIDERS] = riders.products(self.of_riders)[None]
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
    """The sums by cluster of the influences, of scores in blocks of some `widths`, and of riders.

    Those are the `listed` ones. Scores that meet all the leading features are `wide`, and apart.
    """

    listed: Totals
    widths: list[int]
    wide: Totals | None

    def __iadd__(self, other: Self) -> Self:
        self.listed += other.listed
        if self.wide is not None and other.wide is not None:
            self.wide += other.wide
        return self

    def tables(self) -> ClusterTables:
        """Return the sums."""
        ends = np.cumsum([1, *self.widths])
        influences, *totals, riders = np.split(self.listed.table()[:, 0], ends, axis=1)
        wide = () if self.wide is None else self.wide.table().swapaxes(0, 1)
        return ClusterTables([*wide, *totals], influences.ravel(), riders.T)


@dataclass(frozen=True, eq=False)
class TotalsByCluster(Pass[ClusterTotals]):
    """The scores, added up within each cluster."""

    scores: Scores
    n_clusters: int

    def __call__(self, rows: Rows) -> ClusterTotals:
        """Return the totals of one chunk."""
        scores, contrasts = self.scores, self.scores.contrasts
        codes, ones = np.asarray(rows.clusters)[scores.read(rows).order], np.ones((1, rows.count))
        first, numbers = len(contrasts.sides), range(len(contrasts.residuals))
        widths = [contrasts.width_of(number) for number in numbers]
        if first or not widths:  # One table takes them all, so that a row goes to memory once.
            listed = [(first + i, side) for i in numbers for side in range(widths[i])]
            _, by_row, _ = scores.of_chunk(rows, [], np.array(listed, np.int64).reshape(-1, 2))
            return ClusterTotals(Totals(self.n_clusters, by_row, ones, codes), widths, None)
        scored, stop = np.array([(i, -1) for i in numbers]), 1 + contrasts.n_wide
        _, by_row, leading = scores.of_chunk(rows, [], scored, contrasts.n_leading)
        return ClusterTotals(
            Totals(self.n_clusters, np.delete(by_row, slice(1, stop), axis=0), ones, codes),
            widths[contrasts.n_wide :],
            Totals(self.n_clusters, leading, by_row[1:stop], codes),
        )

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the scores, twice: they wait while the next chunk's are made."""
        return self.scores.inputs.chunks(n_rows, stored=2 * self.scores.n_by_row)


@dataclass(frozen=True, eq=False)
class ProductsByCluster(Pass[ClusterProducts]):
    """The products of those totals, from rows in order of their clusters: no table of all."""

    scores: Scores
    pairs: Sequence[tuple[int, int]]

    def __call__(self, rows: Rows) -> ClusterProducts:
        """Return those of a chunk of whole clusters."""
        codes = np.asarray(rows.clusters)
        task = TotalsByCluster(self.scores, int(codes[-1] - codes[0]) + 1)
        tables = task(replace(rows, clusters=codes - codes[0])).tables()
        return tables.products(self.pairs, self.scores.riders, codes[0])

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the scores."""
        return self.scores.inputs.chunks(n_rows, stored=self.scores.n_by_row)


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
