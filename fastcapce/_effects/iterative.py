"""Conjugate gradients, for two or more effects that each have many levels.

With one effect's sign turned, the equations of any two are a graph's Laplacian. The preconditioner
adds up an approximate inverse for each pair, so a badly connected design takes no more steps than
a well connected one.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fastcapce._effects.equations import Equations
from fastcapce._passes.levels import Effect
from fastcapce._types import Floats
from fastcapce.kernels._laplacian import Factor, factorise, substitute

# The error that is left in a feature, as a share of its length. Sums of products are off by its
# square. Rounding makes the steps' own account of it drift, so the last check is looser.
TOLERANCE, _CHECKED = 1e-10, 1e-8
_MOST_STEPS = 2_000  # A few dozen are the rule.


class _Pair(NamedTuple):
    first: Effect
    second: Effect
    factor: Factor

    @property
    def n_components(self) -> int:
        return int(np.count_nonzero(self.factor.pivots == 0))


class Iterative:
    """Solves some `equations` to the `TOLERANCE`.

    Its `rank` counts the redundant levels that any pair of effects shows, which for two is all.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._pairs = equations, []
        redundant = dict.fromkeys(equations.effects, 0)
        for first, second in itertools.combinations(equations.effects, 2):
            edges = equations.blocks[first.column, second.column].tocoo()
            factor = factorise(
                edges.row, edges.col + first.size, edges.data, first.size + second.size
            )
            self._pairs.append(pair := _Pair(first, second, factor))
            redundant[second] = max(redundant[second], pair.n_components)
        self.rank = len(equations.masses) - sum(redundant.values())

    def solve(self, sums: Floats, squares: Floats) -> Floats:
        """Return α, shape (levels, m), for features with these `sums` by level and `squares`."""
        solution, residual = np.zeros(sums.shape), sums.copy()
        direction = self._preconditioned(residual)
        error = _dots(residual, direction)  # About the sum of squares that is still to explain.
        for _ in range(_MOST_STEPS):
            if not (going := error > TOLERANCE**2 * squares).any():
                break
            image = self._times(direction)
            step = _ratios(error * going, _dots(direction, image))
            solution += step * direction
            residual -= step * image
            guess = self._preconditioned(residual)
            before, error = error, _dots(residual, guess)
            direction *= _ratios(error * going, before)
            direction += guess
        residual = sums - self._times(solution)
        if not (_dots(residual, self._preconditioned(residual)) <= _CHECKED**2 * squares).all():
            raise ValueError(
                f"the absorbed effects did not converge in {_MOST_STEPS:,} steps. They may nearly "
                "repeat each other, or hang together by rows of next to no weight. Absorb fewer."
            )
        return solution

    def _times(self, values: Floats) -> Floats:
        result = self._equations.masses[:, None] * values
        for first, second, _ in self._pairs:
            block = self._equations.blocks[first.column, second.column]
            result[first.levels] += block @ values[second.levels]
            result[second.levels] += block.T @ values[first.levels]
        return result

    def _preconditioned(self, residual: Floats) -> Floats:
        result = np.zeros(residual.shape)
        for first, second, factor in self._pairs:
            values = np.concatenate([residual[first.levels], -residual[second.levels]])
            substitute(*factor, values)
            result[first.levels] += values[: first.size]
            result[second.levels] -= values[first.size :]
        return result


def _dots(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", a, b))


def _ratios(a: Floats, b: Floats) -> Floats:
    return np.divide(a, b, out=np.zeros(len(a)), where=b > 0)
