"""First stages that are made of an instrument kernel's features."""

import numpy as np

from fastcapce._features.products import ONE, members
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._first_stage.sieve_instruments import flexible_stage
from fastcapce._first_stage.stage import CONSTANT, FirstStage, controls
from fastcapce._rkhs.bandwidths import with_bandwidths
from fastcapce._rkhs.feature_space import KernelSpace
from fastcapce._rkhs.kernel_functions import GaussianKernel, Kernel
from fastcapce._rkhs.landmarks import Rank, nystrom
from fastcapce._sample.sample import Sample
from fastcapce._types import Floats

# Features beyond these carry too little of an instrument kernel to be worth their bias.
_INSTRUMENT_RANK = Rank(tolerance=1e-3, most=30, rows=2048, warns=False)


def conditional_stage(
    functions: CovariateFunctions, kernel: Kernel | None, degree: int | None
) -> FirstStage:
    """Return a sieve's instruments, with a `kernel`'s features of z if there is one."""
    sample = functions.sample
    if kernel is not None:
        kernel = with_bandwidths(kernel, sample, sample.instruments)
    if isinstance(kernel, GaussianKernel):
        family = nystrom(kernel, sample, sample.instruments, _INSTRUMENT_RANK)
        return flexible_stage(functions, None, members(family, range(family.size)))
    return flexible_stage(functions, degree if kernel is None else kernel.degree)


def instrument_columns(sample: Sample) -> tuple[int, ...]:
    """Return a two-stage instrument kernel's columns: z, and in the textbook form, w after it."""
    return sample.instruments + (sample.covariates if sample.conditional else ())


def sorted_stage(sample: Sample, space: KernelSpace) -> tuple[FirstStage, list[Floats]]:
    """Sort an instrument kernel's features into a first stage, and its roots' rows to match."""
    of_w: list[int] = []
    of_z: list[int] = []
    of_both: list[int] = []
    for i, monomial in enumerate(space.monomials):
        if in_z := [column in sample.instruments for column, _ in monomial]:
            (of_z if all(in_z) else of_both if any(in_z) else of_w).append(i)
    landmarks = range(len(space.monomials), len(space.features))
    excluded = [*of_z, *of_both, *landmarks]
    stage = FirstStage(
        [ONE, *controls(sample), *(space.features[i] for i in of_w)],
        [space.features[i] for i in excluded],
        n_main=len(of_z),
        n_optional=len(landmarks),
    )
    roots = []
    for root in space.roots:
        of_controls = np.zeros((len(sample.controls), root.shape[1]))
        roots.append(np.concatenate([root[[CONSTANT]], of_controls, root[of_w + excluded]]))
    return stage, roots
