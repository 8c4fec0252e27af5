"""The normal equations DᵀWDα = S of some fixed effects, and their direct solution."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastcapce._passes.levels import Effect, GramOfLevels, in_turn
from fastcapce._passes.reading import Precision, Reader
from fastcapce._rows.source import Source
from fastcapce._types import Floats
from fastcapce.kernels._levels import subtract_projections
from fastcapce.kernels._linalg import whitener


class Equations(NamedTuple):
    """DᵀWD: the `masses` on its diagonal, and its `blocks` above that, by the effects' columns."""

    effects: tuple[Effect, ...]
    masses: Floats
    blocks: dict[tuple[int, int], sparse.csr_array]

    @classmethod
    def summed(
        cls, source: Source, effects: tuple[Effect, ...], precision: Precision | None
    ) -> "Equations":
        """Add them up in one pass."""
        sums = source.run(GramOfLevels(effects, Reader(None, precision), source.count))
        pairs = itertools.combinations((effect.column for effect in effects), 2)
        blocks = {pair: block.table() for pair, block in zip(pairs, sums.blocks, strict=True)}
        return cls(effects, sums.masses.table().ravel(), blocks)

    def of(self, effects: list[Effect]) -> "Equations":
        """Return the equations of some of the effects."""
        masses = np.concatenate([self.masses[effect.levels] for effect in effects])
        pairs = itertools.combinations((effect.column for effect in effects), 2)
        return Equations(in_turn(*effects), masses, {pair: self.blocks[pair] for pair in pairs})

    def needed(self) -> "Equations":
        """Drop each effect whose levels only group those of another, as states do counties."""
        sizes = {effect.column: effect.size for effect in self.effects}
        coarser = {b for (a, b), block in self.blocks.items() if block.nnz == sizes[a]}
        return self.of([effect for effect in self.effects if effect.column not in coarser])


class Direct:
    """Eliminates the largest effect, whose block is diagonal, and factors what that leaves."""

    def __init__(self, equations: Equations) -> None:
        (first, *others), masses, blocks = equations
        self._first, self._masses = first.levels, masses[first.levels, None]
        self._others = slice(first.size, None)
        beside = [blocks[first.column, other.column] for other in others]
        self._cross = _side_by_side(beside, first.size)
        gram = np.diag(masses[self._others])
        for a, b in itertools.combinations(in_turn(*others), 2):
            gram[a.levels, b.levels] = blocks[a.column, b.column].toarray()
            gram[b.levels, a.levels] = gram[a.levels, b.levels].T
        starts = self._cross.indptr.astype(np.int64)
        columns = self._cross.indices.astype(np.int32, copy=False)
        subtract_projections(starts, columns, self._cross.data, masses[first.levels], gram)
        self._whiten = whitener(gram, masses[self._others])
        self.rank = first.size + len(self._whiten)

    def solve(self, sums: Floats, squares: Floats) -> Floats:
        """Return α, shape (levels, m), for features with these `sums` by level."""
        means = sums[self._first] / self._masses
        rest = self._whiten.T @ (self._whiten @ (sums[self._others] - self._cross.T @ means))
        means -= self._cross @ rest / self._masses
        return np.concatenate([means, rest])


def _side_by_side(blocks: list[sparse.csr_array], height: int) -> sparse.csr_array:
    if len(blocks) > 1:
        return sparse.hstack(blocks, format="csr")
    return blocks[0] if blocks else sparse.csr_array((height, 0))
