"""Kernels as priors of the conditional equation."""

import math
from collections.abc import Sequence

import numpy as np

from fastcapce._bases import monomials as mono
from fastcapce._bases.basis import Basis, Model, Prior
from fastcapce._bases.features import Features
from fastcapce._bases.kernel_features import Rank, feature_count, kernel_space
from fastcapce._bases.kernel_functions import (
    GaussianKernel,
    Kernel,
    PolynomialKernel,
    median_bandwidths,
)
from fastcapce._sample.sample import TREATMENT, Sample

_DEGREES = (9, 6, 4, 3, 2, 1)
_OFFSET = 10.0
_MOST_FEATURES = 400
_BANDWIDTH_FACTORS = (
    (4.0, 4.0),
    (1.5, 1.0),
    (3.0, 0.3),
)  # For the treatment, and for the covariates.
_GAUSSIAN_COST = 2.0


def default_kernels(sample: Sample, solver: str) -> list[Kernel]:
    """List the kernels among which a conditional fit chooses."""
    kernels: list[Kernel] = []
    count = len(sample.arguments)
    if solver != "low-rank":
        ladder = [PolynomialKernel(degree, _OFFSET) for degree in _DEGREES]
        kernels += [k for k in ladder if k.degree <= 2 or feature_count(k, count) <= _MOST_FEATURES]
    if solver != "features":
        median = median_bandwidths(sample, sample.arguments)
        for in_x, in_w in (
            _BANDWIDTH_FACTORS if sample.covariates else ((4.0, 0), (1.5, 0), (0.5, 0))
        ):
            kernels.append(GaussianKernel(tuple(median * ([in_x] + [in_w] * (count - 1)))))
    return kernels


def kernel_models(
    sample: Sample, kernels: Sequence[Kernel], rank: Rank, *, chosen: bool
) -> tuple[Basis, list[Model]]:
    """Return the kernels' features that vary with the treatment, and a prior for each kernel.

    Only a prior's size is tuned, unless the kernels are `chosen` by the fit: then offsets are too.
    """
    space = kernel_space(sample, sample.arguments, kernels, rank)
    top = sample.cap(TREATMENT, 99)
    powers = np.array([mono.split(monomial)[0] for monomial in space.monomials], np.int64)
    kept = np.ones(len(space.features), bool)
    kept[: len(powers)] = (powers > 0) & (powers <= top)
    models = []
    for kernel, full in zip(kernels, space.roots, strict=True):
        used = full[kept].any(axis=0)
        root = full[kept][:, used]
        traits, spread = np.ones((root.shape[1], 1)), [6.0]
        if chosen and isinstance(kernel, PolynomialKernel):
            total = [mono.degree_of(space.monomials[i]) - 1 for i in np.flatnonzero(used)]
            traits, spread = np.column_stack([traits, total]), [6.0, 1.0]
        mean = np.zeros(len(spread))
        mean[0] = 2 * math.log(sample.columns[-1].scale / abs(root).max())
        cost = _GAUSSIAN_COST * isinstance(kernel, GaussianKernel)
        models.append(Model(_name(kernel), Prior(root, traits, mean, np.array(spread)), cost))
    features = Features(tuple(f for f, keep in zip(space.features, kept, strict=True) if keep))
    names = tuple(name for name, keep in zip(space.names, kept, strict=True) if keep)
    curved = top > 1 and (len(kept) > len(powers) or powers.max() > 1)
    return Basis(features, names, bool(curved)), models


def _name(kernel: Kernel) -> str:
    if isinstance(kernel, PolynomialKernel):
        return f"polynomial of degree {kernel.degree}"
    return f"gaussian ({', '.join(f'{width:.2g}' for width in np.ravel(kernel.bandwidth or 0))})"
