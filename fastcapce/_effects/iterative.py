"""Conjugate gradients, for two or more effects that each have many levels.

Levels that are well connected need only their masses as a preconditioner. For the rest: with one
effect's sign turned, the equations of any two are a graph's Laplacian, and an approximate inverse
for each pair keeps the steps as few, however badly the levels are connected.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from fastcapce._effects.equations import Equations
from fastcapce._types import Floats
from fastcapce.kernels._laplacian import Factor, factorise, substitute

# The error that is left in a feature, as a share of its length. Sums of products are off by its
# square. Rounding makes the steps' own account of it drift, so the last check is looser.
TOLERANCE, _CHECKED = 1e-10, 1e-8
_MOST_STEPS = 2_000  # A few dozen are the rule.
# The masses understate the error across a weak link, so they must meet a finer tolerance. They are
# given up when a few steps' grace is spent, and the squared error does not halve at each.
_BY_MASSES, _GRACE, _PACE = 1e-13, 8, 0.5


class Iterative:
    """Solves some `equations` to the `TOLERANCE`."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._pairs = list(itertools.combinations(equations.effects, 2))

    @property
    def rereads(self) -> bool:
        """Whether each step is a pass."""
        return not self._equations.whole

    @cached_property
    def rank(self) -> int:
        """The levels less the redundant ones that any pair of effects shows: for two, all."""
        redundant = dict.fromkeys(self._equations.effects, 0)
        for first, second in self._pairs:
            redundant[second] = max(redundant[second], self._equations.n_components(first, second))
        return len(self._equations.masses) - sum(redundant.values())

    def solve(self, sums: Floats, squares: Floats) -> Floats:
        """Return α, shape (levels, m), for features with these `sums` by level and `squares`."""
        pace = (squares * _PACE**step for step in itertools.count(-_GRACE))
        solution, settled = self._descend(sums, self._by_masses, _BY_MASSES**2 * squares, pace)
        precondition = self._by_masses if settled else self._by_factors
        if not settled:
            self._equations = self._equations.made_whole()
            free = itertools.repeat(np.inf, _MOST_STEPS)
            solution, _ = self._descend(sums, precondition, TOLERANCE**2 * squares, free)
        residual = sums - self._equations.times(solution)
        if not (_dots(residual, precondition(residual)) <= _CHECKED**2 * squares).all():
            raise ValueError(
                f"the absorbed effects did not converge in {_MOST_STEPS:,} steps. They may nearly "
                "repeat each other, or hang together by rows of next to no weight. Absorb fewer."
            )
        return solution

    def _descend(
        self,
        sums: Floats,
        precondition: Callable[[Floats], Floats],
        goal: Floats,
        ceilings: Iterable[Floats | float],
    ) -> tuple[Floats, bool]:
        """Step while the error is under the `ceilings`, and tell whether it reached the `goal`."""
        solution, residual = np.zeros(sums.shape), sums.copy()
        direction = precondition(residual)
        error = _dots(residual, direction)  # About the sum of squares that is still to explain.
        for ceiling in ceilings:
            if not (going := error > goal).any() or (going & (error > ceiling)).any():
                break
            image = self._equations.times(direction)
            step = _ratios(error * going, _dots(direction, image))
            solution += step * direction
            residual -= step * image
            guess = precondition(residual)
            before, error = error, _dots(residual, guess)
            direction *= _ratios(error * going, before)
            direction += guess
        return solution, bool((error <= goal).all())

    def _by_masses(self, residual: Floats) -> Floats:
        return residual / self._equations.masses[:, None]

    def _by_factors(self, residual: Floats) -> Floats:
        result = np.zeros(residual.shape)
        for (first, second), factor in zip(self._pairs, self._factors, strict=True):
            values = np.concatenate([residual[first.levels], -residual[second.levels]])
            substitute(*factor, values)
            result[first.levels] += values[: first.size]
            result[second.levels] -= values[first.size :]
        return result

    @cached_property
    def _factors(self) -> list[Factor]:
        return [_factor(self._equations.blocks[a.column, b.column]) for a, b in self._pairs]


def _factor(block: sparse.csr_array) -> Factor:
    edges, (height, width) = block.tocoo(), block.shape
    return factorise(edges.row, edges.col + height, edges.data, height + width)


def _dots(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", a, b))


def _ratios(a: Floats, b: Floats) -> Floats:
    return np.divide(a, b, out=np.zeros(len(a)), where=b > 0)
