"""A random-looking key for each row, which follows from its values and not from its place."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fastcapce._moments.rows import Rows
from fastcapce._types import Codes, Floats, Integers, Range
from fastcapce.kernels._hashing import Keys, add_hashes, fill_slots, look_up, scramble
from fastcapce.kernels._jit import frozen

_UNROUND = 2**0.5  # With a multiple of this many steps, no round value falls on the edge of one.
FINEST = 1e6 * _UNROUND  # The most steps that a column's range is cut into.
_CELLS_PER_ROW = 100
_BULK = 0.4  # Most of a column's values lie in about this share of its range.
_NARROWEST = 1e-290  # Of a range whose steps are still floats.
# Slots for each key. A roomy hash table seldom collides, but a large one must save memory.
_FEWEST_SLOTS, _MOST_SLOTS, _SMALL_TABLE = 2, 32, 2**16
_DIGITS = 52  # The bits of a key that a float can hold exactly, once a half is added.

# Keys wait until they are so many, and as many as those already merged, so that merging takes
# about linear time in all.
_FEWEST_MERGED, _MOST_PARTS = 2**18, 256


class Ruler(NamedTuple):
    """Measures a `column` from one end of its range to the other. A `salt` tells it apart."""

    column: int
    start: float
    end: float
    salt: int

    @staticmethod
    def suits(span: Range) -> bool:
        """Tell whether a range can be cut into steps."""
        low, high = span
        return _NARROWEST < high - low < 1 / _NARROWEST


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

    @classmethod
    def of_all(cls, spans: Iterable[Range]) -> Self:
        """Measure each column that varies, given the range of every one."""
        return cls(tuple(Ruler(j, *own, j) for j, own in enumerate(spans) if Ruler.suits(own)))

    def __call__(self, rows: Rows) -> Keys:
        """Return each row's key."""
        keys = np.zeros(rows.count, np.uint64)
        for column, start, end, salt in self.rulers:
            values, scale = frozen(rows.column(column)), self.steps / (end - start)
            add_hashes(keys, values, start, scale, np.uint64(self.seed ^ (salt + 1)))
        return keys


class KeyIndex:
    """Finds keys among some different `known` ones, in constant time."""

    def __init__(self, known: Keys) -> None:
        wanted = max(_FEWEST_SLOTS * len(known), min(_MOST_SLOTS * len(known), _SMALL_TABLE))
        self.known, self._slots = known, np.full(2 ** wanted.bit_length(), -1, np.int32)
        fill_slots(known, self._slots)

    def __len__(self) -> int:
        return len(self.known)

    def __call__(self, keys: Keys) -> Codes:
        """Return the place of each, or −1."""
        look_up(keys, self.known, self._slots, places := np.empty(len(keys), np.int32))
        return places


def scrambled(numbers: NDArray[Any], salt: int = 0) -> Keys:
    """Return a different key for each different whole number."""
    scramble(keys := numbers.astype(np.uint64), np.uint64(salt + 1))
    return keys


def uniform(keys: Keys) -> Floats:
    """Take keys to numbers strictly between 0 and 1."""
    return np.asarray(((keys >> np.uint64(64 - _DIGITS)) + 0.5) / 2**_DIGITS)


class Census:
    """Counts some `keys`, and adds with `+=`. Past the `most` different ones, it gives up."""

    BYTES_EACH = 64  # For a key, while merging.

    def __init__(self, keys: NDArray[Any], most: float = np.inf) -> None:
        self._parts, self._most = [np.unique(keys, return_counts=True)], most

    def __iadd__(self, other: Self) -> Self:
        self._parts = self._parts + other._parts if self._parts and other._parts else []
        merged, *waiting = [len(keys) for keys, _ in self._parts] or [0]
        if sum(waiting) > max(_FEWEST_MERGED, merged) or len(waiting) > _MOST_PARTS:
            self._merge()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Send each key once."""
        self._merge()
        return vars(self)

    @property
    def complete(self) -> bool:
        """Whether the keys were few enough."""
        self._merge()
        return bool(self._parts)

    def counted(self) -> tuple[NDArray[Any], Integers]:
        """Return the keys of a complete census from the least up, and their counts."""
        self._merge()
        [found] = self._parts
        return found

    def _merge(self) -> None:
        if len(self._parts) > 1:
            keys, counts = map(np.concatenate, zip(*self._parts, strict=True))
            self._parts = []
            keys = keys[order := np.argsort(keys, kind="stable")]
            starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]][: len(keys)])
            self._parts = [(keys[starts], np.add.reduceat(counts[order], starts))]
        self._parts = [own for own in self._parts if len(own[0]) <= self._most]
