"""Sums in the bins of an instrument z and a covariate w, with no cost for the features of those.

Columns come as *places* among their nodes; see `_grouping.locate`. A row with a negative place lies
outside the nodes, and is a *stray*. Bins are numbered with w varying fastest.
"""

from typing import TypeAlias

import numpy as np

from fastcapce._types import Codes, Floats, Integers
from fastcapce.kernels._jit import kernel, routine
from fastcapce.kernels._lanes import NARROW, load_narrow, store

Places: TypeAlias = tuple[Floats, Floats, Floats]  # In x, w and z.
# Heights (surfaces, nodes, nodes of w), linear between those; and the residual that each adds to.
Surfaces: TypeAlias = tuple[Floats, Integers]
# The centres of x and y, each residual's multiples of those, and surfaces over x and over z.
ResidualTables: TypeAlias = tuple[tuple[float, float], Floats, Surfaces, Surfaces]

# A row lies a share u of the way across its bin in w, and a share v in z. Each bin has three rows
# of sums: of its columns as they are, times u, and times v. These are the first columns. Those of
# `SQUARES` are instead x², xy and y²; and `CUBE` has u³ alone.
ONE, U, V, Y, SQUARES, CUBE = range(6)
N_OWN = 8
# What a sorted row holds, beside u, v and y.
_WEIGHT, _X = ONE, Y + 1
RECORD = _X + 1
_AT_ONCE = 8192  # Rows whose residuals stay in the processor's cache.


@kernel
def number_bins(places: Places, n_of_w: int, out: Codes) -> None:
    """Write each row's bin, or −1 for a stray."""
    x, w, z = places
    for i in range(len(out)):
        inside = (x[i] >= 0) & (w[i] >= 0) & (z[i] >= 0)
        out[i] = np.int32(z[i]) * n_of_w + np.int32(w[i]) if inside else -1


@kernel
def sort_by_bin(
    bins: Codes, places: Places, y: Floats, weights: Floats, ends: Integers, out: Floats
) -> None:
    """Copy the rows that are in bins, in order of those. The `ends` of the bins start as zeros."""
    x, w, z = places
    for own in bins:
        if own >= 0:
            ends[np.uint64(own)] += 1
    start = 0
    for k in range(len(ends)):
        start, ends[k] = start + ends[k], start
    for i in range(len(bins)):
        if bins[i] >= 0:
            record = out[np.uint64(ends[np.uint64(bins[i])])]
            ends[np.uint64(bins[i])] += 1
            record[_WEIGHT], record[_X], record[Y] = weights[i], x[i], y[i]
            record[U], record[V] = w[i] - np.int64(w[i]), z[i] - np.int64(z[i])


@kernel
def sum_outcome_by_bin(
    bins: Codes, places: Places, x: Floats, y: Floats, weights: Floats, out: Floats
) -> None:
    """Add those of a bin's own sums that hold y to its row of `out`: y, uy, vy, xy and y²."""
    _, w, z = places
    for i in range(len(bins)):
        if bins[i] >= 0:
            own, by_y = np.uint64(bins[i]), weights[i] * y[i]
            out[own, 0] += by_y
            out[own, 1] += by_y * (w[i] - np.int64(w[i]))
            out[own, 2] += by_y * (z[i] - np.int64(z[i]))
            out[own, 3] += by_y * x[i]
            out[own, 4] += by_y * y[i]


@routine
def _add_own(records: Floats, parabolas: Floats, center: float, out: Floats) -> None:
    count = of_u = of_v = of_y = uu = uv = vv = uy = vy = xx = xy = yy = uuu = 0.0
    for record in records:
        weight, u, v, y = record[_WEIGHT], record[U], record[V], record[Y] - center
        cell = int(record[_X])
        x = parabolas[np.uint64(3 * cell), 0]
        x += parabolas[np.uint64(3 * cell + 1), 0] * (record[_X] - cell)
        by_u, by_v, by_x, by_y = weight * u, weight * v, weight * x, weight * y
        count, of_u, of_v, of_y = count + weight, of_u + by_u, of_v + by_v, of_y + by_y
        uu, uv, uy, uuu = uu + by_u * u, uv + by_u * v, uy + by_u * y, uuu + by_u * u * u
        vv, vy, xx, xy, yy = (
            vv + by_v * v,
            vy + by_v * y,
            xx + by_x * x,
            xy + by_x * y,
            yy + by_y * y,
        )
    sums = (count, of_u, of_v, of_y, xx), (of_u, uu, uv, uy, xy), (of_v, uv, vv, vy, yy)
    for j in range(3):
        for k in range(CUBE):
            out[j, k] += sums[j][k]
    out[0, CUBE] += uuu


@kernel
def sum_by_bin(
    records: Floats,
    ends: Integers,
    parabolas: Floats,
    densities: Floats,
    center: float,
    out: Floats,
    slopes: Floats,
) -> None:
    """Add each bin's own sums, with y less a `center`, and then those of some functions of x.

    In each cell of x these are `parabolas` in the place, with a row for each coefficient; the first
    is x itself. `densities` holds one over each cell's width. The functions' derivatives are added
    to `slopes`, which has the same rows as `out`, for the bins of w alone.
    """
    start = 0
    for own in range(len(ends)):
        some, row, start = records[start : ends[own]], 3 * own, ends[own]
        if not len(some):
            continue
        _add_own(some, parabolas, center, out[row : row + 3])
        for k in range(0, parabolas.shape[1], NARROW):
            column, line = N_OWN + k, row % len(slopes)
            plain, by_u = load_narrow(out, row, column), load_narrow(out, row + 1, column)
            by_v, slope = load_narrow(out, row + 2, column), load_narrow(slopes, line, column)
            slope_by_u = load_narrow(slopes, line + 1, column)
            for record in some:
                cell = int(record[_X])
                t, weight = record[_X] - cell, record[_WEIGHT]
                bend = t * load_narrow(parabolas, 3 * cell + 2, k)
                chord = load_narrow(parabolas, 3 * cell + 1, k) + bend
                values = weight * (load_narrow(parabolas, 3 * cell, k) + t * chord)
                plain, by_u, by_v = (
                    plain + values,
                    by_u + record[U] * values,
                    by_v + record[V] * values,
                )
                rises = (weight * densities[np.uint64(cell)]) * (chord + bend)
                slope, slope_by_u = slope + rises, slope_by_u + record[U] * rises
            store(out, row, column, plain)
            store(out, row + 1, column, by_u)
            store(out, row + 2, column, by_v)
            store(slopes, line, column, slope)
            store(slopes, line + 1, column, slope_by_u)


@routine
def _add_surfaces(
    first: Floats, second: Floats, surfaces: Surfaces, corners: Codes, shares: Floats, out: Floats
) -> None:
    """Add to `out` at some places in two columns. The `corners` and `shares` are scratch."""
    (heights, owners), up, across = surfaces, shares[0], shares[1]
    for i in range(len(first)):
        row, column = max(first[i], 0.0), max(second[i], 0.0)
        corners[i] = np.int32(row) * heights.shape[2] + np.int32(column)
        up[i], across[i] = row - np.int32(row), column - np.int32(column)
    one, stride = np.uint64(1), np.uint64(heights.shape[2])
    for m in range(len(owners)):
        own, values = heights[m].flat, out[owners[m]]
        for i in range(len(first)):
            k = np.uint64(corners[i])
            low = own[k] + across[i] * (own[k + one] - own[k])
            high = own[k + stride] + across[i] * (own[k + stride + one] - own[k + stride])
            values[i] += low + up[i] * (high - low)


@kernel
def look_up(tables: ResidualTables, places: Places, x: Floats, y: Floats, out: Floats) -> None:
    """Write each row's residuals to the leading columns of `out`. Those of strays are wrong."""
    (x_center, y_center), multiples, over_x, over_z = tables
    for m in range(len(multiples)):
        values, by_x, by_y = out[m], multiples[m, 0], multiples[m, 1]
        for i in range(len(x)):
            values[i] = by_x * (x[i] - x_center) + by_y * (y[i] - y_center)
    corners, shares = np.empty(len(x), np.int32), np.empty((2, len(x)))
    for first, surfaces in ((places[0], over_x), (places[2], over_z)):
        _add_surfaces(first, places[1], surfaces, corners, shares, out)


@kernel
def add_products_by_bin(
    tables: ResidualTables,
    bins: Codes,
    places: Places,
    x: Floats,
    y: Floats,
    pairs: Integers,
    out: Floats,
) -> None:
    """Add the product of each of some `pairs` of residuals to each row's bin, if it has one."""
    values = np.empty((len(tables[1]), _AT_ONCE))
    for start in range(0, len(bins), _AT_ONCE):
        span = slice(start, start + _AT_ONCE)
        own, some = bins[span], (places[0][span], places[1][span], places[2][span])
        look_up(tables, some, x[span], y[span], values)
        for m in range(len(pairs)):
            first, second, sums = values[pairs[m, 0]], values[pairs[m, 1]], out[m]
            for i in range(len(own)):
                if own[i] >= 0:
                    sums[np.uint64(own[i])] += first[i] * second[i]
