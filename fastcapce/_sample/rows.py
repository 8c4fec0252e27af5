"""The rows of one sample, left where the user keeps them and read a chunk at a time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastcapce._types import Flags, Floats, Integers

PILOT_ROWS = 16_384
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Rows:
    """Checked numeric columns of one length. A float stands for a column that the sample lacks."""

    columns: tuple[NDArray[Any] | float, ...]
    count: int
    weights: NDArray[Any] | None = None
    clusters: Integers | None = None  # Numbered from 0, with none skipped in a whole sample.
    grouped: bool = False  # Already in an order that suits the kernels.

    def read(self, span: slice = slice(None)) -> Floats:
        """Copy some rows as float64, shape (columns, rows)."""
        start, stop, _ = span.indices(self.count)
        chunk = np.empty((len(self.columns), stop - start))
        for j, column in enumerate(self.columns):
            chunk[j] = column if isinstance(column, float) else column[span]
        return chunk

    def read_weights(self, span: slice = slice(None)) -> Floats:
        """Copy the weights of some rows."""
        if self.weights is None:
            start, stop, _ = span.indices(self.count)
            return np.ones(stop - start)
        return np.array(self.weights[span], np.float64)

    def take(self, index: Integers | Flags) -> "Rows":
        """Copy the rows at `index`."""
        return Rows(
            tuple(
                column if isinstance(column, float) else column[index] for column in self.columns
            ),
            int(index.sum()) if index.dtype == bool else len(index),
            None if self.weights is None else self.weights[index],
            None if self.clusters is None else self.clusters[index],
        )

    def thinned(self, count: int) -> "Rows":
        """Return at most `count` rows, one from each of as many equal stretches.

        The place within each stretch varies, so that a panel's period cannot alias with it.
        """
        if self.count <= count:
            return self
        steps = np.arange(count)
        return self.take(((steps + steps * _GOLDEN % 1) * (self.count / count)).astype(np.int64))

    @property
    def pilot(self) -> "Rows":
        """The rows that choose scales, knots and the variance model: all, or a fixed subsample."""
        return self if self.count <= PILOT_ROWS else self._subsample

    @cached_property
    def _subsample(self) -> "Rows":
        return self.thinned(PILOT_ROWS)

    @cached_property
    def mass(self) -> float:
        """The sum of the weights."""
        return float(self.count if self.weights is None else self.weights.sum(dtype=np.float64))

    @cached_property
    def design_effect(self) -> float:
        """Kish's factor, by which unequal weights inflate the variance of a mean."""
        if self.weights is None:
            return 1.0
        weights = self.pilot.read_weights()
        return float(np.mean((weights / weights.mean()) ** 2))

    @cached_property
    def n_clusters(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.count if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def distinct(self) -> int:
        """The number of different rows, which sets the size of a flexible model.

        Unlike the row count or the sum of weights, it is the same for whole-number weights as for
        repeated rows, and for weights on any scale.
        """
        if self.count > PILOT_ROWS:
            return self.pilot.distinct * self.count // PILOT_ROWS
        key = np.zeros(self.count, np.uint64)
        for column in self.read().view(np.uint64):
            key ^= column
            key ^= key >> np.uint64(32)
            key *= np.uint64(0x9E3779B97F4A7C15)
        key.sort()
        return 1 + int(np.count_nonzero(key[1:] != key[:-1]))
