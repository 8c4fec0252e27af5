"""Kernel two-stage ridge regression through features: RKHS CAPCE's marginal form, and Kernel IV."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastcapce import _checks
from fastcapce._features.basis import Basis, with_free_terms
from fastcapce._features.families import LINEAR
from fastcapce._features.products import ONE, Features
from fastcapce._first_stage.stage import CONSTANT, controls
from fastcapce._marginal.held_out import adjusted, joined, split_grams
from fastcapce._marginal.kernel_search import KernelSearch, Point
from fastcapce._marginal.two_stage import TwoStage, reference_features
from fastcapce._rkhs.feature_space import feature_count, kernel_space
from fastcapce._rkhs.kernel_functions import Kernel, PolynomialKernel
from fastcapce._rkhs.kernel_instruments import instrument_columns, sorted_stage
from fastcapce._rkhs.landmarks import Rank
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.sample import Sample
from fastcapce._systems.layout import Layout
from fastcapce._systems.solution import Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import padded


@dataclass(frozen=True)
class KernelProblem:
    """The kernels and penalties to try. With `z0` it is RKHS CAPCE, and without, Kernel IV."""

    sample: Sample
    kernels: Sequence[Kernel]
    instrument_kernels: Sequence[Kernel]
    grids: Mapping[str, Sequence[float]]
    z0: Floats | None

    @property
    def settled(self) -> bool:
        """Whether there is nothing left to choose."""
        options = (self.kernels, self.instrument_kernels, *self.grids.values())
        return all(len(option) == 1 for option in options)

    @property
    def outnumbered(self) -> bool:
        """Whether a kernel's features outnumber the rows, and are too many to be worth keeping."""
        most = max(self.sample.noise.parts.treatment.count, _checks.MAX_FEATURES)
        return any(
            isinstance(kernel, PolynomialKernel) and feature_count(kernel, len(columns)) > most
            for kernels, columns in (
                (self.kernels, self.sample.arguments),
                (self.instrument_kernels, instrument_columns(self.sample)),
            )
            for kernel in kernels
        )

    @property
    def curved(self) -> bool:
        """Whether the effect may vary with the treatment."""
        linear = all(isinstance(k, PolynomialKernel) and k.degree == LINEAR for k in self.kernels)
        return self.sample.profiles[TREATMENT].can_bend and not linear

    @property
    def penalties(self) -> dict[str, float]:
        """The penalties of a settled problem."""
        return {name: float(value) for name, [value] in self.grids.items()}

    def settings(self, solver: str) -> dict[str, object]:
        """Describe a settled problem."""
        [kernel], [instrument_kernel] = self.kernels, self.instrument_kernels
        kernels = {"kernel": kernel, "instrument_kernel": instrument_kernel}
        reference = {} if self.z0 is None else {"z0": tuple(self.z0.tolist())}
        return {"solver": solver, **kernels, "penalty": self.penalties, **reference}

    def at(self, point: Point) -> "KernelProblem":
        """Return the problem that is settled at one point."""
        return replace(
            self,
            kernels=[self.kernels[point.term]],
            instrument_kernels=[self.instrument_kernels[point.instrument]],
            grids={name: [value] for name, value in point.penalties.items()},
        )


def solve_by_features(problem: KernelProblem, rank: Rank, seed: int) -> Solution:
    """Choose what is left to choose, and solve, in time linear in N."""
    basis, base, search = _in_features(problem, rank, dense=False)
    layout = base.layout
    if problem.settled:
        grams, point = layout.grams(problem.sample.noise), Point(0, 0, problem.penalties)
    else:
        split = split_grams(layout, seed)
        grams, point = joined(split), search.run(base, adjusted(base, split))
    best, chosen = problem.at(point), point.penalties
    lambda3, xi = np.array(chosen.get("lambda3", 0.0)), np.array(chosen["xi"])
    ridge = search.penalty(layout, grams, search.term_roots[point.term], lambda3, xi)
    plan = search.plan(base, grams, search.instrument_roots[point.instrument], chosen)
    exact = all(isinstance(k, PolynomialKernel) for k in (*best.kernels, *best.instrument_kernels))
    settings = best.settings("features" if exact else "low-rank")
    return plan.solve(replace(basis, curved=best.curved), plan.reduce(grams), ridge, settings)


def settle_by_features(problem: KernelProblem, rank: Rank, seed: int) -> KernelProblem:
    """Do the dense solver's choosing for it."""
    if problem.settled:
        return problem
    _, base, search = _in_features(problem, rank, dense=True)
    return problem.at(search.run(base, split_grams(base.layout, seed)))


def _in_features(
    problem: KernelProblem, rank: Rank, *, dense: bool
) -> tuple[Basis, TwoStage, KernelSearch]:
    sample, z0 = problem.sample, problem.z0
    terms = kernel_space(sample, sample.arguments, problem.kernels, rank)
    columns = instrument_columns(sample)
    space = kernel_space(sample, columns, problem.instrument_kernels, rank, linear=True)
    stage, instrument_roots = sorted_stage(sample, space)
    basis = Basis(Features(tuple(terms.features)), tuple(terms.names), problem.curved)
    # The contrast removes the controls; without one, they are terms of the second stage too.
    extra = controls(sample) if z0 is None else []
    # Two samples differ in their controls' means, which a penalised constant would feel.
    shifts = z0 is None and sample.noise.two_samples and (bool(extra) or sample.noise.absorbs)
    extra = [ONE] * shifts + extra
    basis, features, free = with_free_terms(basis, extra)
    layout = Layout(sample, stage.as_stand_in() if dense else stage, features, sample.conditional)
    base = TwoStage(layout, None if z0 is None else reference_features(layout, z0))
    roots = [padded(root, rows=len(extra)) for root in terms.roots]
    of_controls = np.eye(layout.n_regressors)[:, CONSTANT + (not shifts) : layout.at.controls.stop]
    return basis, base, KernelSearch(instrument_roots, roots, of_controls, free, problem.grids)
