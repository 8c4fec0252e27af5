"""How many rows have each key."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastcapce._types import Integers

# Keys wait until they are so many, and as many as those already merged, so that merging takes
# about linear time in all.
_FEWEST_MERGED, _MOST_PARTS = 2**18, 256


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
