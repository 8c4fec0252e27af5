"""Kernel two-stage ridge regression: RKHS CAPCE's marginal equation, and Kernel IV."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastcapce._bases.basis import Basis, with_free_terms
from fastcapce._bases.features import Features, members
from fastcapce._bases.instruments import (
    FirstStage,
    constant_and_controls,
    instrument_powers,
    polynomial_stage,
)
from fastcapce._bases.kernel_features import KernelSpace, Rank, kernel_space
from fastcapce._bases.kernel_functions import Kernel, PolynomialKernel, Sections
from fastcapce._sample.sample import TREATMENT, Sample
from fastcapce._solvers import sums
from fastcapce._solvers.dense import DenseProblem, require_dense_fits
from fastcapce._solvers.held_out import KernelSearch, split_grams
from fastcapce._solvers.solution import Solution, keeps_instruments, resampled_grams
from fastcapce._solvers.sums import Layout
from fastcapce._solvers.system import System
from fastcapce._solvers.two_stage import TwoStage, reference_features
from fastcapce._types import Floats


def instrument_columns(sample: Sample) -> tuple[int, ...]:
    """Return the columns of the instrument kernel: z, and in the textbook form, w after it."""
    return sample.instruments + (sample.covariates if sample.conditional else ())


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
        return all(
            len(o) == 1 for o in (self.kernels, self.instrument_kernels, *self.grids.values())
        )

    def solve(self, rank: Rank, seed: int) -> Solution:
        """Solve through the kernels' features, in time linear in N."""
        return self._search(rank, seed)[1]

    def solve_dense(self, rank: Rank, seed: int) -> Solution:
        """Solve on N × N Gram matrices. Any choosing is done first, through the features."""
        sample = self.sample
        require_dense_fits(max(rows.count for rows in sample.parts))
        if sample.controls:
            raise ValueError('the dense solver takes no controls. Use solver="auto".')
        problem = self if self.settled else self._search(rank, seed)[0]
        first, second = sample.parts[0], sample.parts[-1]
        sections = Sections.at(problem.kernels[0], sample, sample.arguments, first.read())
        z1, z2 = (
            Sections.at(
                problem.instrument_kernels[0], sample, instrument_columns(sample), rows.read()
            ).points
            for rows in (first, second)
        )
        outcome = second.read()[-1] - sample.columns[-1].center * sample.conditional
        dense = DenseProblem(
            sections.kernel,
            problem.instrument_kernels[0],
            sections.points,
            (z1, z2),
            outcome,
            self.z0,
            problem._penalties,
        )
        weights = first.read_weights(), second.read_weights()
        # A small polynomial first stage stands in for the kernel's in the diagnostics.
        in_w = [((j, 1),) for j in sample.covariates if sample.conditional]
        layout = Layout(
            sample, polynomial_stage(sample, instrument_powers(sample, None, 3), in_w), Features(())
        )
        system = System(layout, [sums.grams(layout, rows)[0] for rows in sample.parts]).checked()

        def refit(multipliers: Sequence[Floats]) -> Floats:
            draws = np.full((len(multipliers[0]), first.count), np.nan)
            for i in np.flatnonzero(
                keeps_instruments(system, resampled_grams(system, multipliers))
            ):
                draws[i] = dense.solve(
                    (weights[0] * multipliers[0][i], weights[1] * multipliers[-1][i])
                )
            return draws

        names = tuple(f"row{i + 1}" for i in range(first.count))
        basis = Basis(
            Features(tuple(members(sections, range(first.count)))), names, problem._curved
        )
        coef = dense.solve(weights, "dense fit")
        return Solution(basis, coef, system, None, refit, None, None, problem._settings("dense"))

    @property
    def _penalties(self) -> dict[str, float]:
        return {name: float(grid[0]) for name, grid in self.grids.items()}

    @property
    def _curved(self) -> bool:
        linear = all(isinstance(k, PolynomialKernel) and k.degree == 1 for k in self.kernels)
        return self.sample.cap(TREATMENT, 2) == 2 and not linear

    def _settings(self, solver: str) -> dict[str, object]:
        kernels = {"kernel": self.kernels[0], "instrument_kernel": self.instrument_kernels[0]}
        reference = {} if self.z0 is None else {"z0": tuple(self.z0.tolist())}
        return {"solver": solver, **kernels, "penalty": self._penalties, **reference}

    def _search(self, rank: Rank, seed: int) -> tuple["KernelProblem", Solution]:
        """Return the problem narrowed to its best point, and the solution there."""
        sample = self.sample
        terms = kernel_space(sample, sample.arguments, self.kernels, rank)
        space = kernel_space(
            sample, instrument_columns(sample), self.instrument_kernels, rank, linear=True
        )
        stage, instrument_roots = _first_stage(sample, space)
        basis = Basis(Features(tuple(terms.features)), tuple(terms.names), self._curved)
        # The contrast removes the controls; without one, they are terms of the second stage too.
        basis, features, free = with_free_terms(
            basis, constant_and_controls(sample)[1:] if self.z0 is None else []
        )
        layout = Layout(sample, stage, features, centered=sample.conditional)
        base = TwoStage(layout, None if self.z0 is None else reference_features(layout, self.z0))
        roots = [np.pad(root, ((0, free.shape[1]), (0, 0))) for root in terms.roots]
        controls = np.eye(layout.n_regressors)[:, 1 : 1 + len(sample.controls)]
        search = KernelSearch(instrument_roots, roots, controls, free, self.grids)
        if self.settled:
            grams = [sums.grams(layout, rows)[0] for rows in sample.parts]
            instrument, term, chosen = 0, 0, self._penalties
        else:
            split = split_grams(layout, seed)
            grams = [gram[0] + gram[1] for gram in split]
            instrument, term, chosen = search.run(base, split)
        best = replace(
            self,
            kernels=[self.kernels[term]],
            instrument_kernels=[self.instrument_kernels[instrument]],
            grids={name: [value] for name, value in chosen.items()},
        )
        lambda3, xi = np.array(chosen.get("lambda3", 0.0)), np.array(chosen["xi"])
        ridge = search.penalty(layout, grams, roots[term], lambda3, xi)
        exact = all(
            isinstance(k, PolynomialKernel) for k in (*best.kernels, *best.instrument_kernels)
        )
        plan = search.plan(base, grams, instrument_roots[instrument], chosen)
        settings = best._settings("features" if exact else "low-rank")
        return best, plan.solve(replace(basis, curved=best._curved), grams, ridge, settings)


def _first_stage(sample: Sample, space: KernelSpace) -> tuple[FirstStage, list[Floats]]:
    """Sort an instrument kernel's features into a first stage, and its roots' rows to match."""
    groups: list[list[int]] = [[], [], []]  # Of w alone, of z alone, and of both.
    for i, monomial in enumerate(space.monomials[1:], 1):
        in_z = [column in sample.instruments for column, _ in monomial]
        groups[1 if all(in_z) else 2 if any(in_z) else 0].append(i)
    groups[2] += range(len(space.monomials), len(space.features))
    exogenous, main, mixed = ([space.features[i] for i in group] for group in groups)
    stage = FirstStage(constant_and_controls(sample) + exogenous, main + mixed, len(main))
    order = [i for group in groups for i in group]
    roots = [
        np.concatenate([root[:1], np.zeros((len(sample.controls), root.shape[1])), root[order]])
        for root in space.roots
    ]
    return stage, roots
