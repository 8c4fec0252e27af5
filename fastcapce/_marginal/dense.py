"""The dense solver: the one that needs all its rows at once, and asks for them."""

from operator import itemgetter

import numpy as np

from fastcapce import _checks
from fastcapce._features.basis import Basis
from fastcapce._features.families import CUBIC
from fastcapce._features.products import Features, members
from fastcapce._first_stage.stage import instrument_powers, polynomial_stage
from fastcapce._marginal.dense_formulas import ADVICE, DenseProblem
from fastcapce._marginal.kernel_ridge import KernelProblem, settle_by_features
from fastcapce._noise.noise import Noise
from fastcapce._noise.part import Part
from fastcapce._rkhs.kernel_instruments import instrument_columns
from fastcapce._rkhs.landmarks import Rank
from fastcapce._rkhs.sections import Sections
from fastcapce._rows.columns import OUTCOME
from fastcapce._sample.sample import Sample
from fastcapce._systems.layout import Layout
from fastcapce._systems.resamples import sum_resamples
from fastcapce._systems.solution import Solution
from fastcapce._systems.system import System
from fastcapce._types import Floats

_SQUARE_ARRAYS = 4  # Three are alive at once, and one more allows for LAPACK's workspace.


def require_dense_fits(sample: Sample) -> None:
    """Refuse a size whose N × N arrays would not fit in memory, and fixed effects."""
    if sample.noise.absorbs:
        raise ValueError('the dense solver cannot absorb effects. Use solver="auto".')
    n_rows = max(sample.noise.counts)
    _checks.memory(f"the dense solver on {n_rows:,} rows", _SQUARE_ARRAYS * 8 * n_rows**2, ADVICE)


def solve_dense(problem: KernelProblem, rank: Rank, seed: int) -> Solution:
    """Solve on N × N Gram matrices. Any choosing is done first, through the features."""
    sample = problem.sample
    require_dense_fits(sample)
    if sample.controls:
        raise ValueError('the dense solver takes no controls. Use solver="auto".')
    problem = settle_by_features(problem, rank._replace(warns=False), seed)
    [kernel], [instrument_kernel] = problem.kernels, problem.instrument_kernels
    rows, columns = sample.noise.parts.map(Part.every_row), instrument_columns(sample)
    sections = Sections.at(kernel, sample, sample.arguments, rows.treatment.data)
    center = sample.columns[OUTCOME].center * sample.conditional
    formulas = DenseProblem(
        kernel,
        instrument_kernel,
        sections.points,
        rows.map(lambda chunk: Sections.at(instrument_kernel, sample, columns, chunk.data).points),
        rows.outcome.data[OUTCOME] - center,
        problem.z0,
        problem.penalties,
    )
    system = _stand_in(sample)

    def refit(resampled: Noise) -> Floats:
        sound = sum_resamples(system, resampled).sound
        weights = resampled.parts.map(lambda part: part.every_row().weights)
        draws = np.full((len(sound), sections.size), np.nan)
        for i in np.flatnonzero(sound):
            draws[i] = formulas.solve(weights.map(itemgetter(i)))
        return draws

    names = tuple(f"row{i + 1}" for i in range(sections.size))
    basis = Basis(Features(tuple(members(sections, range(sections.size)))), names, problem.curved)
    coef = formulas.solve(rows.map(lambda chunk: chunk.weights.ravel()), "dense fit")
    settings, intercept = problem.settings("dense"), center if problem.z0 is None else None
    return Solution(basis, coef, system, None, refit, None, settings=settings, intercept=intercept)


def _stand_in(sample: Sample) -> System:
    """Return a small polynomial first stage, which stands in for the kernel's in diagnostics."""
    in_w = [((j, 1),) for j in sample.covariates if sample.conditional]
    stage = polynomial_stage(sample, instrument_powers(sample, None, CUBIC), in_w)
    return System.summed(Layout(sample, stage.as_stand_in(), Features(())), sample.noise)
