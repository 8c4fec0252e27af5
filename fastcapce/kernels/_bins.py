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

# A row lies a share u of the way across its bin in w, and a share v in z. Each bin has three rows
# of sums: of its columns as they are, times u, and times v. These are the first columns. Those of
# `SQUARES` are instead x², xy and y²; and `CUBE` has u³ alone.
ONE, U, V, Y, SQUARES, CUBE = range(6)
N_OWN = 8
# What a sorted row holds, beside u, v and y.
_WEIGHT, _X = ONE, Y + 1
RECORD = _X + 1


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


@kernel
def add_surface(first: Floats, second: Floats, surface: Floats, out: Floats) -> None:
    """Add a `surface` over the nodes of two columns, which is linear in each between those."""
    for i in range(len(out)):
        up, across = max(first[i], 0.0), max(second[i], 0.0)
        j, k, one = np.uint64(np.int64(up)), np.uint64(np.int64(across)), np.uint64(1)
        up, across = up - np.int64(j), across - np.int64(k)
        low = surface[j, k] + across * (surface[j, k + one] - surface[j, k])
        high = surface[j + one, k] + across * (surface[j + one, k + one] - surface[j + one, k])
        out[i] += low + up * (high - low)


@kernel
def add_products_by_bin(bins: Codes, values: Floats, pairs: Integers, out: Floats) -> None:
    """Add the product of each of some `pairs` of `values` to each row's bin, if it has one."""
    for m in range(len(pairs)):
        first, second, sums = values[pairs[m, 0]], values[pairs[m, 1]], out[m]
        for i in range(len(bins)):
            if bins[i] >= 0:
                sums[np.uint64(bins[i])] += first[i] * second[i]
