"""Keys of a cleaned sample's rows that no unit, name or order of the columns changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastcapce._rows.keys import FINEST, RowKeys, Ruler
from fastcapce._rows.rows import Rows
from fastcapce._rows.stream import each
from fastcapce._tables.cleaned import Block, Cleaned
from fastcapce._tables.values import Labels, Tally
from fastcapce._types import Floats, Range
from fastcapce.kernels._hashing import Keys


@dataclass(frozen=True, eq=False)
class RowHashes:
    """Hashes the columns with some `labels`. A level is known by the rank of its count."""

    labels: tuple[str, ...]
    keys: RowKeys
    ranks: Mapping[str, Mapping[Any, int]]

    @classmethod
    def of_numbers(cls, table: Cleaned, salts: Mapping[str, int], *, coarse: bool) -> Self:
        """Hash some numeric columns, which their `salts` tell apart."""
        rulers = _rulers({label: table.ranges[label] for label in salts}, salts)
        keys = RowKeys.coarse(rulers, table.count) if coarse else RowKeys(rulers)
        return cls(tuple(salts), keys, {})

    @classmethod
    def of_all(cls, table: Cleaned) -> Self:
        """Hash every column. Each is told from the others by where its mean lies."""
        ranks = {label: _ranks(tally) for label, tally in table.tallies.items()}
        ranges = table.ranges | {label: (0.0, max(own.values())) for label, own in ranks.items()}
        ranges = {label: span for label, span in ranges.items() if Ruler.suits(span)}
        unsalted = cls(tuple(ranges), RowKeys(()), ranks)
        means = table.blocks.run(each(partial(_sums, unsalted))) / table.count
        salts = {
            label: abs(round((mean - low) / (high - low) * FINEST))
            for (label, (low, high)), mean in zip(ranges.items(), means, strict=True)
        }
        return cls(tuple(ranges), RowKeys(_rulers(ranges, salts)), ranks)

    def __call__(self, block: Block) -> Keys:
        """Return each row's key."""
        return self.keys(Rows(tuple(self.columns(block)), block.count))

    def columns(self, block: Block) -> list[NDArray[Any]]:
        """Return the columns that are hashed."""
        columns = []
        for label in self.labels:
            if isinstance(values := block.values[label], Labels):
                ranks = [self.ranks[label].get(level, 0) for level in values.levels]
                values = np.array(ranks, np.int16)[values.codes]
            columns.append(values)
        return columns


def _rulers(ranges: Mapping[str, Range], salts: Mapping[str, int]) -> tuple[Ruler, ...]:
    spans = enumerate(ranges.items())
    return tuple(Ruler(j, *span, salts[label]) for j, (label, span) in spans if Ruler.suits(span))


def _ranks(tally: Tally) -> dict[Any, int]:
    _, ranks = np.unique(tally.counts, return_inverse=True)
    return dict(zip(tally.levels, ranks.tolist(), strict=True))


def _sums(hashes: RowHashes, block: Block) -> Floats:
    return np.array([column.sum(dtype=np.float64) for column in hashes.columns(block)])
