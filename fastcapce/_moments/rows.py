"""Some rows in memory, and how a pass reads them: as float64, sorted for the kernels, weighted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastcapce._features.columns import QUERIED_COVARIATES, TREATMENT
from fastcapce._features.features import Grouping
from fastcapce._threads import for_each, spans
from fastcapce._types import Codes, Floats, Integers
from fastcapce.kernels._grouping import group_rows
from fastcapce.kernels._hashing import n_different
from fastcapce.kernels._jit import frozen

# Takes data (columns, rows) to a further weight for each row.
Precision: TypeAlias = Callable[[Floats], Floats]

_ONES = frozen(np.ones(2**16))  # The weights of any chunk that has none.


@dataclass(frozen=True, eq=False)
class Rows:
    """Checked numeric columns of one length. A float stands for a column that the sample lacks.

    The weights, clusters and multipliers travel with their rows for the passes to add up. All
    other code learns of them from the `SamplingDesign`.
    """

    columns: tuple[NDArray[Any] | float, ...]
    count: int
    weights: NDArray[Any] | None = None
    clusters: NDArray[Any] | None = None  # Numbered from 0, with none skipped in a whole sample.
    multipliers: Floats | None = None  # Shape (m, count): a row's place in m folds or resamples.
    grouped: bool = False  # Already in an order that suits the kernels.
    _ordered: dict[int, Floats] = field(default_factory=dict, init=False, repr=False)
    _parts: dict[tuple[int, int], "Rows"] = field(default_factory=dict, init=False, repr=False)
    _last_read: list[tuple["Reader", "Chunk"]] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """Put some rows of one sample end to end."""

        def join(own: Sequence[Any]) -> Any:
            return np.concatenate(own, axis=-1) if isinstance(own[0], np.ndarray) else own[0]

        return cls(
            tuple(map(join, zip(*(part.columns for part in parts), strict=True))),
            sum(part.count for part in parts),
            join([part.weights for part in parts]),
            join([part.clusters for part in parts]),
            join([part.multipliers for part in parts]),
        )

    def lacks(self, column: int) -> bool:
        """Tell whether a column is one of the other sample's alone."""
        return isinstance(self.columns[column], float)

    def column(self, column: int) -> NDArray[Any]:
        """Return one column in its own type, without copying it."""
        return np.asarray(self.columns[column])

    def read(self, span: slice = slice(None)) -> Floats:
        """Copy some rows as float64, shape (columns, rows)."""
        start, stop, _ = span.indices(self.count)
        data = np.empty((len(self.columns), stop - start))
        for j, column in enumerate(self.columns):
            data[j] = column if isinstance(column, float) else column[span]
        return data

    def take(self, index: Integers | slice) -> "Rows":
        """Return the rows at `index`: a view for a slice, or else a copy."""
        is_view = isinstance(index, slice)
        return Rows(
            tuple([c if isinstance(c, float) else c[index] for c in self.columns]),
            len(range(self.count)[index] if isinstance(index, slice) else index),
            None if self.weights is None else self.weights[index],
            None if self.clusters is None else self.clusters[index],
            None if self.multipliers is None else self.multipliers[:, index],
            self.grouped and is_view,
        )

    def reordered(self, order: Codes) -> "Rows":
        """Copy all the rows in some order, on threads. An array in two roles is copied once."""
        held: list[Any] = [*self.columns, self.weights, self.clusters]
        arrays = {id(own): own for own in held if isinstance(own, np.ndarray)}
        copies = {key: np.empty(self.count, own.dtype) for key, own in arrays.items()}

        def copy(span: slice) -> None:
            index = order[span].astype(np.intp)
            for key, own in arrays.items():
                copies[key][span] = own[index]

        for_each(copy, spans(self.count, len(_ONES)))
        *columns, weights, clusters = (copies.get(id(own), own) for own in held)
        return Rows(tuple(columns), self.count, weights, clusters)

    def part(self, span: slice) -> "Rows":
        """Return a view of some rows: the same object each time, so it keeps what was read."""
        if span.stop - span.start == self.count:
            return self
        if (key := (span.start, span.stop)) not in self._parts:
            self._parts[key] = self.take(span)
        return self._parts[key]

    def filled(self, values: Sequence[float]) -> "Rows":
        """Stand each column that the sample lacks at its entry in `values`."""
        pairs = zip(self.columns, values, strict=True)
        return replace(self, columns=tuple(v if isinstance(c, float) else c for c, v in pairs))

    def reweighted(self, factor: float) -> "Rows":
        """Multiply the weights by a number."""
        weights = np.ones(self.count) if self.weights is None else self.weights
        return replace(self, weights=np.multiply(weights, factor, dtype=np.float64))

    def at_treatment(self, value: float) -> "Rows":
        """Give every row the same treatment."""
        return replace(self, columns=(value, *self.columns[QUERIED_COVARIATES]))

    def sorted_by(self, grouping: Grouping) -> "Rows":
        """Sort the rows once, for the several passes that would each have to."""
        data, order = group_rows(self.read(), *grouping)
        others = Rows((), self.count, self.weights, self.clusters, self.multipliers).take(order)
        return Rows(
            tuple(data), self.count, others.weights, others.clusters, others.multipliers, True
        )

    def merged(self) -> "Rows":
        """Return the rows with any copies joined into one, of their total weight.

        Rows are copies, and not alike by chance, if a tie in some one column is a tie in all.
        """
        if self.distinct == self.count:
            return self
        data = self.read()
        if all(len(np.unique(column)) < self.distinct for column in data):
            return self
        keys = data if self.clusters is None else np.vstack([data, self.clusters])
        _, first, places = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        return replace(self.take(first), weights=np.bincount(places.ravel(), self.weights) * 1.0)

    def ordered(self, column: int) -> Floats:
        """Return one column's values from the least up, sorting it only once."""
        if column not in self._ordered:
            self._ordered[column] = np.sort(np.asarray(self.columns[column], np.float64))
        return self._ordered[column]

    @cached_property
    def distinct(self) -> int:
        """The number of different rows, counted by a 64-bit hash of each."""
        if not self.lacks(TREATMENT):  # Its values are sorted anyway, and seldom have ties.
            values = self.ordered(TREATMENT)
            if (values[1:] != values[:-1]).all():
                return self.count
        key = np.zeros(self.count, np.uint64)
        for column in (self.read() + 0.0).view(np.uint64):  # Which makes −0 the same as 0.
            key ^= column
            key ^= key >> np.uint64(32)
            key *= np.uint64(0x9E3779B97F4A7C15)
        return n_different(key)


class Chunk(NamedTuple):
    """A copy of some rows, which a pass must leave as it is."""

    data: Floats  # Shape (columns, rows).
    weights: Floats  # Shape (m, rows): one row, or one for each fold or resample.
    order: Integers | slice  # Where each row stood before.


class Reader(NamedTuple):
    """Reads rows in the order of a `grouping`, and weights them further by a `precision`."""

    grouping: Grouping | None = None
    precision: Precision | None = None

    def __call__(self, rows: Rows) -> Chunk:
        """Read one chunk. A pilot's rows are read many times over, and keep the last result."""
        grouping = None if rows.grouped else self.grouping
        for last, chunk in rows._last_read:
            if last.grouping is grouping and last.precision is self.precision:
                return chunk
        reader = Reader(grouping, self.precision)
        rows._last_read[:] = [(reader, chunk := reader._read(rows))]
        return chunk

    def _read(self, rows: Rows) -> Chunk:
        data = rows.read()
        order: Integers | slice = slice(None)
        if self.grouping:
            data, order = group_rows(data, *self.grouping)
        if self.precision is not None:
            weights = self.precision(data)
            weights *= 1.0 if rows.weights is None else rows.weights[order]
        elif rows.weights is None and rows.count <= len(_ONES):
            weights = _ONES[: rows.count]
        else:
            weights = read_weights(rows, order)
        if rows.multipliers is None:
            return Chunk(data, weights[None], order)
        return Chunk(data, rows.multipliers[:, order] * weights, order)


def read_weights(rows: Rows, order: Integers | slice = slice(None)) -> Floats:
    """Copy the weights of all the rows, in some order."""
    if rows.weights is None:
        return np.ones(rows.count)
    return np.array(rows.weights[order], np.float64)
