"""The polynomial and Gaussian kernels, and their sections as a family of functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fastcapce import _checks
from fastcapce._features.columns import TREATMENT, Column
from fastcapce._features.families import Computed
from fastcapce._types import Floats
from fastcapce.kernels import gaussian_gram, polynomial_gram


@dataclass(frozen=True)
class PolynomialKernel:
    """The kernel (a·b + offset)^degree.

    It acts on standardised columns in the conditional equation, and on raw ones in the marginal.

    Parameters
    ----------
    degree : int
    offset : float
        Zero or more. A larger offset favours terms of lower degree.

    Examples
    --------
    >>> PolynomialKernel(degree=2, offset=1).gram([[1, 2]], [[3, 4]])
    array([[144.]])
    """

    degree: int = 3
    offset: float = 1.0

    def __post_init__(self) -> None:
        _checks.whole("the kernel's degree", self.degree, 1, _checks.MAX_DEGREE)
        _checks.number("the kernel's offset", self.offset, 0)

    def gram(self, a: Floats, b: Floats) -> Floats:
        """Return the kernel between the rows of `a` (n, d) and `b` (m, d), shape (n, m)."""
        return polynomial_gram(a, b, degree=self.degree, offset=self.offset)

    def _slope(self, a: Floats, b: Floats) -> Floats:
        lower = polynomial_gram(a, b, degree=self.degree - 1, offset=self.offset)
        lower *= self.degree * a[:, TREATMENT, None]
        return lower


@dataclass(frozen=True)
class GaussianKernel:
    """The kernel exp(−½ Σ_j ((a_j − b_j) / bandwidth_j)²).

    Parameters
    ----------
    bandwidth : float or sequence of float, optional
        In the columns' own units: one for all, or one for each, the treatment first. By default,
        each column's median distance between two different values, times √(d/2) for d > 2 columns.

    Examples
    --------
    >>> GaussianKernel(bandwidth=2.0).gram([[0.0]], [[2.0]]).round(4)
    array([[0.6065]])
    """

    bandwidth: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            widths = tuple(
                _checks.number("the kernel's bandwidth", width, 0, strict=True)
                for width in np.ravel(self.bandwidth).tolist()
            )
            object.__setattr__(self, "bandwidth", widths if np.ndim(self.bandwidth) else widths[0])

    def gram(self, a: Floats, b: Floats) -> Floats:
        """Return the kernel between the rows of `a` (n, d) and `b` (m, d), shape (n, m)."""
        if self.bandwidth is None:
            raise ValueError("this kernel has no bandwidth: only a fit applies the median rule.")
        return gaussian_gram(a, b, bandwidth=self.bandwidth)

    def _slope(self, a: Floats, b: Floats) -> Floats:
        values, width = self.gram(a, b), np.ravel(self.bandwidth or 0.0)[TREATMENT]
        values *= (a[:, TREATMENT, None] - b[:, TREATMENT]) / width**2
        return values


Kernel: TypeAlias = PolynomialKernel | GaussianKernel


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
    def at(
        cls, kernel: Kernel, known: Sequence[Column] | None, columns: Sequence[int], data: Floats
    ) -> "Sections":
        """Return the sections at the rows of `data` (all columns, rows).

        A polynomial kernel acts on standardised columns, if their scales are `known`.
        """
        center, scale = np.zeros(len(columns)), np.ones(len(columns))
        if known is not None and isinstance(kernel, PolynomialKernel):
            center = np.array([known[j].center for j in columns])
            scale = np.array([known[j].scale for j in columns])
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
