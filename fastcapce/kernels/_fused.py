"""Fused kernels: rows in, sums or linear combinations of features out.

A *feature* is a scaled product of *atoms*, and an atom is one function of one column: a
polynomial, a B-spline or the column itself. Features exist only for one block of rows at a time,
rows innermost, so the work stays in cache and every inner loop vectorises.

The kernels share this file because they call each other, and Numba's cache follows only the file
that defines a kernel. They all take the same description of the features:

families : (f, 6) int64
    For each family of atoms: kind, column, first atom, number of atoms, order, first parameter.
    Atom 0 is the constant one, and the families' own start at `FIRST_ATOM`.
parameters : float64
    Polynomials: centre, inverse scale, lower and upper limit. Splines: the full knot vector.
products : (k, width) int64
    The atoms of each feature, padded with zeros.
scales : (k,) float64
"""

import numpy as np

from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels._jit import allocator, kernel, routine
from fastcapce.kernels._lanes import (
    NARROW,
    WIDE,
    greatest,
    least,
    load,
    load_narrow,
    maximum,
    minimum,
    reaches,
    repeated,
    repeated_narrow,
    store,
    total,
)

COPY, POWER, HERMITE, SPLINE, SPLINE_INTEGRAL = range(5)

# A list of features holds the number of each, and the two rows of a table whose product it is.
_NUMBER, _ROW, _OTHER = range(3)
BLOCK = 256  # The rows that a tile of a Gram matrix meets, before it must add up its lanes.
_SHORT = 128  # The rows of a block that is read just once, and so must stay in the first cache.
# A tile of 4 × 3 running sums and its inputs just fill the sixteen vector registers of AVX2.
_TILE, _ACROSS = 4, 3
_PANEL = 52 * _ACROSS  # Features whose block, of 330 kB, stays in a core's second cache.
_STEP = 2 * WIDE  # The rows that a contrast is summed for at once.
_ONE, _RAW = 0, 1  # The rows of a table that hold the constant, and the column in hand.
FIRST_ATOM = 2


@allocator
def _table(rows: int, block: int) -> Floats:
    """Allocate scratch rows that start on cache lines, so that no vector load spans two.

    One line of padding keeps them from competing for the same places in the cache.
    """
    raw = np.empty(rows * (block + 8) + 8)
    skip = (8 - (np.int64(raw.ctypes.data) // 8) % 8) % 8
    return raw[skip : skip + rows * (block + 8)].reshape((rows, block + 8))


@allocator
def _workspace(
    families: Integers, products: Integers, scales: Floats, block: int
) -> tuple[Floats, Flags, Flags, Integers]:
    """Allocate a table of the atoms and the features, a flag for each atom, and a list.

    The second flags are those of the families that some feature needs.
    """
    n_atoms = FIRST_ATOM
    for f in range(len(families)):
        n_atoms = max(n_atoms, families[f, 2] + families[f, 3] + 1)
    table, live = _table(n_atoms + len(products), block), np.empty(n_atoms, np.bool_)
    needed = np.empty(len(families), np.bool_)
    for i in range(0, block, WIDE):
        store(table, _ONE, i, repeated(1.0))
    for atom in range(n_atoms):
        live[atom] = atom == _ONE
    for k in range(len(products)):
        for j in range(products.shape[1] if scales[k] != 0 else 0):
            live[products[k, j]] = True
    for f in range(len(families)):
        atom, stop = families[f, 2], families[f, 2] + families[f, 3]
        while atom < stop and not live[atom]:
            atom += 1
        needed[f] = atom < stop
    return table, live, needed, np.empty((3, len(products)), np.int64)


@routine
def _whole_steps(n: int) -> int:
    return (n + _STEP - 1) // _STEP * _STEP


@routine
def _read(source: Floats, row: int, start: int, n: int, keep: float, out: Floats, to: int) -> None:
    """Copy `n` values, and fill their last `_STEP` with the last of them times `keep`."""
    whole = n - n % WIDE
    for i in range(0, whole, WIDE):
        store(out, to, i, load(source, row, start + i))
    for i in range(whole, _whole_steps(n), WIDE):
        store(out, to, i, repeated(keep * source[row, start + n - 1]))
    for i in range(n % WIDE):
        out[to, np.uint64(whole + i)] = source[row, np.uint64(start + whole + i)]


@routine
def _write(values: Floats, row: int, n: int, out: Floats, to: int, start: int) -> None:
    whole = n - n % WIDE
    for i in range(0, whole, WIDE):
        store(out, to, start + i, load(values, row, i))
    for i in range(n % WIDE):
        out[to, np.uint64(start + whole + i)] = values[row, np.uint64(whole + i)]


@routine
def _polynomials(n: int, family: Integers, parameters: Floats, atoms: Floats, live: Flags) -> None:
    """Fill powers or Hermite polynomials; past the limits, Taylor series of the family's order."""
    first, size, order, at = family[2], family[3], family[4], family[5]
    center, inverse_scale = parameters[at], parameters[at + 1]
    lower, upper = parameters[at + 2], parameters[at + 3]
    if size == 2 and order > 0:  # A line is its own tail.
        squares = repeated(0.0)
        for i in range(0, n, WIDE):
            unit = (load(atoms, _RAW, i) - center) * inverse_scale
            store(atoms, first + 1, i, unit)
            squares += unit * unit
        live[first + 1] = (
            total(squares) != 0 or upper != 1
        )  # An indicator is often zero throughout.
        for i in range(0, n if live[first] else 0, WIDE):
            store(atoms, first, i, repeated(1.0))
        return
    hermite = 1.0 if family[0] == HERMITE else 0.0
    for i in range(0, n, WIDE):
        values = load(atoms, _RAW, i)
        inside = minimum(maximum(values, lower), upper)
        unit = (inside - center) * inverse_scale
        excess = (values - inside) * (inverse_scale if order > 0 else 0.0)
        bend = excess * (0.5 if order == 2 else 0.0)
        last, before = repeated(1.0), repeated(0.0)
        store(atoms, first, i, last)
        for p in range(1, size):  # Both families obey P_p' = p P_{p-1}.
            own = unit * last - hermite * (p - 1) * before
            store(atoms, first + p, i, own + excess * float(p) * (last + bend * (p - 1.0) * before))
            last, before = own, last


@routine
def _span_of(value: float, t: Floats, low: int, stop: int) -> int:
    """Return the last of the knots from `low` up to `stop` that a value reaches."""
    while stop - low > 1:
        middle = (low + stop) // 2
        low, stop = (middle, stop) if value >= t[middle] else (low, middle)
    return low


@routine
def _splines(n: int, family: Integers, parameters: Floats, atoms: Floats, live: Flags) -> None:
    """Fill B-splines, constant past the end knots, on only the spans that the block touches.

    The recursion is on the sums of splines j and up. Each lies between two of one degree lower.
    """
    first, size, degree = family[2], family[3], family[4]
    t = parameters[family[5] :]
    smallest = largest = load(atoms, _RAW, 0)
    for i in range(WIDE, n, WIDE):
        smallest, largest = (
            minimum(smallest, load(atoms, _RAW, i)),
            maximum(largest, load(atoms, _RAW, i)),
        )
    low = _span_of(least(smallest), t, degree, size)
    high = _span_of(greatest(largest), t, low, size)
    summed = family[0] == SPLINE_INTEGRAL
    for j in range(0 if summed else low - degree, (size if summed else high + 1) + 1):
        edge = -np.inf if j <= low else t[j] if j <= high else np.inf
        for i in range(0, n, WIDE):
            store(atoms, first + j, i, reaches(load(atoms, _RAW, i), edge))
    for k in range(1, degree + 1):
        for j in range(low - k + 1, high + 1):
            start, rise = t[j], 1.0 / (t[j + k] - t[j])
            for i in range(0, n, WIDE):
                share = minimum(maximum((load(atoms, _RAW, i) - start) * rise, 0.0), 1.0)
                above = load(atoms, first + j + 1, i)
                store(atoms, first + j, i, above + share * (load(atoms, first + j, i) - above))
    for j in range(size):
        live[first + j] = summed or low - degree <= j <= high
    if not summed:
        for row in range(first + low - degree, first + high + 1):
            for i in range(0, n, WIDE):
                store(atoms, row, i, load(atoms, row, i) - load(atoms, row + 1, i))
        return
    # A sum is in proportion to the integral of spline j - 1 of one degree lower. The two at the
    # ends carry on linearly past the end knots.
    left, right = degree / (t[degree + 1] - t[0]), degree / (t[size] - t[size - 1])
    for i in range(0, n, WIDE):
        values, last = load(atoms, _RAW, i), first + size - 1
        store(atoms, first + 1, i, load(atoms, first + 1, i) + left * minimum(values - t[0], 0.0))
        store(atoms, last, i, load(atoms, last, i) + right * maximum(values - t[size], 0.0))


@routine
def _fill(
    data: Floats,
    start: int,
    n: int,
    families: Integers,
    parameters: Floats,
    products: Integers,
    scales: Floats,
    workspace: tuple[Floats, Flags, Flags, Integers],
    most_factors: int,
) -> int:
    """Fill the atoms for a block of rows, and list and count the features that are not zero in it.

    Each is left as a product of at most one or two rows, and without its scale. The atoms that are
    not live are zero in the block, and are left unset.
    """
    (table, live, needed, listed), height = workspace, _whole_steps(n)
    for f in range(len(families)):
        family = families[f]
        if not needed[f]:
            continue
        copied = family[0] == COPY
        for j in range(family[3] if copied else 1):
            _read(data, family[1] + j, start, n, 1.0, table, family[2] + j if copied else _RAW)
        if family[0] >= SPLINE:
            _splines(height, family, parameters, table, live)
        elif not copied:
            _polynomials(height, family, parameters, table, live)
    count, free = 0, len(live)
    for k in range(len(products)):
        factors, present = 1, scales[k] != 0 and live[products[k, 0]]
        while present and factors < products.shape[1] and products[k, factors] != _ONE:
            present = live[products[k, factors]]
            factors += 1
        if not present:
            continue
        row = products[k, 0]
        for j in range(1, factors - most_factors + 1):
            for i in range(0, height, WIDE):
                store(table, free, i, load(table, row, i) * load(table, products[k, j], i))
            row = free
        free += row == free
        listed[_NUMBER, count], listed[_ROW, count] = k, row
        listed[_OTHER, count] = products[k, factors - 1] if min(factors, most_factors) > 1 else _ONE
        count += 1
    return count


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
    a1, a2, a3 = min(1, filled - 1), min(2, filled - 1), filled - 1
    for b in range(first, stop, _ACROSS):
        b0, b1 = listed[_ROW, b], listed[_ROW, min(b + 1, stop - 1)]
        b2 = listed[_ROW, min(b + 2, stop - 1)]
        s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = repeated_narrow(0.0)
        for i in range(0, n, NARROW):
            r0, r1, r2 = (
                load_narrow(table, b0, i),
                load_narrow(table, b1, i),
                load_narrow(table, b2, i),
            )
            own = load_narrow(left, 0, i)
            s00, s01, s02 = s00 + own * r0, s01 + own * r1, s02 + own * r2
            own = load_narrow(left, a1, i)
            s10, s11, s12 = s10 + own * r0, s11 + own * r1, s12 + own * r2
            own = load_narrow(left, a2, i)
            s20, s21, s22 = s20 + own * r0, s21 + own * r1, s22 + own * r2
            own = load_narrow(left, a3, i)
            s30, s31, s32 = s30 + own * r0, s31 + own * r1, s32 + own * r2
        sums = (s00, s10, s20, s30), (s01, s11, s21, s31), (s02, s12, s22, s32)
        for k in range(_ACROSS):
            for j in range(_TILE):
                if b + k < stop and j < filled:
                    m, line = np.uint64(lines[0, j]), np.uint64(lines[1, j])
                    out[m, line, np.uint64(listed[_NUMBER, b + k])] += total(sums[k][j])


@routine
def _add_grams(
    table: Floats,
    listed: Integers,
    scales: Floats,
    count: int,
    weights: Floats,
    n: int,
    skip: tuple[int, int, int],
    left: Floats,
    lines: Integers,
    out: Floats,
) -> None:
    """Add a block's products under each of the `weights` to `out`, with the left scales alone.

    A tile takes the next four pairs of a feature and a weight. It may spill below the diagonal.
    The features from `skip[0]` up to `skip[1]` get no row of their own, and from weight `skip[2]`
    on, only the first does.
    """
    for first in range(0, count, _PANEL):
        stop, filled, start, k, m = min(first + _PANEL, count), 0, first, 0, 0
        while k < stop:
            number, row = listed[_NUMBER, k], listed[_ROW, k]
            if number == 0 if m >= skip[2] else not skip[0] <= number < skip[1]:
                start = start if filled else max(first, k)
                lines[0, filled], lines[1, filled], scale = m, number, scales[number]
                for i in range(0, n, WIDE):
                    store(left, filled, i, scale * load(weights, m, i) * load(table, row, i))
                filled += 1
            k, m = (k, m + 1) if m + 1 < len(out) else (k + 1, 0)
            if filled == _TILE or (filled and k == stop):
                _add_products(left, lines, filled, table, listed, start, stop, n, out)
                filled = 0


@routine
def _combine(
    contrasts: Floats,
    scales: Floats,
    table: Floats,
    listed: Integers,
    count: int,
    n: int,
    values: Floats,
) -> None:
    """Write `contrasts @ features` to `values`."""
    for m in range(len(contrasts)):
        for i in range(0, n, _STEP):
            near = far = repeated(0.0)
            for k in range(count):
                number, a, b = np.uint64(listed[_NUMBER, k]), listed[_ROW, k], listed[_OTHER, k]
                coef = contrasts[m, number] * scales[number]
                if coef == 0:
                    continue
                if b == _ONE:
                    near += coef * load(table, a, i)
                    far += coef * load(table, a, i + WIDE)
                else:
                    near += coef * load(table, a, i) * load(table, b, i)
                    far += coef * load(table, a, i + WIDE) * load(table, b, i + WIDE)
            store(values, m, i, near)
            store(values, m, i + WIDE, far)


@kernel
def accumulate(
    data: Floats,
    weights: Floats,
    families: Integers,
    parameters: Floats,
    products: Integers,
    scales: Floats,
    skip: tuple[int, int, int],
    contrasts: Floats,
    given: Floats,
    multiplied: Integers,
    pairs: Integers,
    of_sides: tuple[int, int],
    n_watched: int,
    scored: Integers,
    out: Floats,
    by_row: Floats,
) -> None:
    """Turn the zeros in each `out[m]` into a Gram matrix. For `skip`, see `_add_grams`.

    Without `contrasts`, it is that of the features under `weights[m]`. Otherwise it is under the
    square of the one weight, times the product of the contrasts in `pairs[m]`. It is then that of
    the contrasts in the range `of_sides`, or if that is empty, of the leading features. Any `given`
    values replace those of the contrast before the last `n_watched`, and the first contrast of each
    `multiplied` pair is multiplied by the second. The contrasts are numbered on by a constant one,
    and then by the product of each `scored` pair, in which −1 is that one.

    `by_row` gets each row's leverage, which is its weight times the sum of squares of the watched
    contrasts; and if it has room, the row's weight times each of those products.
    """
    workspace = table, _, _, listed = _workspace(families, products, scales, BLOCK)
    left, lines = _table(_TILE, BLOCK), np.empty((2, _TILE), np.int64)
    ones, spare, n_sides = (
        len(contrasts),
        len(contrasts) + len(scored) + 1,
        of_sides[1] - of_sides[0],
    )
    values, both = _table(spare + 1, BLOCK), _table(len(out) + 1, BLOCK)
    for i in range(0, BLOCK, WIDE):
        store(values, ones, i, repeated(1.0))
    sides, watched = np.empty((3, n_sides), np.int64), len(contrasts) - n_watched
    sizes = np.empty(out.shape[1])
    for k in range(len(sizes)):
        sizes[k] = 1.0 if n_sides else scales[k]
    for k in range(n_sides):
        sides[_NUMBER, k], sides[_ROW, k] = k, of_sides[0] + k
    held, sides = (values, sides) if n_sides else (table, listed)
    for start in range(0, data.shape[1], BLOCK):
        n = min(BLOCK, data.shape[1] - start)
        count = _fill(data, start, n, families, parameters, products, scales, workspace, 1)
        _combine(contrasts, scales, table, listed, count, n, values)
        for m in range(len(weights)):
            _read(weights, m, start, n, 0.0, both, m + len(pairs))
        for m in range(len(given)):
            _read(given, m, start, n, 0.0, values, watched - 1)
        for m in range(len(multiplied)):
            a, b = multiplied[m, 0], multiplied[m, 1]
            for i in range(0, _whole_steps(n), WIDE):
                store(values, a, i, load(values, a, i) * load(values, b, i))
        for i in range(0, n if len(contrasts) else 0, WIDE):
            weight, squares = load(both, len(pairs), i), repeated(0.0)
            for m in range(watched, len(contrasts)):
                squares += load(values, m, i) * load(values, m, i)
            store(values, spare, i, weight * squares)
            for m in range(len(pairs)):
                first, second = load(values, pairs[m, 0], i), load(values, pairs[m, 1], i)
                store(both, m, i, (weight * first) * (weight * second))
        for m in range(len(scored)):
            a, b = scored[m, 0], scored[m, 1] if scored[m, 1] >= 0 else ones
            for i in range(0, _whole_steps(n), WIDE):
                store(values, ones + 1 + m, i, load(values, a, i) * load(values, b, i))
        for m in range(len(by_row)):
            for i in range(0, n if m else 0, WIDE):
                store(values, spare, i, load(both, len(pairs), i) * load(values, ones + m, i))
            _write(values, spare, n, by_row, m, start)
        count = 0 if not len(out) else n_sides if n_sides else count
        while count and sides[_NUMBER, count - 1] >= len(sizes):
            count -= 1
        _add_grams(held, sides, sizes, count, both, n, skip, left, lines, out)
    for m in range(len(out)):
        for j in range(len(sizes)):
            for k in range(j, len(sizes)):
                out[m, k, j] = out[m, j, k] = out[m, j, k] * sizes[k]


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
    """Write `contrasts @ features` to `out`."""
    used = np.empty(len(scales))
    for k in range(len(scales)):
        m = 0
        while m < len(contrasts) and contrasts[m, k] == 0:
            m += 1
        used[k] = scales[k] if m < len(contrasts) else 0.0
    workspace = table, _, _, listed = _workspace(families, products, used, _SHORT)
    values = _table(len(contrasts), _SHORT)
    for start in range(0, data.shape[1], _SHORT):
        n = min(_SHORT, data.shape[1] - start)
        count = _fill(data, start, n, families, parameters, products, used, workspace, 2)
        _combine(contrasts, scales, table, listed, count, n, values)
        for m in range(len(contrasts)):
            _write(values, m, n, out, m, start)


@kernel
def add_up(
    data: Floats,
    weights: Floats,
    families: Integers,
    parameters: Floats,
    products: Integers,
    scales: Floats,
    out: Floats,
) -> None:
    """Add the features' sums under `weights[m]` to `out[m]`."""
    workspace = table, _, _, listed = _workspace(families, products, scales, _SHORT)
    for start in range(0, data.shape[1], _SHORT):
        n = min(_SHORT, data.shape[1] - start)
        count = _fill(data, start, n, families, parameters, products, scales, workspace, 2)
        for m in range(len(weights)):
            _read(weights, m, start, n, 0.0, table, _RAW)
            for k in range(count):
                a, b, sums = listed[_ROW, k], listed[_OTHER, k], repeated(0.0)
                for i in range(0, n, WIDE):
                    sums += load(table, _RAW, i) * load(table, a, i) * load(table, b, i)
                out[m, listed[_NUMBER, k]] += scales[listed[_NUMBER, k]] * total(sums)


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
    workspace = table, _, _, listed = _workspace(families, products, scales, _SHORT)
    for start in range(0, data.shape[1], _SHORT):
        n = min(_SHORT, data.shape[1] - start)
        for k in range(_fill(data, start, n, families, parameters, products, scales, workspace, 2)):
            number, a, b = listed[_NUMBER, k], listed[_ROW, k], listed[_OTHER, k]
            for i in range(0, n, WIDE):
                store(table, _RAW, i, scales[number] * load(table, a, i) * load(table, b, i))
            _write(table, _RAW, n, out, number, offset + start)
