"""The bins of a large sample: the nodes of x, w and z, and where rows lie among those."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from fastcapce._moments.design import MOST_KEPT, SamplingDesign
from fastcapce._moments.rows import Precision, Rows
from fastcapce._moments.source import InMemory, Source, Sums
from fastcapce._moments.totals import WaitingSums
from fastcapce._types import Codes, Floats, Integers
from fastcapce.kernels._bins import Places, number_bins
from fastcapce.kernels._grouping import locate

_Table = TypeVar("_Table", Floats, WaitingSums)

_COARSER = 2  # Residuals are only squared, and need one in so many of the nodes of x.


class BinAxis(NamedTuple):
    """The rising `nodes` of a `column`, and the value that stands for the cell above each."""

    column: int | None  # None, for a covariate that the model lacks.
    nodes: Floats
    middles: Floats

    def at(self, cells: Integers, shares: Floats) -> Floats:
        """Return the values that lie some `shares` of the way across some `cells`."""
        return np.asarray(self.nodes[cells] + shares * np.diff(self.nodes)[cells])


class Located(NamedTuple):
    """Some `rows`, with each one's bin or −1, and its `places` among the nodes."""

    rows: Rows
    bins: Codes
    places: Places

    @property
    def strays(self) -> Rows:
        """The rows that are in no bin."""
        return self.rows.take(np.flatnonzero(self.bins < 0))


@dataclass(frozen=True, eq=False)
class Bins:
    """Each bin is a cell of w by a cell of z. Functions of x are tabulated in its own cells."""

    n_columns: int  # Of the rows.
    x: BinAxis
    w: BinAxis
    z: BinAxis
    in_rows: bool = False  # Each row's bin and places follow its own columns.

    @property
    def count(self) -> int:
        """The number of bins."""
        return len(self.w.middles) * len(self.z.middles)

    @cached_property
    def coarse(self) -> "Bins":
        """The same bins, with fewer cells of x."""
        x = self.x
        return replace(self, x=x._replace(nodes=np.r_[x.nodes[:-1:_COARSER], x.nodes[-1]]))

    def locate(self, rows: Rows) -> Located:
        """Find where some rows lie."""
        if self.in_rows:
            bins, x, w, z = map(np.asarray, rows.columns[self.n_columns :])
            return Located(replace(rows, columns=rows.columns[: self.n_columns]), bins, (x, w, z))
        bins, (x, w, z) = np.empty(rows.count, np.int32), np.empty((3, rows.count))
        for (column, nodes, _), out in zip((self.x, self.w, self.z), (x, w, z), strict=True):
            if column is None:
                out[:] = 0.0
            else:
                locate(nodes, rows.column(column), out)
        number_bins((x, w, z), len(self.w.middles), bins)
        return Located(rows, bins, (x, w, z))

    def shared(self, design: SamplingDesign) -> tuple["Bins", Source]:
        """Return them with their rows. Unless those are very many, outcomes locate them once."""
        source = design.samples.outcome.source
        if design.shared is None or not isinstance(source, InMemory) or source.count > MOST_KEPT:
            return self, source
        rows = source.rows
        _, bins, places = design.once(lambda: self.locate(rows), "places", self)
        located = replace(rows, columns=(*rows.columns, bins, *places))
        return replace(self, in_rows=True), replace(source, rows=located)

    def middles(self, precision: Precision | None) -> tuple[Floats, Floats]:
        """Return data (columns, bins) at the bins' middles, and the efficient weights there."""
        points = self.points(self.z, self.z.middles[:, None], self.w.middles)
        return points, np.ones(self.count) if precision is None else precision(points)

    def points(self, axis: BinAxis, values: Floats, w: Floats) -> Floats:
        """Return data (columns, points) with some `values` on an `axis`, and others of `w`."""
        shape = np.broadcast_shapes(values.shape, w.shape)
        data = np.zeros((self.n_columns, *shape))
        data[axis.column] = values
        if self.w.column is not None:
            data[self.w.column] = w
        return data.reshape(len(data), -1)


@dataclass
class BinnedSums(Generic[_Table, Sums]):
    """The sums of the rows in each bin, and of those that are in none."""

    by_bin: _Table
    of_strays: Sums

    def __iadd__(self, other: Self) -> Self:
        self.by_bin += other.by_bin
        self.of_strays += other.of_strays  # type: ignore[operator]
        return self
