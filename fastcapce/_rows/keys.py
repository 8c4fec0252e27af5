"""A random-looking number for each row, which follows from its values and not from its place."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastcapce._rows.rows import Rows
from fastcapce._types import Floats

Keys: TypeAlias = NDArray[np.uint64]

# A column's range is cut into so many steps: enough to part most rows, and too few for a change of
# units to round a row into the next. No round value falls on the edge of one.
_STEPS = 100_000 * 2**0.5
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)  # SplitMix64's.
_HALF = np.uint64(32)


@dataclass(frozen=True)
class RowKeys:
    """Hashes where each row lies within the ranges of some columns: (column, start, end)."""

    ranges: tuple[tuple[int, float, float], ...]
    seed: int = 0

    def __call__(self, rows: Rows) -> Keys:
        """Return each row's key."""
        keys = np.full(rows.count, self.seed, np.uint64)
        for column, start, end in self.ranges:
            steps = np.subtract(rows.column(column), start, dtype=np.float64) * (
                _STEPS / (end - start)
            )
            keys += (steps + 0.5).astype(np.int64).view(np.uint64)
            for multiplier in _MULTIPLIERS:
                keys *= multiplier
                keys ^= keys >> _HALF
        return keys


def uniform(keys: Keys) -> Floats:
    """Take keys to numbers strictly between 0 and 1."""
    return np.asarray(((keys >> _HALF) + 0.5) / 2**32)
