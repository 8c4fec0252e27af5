"""A kernel's sections at some points, as a family of functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastcapce._features.families import Computed
from fastcapce._rkhs.kernel_functions import Kernel, PolynomialKernel
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats


@dataclass(frozen=True, eq=False)
class Sections(Computed):
    """The functions k(point, ·) of some columns, or combinations `transform` of them."""

    kernel: Kernel
    columns: tuple[int, ...]
    center: Floats
    scale: Floats
    points: Floats  # Shape (m, len(columns)), less `center` and over `scale`.
    transform: Floats | None = None
    sloped: bool = False  # Differentiated in the first column, which is then the treatment.

    @classmethod
    def at(cls, kernel: Kernel, sample: Sample, columns: Sequence[int], data: Floats) -> "Sections":
        """Return the sections at the rows of `data` (all columns, rows)."""
        center, scale = np.zeros(len(columns)), np.ones(len(columns))
        if sample.conditional and isinstance(kernel, PolynomialKernel):
            center = np.array([sample.columns[j].center for j in columns])
            scale = np.array([sample.columns[j].scale for j in columns])
        points = (data[list(columns)].T - center) / scale
        return cls(kernel, tuple(columns), center, scale, np.ascontiguousarray(points))

    @property
    def size(self) -> int:
        """The number of members."""
        return len(self.points)

    def evaluate(self, data: Floats) -> Floats:
        """Evaluate every member on `data` (columns, rows), giving (size, rows)."""
        rows = (data[list(self.columns)].T - self.center) / self.scale
        if self.sloped:
            values = self.kernel._slope(self.points, rows) / self.scale[TREATMENT]
        else:
            values = self.kernel.gram(self.points, rows)
        return np.asarray(values if self.transform is None else self.transform @ values)

    def differentiated(self) -> "Sections":
        """Return the members' derivatives in the treatment."""
        return replace(self, sloped=True)
