"""A random-looking number for each row, which follows from its values and not from its place."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._rows.rows import Rows
from fastcapce._types import Floats
from fastcapce.kernels._hashing import Keys, add_hashes
from fastcapce.kernels._jit import frozen

_UNROUND = 2**0.5  # With a multiple of this many steps, no round value falls on the edge of one.
FINEST = 1e6 * _UNROUND  # The most steps that a column's range is cut into.
_CELLS_PER_ROW = 100
_BULK = 0.4  # Most of a column's values lie in about this share of its range.
_DIGITS = 52  # Of a key, that a float keeps with half a unit added.


class Ruler(NamedTuple):
    """Measures a `column` from one end of its range to the other. A `salt` tells it apart."""

    column: int
    start: float
    end: float
    salt: int


@dataclass(frozen=True)
class RowKeys:
    """Hashes where each row lies on some `rulers`, whatever their order."""

    rulers: tuple[Ruler, ...]
    steps: float = FINEST
    seed: int = 0

    @classmethod
    def coarse(cls, rulers: tuple[Ruler, ...], n_rows: int) -> "RowKeys":
        """Take only the steps that continuous rows need, so that rounding seldom moves a key."""
        steps = math.ceil((_CELLS_PER_ROW * n_rows) ** (1 / max(len(rulers), 1)) / _BULK)
        return cls(rulers, min(steps * _UNROUND, FINEST))

    def __call__(self, rows: Rows) -> Keys:
        """Return each row's key."""
        keys = np.zeros(rows.count, np.uint64)
        for column, start, end, salt in self.rulers:
            values, scale = frozen(rows.column(column)), self.steps / (end - start)
            add_hashes(keys, values, start, scale, np.uint64(self.seed ^ (salt + 1)))
        return keys


def uniform(keys: Keys) -> Floats:
    """Take keys to numbers strictly between 0 and 1."""
    return np.asarray(((keys >> np.uint64(64 - _DIGITS)) + 0.5) / 2**_DIGITS)
