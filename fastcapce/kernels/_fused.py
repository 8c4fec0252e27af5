"""Fused kernels: rows in, sums or linear combinations of features out.

A *feature* is a scaled product of *atoms*, and an atom is one function of one column: a
polynomial, a B-spline or the column itself. Features exist only for one block of rows at a time,
rows innermost, so the work stays in cache and every inner loop vectorises.

The kernels share this file because they call each other, and Numba's cache follows only the file
that defines a kernel. They all take the same description of the features:

families : (f, 6) int64
    For each family of atoms: kind, column, first atom, number of atoms, order, first parameter.
    Atom 0 is the constant one.
parameters : float64
    Polynomials: centre, inverse scale, lower and upper limit. Splines: the full knot vector.
products : (k, width) int64
    The atoms of each feature, padded with zeros. The width is at least two.
scales : (k,) float64
"""

import numpy as np

from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels._jit import allocator, kernel, routine

COPY, POWER, HERMITE, SPLINE, SPLINE_INTEGRAL = range(5)

_NUMBER, _ROW = 0, 1  # A list of features holds the number of each, and its row in a table.
BLOCK = 256
# One cache line of padding keeps the rows of a table from competing for the same cache sets.
_STRIDE = BLOCK + 8
# A tile of 4 × 3 running sums and its inputs just fill the sixteen vector registers of AVX2.
_TILE, _ACROSS = 4, 3
_PANEL = 52 * _ACROSS  # Features whose block, of 330 kB, stays in a core's second cache.
_SWEPT = 6  # Features that one sweep adds to a combination. Stores are what limits a sweep.
_COMBINED = 2 * _SWEPT  # Features whose block stays in the first cache, beside their atoms.
_WORK = 2  # Scratch rows, after the atoms.


@allocator
def _table(rows: int) -> Floats:
    """Allocate scratch rows that start on cache lines, so that no vector load spans two."""
    raw = np.empty(rows * _STRIDE + 8)
    skip = (8 - (np.int64(raw.ctypes.data) // 8) % 8) % 8
    return raw[skip : skip + rows * _STRIDE].reshape((rows, _STRIDE))


@routine
def _polynomials(
    values: Floats, n: int, family: Integers, parameters: Floats, atoms: Floats, work: Floats
) -> None:
    """Fill powers or Hermite polynomials; past the limits, Taylor series of the family's order."""
    first, size, order, at = family[2], family[3], family[4], family[5]
    center, inverse_scale = parameters[at], parameters[at + 1]
    lower, upper = parameters[at + 2], parameters[at + 3]
    if size == 2 and order > 0:  # A line is its own tail.
        for i in range(n):
            atoms[first + 1, i] = (values[i] - center) * inverse_scale
        return
    outside = 0
    for i in range(n):
        inside = min(max(values[i], lower), upper)
        outside += inside != values[i]
        work[0, i] = (values[i] - inside) * inverse_scale
        atoms[first + 1, i] = (inside - center) * inverse_scale
    for p in range(2, size):
        step = p - 1.0 if family[0] == HERMITE else 0.0
        row = first + p
        for i in range(n):
            atoms[row, i] = atoms[first + 1, i] * atoms[row - 1, i] - step * atoms[row - 2, i]
    if outside == 0 or order == 0:
        return
    # Both families obey P_p' = p P_{p-1}.
    for p in range(size - 1, 0, -1):
        bend = 0.5 * p * (p - 1) if order == 2 else 0.0
        row, second = first + p, first + max(p - 2, 0)
        for i in range(n):
            excess = work[0, i]
            atoms[row, i] += excess * (p * atoms[row - 1, i] + bend * excess * atoms[second, i])


@routine
def _count_from(work: Floats, n: int, edge: float) -> int:
    count = 0
    for i in range(n):
        count += work[0, i] >= edge
    return count


@routine
def _splines(
    values: Floats,
    n: int,
    family: Integers,
    parameters: Floats,
    atoms: Floats,
    live: Flags,
    work: Floats,
) -> None:
    """Fill B-splines, constant past the end knots, on only the spans that the block touches."""
    first, size, degree = family[2], family[3], family[4]
    t = parameters[family[5] :]
    for i in range(n):
        work[0, i] = min(max(values[i], t[0]), t[size])
    # Widen from the first row's span, by counting: unlike a minimum, a count vectorises.
    low = degree
    while low + 1 < size and work[0, 0] >= t[low + 1]:
        low += 1
    high = low
    while low > degree and _count_from(work, n, t[low]) < n:
        low -= 1
    while high + 1 < size and _count_from(work, n, t[high + 1]) > 0:
        high += 1
    for j in range(low - degree, high + 2):
        start = t[j] if low <= j <= high else np.inf
        stop = t[j + 1] if j < high else np.inf
        for i in range(n):
            atoms[first + j, i] = 1.0 if (work[0, i] >= start) & (work[0, i] < stop) else 0.0
    for k in range(1, degree + 1):
        for j in range(low - k, high + 1):
            start, stop = t[j], t[j + k + 1]
            rise = 1.0 / (t[j + k] - start) if t[j + k] > start else 0.0
            fall = 1.0 / (stop - t[j + 1]) if stop > t[j + 1] else 0.0
            row = first + j
            for i in range(n):
                atoms[row, i] = (work[0, i] - start) * rise * atoms[row, i] + (
                    stop - work[0, i]
                ) * fall * atoms[row + 1, i]
    for j in range(size):
        live[first + j] = low - degree <= j <= high
    if family[0] == SPLINE:
        return
    # Atom j becomes the sum of splines j and up, which is in proportion to the integral of spline
    # j - 1 of one degree lower. The two end atoms carry on linearly past the end knots.
    for j in range(size - 1, -1, -1):
        row = first + j
        if not live[row]:
            for i in range(n):
                atoms[row, i] = 0.0
        if j < size - 1:
            for i in range(n):
                atoms[row, i] += atoms[row + 1, i]
        live[row] = True
    left, right = degree / (t[degree + 1] - t[0]), degree / (t[size] - t[size - 1])
    for i in range(n):
        atoms[first + 1, i] += left * min(values[i] - t[0], 0.0)
    for i in range(n):
        atoms[first + size - 1, i] += right * max(values[i] - t[size], 0.0)


@allocator
def _workspace(families: Integers, room: int) -> tuple[Floats, Flags]:
    """Allocate a table of the atoms, the scratch rows and `room` more, and a flag for each atom."""
    n_atoms = 1
    for f in range(len(families)):
        n_atoms = max(n_atoms, families[f, 2] + families[f, 3] + 1)
    table, live = _table(n_atoms + _WORK + room), np.empty(n_atoms, np.bool_)
    for i in range(BLOCK):
        table[0, i] = 1.0
    for f in range(len(families)):  # A polynomial of degree zero is the same in every block.
        for i in range(BLOCK):
            table[families[f, 2], i] = 1.0
    for a in range(n_atoms):
        live[a] = True
    return table, live


@routine
def _fill_atoms(
    data: Floats,
    start: int,
    n: int,
    families: Integers,
    parameters: Floats,
    atoms: Floats,
    live: Flags,
) -> None:
    """Fill the atoms for a block of rows. Those not `live` are zero in it, and are left unset."""
    work = atoms[len(live) :]
    for f in range(len(families)):
        family = families[f]
        if family[0] == COPY:
            for j in range(family[3]):
                values, row = data[family[1] + j][start:], family[2] + j
                for i in range(n):
                    atoms[row, i] = values[i]
        elif family[0] >= SPLINE:
            _splines(data[family[1]][start:], n, family, parameters, atoms, live, work)
        else:
            _polynomials(data[family[1]][start:], n, family, parameters, atoms, work)


@routine
def _cofactor(products: Integers, k: int, n: int, atoms: Floats, live: Flags) -> int:
    """Return the row that holds the product of all but a feature's first atom, or -1 for zero."""
    for j in range(products.shape[1]):
        if not live[products[k, j]]:
            return -1
    row = products[k, 1]
    for j in range(2, products.shape[1]):
        atom = products[k, j]
        if atom > 0:
            spare = len(live) + (row == len(live))
            for i in range(n):
                atoms[spare, i] = atoms[row, i] * atoms[atom, i]
            row = spare
    return int(row)


@routine
def _add_products(
    left: Floats,
    lines: Integers,
    filled: int,
    table: Floats,
    listed: Integers,
    first: int,
    stop: int,
    n: int,
    out: Floats,
) -> None:
    """Add the products of the `filled` rows of `left` with some features to their `lines` of `out`.

    At an edge, a tile repeats its last row or feature, and drops those sums.
    """
    if filled == 1:
        for b in range(first, stop):
            row, dot = np.uint64(listed[_ROW, b]), 0.0
            for i in range(n):
                dot += left[0, i] * table[row, i]
            out[np.uint64(lines[0]), np.uint64(listed[_NUMBER, b])] += dot
        return
    a1, a2, a3 = min(1, filled - 1), min(2, filled - 1), filled - 1
    for b in range(first, stop, _ACROSS):
        b0, b1 = np.uint64(listed[_ROW, b]), np.uint64(listed[_ROW, min(b + 1, stop - 1)])
        b2 = np.uint64(listed[_ROW, min(b + 2, stop - 1)])
        s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = 0.0
        for i in range(n):
            r0, r1, r2 = table[b0, i], table[b1, i], table[b2, i]
            s00, s01, s02 = s00 + left[0, i] * r0, s01 + left[0, i] * r1, s02 + left[0, i] * r2
            s10, s11, s12 = s10 + left[a1, i] * r0, s11 + left[a1, i] * r1, s12 + left[a1, i] * r2
            s20, s21, s22 = s20 + left[a2, i] * r0, s21 + left[a2, i] * r1, s22 + left[a2, i] * r2
            s30, s31, s32 = s30 + left[a3, i] * r0, s31 + left[a3, i] * r1, s32 + left[a3, i] * r2
        sums = (s00, s10, s20, s30), (s01, s11, s21, s31), (s02, s12, s22, s32)
        for k in range(_ACROSS):
            for j in range(_TILE):
                if b + k < stop and j < filled:
                    out[np.uint64(lines[j]), np.uint64(listed[_NUMBER, b + k])] += sums[k][j]


@routine
def _add_grams(
    table: Floats,
    listed: Integers,
    count: int,
    weights: Floats,
    offset: int,
    n: int,
    skip: tuple[int, int],
    left: Floats,
    lines: Integers,
    out: Floats,
) -> None:
    """Add a block's products under each of `weights[:, offset:]` to `out`, shape (m × k, k).

    A tile takes the next four pairs of a feature and a weight. It may spill below the diagonal.
    """
    for first in range(0, count, _PANEL):
        stop, filled, start = min(first + _PANEL, count), 0, first
        for k in range(stop):
            number, row = listed[_NUMBER, k], listed[_ROW, k]
            for m in range(0 if skip[0] <= number < skip[1] else len(weights)):
                start = start if filled else max(first, k)
                lines[filled] = m * out.shape[1] + number
                for i in range(n):
                    left[filled, i] = weights[m, np.uint64(offset + i)] * table[row, i]
                filled += 1
                if filled == _TILE:
                    _add_products(left, lines, filled, table, listed, start, stop, n, out)
                    filled = 0
        if filled:
            _add_products(left, lines, filled, table, listed, start, stop, n, out)


@routine
def _fill_features(
    first: int,
    n: int,
    products: Integers,
    scales: Floats,
    table: Floats,
    live: Flags,
    listed: Integers,
) -> tuple[int, int]:
    """Fill and list the features that are not zero in a block, from the `first`, as room allows.

    One that is just an atom stays where it is. Returns their count, and the feature to go on from.
    """
    count, k, free = 0, first, len(live) + _WORK
    while k < len(products) and count < listed.shape[1]:
        a, scale = products[k, 0], scales[k]
        b = _cofactor(products, k, n, table, live) if scale != 0 else -1
        if b >= 0:
            listed[_NUMBER, count], listed[_ROW, count] = k, a
            if b > 0 or scale != 1:
                for i in range(n):
                    table[free, i] = scale * table[a, i] * table[b, i]
                listed[_ROW, count] = free
                free += 1
            count += 1
        k += 1
    return count, k


@kernel
def accumulate(
    data: Floats,
    weights: Floats,
    families: Integers,
    parameters: Floats,
    products: Integers,
    scales: Floats,
    skip_from: int,
    skip_to: int,
    out: Floats,
) -> None:
    """Turn the zeros in `out[m]` into the features' Gram matrix under `weights[m]`.

    Features from `skip_from` up to `skip_to` get only their products with the ones before those.
    """
    size, skip = len(products), (skip_from, skip_to)
    (table, live), listed = _workspace(families, size), np.empty((2, size), np.int64)
    left, lines = _table(_TILE), np.empty(_TILE, np.int64)
    stacked = out.reshape((len(weights) * size, size))
    for start in range(0, data.shape[1], BLOCK):
        n = min(BLOCK, data.shape[1] - start)
        _fill_atoms(data, start, n, families, parameters, table, live)
        count, _ = _fill_features(0, n, products, scales, table, live, listed)
        _add_grams(table, listed, count, weights, start, n, skip, left, lines, stacked)
    for m in range(len(weights)):
        for j in range(size):
            for k in range(j, size):
                out[m, k, j] = out[m, j, k] = 0.0 if skip_from <= j < skip_to else out[m, j, k]


@routine
def _add_contrasts(
    contrasts: Floats,
    table: Floats,
    listed: Integers,
    count: int,
    n: int,
    values: Floats,
    fresh: bool,
) -> None:
    """Add `contrasts @ features` to `values`, or if they are `fresh`, put it there."""
    for m in range(len(contrasts)):
        adding = not fresh
        for k in range(0, count, _SWEPT):
            c0, r0 = _term(contrasts, m, listed, k, count)
            c1, r1 = _term(contrasts, m, listed, k + 1, count)
            c2, r2 = _term(contrasts, m, listed, k + 2, count)
            c3, r3 = _term(contrasts, m, listed, k + 3, count)
            c4, r4 = _term(contrasts, m, listed, k + 4, count)
            c5, r5 = _term(contrasts, m, listed, k + 5, count)
            if c0 == 0 and c1 == 0 and c2 == 0 and c3 == 0 and c4 == 0 and c5 == 0:
                continue
            for i in range(n):
                some = c0 * table[r0, i] + c1 * table[r1, i] + c2 * table[r2, i]
                some += c3 * table[r3, i] + c4 * table[r4, i] + c5 * table[r5, i]
                values[m, i] = values[m, i] + some if adding else some
            adding = True
        if not adding:
            for i in range(n):
                values[m, i] = 0.0


@routine
def _term(contrasts: Floats, m: int, listed: Integers, k: int, count: int) -> tuple[float, int]:
    """Return a listed feature's coefficient and row; past the last, zero times the constant."""
    return (contrasts[m, listed[_NUMBER, k]], listed[_ROW, k]) if k < count else (0.0, 0)


@kernel
def accumulate_scores(
    data: Floats,
    weights: Floats,
    families: Integers,
    parameters: Floats,
    products: Integers,
    scales: Floats,
    contrasts: Floats,
    given: Floats,
    pairs: Integers,
    n_wide: int,
    n_sides: int,
    n_watched: int,
    out: Floats,
    leverages: Floats,
) -> None:
    """Turn the zeros in `out[m]` into Gram matrices under the products of `pairs` of `contrasts`.

    They are those of the first `n_sides` contrasts, or if there are none, of the leading features.
    Past `n_wide` pairs, each has only its first row and column. A row's leverage is its weight,
    times the sum of squares of the last `n_watched` contrasts. Any `given` values replace
    those of the contrast before them.
    """
    size, width = len(products), out.shape[1]
    (table, live), listed = _workspace(families, size), np.empty((2, size), np.int64)
    left, lines = _table(_TILE), np.empty(_TILE, np.int64)
    values = _table(len(contrasts))
    both = _table(len(pairs))
    sides = np.empty((2, n_sides), np.int64)
    for k in range(n_sides):
        sides[_NUMBER, k] = sides[_ROW, k] = k
    held, sides = (values, sides) if n_sides else (table, listed)
    stacked = out.reshape((len(pairs) * width, width))
    for start in range(0, data.shape[1], BLOCK):
        n = min(BLOCK, data.shape[1] - start)
        _fill_atoms(data, start, n, families, parameters, table, live)
        filled, _ = _fill_features(0, n, products, scales, table, live, listed)
        _add_contrasts(contrasts, table, listed, filled, n, values, fresh=True)
        weight, leverage, own = weights[start:], leverages[start:], given[start:]
        for i in range(min(n, len(own))):
            values[len(contrasts) - n_watched - 1, i] = own[i]
        for m in range(len(contrasts) - n_watched, len(contrasts)):
            for i in range(n):
                leverage[i] += weight[i] * values[m, i] * values[m, i]
        for m in range(len(pairs)):
            a, b = pairs[m, 0], pairs[m, 1]
            for i in range(n):
                both[m, i] = weight[i] * values[a, i] * weight[i] * values[b, i]
        count = n_sides if n_sides else filled
        while count and sides[_NUMBER, count - 1] >= width:
            count -= 1
        for first, stop, n_rows in ((0, n_wide, width), (n_wide, len(pairs), min(width, 1))):
            some, sums = both[first:stop], stacked[first * width :]
            _add_grams(held, sides, count, some, 0, n, (n_rows, width), left, lines, sums)
    for m in range(len(pairs)):
        for j in range(width):
            for k in range(j):
                out[m, j, k] = out[m, k, j]


@kernel
def combine(
    data: Floats,
    contrasts: Floats,
    families: Integers,
    parameters: Floats,
    products: Integers,
    scales: Floats,
    out: Floats,
) -> None:
    """Write `contrasts @ features` to `out`, a few features at a time."""
    table, live = _workspace(families, _COMBINED)
    values, listed = _table(len(contrasts)), np.empty((2, _COMBINED), np.int64)
    for start in range(0, data.shape[1], BLOCK):
        n = min(BLOCK, data.shape[1] - start)
        _fill_atoms(data, start, n, families, parameters, table, live)
        k = 0
        while k < len(products):
            fresh = k == 0
            count, k = _fill_features(k, n, products, scales, table, live, listed)
            _add_contrasts(contrasts, table, listed, count, n, values, fresh)
        for m in range(len(contrasts)):
            for i in range(n):
                out[m, np.uint64(start + i)] = values[m, i]


@kernel
def write(
    data: Floats,
    families: Integers,
    parameters: Floats,
    products: Integers,
    scales: Floats,
    out: Floats,
    offset: int,
) -> None:
    """Write the features to the zeros in `out[:, offset:]`."""
    atoms, live = _workspace(families, 0)
    for start in range(0, data.shape[1], BLOCK):
        n = min(BLOCK, data.shape[1] - start)
        _fill_atoms(data, start, n, families, parameters, atoms, live)
        at = np.uint64(offset + start)
        for k in range(len(products)):
            a, b, scale = products[k, 0], _cofactor(products, k, n, atoms, live), scales[k]
            if b >= 0:
                for i in range(n):
                    out[k, at + np.uint64(i)] = scale * atoms[a, i] * atoms[b, i]
