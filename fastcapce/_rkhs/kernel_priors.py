"""Kernels as priors of the conditional equation."""

import math
from collections.abc import Sequence

import numpy as np

from fastcapce import _checks
from fastcapce._features import monomials as mono
from fastcapce._features.basis import Basis
from fastcapce._features.families import QUADRATIC
from fastcapce._features.priors import SIZE, Model, Prior
from fastcapce._features.products import Features
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._rkhs.additive import additive_models
from fastcapce._rkhs.candidates import polynomial_ladder
from fastcapce._rkhs.feature_space import kernel_space
from fastcapce._rkhs.kernel_functions import Kernel, PolynomialKernel
from fastcapce._rkhs.landmarks import DENSE_RANK, Rank
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._sieves.competitors import FLEXIBLE

# How far tuning may move the log of a prior's variance: all of it, and for each degree.
_SIZE_SPREAD, _OFFSET_SPREAD = 6.0, 1.0


def default_kernels(functions: CovariateFunctions, solver: str) -> tuple[Basis, list[Model]]:
    """Let polynomial kernels compete with the additive Gaussian one, as far as `solver` allows."""
    sample, parts = functions.sample, []
    if solver != "low-rank" and sample.rules.polynomial_models:
        parts.append(kernel_models(sample, polynomial_ladder(sample), DENSE_RANK, chosen=True))
    if solver != "features":
        parts.append(additive_models(functions))
    return _side_by_side(parts)


def kernel_models(
    sample: Sample, kernels: Sequence[Kernel], rank: Rank, *, chosen: bool
) -> tuple[Basis, list[Model]]:
    """Return the kernels' features that vary with the treatment, and a prior for each kernel.

    Only a prior's size is tuned, unless the kernels are `chosen` by the fit. Then offsets are too,
    and each kernel gains a constant effect that is left free.
    """
    space = kernel_space(sample, sample.arguments, kernels, rank)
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
        traits, spread = np.ones((root.shape[1], 1)), [_SIZE_SPREAD]
        if chosen:
            total = [mono.degree_of(space.monomials[i]) - 1 for i in np.flatnonzero(used)]
            traits, spread = np.column_stack([traits, total]), [_SIZE_SPREAD, _OFFSET_SPREAD]
        mean = np.zeros(len(spread))
        mean[SIZE] = 2 * math.log(sample.outcome_scale / abs(root).max())
        prior = Prior(root, traits, mean, np.array(spread))
        if chosen:
            constant = np.count_nonzero(root[linear], axis=0) > 0
            prior = prior.with_level(constant, sample.outcome_scale)
        flexible = isinstance(kernel, PolynomialKernel) and kernel.degree > QUADRATIC
        models.append(Model(_name(kernel), prior, FLEXIBLE * flexible))
    features = Features(tuple(f for f, keep in zip(space.features, kept, strict=True) if keep))
    names = tuple(name for name, keep in zip(space.names, kept, strict=True) if keep)
    curved = top > 1 and (len(kept) > len(powers) or powers.max() > 1)
    return Basis(features, names, bool(curved)), models


def _side_by_side(parts: Sequence[tuple[Basis, list[Model]]]) -> tuple[Basis, list[Model]]:
    """Join several bases, and let each one's models ignore the others' features."""
    features = [feature for basis, _ in parts for feature in basis.features]
    models, start = [], 0
    for basis, own in parts:
        after = len(features) - start - len(basis.features)
        models += [model.placed(start, after) for model in own]
        start += len(basis.features)
    names = tuple(name for basis, _ in parts for name in basis.names)
    return Basis(Features(tuple(features)), names, any(basis.curved for basis, _ in parts)), models


def _name(kernel: Kernel) -> str:
    if isinstance(kernel, PolynomialKernel):
        return f"polynomial of degree {kernel.degree}"
    return f"gaussian ({', '.join(f'{width:.2g}' for width in np.ravel(kernel.bandwidth or 0))})"
