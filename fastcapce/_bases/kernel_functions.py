"""The polynomial and Gaussian kernels, and their sections as a family of functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fastcapce import _checks
from fastcapce._bases.families import Computed
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats
from fastcapce.kernels import gaussian_gram, polynomial_gram

_MIDPOINTS = (np.arange(128) + 0.5) / 128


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
        lower *= self.degree * a[:, :1]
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
        values = self.gram(a, b)
        values *= (a[:, :1] - b[:, 0]) / np.ravel(self.bandwidth or 0.0)[0] ** 2
        return values


Kernel: TypeAlias = PolynomialKernel | GaussianKernel


def median_bandwidths(sample: Sample, columns: Sequence[int]) -> Floats:
    """Apply the median rule. It widens with the dimension, or distant rows would share nothing."""
    widths = []
    for j in columns:
        values = sample.quantiles(j, _MIDPOINTS)
        gaps = values[:, None] - values
        known = sample.columns[j]
        widths.append(np.median(gaps[gaps > 0]) if gaps.any() else known.high - known.low)
    return np.array(widths, np.float64) * math.sqrt(max(len(columns) / 2, 1))


def with_bandwidths(kernel: Kernel, sample: Sample, columns: Sequence[int]) -> Kernel:
    """Give a Gaussian kernel one bandwidth for each of `columns`."""
    if isinstance(kernel, PolynomialKernel):
        return kernel
    widths = median_bandwidths(sample, columns) if kernel.bandwidth is None else kernel.bandwidth
    if np.size(widths) not in (1, len(columns)):
        raise ValueError(
            f"bandwidth has {np.size(widths)} entries, but the kernel acts on {len(columns)} "
            f"columns: {[sample.columns[j].name for j in columns]}."
        )
    return GaussianKernel(tuple(np.broadcast_to(widths, len(columns)).tolist()))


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
            center, scale = np.array([sample.columns[j][1:3] for j in columns]).T.copy()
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
            values = self.kernel._slope(self.points, rows) / self.scale[0]
        else:
            values = self.kernel.gram(self.points, rows)
        return np.asarray(values if self.transform is None else self.transform @ values)

    def differentiated(self) -> "Sections":
        """Return the members' derivatives in the treatment."""
        return replace(self, sloped=True)
