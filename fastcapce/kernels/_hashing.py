"""Hashes of rows, which tell them apart by their values and not by their places."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastcapce._types import Codes, Floats, Integers
from fastcapce.kernels._jit import kernel, routine

Keys: TypeAlias = NDArray[np.uint64]

_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)  # SplitMix64's.
_ONE, _HALF = np.uint64(1), np.uint64(32)
_WORD = 8  # The bytes in a key, and the bits in a byte.
_LIKELY = 4  # Counts up to this are found without a branch, which chance would defeat.
_NOT_FINITE = -(2**0.5)  # Stands in a checksum for NaN or infinity, and is unlike any common value.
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
def scramble(keys: Keys, salt: np.uint64) -> None:
    """Replace each key by a hash of it and a `salt`. Different keys stay different."""
    salt = _mixed(salt)
    for i in range(len(keys)):
        keys[i] = _mixed(keys[i] ^ salt)


@kernel
def hash_texts(data: NDArray[np.uint8], offsets: Integers, out: Keys) -> None:
    """Write a hash of the bytes from each offset to the next."""
    for i in range(len(out)):
        start, stop = offsets[i], offsets[i + 1]
        key = _mixed(np.uint64(stop - start) ^ _FIRST)
        for at in range(start, stop, _WORD):
            word = np.uint64(0)
            for place in range(at, min(at + _WORD, stop)):
                word = word << np.uint64(_WORD) | np.uint64(data[np.uint64(place)])
            key = _mixed(key ^ word)
        out[i] = key


@kernel
def draw_counts(keys: Keys, seeds: Keys, bounds: Keys, out: Floats) -> None:
    """Write, for each seed and each key, how many of the `bounds` a hash of the two exceeds."""
    for row in range(len(seeds)):
        for i in range(len(keys)):
            drawn, count = _mixed(keys[i] ^ seeds[row]), 0
            for k in range(_LIKELY):
                count += drawn > bounds[k]
            while count < len(bounds) and drawn > bounds[count]:
                count += 1
            out[row, i] = count


@kernel
def fill_slots(known: Keys, slots: Codes) -> None:
    """Enter the places of some different keys in a power of two of `slots`, which hold −1."""
    last = np.uint64(len(slots) - 1)
    for place in range(len(known)):
        slot = known[place] & last
        while slots[slot] >= 0:
            slot = (slot + _ONE) & last
        slots[slot] = place


@kernel
def look_up(keys: Keys, known: Keys, slots: Codes, out: Codes) -> None:
    """Write the place of each key among the `known` ones, or −1."""
    last = np.uint64(len(slots) - 1)
    for i in range(len(keys)):
        slot = keys[i] & last
        while slots[slot] >= 0 and known[np.uint64(slots[slot])] != keys[i]:
            slot = (slot + _ONE) & last
        out[i] = slots[slot]


@kernel
def add_checks(values: Floats, running: Floats) -> tuple[float, float, float, float]:
    """Return Σ values and Σ values × `running`, then the same in size; and add to the latter."""
    plain = paired = plain_size = paired_size = 0.0
    for i in range(len(values)):
        value = values[i] if abs(values[i]) < np.inf else _NOT_FINITE
        running[i] += value
        product = value * running[i]
        plain, plain_size = plain + value, plain_size + abs(value)
        paired, paired_size = paired + product, paired_size + abs(product)
    return plain, paired, plain_size, paired_size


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
