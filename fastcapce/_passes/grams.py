"""The pass that does most of the work: the Gram matrix of some features."""

from dataclasses import dataclass

from fastcapce._features.products import Features
from fastcapce._passes.reading import Reader
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass
from fastcapce._types import Floats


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
