"""The normal equations DᵀWDα = S of some fixed effects, and their direct solution."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastcapce._passes.level_gram import Columns, GramOfLevels, GramOfLevelsTimes, LinksOfLevels
from fastcapce._passes.levels import Effect, in_turn
from fastcapce._passes.reading import Precision, Reader
from fastcapce._rows.source import Source
from fastcapce._types import Floats
from fastcapce.kernels._laplacian import count_components
from fastcapce.kernels._levels import subtract_projections
from fastcapce.kernels._linalg import whitener


class Equations(NamedTuple):
    """DᵀWD: the `masses` on its diagonal, and its `blocks` above that, by the effects' columns.

    Streamed rows leave out a block that is too large. Passes over the `source` stand in for it.
    """

    effects: tuple[Effect, ...]
    masses: Floats
    blocks: dict[Columns, sparse.csr_array]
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
            [result] = self.source.run(GramOfLevelsTimes(self.effects, values, self.read)).table()
            return np.asarray(result)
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
        coarser = {b for (a, b), block in self.blocks.items() if block.nnz == sizes[a]}
        return self.of([effect for effect in self.effects if effect.column not in coarser])


class Direct:
    """Eliminates the largest effect, whose block is diagonal, and factors what that leaves."""

    rereads = False

    def __init__(self, equations: Equations) -> None:
        (first, *others), masses, blocks = equations.effects, equations.masses, equations.blocks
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
