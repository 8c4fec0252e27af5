"""How a pass reads its chunk: as float64, in the order that suits the kernels, with weights."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from fastcapce._rows.grouping import Grouping
from fastcapce._rows.rows import Rows
from fastcapce._types import Floats, Integers
from fastcapce.kernels._grouping import group_rows

# Takes data (columns, rows) to a further weight for each row.
Precision: TypeAlias = Callable[[Floats], Floats]


class Chunk(NamedTuple):
    """A private copy of some rows."""

    data: Floats  # Shape (columns, rows).
    weights: Floats  # Shape (m, rows): one row, or one for each fold or resample.
    order: Integers | slice  # Where each row stood before.


class Reader(NamedTuple):
    """Reads rows in the order of a `grouping`, and weights them further by a `precision`."""

    grouping: Grouping | None = None
    precision: Precision | None = None

    def __call__(self, rows: Rows) -> Chunk:
        """Read one chunk."""
        data = rows.read()
        order: Integers | slice = slice(None)
        if self.grouping and not rows.grouped:
            data, order = group_rows(data, *self.grouping)
        weights = read_weights(rows, order)
        if self.precision is not None:
            weights *= self.precision(data)
        if rows.multipliers is None:
            return Chunk(data, weights[None], order)
        return Chunk(data, rows.multipliers[:, order] * weights, order)


def read_weights(rows: Rows, order: Integers | slice = slice(None)) -> Floats:
    """Copy the weights of all the rows, in some order."""
    if rows.weights is None:
        return np.ones(rows.count)
    return np.array(rows.weights[order], np.float64)
