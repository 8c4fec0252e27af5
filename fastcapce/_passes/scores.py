"""Passes over the scores, weight × residual × features, from which every covariance is made."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fastcapce._features.products import Features
from fastcapce._passes.reading import Chunk, Reader
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._types import Floats, Integers
from fastcapce.kernels._grouping import add_by_group


class Scores(NamedTuple):
    """Several scores: each of the residuals `forms @ inputs`, times all the `features`."""

    inputs: Features
    forms: Floats
    features: Features
    read: Reader

    def residuals(self, rows: Rows) -> tuple[Chunk, Floats]:
        """Return a chunk, and its weighted residuals, shape (forms, rows)."""
        chunk = self.read(rows)
        residuals = self.inputs.combine(chunk.data, self.forms)
        residuals *= chunk.weights
        return chunk, residuals


@dataclass(frozen=True, eq=False)
class ProductsByRow(Pass[Floats]):
    """Σ over rows of one score's outer product with another's, shape (pairs, k, k)."""

    scores: Scores
    pairs: Sequence[tuple[int, int]]

    def __call__(self, rows: Rows) -> Floats:
        """Return the products of one chunk."""
        chunk, residuals = self.scores.residuals(rows)
        products = np.empty((len(self.pairs), rows.count))
        with np.errstate(over="ignore"):
            for product, (i, j) in zip(products, self.pairs, strict=True):
                np.multiply(residuals[i], residuals[j], out=product)
        return self.scores.features.gram(chunk.data, products)

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the products of the residuals."""
        return self.scores.inputs.chunks(n_rows, stored=len(self.pairs))


class ClusterTotals:
    """Each cluster's total of each score.

    A table of all the clusters can be far larger than a chunk, so a chunk's scores wait, and go
    straight into the table that they are added to.
    """

    def __init__(self, n_clusters: int, features: Floats, residuals: Floats, codes: Integers):
        self._shape = (len(residuals), n_clusters, len(features))
        self._held: Floats | tuple[Floats, Floats, Integers] = (features, residuals, codes)

    def table(self) -> Floats:
        """Return the totals, shape (forms, clusters, k)."""
        if isinstance(waiting := self._held, tuple):
            self._held = np.zeros(self._shape)
            add_by_group(*waiting, self._held)
        return np.asarray(self._held)

    def __iadd__(self, other: Self) -> Self:
        table = self.table()
        if isinstance(other._held, tuple):
            add_by_group(*other._held, table)
        else:
            table += other._held
        return self


@dataclass(frozen=True, eq=False)
class TotalsByCluster(Pass[ClusterTotals]):
    """The scores, added up within each cluster."""

    scores: Scores
    n_clusters: int

    def __call__(self, rows: Rows) -> ClusterTotals:
        """Return the totals of one chunk."""
        chunk, residuals = self.scores.residuals(rows)
        features = self.scores.features.evaluate(chunk.data)
        codes = np.asarray(rows.clusters)[chunk.order]
        return ClusterTotals(self.n_clusters, features, residuals, codes)

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the features, twice: they wait while the next chunk's are made."""
        return self.scores.inputs.chunks(n_rows, stored=2 * len(self.scores.features))
