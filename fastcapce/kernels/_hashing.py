"""Hashes of rows, which tell them apart by their values and not by their places."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastcapce._types import Floats
from fastcapce.kernels._jit import kernel, routine

Keys: TypeAlias = NDArray[np.uint64]

_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)  # SplitMix64's.
_HALF = np.uint64(32)
_PROBES = 16  # A table that is a quarter full seldom needs a third of them.


@routine
def _mixed(key: Any) -> Any:
    key = np.multiply(key, _FIRST)  # Unlike the operator, it wraps in silence with the JIT off.
    key = np.multiply(key ^ (key >> _HALF), _SECOND)
    return key ^ (key >> _HALF)


@kernel
def add_hashes(keys: Keys, values: Floats, start: float, scale: float, salt: np.uint64) -> None:
    """Add to each key the hash of a `salt` and of (value − start) × scale, rounded."""
    salt = _mixed(salt)
    for i in range(len(keys)):
        step = np.uint64(np.int32((values[i] - start) * scale + 0.5))
        keys[i] = np.add(keys[i], _mixed(step ^ salt))


@kernel
def part_copies(keys: Keys, known: Keys, counts: NDArray[np.uint32]) -> None:
    """Give each repeat of a key a new one, so that the set of keys is the same in any order.

    The table of `known` keys and their `counts` has a power of two of slots. Once it is crowded,
    a new key counts as a repeat of another.
    """
    last = len(known) - 1
    for i in range(len(keys)):
        slot = np.int64(keys[i] >> _HALF) & last
        for _ in range(_PROBES):
            if counts[slot] == 0 or known[slot] == keys[i]:
                known[slot] = keys[i]
                break
            slot = (slot + 1) & last
        counts[slot] += 1
        keys[i] = _mixed(np.add(known[slot], np.uint64(counts[slot])))


def n_different(keys: Keys) -> int:
    """Count the different keys, which `np.unique` takes ten times as long to do."""
    ordered = np.sort(keys)
    return min(len(keys), 1) + int(np.count_nonzero(ordered[1:] != ordered[:-1]))
