"""A random-looking number for each row, which follows from its values and not from its place."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._rows.rows import Rows
from fastcapce._types import Floats
from fastcapce.kernels._hashing import Keys, add_hashes
from fastcapce.kernels._jit import frozen

# A column's range is cut into so many steps: enough to part most rows, and too few for a change of
# units to round a row into the next. No round value falls on the edge of one.
STEPS = 1e6 * 2**0.5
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
    seed: int = 0

    def __call__(self, rows: Rows) -> Keys:
        """Return each row's key."""
        keys = np.zeros(rows.count, np.uint64)
        for column, start, end, salt in self.rulers:
            values, scale = frozen(rows.column(column)), STEPS / (end - start)
            add_hashes(keys, values, start, scale, np.uint64(self.seed ^ (salt + 1)))
        return keys


def uniform(keys: Keys) -> Floats:
    """Take keys to numbers strictly between 0 and 1."""
    return np.asarray(((keys >> np.uint64(64 - _DIGITS)) + 0.5) / 2**_DIGITS)
