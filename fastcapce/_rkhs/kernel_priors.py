"""Kernels as priors of the conditional equation."""

import math
from collections.abc import Sequence

import numpy as np

from fastcapce import _checks
from fastcapce._features import monomials as mono
from fastcapce._features.basis import Basis
from fastcapce._features.priors import SIZE, Model, Prior
from fastcapce._features.products import Features
from fastcapce._rkhs.feature_space import kernel_space
from fastcapce._rkhs.kernel_functions import GaussianKernel, Kernel, PolynomialKernel
from fastcapce._rkhs.landmarks import Rank
from fastcapce._rows.columns import OUTCOME, TREATMENT
from fastcapce._sample.sample import Sample

# In log odds. A Gaussian kernel is the more flexible, so it starts behind.
_GAUSSIAN_COST = 2.0
# How far tuning may move the log of a prior's variance: all of it, and for each degree.
_SIZE_SPREAD, _OFFSET_SPREAD = 6.0, 1.0


def kernel_models(
    sample: Sample, kernels: Sequence[Kernel], rank: Rank, *, chosen: bool
) -> tuple[Basis, list[Model]]:
    """Return the kernels' features that vary with the treatment, and a prior for each kernel.

    Only a prior's size is tuned, unless the kernels are `chosen` by the fit. Then offsets are too,
    and each kernel gains a constant effect that is left free.
    """
    space = kernel_space(sample, sample.arguments, kernels, rank, linear=chosen)
    top = sample.profiles[TREATMENT].cap(_checks.MAX_DEGREE)
    powers = np.array([mono.treatment_power(monomial) for monomial in space.monomials], np.int64)
    kept = np.ones(len(space.features), bool)
    kept[: len(powers)] = (powers > 0) & (powers <= top)
    linear = np.zeros(len(kept), bool)
    linear[: len(powers)] = [monomial == ((TREATMENT, 1),) for monomial in space.monomials]
    linear, models = linear[kept], []
    for kernel, full in zip(kernels, space.roots, strict=True):
        used = full[kept].any(axis=0)
        root = full[kept][:, used]
        if chosen and isinstance(kernel, GaussianKernel):
            root = np.column_stack([root, linear])
        traits, spread = np.ones((root.shape[1], 1)), [_SIZE_SPREAD]
        if chosen and isinstance(kernel, PolynomialKernel):
            total = [mono.degree_of(space.monomials[i]) - 1 for i in np.flatnonzero(used)]
            traits, spread = np.column_stack([traits, total]), [_SIZE_SPREAD, _OFFSET_SPREAD]
        mean = np.zeros(len(spread))
        mean[SIZE] = 2 * math.log(sample.columns[OUTCOME].scale / abs(root).max())
        cost = _GAUSSIAN_COST if isinstance(kernel, GaussianKernel) else 0.0
        prior = Prior(root, traits, mean, np.array(spread))
        if chosen:
            constant = np.count_nonzero(root[linear], axis=0) > 0
            prior = prior.with_level(constant, sample.columns[OUTCOME].scale)
        models.append(Model(_name(kernel), prior, cost))
    features = Features(tuple(f for f, keep in zip(space.features, kept, strict=True) if keep))
    names = tuple(name for name, keep in zip(space.names, kept, strict=True) if keep)
    curved = top > 1 and (len(kept) > len(powers) or powers.max() > 1)
    return Basis(features, names, bool(curved)), models


def _name(kernel: Kernel) -> str:
    if isinstance(kernel, PolynomialKernel):
        return f"polynomial of degree {kernel.degree}"
    return f"gaussian ({', '.join(f'{width:.2g}' for width in np.ravel(kernel.bandwidth or 0))})"
