"""Passes over the scores, weight × residual × side, from which every covariance is made."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fastcapce._features.products import Features
from fastcapce._passes.reading import Chunk, Reader, read_weights
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._types import Floats, Integers
from fastcapce.kernels._grouping import add_by_group
from fastcapce.kernels._program import ScoreForms

# A unit's leverage bounds its share of any answer's variance. Below this, correcting it alone would
# move no interval by more than a few percent, even if every unit were as large.
INFLUENTIAL = 0.02


class Scores(NamedTuple):
    """Some `forms` in the `inputs`, of which the leading ones are also at hand as `features`."""

    inputs: Features
    forms: ScoreForms
    features: Features
    read: Reader
    typical_weight: float = 1.0  # Σ weight² / Σ weight.

    def influences(self, rows: Rows, chunk: Chunk, leverages: Floats) -> Floats:
        """Raise the leverages of heavy rows, whose variances grow as their weights squared."""
        if rows.weights is None:
            return leverages
        return leverages * np.maximum(read_weights(rows, chunk.order) / self.typical_weight, 1.0)

    def spelled_out(self, rows: Rows) -> Floats:
        """Return √weight × (features, then residuals), with one row for each of the `rows`."""
        chunk = self.read._replace(grouping=None)(rows)
        forms = np.concatenate([np.eye(len(self.features), len(self.inputs)), self.forms.residuals])
        values = self.inputs.combine(chunk.data, forms)
        return np.asarray((values * np.sqrt(chunk.weights)).T)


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
            chunk.data, weights, scores.forms, self.pairs
        )
        found = np.flatnonzero(scores.influences(rows, chunk, leverages) > INFLUENTIAL)
        if not len(found):
            return RowProducts(products, [])
        places = found if isinstance(chunk.order, slice) else chunk.order[found]
        return RowProducts(products, [rows.take(places)])

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the leverages."""
        return self.scores.inputs.chunks(n_rows, stored=1)


class _Waiting(NamedTuple):
    sides: Floats
    residuals: Floats
    influences: Floats
    codes: Integers


class ClusterTables(NamedTuple):
    """Each cluster's total of each score, shape (forms, clusters, width), and its influence."""

    totals: Floats
    influences: Floats

    def add(self, chunk: _Waiting) -> None:
        """Add the rows of a chunk to their clusters."""
        add_by_group(chunk.sides, chunk.residuals, chunk.codes, self.totals)
        np.add.at(self.influences, chunk.codes, chunk.influences)


class ClusterTotals:
    """Sums by cluster.

    A table of all the clusters can be far larger than a chunk, so a chunk's scores wait, and go
    straight into the table that they are added to.
    """

    def __init__(self, n_clusters: int, chunk: _Waiting):
        self._shape = (len(chunk.residuals), n_clusters, len(chunk.sides))
        self._n_clusters = n_clusters
        self._held: ClusterTables | _Waiting = chunk

    def tables(self) -> ClusterTables:
        """Return the sums."""
        if isinstance(waiting := self._held, ClusterTables):
            return waiting
        self._held = ClusterTables(np.zeros(self._shape), np.zeros(self._n_clusters))
        self._held.add(waiting)
        return self._held

    def __iadd__(self, other: Self) -> Self:
        tables = self.tables()
        if isinstance(other._held, ClusterTables):
            for own, its in zip(tables, other._held, strict=True):
                np.add(own, its, out=own)
        else:
            tables.add(other._held)
        return self


@dataclass(frozen=True, eq=False)
class TotalsByCluster(Pass[ClusterTotals]):
    """The scores, added up within each cluster."""

    scores: Scores
    n_clusters: int

    def __call__(self, rows: Rows) -> ClusterTotals:
        """Return the totals of one chunk."""
        scores, forms, chunk = self.scores, self.scores.forms, self.scores.read(rows)
        [weights] = chunk.weights
        values = scores.inputs.combine(chunk.data, forms.stacked())
        sides, residuals, watched = np.split(
            values, [len(forms.sides), len(values) - len(forms.watched)]
        )
        waiting = _Waiting(
            sides if len(sides) else scores.features.evaluate(chunk.data),
            residuals * weights,
            scores.influences(rows, chunk, weights * np.einsum("ij,ij->j", watched, watched)),
            np.asarray(rows.clusters)[chunk.order],
        )
        return ClusterTotals(self.n_clusters, waiting)

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the sides, twice: they wait while the next chunk's are made."""
        forms = self.scores.forms
        return self.scores.inputs.chunks(n_rows, stored=2 * (forms.width + len(forms.watched)))
