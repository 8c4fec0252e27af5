"""Kernels over the levels of labels and of fixed effects."""

import numpy as np

from fastcapce._types import Codes, Floats, Integers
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
def count_levels(codes: Codes, size: int) -> Codes:
    """Count the rows at each level. `np.bincount` would first copy the codes to 64 bits."""
    counts = np.zeros(size, np.int32)
    for code in codes:
        counts[np.uint64(code)] += 1
    return counts


@kernel
def sort_by_level(codes: Codes, counts: Codes) -> Codes:
    """Return the stable order of some codes, given their `counts`, which are overwritten."""
    order, start = np.empty(len(codes), np.int32), 0
    for level in range(len(counts)):
        counts[level], start = start, start + counts[level]
    for i in range(len(codes)):
        code = np.uint64(codes[i])
        order[np.uint64(counts[code])] = i
        counts[code] += 1
    return order


@kernel
def link_levels(levels: Codes, links: Integers) -> None:
    """Add some rows to the `links` (levels, effects) between the levels that they are in.

    `levels` has shape (effects, rows), and numbers all the effects' levels together. A level counts
    its rows under its own effect, and under each other one, adds up those rows' levels.
    """
    for own in range(len(levels)):
        for i in range(levels.shape[1]):
            level = np.uint64(levels[own, i])
            for other in range(len(levels)):
                links[level, other] += 1 if other == own else levels[other, i]


@kernel
def peel(links: Integers, effects: Integers) -> None:
    """Take out of the `links` each row that is alone in a level, or is once others have gone.

    `effects` gives each level's. A level with one row left names that row's other levels, so a
    chain unravels in linear time, and without the rows.
    """
    waiting, n_waiting = np.empty(len(links), np.int64), 0
    for level in range(len(links)):
        if links[level, effects[level]] == 1:
            waiting[n_waiting] = level
            n_waiting += 1
    row = np.empty(links.shape[1], np.int64)
    while n_waiting:
        n_waiting -= 1
        level = waiting[n_waiting]
        if links[level, effects[level]] != 1:
            continue
        row[:] = links[level]
        row[effects[level]] = level
        for own in range(len(row)):
            for other in range(len(row)):
                links[row[own], other] -= 1 if other == own else row[other]
            if links[row[own], own] == 1:
                waiting[n_waiting] = row[own]
                n_waiting += 1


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
