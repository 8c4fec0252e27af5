"""Kernels over the levels of labels and of fixed effects."""

import numpy as np

from fastcapce._types import Codes, Flags, Floats, Integers
from fastcapce.kernels._jit import kernel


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
def subtract_projections(
    starts: Integers, columns: Codes, values: Floats, masses: Floats, gram: Floats
) -> None:
    """Take Bᵀ diag(1 / `masses`) B from `gram`, for a matrix B of compressed sparse rows."""
    for row in range(len(masses)):
        for a in range(starts[row], starts[row + 1]):
            share, target = values[a] / masses[row], gram[columns[a]]
            for b in range(starts[row], starts[row + 1]):
                target[np.uint64(columns[b])] -= share * values[b]
