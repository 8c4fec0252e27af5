"""The pass that does most of the work: the Gram matrix of some features."""

from dataclasses import dataclass

import numpy as np

from fastcapce._features.products import Features
from fastcapce._passes.reading import Reader
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._types import Floats

_WORTH_SORTING = 4096  # Rows. With fewer, planning the order takes longer than a sum saves.


@dataclass(frozen=True, eq=False)
class Grams(Pass[Floats]):
    """Σ weight × features × featuresᵀ, shape (m, k, k): one, or one for each fold or resample.

    The features in the range `skip` meet only those before them, and get zeros against the rest.
    """

    features: Features
    read: Reader
    skip: tuple[int, int] = (0, 0)

    def __call__(self, rows: Rows) -> Floats:
        """Return the Gram matrices of one chunk."""
        chunk = self.read(rows)
        return self.features.gram(chunk.data, chunk.weights, self.skip)

    def cut(self, n_rows: int) -> list[slice]:
        """Cut as the features ask."""
        return self.features.chunks(n_rows)


@dataclass(frozen=True, eq=False)
class Means(Pass[Floats]):
    """The `features`' weighted means, shape (k,), given the `mass` of all the rows."""

    features: Features
    mass: float

    def __call__(self, rows: Rows) -> Floats:
        """Return one chunk's share in them."""
        data, weights, _ = Reader(self.features.grouping if rows.count > _WORTH_SORTING else None)(
            rows
        )
        return self.features.sums(data, weights / self.mass).ravel()

    def cut(self, n_rows: int) -> list[slice]:
        """Cut as the features ask."""
        return self.features.chunks(n_rows)


@dataclass(frozen=True, eq=False)
class GramsTimesForms(Pass[Floats]):
    """The first `count` rows of `Grams` times some `forms`, shape (forms, m, count).

    Each costs a row as many steps as there are features, and not their square.
    """

    features: Features
    forms: Floats
    count: int
    read: Reader

    def __call__(self, rows: Rows) -> Floats:
        """Return those of one chunk."""
        data, weights, _ = self.read(rows)
        sides = self.features.leading(self.count).evaluate(data)
        values = self.features.combine(data, self.forms)
        return np.array([(weights * own) @ sides.T for own in values])

    def cut(self, n_rows: int) -> list[slice]:
        """Leave room for the leading features."""
        return self.features.chunks(n_rows, stored=self.count)
