"""The normal equations DᵀWDα = S of some fixed effects, solved directly or by conjugate gradients.

Levels that are well connected need only their masses as a preconditioner. For the rest: with one
effect's sign turned, the equations of any two are a graph's Laplacian, and an approximate inverse
for each pair keeps the steps as few, however badly the levels are connected.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastcapce._moments.level_passes import (
    Block,
    Columns,
    Effect,
    GramOfLevels,
    GramOfLevelsTimes,
    LinksOfLevels,
    in_turn,
)
from fastcapce._moments.rows import Precision, Reader
from fastcapce._moments.source import Source
from fastcapce._moments.totals import n_filled
from fastcapce._threads import for_each, spans, total
from fastcapce._types import Floats
from fastcapce.kernels._laplacian import CholeskyFactor, count_components, factorise, substitute
from fastcapce.kernels._levels import subtract_projections
from fastcapce.kernels._linalg import whitener

# The error that is left in a feature, as a share of its length. Sums of products are off by its
# square. Rounding makes the steps' own account of it drift, so the last check is looser.
TOLERANCE, _CHECKED = 1e-10, 1e-8
_SOLVED_AT_ONCE = 8  # Features. Their entries for one level fill a cache line.
_CELLS_AT_ONCE = 2**18  # Of a table. They stay in the cache, and repay a call.
_MOST_STEPS = 2_000  # A few dozen are the rule.
# Preconditioning by the levels' total weights understates the error across a weak link, so it must
# meet a finer tolerance. After a few steps' grace, it is given up unless each halves the squared
# error.
_BY_MASSES, _GRACE, _PACE = 1e-13, 8, 0.5


class Equations(NamedTuple):
    """DᵀWD: the `masses` on its diagonal, and its `blocks` above that, by the effects' columns.

    Streamed rows leave out a block that is too large. Passes over the `source` stand in for it.
    """

    effects: tuple[Effect, ...]
    masses: Floats
    blocks: dict[Columns, Block]
    source: Source
    read: Reader

    @classmethod
    def summed(
        cls, source: Source, effects: tuple[Effect, ...], precision: Precision | None
    ) -> "Equations":
        """Add them up in one pass."""
        read = Reader(None, precision)
        sums = source.run(GramOfLevels(effects, read, source.count, bounded=source.streamed))
        return cls(effects, sums.masses.table().ravel(), sums.tables(), source, read)

    @property
    def whole(self) -> bool:
        """Whether every block is at hand."""
        return len(self.blocks) == math.comb(len(self.effects), 2)

    def made_whole(self) -> "Equations":
        """Return them with every block, however large."""
        if self.whole:
            return self
        task = GramOfLevels(self.effects, self.read, self.source.count, bounded=False)
        return self._replace(blocks=self.source.run(task).tables())

    def times(self, values: Floats) -> Floats:
        """Multiply some `values`, shape (levels, m)."""
        if not self.whole:
            return self.source.run(GramOfLevelsTimes(self.effects, values, self.read)).table()[:, 0]
        result = self.masses[:, None] * values
        for first, second in itertools.combinations(self.effects, 2):
            block = self.blocks[first.column, second.column]
            result[first.levels] += block @ values[second.levels]
            result[second.levels] += block.T @ values[first.levels]
        return np.asarray(result)

    def n_components(self, first: Effect, second: Effect) -> int:
        """Count the sets of two effects' levels that no row connects."""
        if (block := self.blocks.get((first.column, second.column))) is None:
            return self.source.run(LinksOfLevels(first, second)).n_components
        block = sparse.csr_array(block)
        starts, columns = block.indptr.astype(np.int64), np.asarray(block.indices, np.int32)
        return count_components(starts, columns, second.size)

    def of(self, effects: list[Effect]) -> "Equations":
        """Return the equations of some of the effects."""
        masses = np.concatenate([self.masses[effect.levels] for effect in effects])
        columns = {effect.column for effect in effects}
        blocks = {pair: block for pair, block in self.blocks.items() if columns.issuperset(pair)}
        return self._replace(effects=in_turn(*effects), masses=masses, blocks=blocks)

    def needed(self) -> "Equations":
        """Drop each effect whose levels only group those of another, as states do counties."""
        sizes = {effect.column: effect.size for effect in self.effects}
        coarser = {b for (a, b), block in self.blocks.items() if n_filled(block) == sizes[a]}
        return self.of([effect for effect in self.effects if effect.column not in coarser])


class Direct:
    """Eliminates the largest effect, whose block is diagonal, and factors what that leaves."""

    def __init__(self, equations: Equations) -> None:
        (first, *others), masses, blocks = equations.effects, equations.masses, equations.blocks
        self._masses = masses[first.levels, None]
        self._others = slice(first.size, None)
        beside = [blocks[first.column, other.column] for other in others]
        self._cross = _side_by_side(beside, first.size)
        gram = np.diag(masses[self._others])
        for a, b in itertools.combinations(in_turn(*others), 2):
            gram[a.levels, b.levels] = sparse.csr_array(blocks[a.column, b.column]).toarray()
            gram[b.levels, a.levels] = gram[a.levels, b.levels].T
        if isinstance(cross := self._cross, np.ndarray):
            gram -= cross.T @ (cross / self._masses)
        else:
            starts, columns = cross.indptr.astype(np.int64), np.asarray(cross.indices, np.int32)
            subtract_projections(starts, columns, cross.data, masses[first.levels], gram)
        self._whiten = whitener(gram, masses[self._others])
        self.rank = first.size + len(self._whiten)

    def solve(self, table: Floats, squares: Floats) -> Floats:
        """Turn sums by level into α, a few levels at a time, and return what that explains."""
        blocks, rest = (
            spans(len(self._masses), _CELLS_AT_ONCE // table.shape[1] + 1),
            table[self._others],
        )

        def average(some: slice) -> Floats:
            means = table[some] / self._masses[some]
            explained, table[some] = _dots(table[some], means), means
            return np.vstack([explained, self._cross[some].T @ means])

        def adjust(some: slice) -> None:
            table[some] -= self._cross[some] @ rest / self._masses[some]

        sums = total(average, blocks)
        whitened = self._whiten @ (rest - sums[1:])
        rest[:] = self._whiten.T @ whitened
        for_each(adjust, blocks if len(rest) else [])
        return np.asarray(sums[0] + _dots(whitened, whitened))


def _side_by_side(blocks: list[Block], height: int) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.concatenate([np.zeros((height, 0)), *blocks], axis=1)
    return sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")


class Iterative:
    """Solves some `equations` to the `TOLERANCE`."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._pairs = list(itertools.combinations(equations.effects, 2))

    @cached_property
    def rank(self) -> int:
        """The levels less the redundant ones that any pair of effects shows: for two, all."""
        redundant = dict.fromkeys(self._equations.effects, 0)
        for first, second in self._pairs:
            redundant[second] = max(redundant[second], self._equations.n_components(first, second))
        return len(self._equations.masses) - sum(redundant.values())

    def solve(self, table: Floats, squares: Floats) -> Floats:
        """Turn sums by level into α, and return how much of some `squares` that explains."""
        explained, size = np.empty(len(squares)), len(squares)

        def solve(some: slice) -> None:
            sums = table[:, some].copy()
            table[:, some] = solution = self._solved(sums, squares[some])
            explained[some] = _dots(sums, solution)

        # Where each step is a pass, all the features share it.
        for_each(solve, spans(size, _SOLVED_AT_ONCE if self._equations.whole else size))
        return explained

    def _solved(self, sums: Floats, squares: Floats) -> Floats:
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
    def _factors(self) -> list[CholeskyFactor]:
        return [_factor(self._equations.blocks[a.column, b.column]) for a, b in self._pairs]


def _factor(block: Block) -> CholeskyFactor:
    edges, (height, width) = sparse.coo_array(block), block.shape
    return factorise(edges.row, edges.col + height, edges.data, height + width)


def _dots(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", a, b))


def _ratios(a: Floats, b: Floats) -> Floats:
    return np.divide(a, b, out=np.zeros(len(a)), where=b > 0)
