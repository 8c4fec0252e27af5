"""Kernels over the levels of labels and of fixed effects."""

import numpy as np
from numpy.typing import NDArray

from fastcapce._types import Codes, Flags, Floats, Integers
from fastcapce.kernels._jit import kernel

_SLOTS_PER_HASH = 32  # With so much room, a first try seldom misses, and its branch is foreseen.


@kernel
def renumber(codes: Codes, size: int) -> int:
    """Renumber codes below `size` in place, by first appearance, and count the different ones."""
    numbers, count = np.full(size, -1, np.int32), 0
    for i in range(len(codes)):
        if numbers[codes[i]] < 0:
            numbers[codes[i]] = count
            count += 1
        codes[i] = numbers[codes[i]]
    return count


@kernel
def look_up(hashes: NDArray[np.uint64], known: NDArray[np.uint64], out: Integers) -> bool:
    """Write the place of each of some `hashes` among a few `known` ones, or tell that one lacks."""
    size = 1
    while size < _SLOTS_PER_HASH * len(known):
        size *= 2
    slots, mask, one = np.full(size, -1, np.int64), np.uint64(size - 1), np.uint64(1)
    for place in range(len(known)):
        slot = known[place] & mask
        while slots[slot] >= 0:
            slot = (slot + one) & mask
        slots[slot] = place
    for i in range(len(hashes)):
        slot = hashes[i] & mask
        while slots[slot] >= 0 and known[np.uint64(slots[slot])] != hashes[i]:
            slot = (slot + one) & mask
        if slots[slot] < 0:
            return False
        out[i] = slots[slot]
    return True


@kernel
def singletons(levels: Codes, size: int) -> Flags:
    """Flag the rows that are alone in a level, or become so once others have gone.

    `levels` has shape (effects, rows), and numbers all the effects' levels together. The exclusive
    or of a level's rows names the last that is left, so a chain unravels in linear time.
    """
    counts, rows = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for own in levels:
        for i in range(len(own)):
            counts[own[i]] += 1
            rows[own[i]] ^= i
    alone, waiting, n_waiting = np.zeros(levels.shape[1], np.bool_), np.empty(size, np.int64), 0
    for level in range(size):
        if counts[level] == 1:
            waiting[n_waiting] = level
            n_waiting += 1
    while n_waiting:
        n_waiting -= 1
        if counts[waiting[n_waiting]] != 1:
            continue
        row = rows[waiting[n_waiting]]
        alone[row] = True
        for own in levels:
            counts[own[row]] -= 1
            rows[own[row]] ^= row
            if counts[own[row]] == 1:
                waiting[n_waiting] = own[row]
                n_waiting += 1
    return alone


@kernel
def compress(
    values: Floats, rows: Codes, columns: Codes, height: int, width: int
) -> tuple[Floats, Codes, Codes]:
    """Add up entries as compressed sparse rows. Unlike SciPy, this sorts no row's columns."""
    ends = np.zeros(height + 1, np.int32)
    for i in range(len(rows)):
        ends[np.uint64(rows[i] + 1)] += 1
    for row in range(height):
        ends[row + 1] += ends[row]
    sums, places = np.empty(len(rows)), np.empty(len(rows), np.int32)
    for i in range(len(rows)):
        at = np.uint64(ends[np.uint64(rows[i])])
        sums[at], places[at] = values[i], columns[i]
        ends[np.uint64(rows[i])] += 1
    starts, found, count = np.zeros(height + 1, np.int32), np.full(width, -1, np.int32), 0
    for row in range(height):
        for i in range(ends[row - 1] if row else 0, ends[row]):
            column, value = places[i], sums[i]
            if found[column] < starts[row]:
                found[column], places[count], sums[count] = count, column, 0.0
                count += 1
            sums[found[column]] += value
        starts[row + 1] = count
    return sums[:count], places[:count], starts


@kernel
def widen(groups: Integers, values: Integers, least: Floats, greatest: Floats) -> None:
    """Widen each group's range, to hold its rows' `values`."""
    for i in range(len(groups)):
        group = np.uint64(groups[i])
        least[group] = min(least[group], values[i])
        greatest[group] = max(greatest[group], values[i])


@kernel
def subtract_projections(
    starts: Integers, columns: Codes, values: Floats, masses: Floats, gram: Floats
) -> None:
    """Take Bᵀ diag(1 / `masses`) B from `gram`, for a matrix B of compressed sparse rows."""
    for row in range(len(masses)):
        for a in range(starts[row], starts[row + 1]):
            share, target = values[a] / masses[row], gram[columns[a]]
            for b in range(starts[row], starts[row + 1]):
                target[np.uint64(columns[b])] -= share * values[b]
