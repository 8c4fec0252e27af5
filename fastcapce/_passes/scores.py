"""Passes over the scores, weight × residual × side, from which every covariance is made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fastcapce._features.products import Features
from fastcapce._passes.reading import Chunk, Reader, read_weights
from fastcapce._passes.totals import Totals
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._types import Floats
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
    # Takes data to the last residual, in place of its form. Its score has the user's weight alone.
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
            chunk.data, weights, scores.forms, self.pairs, scores.given_values(rows, chunk)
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
        influences, *narrow = self.narrow.table()
        return ClusterTables([*self.wide.table(), *narrow], influences.ravel())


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
        sides = sides if len(sides) else scores.features.evaluate(chunk.data)
        influences = scores.influences(rows, chunk, np.einsum("ij,ij->j", watched, watched))
        codes = np.asarray(rows.clusters)[chunk.order]
        if (given := scores.given_values(rows, chunk)) is not None:
            residuals[-1] = given
        narrow = np.concatenate([influences[None], residuals[forms.n_wide :] * sides[:1]])
        return ClusterTotals(
            Totals(self.n_clusters, sides, residuals[: forms.n_wide] * weights, codes),
            Totals(self.n_clusters, chunk.weights, narrow, codes),
        )

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the sides, twice: they wait while the next chunk's are made."""
        forms = self.scores.forms
        return self.scores.inputs.chunks(n_rows, stored=2 * (forms.width + len(forms.watched)))
