"""Finite features of kernels: exact for polynomial ones, low-rank for Gaussian ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fastcapce import _checks
from fastcapce._bases import monomials as mono
from fastcapce._bases.features import Feature, members
from fastcapce._bases.kernel_functions import GaussianKernel, Kernel, PolynomialKernel, Sections
from fastcapce._bases.monomials import Monomial
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats
from fastcapce._warnings import DataWarning, warn

_POOR_APPROXIMATION = 0.05


class Rank(NamedTuple):
    """How closely features must reproduce a Gaussian kernel, and on which rows."""

    tolerance: float
    most: int
    rows: int
    warns: bool = True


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
    sample: Sample,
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
    monomials = mono.up_to(dict.fromkeys(sorted(columns), top), top)
    families = mono.polynomials(sample, columns)
    features = [mono.level(monomial, families) for monomial in monomials]
    names = [mono.name_of(monomial, sample.columns) for monomial in monomials]
    raw = np.eye(len(monomials))
    if exact and not sample.conditional:
        raw = mono.expansion(monomials, monomials, sample.columns)
    total = np.array([mono.degree_of(monomial) for monomial in monomials])
    repeats = np.array([math.prod(math.factorial(p) for _, p in m) for m in monomials], float)
    blocks: list[tuple[int, Floats]] = []
    for number, member in enumerate(kernels):
        if isinstance(member, PolynomialKernel):
            count, degree = feature_count(member, len(columns)), member.degree
            orderings = np.array([float(math.perm(degree, k)) for k in range(degree + 1)])
            weights = orderings[total[:count]] * float(member.offset) ** (degree - total[:count])
            blocks.append((0, raw[:, :count] * np.sqrt(weights / repeats[:count])))
        else:
            family = nystrom(member, sample, columns, rank)
            blocks.append((len(features), np.eye(family.size)))
            features += members(family, range(family.size))
            names += [f"kernel{number + 1}[{i + 1}]" for i in range(family.size)]
    roots = []
    for start, block in blocks:
        roots.append(np.zeros((len(features), block.shape[1])))
        roots[-1][start : start + len(block)] = block
    if not all(np.isfinite(root).all() for root in roots):
        raise ValueError("the kernel overflows in these units. Rescale the columns.")
    return KernelSpace(features, names, monomials, roots)


def nystrom(kernel: GaussianKernel, sample: Sample, columns: Sequence[int], rank: Rank) -> Sections:
    """Choose landmarks by pivoted Cholesky, until every row's k(a, a) is met to the tolerance."""
    holders = [p for p in sample.parts if not any(isinstance(p.columns[j], float) for j in columns)]
    data = np.concatenate([part.thinned(rank.rows).read() for part in holders], axis=1)
    # Rare and extreme values need landmarks too, and a subsample misses them.
    extremes = [
        part.take(np.array([np.argmin(part.columns[j]), np.argmax(part.columns[j])])).read()
        for part in holders
        for j in columns
        if part.count > rank.rows
    ]
    sections = Sections.at(kernel, sample, columns, np.concatenate([data, *extremes], axis=1))
    points = sections.points
    factor = np.empty((min(rank.most, len(points)), len(points)))
    left, pivots = np.ones(len(points)), []
    middle = np.array([sample.columns[j].center for j in columns])
    pivot = int(kernel.gram(middle[None], points).argmax())
    for k in range(len(factor)):
        column = kernel.gram(points[pivot : pivot + 1], points)[0] - factor[:k, pivot] @ factor[:k]
        factor[k] = column / math.sqrt(left[pivot])
        left -= factor[k] ** 2
        pivots.append(pivot)
        # Rounding makes near ties fall to the first row, whatever the columns' units.
        pivot = int((left / left.max()).round(4).argmax()) if left.max() > 0 else 0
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
