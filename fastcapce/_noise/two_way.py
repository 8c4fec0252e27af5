"""Two-way clusters: rows may depend on each other if they share a cluster of either kind."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from fastcapce._noise.dependence import Clusters, Covariance, Independent, Meat, Way
from fastcapce._noise.folds import unit_folds
from fastcapce._passes.cells import Cell
from fastcapce._passes.describing import KeysByCluster
from fastcapce._passes.scores import Scores
from fastcapce._rows.keys import RowKeys
from fastcapce._rows.pairs import most_pairs
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Changed, Dealer, Source
from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels._linalg import NEGLIGIBLE, whitener

_FEWER, _MORE = 0, 1
# If both kinds' effects are absorbed, a mean's V₁ + V₂ is rounding error. This share of V₁₂ keeps
# its eigenvalue from swamping the others' digits.
_LEAST_SHARE = 1e-8


@dataclass(frozen=True, eq=False)
class TwoWay:
    """Clusters of two kinds, one with `fewer` and one with `more`. The former are the units.

    A row's code is its *cell*, fewer × `more.count` + more. Only the cells that are `shared` by
    several rows get totals, as a panel has a cell for every row.
    """

    fewer: Clusters
    more: Clusters
    shared: Integers
    name: ClassVar[str] = "two-way clustered"
    unit: ClassVar[str] = Clusters.unit

    def n_units(self, n_rows: int) -> int:
        """Return the smaller number of clusters."""
        return self.fewer.count

    def wald_scale(self, n_rows: int) -> float:
        """Return CR1's factor for that number."""
        return self.fewer.wald_scale(n_rows)

    def ways(self, source: Source) -> list[Way]:
        """Return the rows as each kind alone would cluster them."""
        kinds = {_FEWER: self.fewer, _MORE: self.more}
        size = self.more.count
        return [Way(own, Changed(source, partial(_along, size, way))) for way, own in kinds.items()]

    def deal(self, source: Source, dealer: Dealer) -> Source:
        """Deal to each kind, and multiply: Owen's (2007) pigeonhole bootstrap."""
        fewer, more = (dealer(own.count)(slice(0, own.count)) for own in (self.fewer, self.more))
        return Changed(source, partial(_with_products, fewer, more))

    def fold(self, source: Source, keys: RowKeys) -> Source:
        """Deal to the units alone, as a product of folds would leave rows in neither."""
        (units, rows), _ = self.ways(source)
        table = unit_folds(rows.run(KeysByCluster(keys, units.count)))
        return Changed(source, partial(_with_products, table, np.ones((1, self.more.count))))

    def meat(self, source: Source, scores: Scores, pairs: Iterable[tuple[int, int]]) -> Meat:
        """Return the sums of each kind, and those of the cells."""
        pairs, (fewer, more) = list(pairs), self.ways(source)
        unwatched = scores._replace(forms=scores.forms._replace(watched=scores.forms.watched[:0]))
        first = fewer.clusters.meat(fewer.source, scores, pairs)
        second = more.clusters.meat(more.source, unwatched, pairs)
        cells = self._of_cells(source, unwatched, pairs)

        def products(i: int, j: int) -> Floats:
            return np.concatenate([first.products(i, j), second.products(i, j), cells[i, j]])

        return Meat(products, first.influential)

    def covariance(self, terms: Floats) -> Covariance:
        """Return Cameron, Gelbach and Miller's (2011) V₁ + V₂ − V₁₂, with no negative eigenvalue.

        Eigenvalues are taken against V₁ + V₂, so no choice of units or of basis can move them. A
        negative one gets the larger one-way variance. But with as many dimensions as units, V₁
        lacks directions, negative ones are to be expected there, and zero adds the least bias.
        """
        fewer, more, cells = terms
        both = fewer + more
        whiten = whitener(metric := both + _LEAST_SHARE * cells)
        values, vectors = np.linalg.eigh(whiten @ (both - cells) @ whiten.T)
        directions = (vectors.T @ whiten)[negative := values < -NEGLIGIBLE]
        change = -np.diag(values[negative])
        if len(whiten) < self.fewer.count:
            gaps, turn = np.linalg.eigh(directions @ (fewer - more) @ directions.T)
            change += (directions @ both @ directions.T + turn * abs(gaps) @ turn.T) / 2
        repair = metric @ directions.T @ change @ directions @ metric
        ways = np.array([fewer, more])
        return Covariance(both - cells + repair, ways, both + cells, bool(negative.any()))

    def companions(self, pilot: Rows, values: Floats, stands_for: float) -> Floats:
        """Join both kinds' companions, unless one kind alone gives more variance."""
        fewer, more = (
            own.companions(_along(self.more.count, way, pilot), values, stands_for)
            for way, own in ((_FEWER, self.fewer), (_MORE, self.more))
        )
        found, codes = np.unique(np.asarray(pilot.clusters), return_inverse=True)
        cells = Clusters(len(found)).companions(replace(pilot, clusters=codes), values, stands_for)
        options = np.array([fewer + more - cells, fewer, more])
        largest = (options * values).sum(axis=-1).argmax(axis=0)
        return np.asarray(options[largest, np.arange(len(values))])

    def confines(self, source: Source, cells: Sequence[Cell]) -> Flags:
        """Flag the cells that meet at most one cluster of either kind."""
        fewer, more = (clusters.confines(rows, cells) for clusters, rows in self.ways(source))
        return fewer | more

    def _of_cells(
        self, source: Source, scores: Scores, pairs: list[tuple[int, int]]
    ) -> dict[tuple[int, int], Floats]:
        """Add up the rows that are alone in a cell, and then as many cells at a time as fit."""
        alone = Changed(source, partial(_alone, self.shared)) if len(self.shared) else source
        meat, forms = Independent().meat(alone, scores, pairs), scores.forms
        found = {pair: meat.products(*pair) for pair in pairs}
        bytes_each = 8 * (forms.n_wide * forms.width + forms.n_narrow + 1)
        most = most_pairs((self.fewer.count, self.more.count), bytes_each)
        for start in range(0, len(self.shared), most):
            cells = self.shared[start : start + most]
            together = Changed(source, partial(_together, cells))
            meat = Clusters(len(cells)).meat(together, scores, pairs)
            found = {pair: own + meat.products(*pair) for pair, own in found.items()}
            del meat  # Free its totals before the next are made.
        return found


def _along(size: int, way: int, rows: Rows) -> Rows:
    codes: NDArray[Any] = np.asarray(rows.clusters)
    return replace(rows, clusters=codes // size if way == _FEWER else codes % size)


def _alone(cells: Integers, rows: Rows) -> Rows:
    return rows.take(np.flatnonzero(_places(cells, rows) < 0))


def _together(cells: Integers, rows: Rows) -> Rows:
    places = _places(cells, rows)
    return replace(rows, clusters=places).take(np.flatnonzero(places >= 0))


def _places(cells: Integers, rows: Rows) -> Integers:
    """Return each row's place among some rising `cells`, or −1."""
    codes, places = np.asarray(rows.clusters), np.full(rows.count, -1)
    near = np.flatnonzero((codes >= cells[0]) & (codes <= cells[-1]))
    found = np.searchsorted(cells, codes[near])
    places[near] = np.where(cells[found] == codes[near], found, -1)
    return places


def _with_products(fewer: Floats, more: Floats, rows: Rows) -> Rows:
    first, second = np.divmod(np.asarray(rows.clusters), more.shape[1])
    return replace(rows, multipliers=fewer[:, first] * more[:, second])
