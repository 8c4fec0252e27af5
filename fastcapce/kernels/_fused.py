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

from typing import cast

import numpy as np

from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels._jit import kernel

COPY, POWER, HERMITE, SPLINE, SPLINE_INTEGRAL = range(5)

_ZERO = cast(int, np.int64(0))  # A literal would have Numba compile its callee a second time.
BLOCK = 256
# One cache line of padding keeps the rows of a table from competing for the same cache sets.
_STRIDE = BLOCK + 8
# A tile of 4 × 3 running sums and its inputs just fill the sixteen vector registers of AVX2.
_TILE, _ACROSS = 4, 3
_PANEL = 52 * _ACROSS  # Features whose block, of 330 kB, stays in a core's second cache.
_COMBINED = 2 * _TILE  # Features whose block stays in the first cache, beside their atoms.


@kernel
def _table(rows: int) -> Floats:
    """Allocate scratch rows that start on cache lines, so that no vector load spans two."""
    raw = np.empty(rows * _STRIDE + 8)
    skip = (8 - (np.int64(raw.ctypes.data) // 8) % 8) % 8
    return raw[skip : skip + rows * _STRIDE].reshape((rows, _STRIDE))


@kernel
def _polynomials(
    values: Floats, n: int, family: Integers, parameters: Floats, atoms: Floats, work: Floats
) -> None:
    """Fill powers or Hermite polynomials; past the limits, Taylor series of the family's order."""
    first, size, order, at = family[2], family[3], family[4], family[5]
    center, inverse_scale = parameters[at], parameters[at + 1]
    lower, upper = parameters[at + 2], parameters[at + 3]
    if size == 2 and order > 0:  # A line is its own tail.
        for i in range(n):
            atoms[first, i] = 1.0
            atoms[first + 1, i] = (values[i] - center) * inverse_scale
        return
    outside = 0
    for i in range(n):
        inside = min(max(values[i], lower), upper)
        outside += inside != values[i]
        work[0, i] = (values[i] - inside) * inverse_scale
        atoms[first, i] = 1.0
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


@kernel
def _count_from(work: Floats, n: int, edge: float) -> int:
    count = 0
    for i in range(n):
        count += work[0, i] >= edge
    return count


@kernel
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


@kernel
def _workspace(families: Integers) -> tuple[Floats, Flags]:
    """Allocate the atoms, with two rows to work in after them, and a flag for each atom."""
    n_atoms = 1
    for f in range(len(families)):
        n_atoms = max(n_atoms, families[f, 2] + families[f, 3] + 1)
    atoms, live = _table(n_atoms + 2), np.empty(n_atoms, np.bool_)
    for i in range(BLOCK):
        atoms[0, i] = 1.0
    for a in range(n_atoms):
        live[a] = True
    return atoms, live


@kernel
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


@kernel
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


@kernel
def _add_products(
    left: Floats,
    lines: Integers,
    right: Floats,
    first: int,
    stop: int,
    n: int,
    at: Integers,
    out: Floats,
) -> None:
    """Add the products of four `left` rows with some features to the four `lines` of `out`."""
    out0, out1, out2, out3 = out[lines[0]], out[lines[1]], out[lines[2]], out[lines[3]]
    for b in range(first, stop, _ACROSS):
        b0, b1, b2 = np.uint64(b), np.uint64(b + 1), np.uint64(b + 2)
        s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = 0.0
        for i in range(n):
            r0, r1, r2 = right[b0, i], right[b1, i], right[b2, i]
            s00, s01, s02 = s00 + left[0, i] * r0, s01 + left[0, i] * r1, s02 + left[0, i] * r2
            s10, s11, s12 = s10 + left[1, i] * r0, s11 + left[1, i] * r1, s12 + left[1, i] * r2
            s20, s21, s22 = s20 + left[2, i] * r0, s21 + left[2, i] * r1, s22 + left[2, i] * r2
            s30, s31, s32 = s30 + left[3, i] * r0, s31 + left[3, i] * r1, s32 + left[3, i] * r2
        sums = (s00, s10, s20, s30), (s01, s11, s21, s31), (s02, s12, s22, s32)
        for k in range(_ACROSS):
            column = np.uint64(at[b0 + np.uint64(k)])
            out0[column] += sums[k][0]
            out1[column] += sums[k][1]
            out2[column] += sums[k][2]
            out3[column] += sums[k][3]


@kernel
def _add_grams(
    features: Floats,
    weights: Floats,
    count: int,
    n: int,
    listed: Integers,
    skip: tuple[int, int],
    left: Floats,
    out: Floats,
) -> None:
    """Add a block's products under each of the `weights` to `out`, shape (m × k, k).

    A tile takes the next four pairs of a feature and a weight. It may spill below the diagonal.
    """
    lines = listed[len(listed) - _TILE :]
    for first in range(0, count, _PANEL):
        stop, filled, start = min(first + _PANEL, count), 0, first
        for k in range(stop):
            for m in range(0 if skip[0] <= listed[k] < skip[1] else len(weights)):
                start = start if filled else max(first, k - k % _ACROSS)
                lines[filled] = m * out.shape[1] + listed[k]
                for i in range(n):
                    left[filled, i] = weights[m, i] * features[k, i]
                filled = (filled + 1) % _TILE
                if not filled:
                    _add_products(left, lines, features, start, stop, n, listed, out)
        if filled:
            for j in range(filled, _TILE):
                lines[j] = lines[0]
                for i in range(n):
                    left[j, i] = 0.0
            _add_products(left, lines, features, start, stop, n, listed, out)


@kernel
def _fill_features(
    first: int,
    n: int,
    products: Integers,
    scales: Floats,
    atoms: Floats,
    live: Flags,
    features: Floats,
    listed: Integers,
) -> tuple[int, int]:
    """Fill and list the features that are not zero in a block, from the `first`, as room allows.

    Returns their count, and the feature to go on from.
    """
    count, k = 0, first
    while k < len(products) and count + _TILE < len(features):
        a, scale = products[k, 0], scales[k]
        b = _cofactor(products, k, n, atoms, live) if scale != 0 else -1
        if b >= 0:
            for i in range(n):
                features[count, i] = scale * atoms[a, i] * atoms[b, i]
            listed[count] = k
            count += 1
        k += 1
    # Whole tiles need no edge cases: the padding is zero, and is listed as the last feature.
    for j in range(count, max(count + -count % _TILE, count + -count % _ACROSS)):
        listed[j] = len(products) - 1
        for i in range(n):
            features[j, i] = 0.0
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
    size = len(products)
    atoms, live = _workspace(families)
    features, left = _table(size + _TILE), _table(int(np.int64(_TILE)))
    listed, own = np.empty(size + 2 * _TILE, np.int64), _table(len(weights))
    lines = out.reshape((len(weights) * size, size))
    for start in range(0, data.shape[1], BLOCK):
        n = min(BLOCK, data.shape[1] - start)
        _fill_atoms(data, start, n, families, parameters, atoms, live)
        count, _ = _fill_features(_ZERO, n, products, scales, atoms, live, features, listed)
        for m in range(len(weights)):
            for i in range(n):
                own[m, i] = weights[m, np.uint64(start + i)]
        _add_grams(features, own, count, n, listed, (skip_from, skip_to), left, lines)
    for m in range(len(weights)):
        for j in range(size):
            for k in range(j, size):
                out[m, k, j] = out[m, j, k] = 0.0 if skip_from <= j < skip_to else out[m, j, k]


@kernel
def _clear(table: Floats, count: int, n: int) -> None:
    for m in range(count):
        for i in range(n):
            table[m, i] = 0.0


@kernel
def _add_forms(
    forms: Floats, features: Floats, listed: Integers, count: int, n: int, values: Floats
) -> None:
    """Add `forms @ features` to `values`, four features at a time."""
    for m in range(len(forms)):
        form = forms[m]
        for k in range(0, count, _TILE):
            c0, c1 = form[listed[k]], form[listed[k + 1]]
            c2, c3 = form[listed[k + 2]], form[listed[k + 3]]
            if c0 == 0 and c1 == 0 and c2 == 0 and c3 == 0:
                continue
            for i in range(n):
                first = c0 * features[k, i] + c1 * features[k + 1, i]
                values[m, i] += first + c2 * features[k + 2, i] + c3 * features[k + 3, i]


@kernel
def accumulate_scores(
    data: Floats,
    weights: Floats,
    families: Integers,
    parameters: Floats,
    products: Integers,
    scales: Floats,
    forms: Floats,
    pairs: Integers,
    n_sides: int,
    n_watched: int,
    out: Floats,
    leverages: Floats,
) -> None:
    """Add up Gram matrices under the products of `pairs` of weighted `forms`.

    They are those of the first `n_sides` forms, or if there are none, of the leading features. Each
    goes in the zeros of an `out[m]`, whose last row and column take whatever else a tile holds.
    A row's leverage is its weight, times the sum of squares of the last `n_watched` forms.
    """
    size, width = len(products), out.shape[1] - 1
    atoms, live = _workspace(families)
    features, left = _table(size + _TILE), _table(int(np.int64(_TILE)))
    values, listed = _table(len(forms) + _TILE), np.empty(size + n_sides + 2 * _TILE, np.int64)
    both, sides = _table(len(pairs)), values if n_sides else features
    lines = out.reshape((len(pairs) * (width + 1), width + 1))
    _clear(values, len(values), values.shape[1])
    for start in range(0, data.shape[1], BLOCK):
        n = min(BLOCK, data.shape[1] - start)
        _fill_atoms(data, start, n, families, parameters, atoms, live)
        filled, _ = _fill_features(_ZERO, n, products, scales, atoms, live, features, listed)
        _clear(values, len(forms), n)
        _add_forms(forms, features, listed, filled, n, values)
        weight, leverage = weights[start:], leverages[start:]
        for m in range(len(forms) - n_watched, len(forms)):
            for i in range(n):
                leverage[i] += weight[i] * values[m, i] * values[m, i]
        count = _ZERO
        for k in range((n_sides if n_sides else filled) + _TILE - 1):
            place = k if n_sides else listed[k] if k < filled else width
            listed[k] = min(place, width)
            count += place < width
        for m in range(len(pairs)):
            a, b = pairs[m, 0], pairs[m, 1]
            for i in range(n):
                both[m, i] = weight[i] * values[a, i] * weight[i] * values[b, i]
        _add_grams(sides, both, count, n, listed, (width, width), left, lines)
    for m in range(len(pairs)):
        for j in range(width):
            for k in range(j):
                out[m, j, k] = out[m, k, j]


@kernel
def combine(
    data: Floats,
    forms: Floats,
    families: Integers,
    parameters: Floats,
    products: Integers,
    scales: Floats,
    out: Floats,
) -> None:
    """Write `forms @ features` to `out`, a few features at a time."""
    atoms, live = _workspace(families)
    features, values = _table(_COMBINED + _TILE), _table(len(forms))
    listed = np.empty(_COMBINED + _TILE, np.int64)
    for start in range(0, data.shape[1], BLOCK):
        n = min(BLOCK, data.shape[1] - start)
        _fill_atoms(data, start, n, families, parameters, atoms, live)
        _clear(values, len(forms), n)
        k = _ZERO
        while k < len(products):
            count, k = _fill_features(k, n, products, scales, atoms, live, features, listed)
            _add_forms(forms, features, listed, count, n, values)
        for m in range(len(forms)):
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
    atoms, live = _workspace(families)
    for start in range(0, data.shape[1], BLOCK):
        n = min(BLOCK, data.shape[1] - start)
        _fill_atoms(data, start, n, families, parameters, atoms, live)
        at = np.uint64(offset + start)
        for k in range(len(products)):
            a, b, scale = products[k, 0], _cofactor(products, k, n, atoms, live), scales[k]
            if b >= 0:
                for i in range(n):
                    out[k, at + np.uint64(i)] = scale * atoms[a, i] * atoms[b, i]
