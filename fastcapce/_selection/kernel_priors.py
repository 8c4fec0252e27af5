"""Kernels as priors of the conditional equation, and as its instruments.

The default's additive kernel sums Gaussian kernels of each column and of a few pairs, at several
scales. Each is held by its cosine modes on the column's splines, as in Solin and Särkkä (2020).
Distance is thus measured in knots, which suits a skewed column, and one set of features serves
every scale.
"""

import math
from collections.abc import Sequence

import numpy as np

from fastcapce import _checks
from fastcapce._data.frame import ModelFrame
from fastcapce._features import monomials as mono
from fastcapce._features.basis import Basis, FirstStage, Model, Prior
from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import QUADRATIC
from fastcapce._features.features import Features, members
from fastcapce._features.kernel_functions import GaussianKernel, Kernel, PolynomialKernel
from fastcapce._selection.covariates import CovariateFunctions
from fastcapce._selection.hyperprior import hyperprior
from fastcapce._selection.instruments import flexible_stage
from fastcapce._selection.kernel_features import (
    DENSE_RANK,
    Rank,
    affordable,
    kernel_space,
    nystrom,
    with_bandwidths,
)
from fastcapce._selection.sieve import BlockBuilder, joined_blocks
from fastcapce._selection.sieve_priors import (
    FLEXIBLE,
    FLEXIBLE_IN_W,
    Subset,
    competitors,
    effect_unit,
)
from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels._evidence import SIZE

# How far tuning may move the log of a prior's variance: all of it, and for each degree.
_SIZE_SPREAD, _OFFSET_SPREAD = 6.0, 1.0

# The bandwidths, as the frequency at which each kernel's spectrum has fallen by e^½. Those past a
# column's splines are left out.
_SCALES = 3.0 ** np.arange(5)
_FAINT = 1e-3  # A mode with a smaller share of its kernel's spectrum is left out.

# The conditional equation tunes each kernel's offset, so a sparse ladder of degrees is enough. The
# offset starts large, which favours the low degrees of a smooth effect.
_DEGREES, _OFFSET = (9, 6, 4, 3, 2, 1), 10.0
_MOST_FEATURES = 400  # Kernels above the quadratic compete only if they are cheap.

# Features beyond these carry too little of an instrument kernel to be worth their bias.
_INSTRUMENT_RANK = Rank(tolerance=1e-3, most=30, rows=2048, warns=False)


def default_kernels(functions: CovariateFunctions, solver: str) -> tuple[Basis, list[Model]]:
    """Let polynomial kernels compete with the additive Gaussian one, as far as `solver` allows."""
    frame, pieces = functions.frame, []
    if solver != "low-rank" and functions.rules.polynomial_models:
        pieces.append(kernel_models(frame, polynomial_ladder(frame), DENSE_RANK, chosen=True))
    if solver != "features":
        pieces.append(additive_models(functions))
    return _side_by_side(pieces)


def kernel_models(
    frame: ModelFrame, kernels: Sequence[Kernel], rank: Rank, *, chosen: bool
) -> tuple[Basis, list[Model]]:
    """Return the kernels' features that vary with the treatment, and a prior for each kernel.

    Only a prior's size is tuned, unless the kernels are `chosen` by the fit. Then offsets are too,
    and each kernel gains a constant effect that is left free.
    """
    space = kernel_space(frame, frame.roles.arguments, kernels, rank)
    top = frame.profiles[TREATMENT].cap(_checks.MAX_DEGREE)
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
        mean[SIZE] = 2 * math.log(frame.outcome_scale / abs(root).max())
        prior = Prior(root, traits, mean, np.array(spread))
        if chosen:
            constant = np.count_nonzero(root[linear], axis=0) > 0
            prior = prior.with_level(constant, frame.outcome_scale)
        flexible = isinstance(kernel, PolynomialKernel) and kernel.degree > QUADRATIC
        models.append(Model(_name(kernel), prior, FLEXIBLE * flexible))
    features = Features(tuple(f for f, keep in zip(space.features, kept, strict=True) if keep))
    names = tuple(name for name, keep in zip(space.names, kept, strict=True) if keep)
    curved = top > 1 and (len(kept) > len(powers) or powers.max() > 1)
    return Basis(features, names, bool(curved)), models


def _side_by_side(pieces: Sequence[tuple[Basis, list[Model]]]) -> tuple[Basis, list[Model]]:
    """Join several bases, and let each one's models ignore the others' features."""
    features = [feature for basis, _ in pieces for feature in basis.features]
    models, start = [], 0
    for basis, own in pieces:
        after = len(features) - start - len(basis.features)
        models += [model.placed(start, after) for model in own]
        start += len(basis.features)
    names = tuple(name for basis, _ in pieces for name in basis.names)
    return Basis(Features(tuple(features)), names, any(basis.curved for basis, _ in pieces)), models


def _name(kernel: Kernel) -> str:
    if isinstance(kernel, PolynomialKernel):
        return f"polynomial of degree {kernel.degree}"
    return f"gaussian ({', '.join(f'{width:.2g}' for width in np.ravel(kernel.bandwidth or 0))})"


def additive_models(functions: CovariateFunctions) -> tuple[Basis, list[Model]]:
    """Return the features, and the kernel with and without an effect that bends in x."""
    builder = BlockBuilder(functions, None)
    block = joined_blocks([builder.polynomials(builder.trend_terms()), *builder.splines()])
    frequencies = np.sqrt((block.frequencies**2).sum(axis=1))
    spectra = np.exp(-0.5 * (frequencies / _SCALES[:, None]) ** 2) * (frequencies > 0)
    spectra[frequencies.max() < _SCALES] = 0.0
    spectra[0, frequencies == 0] = 1.0
    steps, modes = np.nonzero(spectra > _FAINT)
    root = effect_unit(functions.frame) * block.root[:, modes] * np.sqrt(spectra[steps, modes])
    involved = (block.degrees + block.frequencies)[modes] > 0
    prior = _prior(root, involved, steps, frequencies[modes] == 0)
    subsets = [
        Subset("additive gaussian, flat in the treatment", ~involved[:, TREATMENT], FLEXIBLE_IN_W),
        Subset("additive gaussian", np.ones(len(modes), bool), FLEXIBLE),
    ]
    return block.basis(), competitors(functions.frame, block, prior, involved, subsets)


def _prior(root: Floats, involved: Flags, steps: Integers, trend: Flags) -> Prior:
    at_scale = np.eye(len(_SCALES))[steps] * ~trend[:, None]
    by_both = (involved[:, :, None] * at_scale[:, None]).reshape(len(steps), -1)
    traits = {
        "size": np.ones(len(steps)),
        "sharper scale": steps,
        "trend": trend,
        "involves a variable": involved,
        "in a product": involved.sum(axis=1) > 1,
        "own size": np.column_stack([by_both, np.eye(len(steps))[:, trend]]),
    }
    return Prior(root, *hyperprior(traits))


def polynomial_ladder(frame: ModelFrame) -> list[Kernel]:
    """List the polynomial kernels that compete in the conditional equation."""
    ladder = [PolynomialKernel(degree, _OFFSET) for degree in _DEGREES]
    return affordable(ladder, len(frame.roles.arguments), _MOST_FEATURES)


def conditional_stage(
    functions: CovariateFunctions, kernel: Kernel | None, degree: int | None
) -> FirstStage:
    """Return a sieve's instruments, with a `kernel`'s features of z if there is one."""
    frame = functions.frame
    if kernel is not None:
        kernel = with_bandwidths(kernel, frame, frame.roles.instruments)
    if isinstance(kernel, GaussianKernel):
        family = nystrom(kernel, frame, frame.roles.instruments, _INSTRUMENT_RANK)
        return flexible_stage(functions, None, members(family, range(family.size)))
    return flexible_stage(functions, degree if kernel is None else kernel.degree)
