"""The rows of the few units that weigh enough in a fit to be examined one by one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fastcapce import _checks
from fastcapce._passes.reading import read_weights
from fastcapce._passes.scores import Scores
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._types import Floats, Integers
from fastcapce.kernels._linalg import whitener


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
        rows = np.concatenate([scores.spelled_out(some) for some in found])
        weights = np.concatenate([read_weights(some) for some in found])
        data = np.concatenate([some.read() for some in found], axis=1)
        return cls(rows[:, None], weights, weights * weights, data)


class _Cluster:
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

    clusters: dict[int, _Cluster]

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
        clusters = map(_Cluster, np.split(values, starts[1:]), np.split(weights, starts[1:]))
        return Gathered(dict(zip(found.tolist(), clusters, strict=True)))

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the features."""
        return self.scores.inputs.chunks(n_rows, stored=len(self.scores.features))
