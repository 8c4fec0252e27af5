"""Finite features of kernels: exact for polynomial ones, low-rank for Gaussian ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcapce import _checks
from fastcapce._features import monomials as mono
from fastcapce._features.monomials import Monomial
from fastcapce._features.products import Feature, members
from fastcapce._rkhs.kernel_functions import Kernel, PolynomialKernel
from fastcapce._rkhs.landmarks import Rank, nystrom
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats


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
    ranked = sample.conditional and tuple(columns) == sample.arguments
    order = (TREATMENT, *sample.ranked) if ranked else sorted(columns)
    monomials = mono.up_to(dict.fromkeys(order, top), top)
    families = mono.polynomials(sample.columns, columns)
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
    roots = [np.zeros((len(features), block.shape[1])) for _, block in blocks]
    for root, (start, block) in zip(roots, blocks, strict=True):
        root[start : start + len(block)] = block
    if not all(np.isfinite(root).all() for root in roots):
        raise ValueError("the kernel overflows in these units. Rescale the columns.")
    return KernelSpace(features, names, monomials, roots)
