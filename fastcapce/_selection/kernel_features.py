"""Finite features of kernels: exact for polynomial ones, and Nyström's for Gaussian ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fastcapce import _checks
from fastcapce._caching import remembered
from fastcapce._data.frame import ModelFrame
from fastcapce._features import monomials as mono
from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import QUADRATIC
from fastcapce._features.features import Feature, members
from fastcapce._features.kernel_functions import GaussianKernel, Kernel, PolynomialKernel, Sections
from fastcapce._features.monomials import Monomial
from fastcapce._moments.column_passes import ExtremeRows
from fastcapce._types import Floats
from fastcapce._warnings import DataWarning, warn
from fastcapce.kernels._gram import gaussian_rows
from fastcapce.kernels._jit import frozen

_QUANTILES = 128  # Their 8,128 gaps give the median gap of all rows to about a percent.
_MIDPOINTS = (np.arange(_QUANTILES) + 0.5) / _QUANTILES

_POOR_APPROXIMATION = 0.05  # Past this share missed, the features are in effect another kernel.
_TIE = 5e-5  # Near ties fall to the first row, whatever the columns' units.


def median_bandwidths(frame: ModelFrame, columns: Sequence[int]) -> Floats:
    """Apply the median rule. It widens with the dimension, or distant rows would share nothing."""
    widths = []
    for j in columns:
        values = frame.profiles[j].quantiles(_MIDPOINTS)
        gaps = values[:, None] - values
        known = frame.columns[j]
        widths.append(np.median(gaps[gaps > 0]) if gaps.any() else known.high - known.low)
    return np.array(widths, np.float64) * math.sqrt(max(len(columns) / 2, 1))


def with_bandwidths(kernel: Kernel, frame: ModelFrame, columns: Sequence[int]) -> Kernel:
    """Give a Gaussian kernel one bandwidth for each of `columns`."""
    if isinstance(kernel, PolynomialKernel):
        return kernel
    widths = median_bandwidths(frame, columns) if kernel.bandwidth is None else kernel.bandwidth
    if np.size(widths) not in (1, len(columns)):
        raise ValueError(
            f"bandwidth has {np.size(widths)} entries, but the kernel acts on {len(columns)} "
            f"columns: {[frame.columns[j].name for j in columns]}."
        )
    return GaussianKernel(tuple(np.broadcast_to(widths, len(columns)).tolist()))


class Rank(NamedTuple):
    """How closely features must reproduce a Gaussian kernel, and on how many rows."""

    tolerance: float
    most: int
    rows: int | None  # None is every row, for the dense solver.
    warns: bool = True


EXACT_TOLERANCE = 1e-12  # Below this, what is left of the diagonal is rounding error.
LANDMARK_ROWS = 4096  # Several for each landmark, yet few enough that choosing is cheap.
# For the dense solver any row may be a landmark. The most are about as many as a layout can hold.
DENSE_RANK = Rank(EXACT_TOLERANCE, most=2_000, rows=None)


def nystrom(
    kernel: GaussianKernel, frame: ModelFrame, columns: Sequence[int], rank: Rank
) -> Sections:
    """Choose landmarks by pivoted Cholesky, until every row's k(a, a) is met to the tolerance."""
    sections = Sections.at(kernel, None, columns, _candidates(frame, columns, rank.rows))
    points = sections.points
    factor = np.empty((min(rank.most, len(points)), len(points)))
    left, pivots = np.ones(len(points)), []
    middle = np.array([frame.columns[j].center for j in columns])
    pivot = int(kernel.gram(middle[None], points).argmax())
    scaled = frozen((points - middle) / np.asarray(kernel.bandwidth))
    by_column = frozen(scaled.T)
    for k, row in enumerate(factor):
        gaussian_rows(scaled[pivot, None], by_column, row[None])
        row -= factor[:k, pivot] @ factor[:k]
        row /= math.sqrt(left[pivot])
        left -= row * row
        pivots.append(pivot)
        most = left.max()
        pivot = int((left >= most * (1 - _TIE)).argmax())
        if left[pivot] <= rank.tolerance:
            break
    if rank.warns and left.mean() > max(rank.tolerance, _POOR_APPROXIMATION):
        warn(
            f"{len(pivots)} features miss {left.mean():.0%} of the Gaussian kernel. Raise "
            "max_rank, or widen the bandwidth.",
            DataWarning,
        )
    inverse = solve_triangular(factor[: len(pivots), pivots], np.eye(len(pivots)), trans="T")
    return replace(sections, points=points[pivots], transform=inverse)


def _candidates(frame: ModelFrame, columns: Sequence[int], count: int | None) -> Floats:
    """Return the rows that may be landmarks, from each sample that has all the columns."""
    found = []
    for sample, keys in zip(frame.design.samples, frame.keys, strict=True):
        if any(map(sample.pilot.lacks, columns)):
            continue
        if count is None:
            found.append(sample.every_row().data)
            continue
        ordered = sample.pilot.take(np.argsort(keys(sample.pilot)))
        found.append(ordered.read(slice(count)))
        if sample.count > count:  # Rare and extreme values need landmarks too.
            task = ExtremeRows(tuple(columns))
            found.append((task(ordered) if sample.within_pilot else sample.source.run(task)).data)
    return np.concatenate(found, axis=1)


class KernelSpace(NamedTuple):
    """Features shared by several kernels, each of which is `features · root rootᵀ · features`.

    The first features are the standardised `monomials`.
    """

    features: list[Feature]
    names: list[str]
    monomials: list[Monomial]
    roots: list[Floats]


def feature_count(kernel: PolynomialKernel, n_columns: int) -> int:
    """Return the number of a polynomial kernel's features."""
    return math.comb(kernel.degree + n_columns, n_columns)


def kernel_space(
    frame: ModelFrame,
    columns: Sequence[int],
    kernels: Sequence[Kernel],
    rank: Rank,
    *,
    linear: bool = False,
) -> KernelSpace:
    """Build the features of `kernels`; with `linear`, they include 1 and the columns regardless."""
    exact = [kernel for kernel in kernels if isinstance(kernel, PolynomialKernel)]
    top = max([kernel.degree for kernel in exact], default=1 if linear else -1)
    for kernel in exact:
        advice = 'Lower its degree, or use a GaussianKernel or solver="dense".'
        _checks.term_count(repr(kernel), feature_count(kernel, len(columns)), advice)
    order = sorted(columns)
    if frame.conditional and TREATMENT in columns:
        order = [TREATMENT, *filter(set(columns).__contains__, frame.ranked)]
    monomials = mono.up_to(dict.fromkeys(order, top), top)
    families = mono.polynomials(frame.columns, columns)
    features, labels = mono.levels(monomials, families), [frame.columns[j].name for j in columns]
    spelled, sizes = _polynomial_terms(
        tuple(monomials), tuple(zip(columns, labels, strict=True)), tuple(exact)
    )
    raw, names = np.eye(len(monomials)), list(spelled)
    if exact and not frame.conditional:
        raw = mono.expansion(monomials, monomials, frame.columns)
    blocks: list[tuple[int, Floats]] = []
    for number, member in enumerate(kernels):
        if isinstance(member, PolynomialKernel):
            own = sizes[exact.index(member)]
            blocks.append((0, raw[:, : len(own)] * own))
        else:
            family = nystrom(member, frame, columns, rank)
            blocks.append((len(features), np.eye(family.size)))
            features += members(family, range(family.size))
            names += [f"kernel{number + 1}[{i + 1}]" for i in range(family.size)]
    roots = [np.zeros((len(features), block.shape[1])) for _, block in blocks]
    for root, (start, block) in zip(roots, blocks, strict=True):
        root[start : start + len(block)] = block
    if not all(np.isfinite(root).all() for root in roots):
        raise ValueError("the kernel overflows in these units. Rescale the columns.")
    return KernelSpace(features, names, monomials, roots)


@remembered
def _polynomial_terms(
    monomials: tuple[Monomial, ...],
    columns: tuple[tuple[int, str], ...],
    kernels: tuple[PolynomialKernel, ...],
) -> tuple[list[str], list[Floats]]:
    """Name some monomials in the columns, and give the leading ones their sizes in each kernel."""
    total = np.array([mono.degree_of(monomial) for monomial in monomials])
    repeats = np.array([math.prod(math.factorial(p) for _, p in m) for m in monomials], float)
    sizes = []
    for kernel in kernels:
        count, degree = feature_count(kernel, len(columns)), kernel.degree
        orderings = np.array([float(math.perm(degree, k)) for k in range(degree + 1)])
        weights = orderings[total[:count]] * float(kernel.offset) ** (degree - total[:count])
        sizes.append(np.sqrt(weights / repeats[:count]))
    return [mono.spelled(monomial, dict(columns), hermite=False) for monomial in monomials], sizes


def affordable(kernels: Sequence[PolynomialKernel], n_columns: int, most: int) -> list[Kernel]:
    """Drop the kernels above the quadratic that have more than the `most` features."""
    return [k for k in kernels if k.degree <= QUADRATIC or feature_count(k, n_columns) <= most]
