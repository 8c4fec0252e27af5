"""Kernels that find the span of a spline that each row is in, and sort rows by those."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastcapce._types import Floats, Integers
from fastcapce.kernels._jit import allocator, frozen, kernel, routine

_SEARCHED = 1024  # Rows whose searches go in step, within the first cache.
_BUCKETS = 1024  # Of equal width. Knots are seldom so uneven that two share one.
LAST_SHARE = 1 - 1e-11  # Of a cell. No rounding takes a value on to the next.
_NARROWEST = 1e-150  # No value's distance from an edge overflows in such units.


# Some edges, padded with infinity; how many lie in the buckets before each; the number of buckets
# in a unit of width; and the first step of a search within a bucket.
_Ruler: TypeAlias = tuple[Floats, Integers, float, int]


@routine
def _bucket(value: float, low: float, density: float) -> np.uint64:
    return np.uint64(np.int64(min(max((value - low) * density, 0.0), _BUCKETS - 1.0)))


@allocator
def _ruler(edges: Floats) -> _Ruler:
    """Prepare a search of some rising `edges`, of which the last may be infinite."""
    padded, count = np.empty(3 * len(edges) + 1), 0
    for k in range(len(padded)):
        padded[k] = np.inf
    while count < len(edges) and edges[count] < np.inf:
        padded[count] = edges[count]
        count += 1
    width = edges[count - 1] - edges[0] if count else 0.0
    density = _BUCKETS / max(width, _NARROWEST)
    starts, step = np.empty(_BUCKETS + 1, np.int64), 1
    for bucket in range(_BUCKETS + 1):
        starts[bucket] = 0
    for k in range(count):
        starts[_bucket(edges[k], edges[0], density) + np.uint64(1)] += 1
    for bucket in range(1, _BUCKETS + 1):
        while 2 * step <= starts[bucket]:
            step *= 2
        starts[bucket] += starts[bucket - 1]
    return padded, starts, density, step


@routine
def _search(ruler: _Ruler, values: Floats, out: Integers) -> None:
    """Count the edges below each value: those of earlier buckets, and some of its own."""
    edges, starts, density, step = ruler
    low = edges[0]
    for i in range(len(values)):
        out[i] = starts[_bucket(values[i], low, density)]
    while step:
        for i in range(len(values)):
            out[i] += step * (edges[np.uint64(out[i] + step - 1)] < values[i])
        step //= 2


@kernel
def _count_below(edges: Floats, values: Floats, out: Integers) -> None:
    _search(_ruler(edges), values, out)


@kernel
def _locate(nodes: Floats, values: Floats, out: Floats) -> None:
    (edges, starts, density, _), last, one = _ruler(nodes), len(nodes) - 1, np.uint64(1)
    first, end, densities = nodes[0], nodes[last], np.empty(last)
    for k in range(last):
        densities[k] = 1 / (nodes[k + 1] - nodes[k])
    for i in range(len(values)):
        value, out[i] = values[i], -1.0
        if first <= value < end:
            bucket = min(int((value - first) * density), _BUCKETS - 1)
            above = np.uint64(starts[np.uint64(bucket)])
            above += np.uint64(edges[above] <= value)  # This spares most values a branch.
            while edges[above] <= value:
                above += one
            cell = above - one
            share = min((value - edges[cell]) * densities[cell], LAST_SHARE)
            out[i] = np.int64(cell) + share


@kernel
def _counting_sort(
    data: Floats,
    columns: Integers,
    edges: Floats,
    keys: Integers,
    places: NDArray[np.uint16],
    starts: NDArray[np.uint64],
    order: Integers,
    out: Floats,
) -> None:
    n, spans = data.shape[1], np.empty(_SEARCHED, np.int64)
    for j in range(len(columns)):
        ruler = _ruler(edges[j])
        for start in range(0, n, _SEARCHED):
            some = places[start : start + _SEARCHED]
            _search(ruler, data[columns[j]][start : start + _SEARCHED], spans)
            for i in range(len(some)):
                some[i] ^= keys[j, np.uint64(spans[i])]
    for i in range(n):
        starts[np.uint64(places[i]) + np.uint64(1)] += np.uint64(1)
    for j in range(1, len(starts)):
        starts[j] += starts[j - 1]
    for i in range(n):
        order[starts[places[i]]] = i
        starts[places[i]] += np.uint64(1)
    for column in range(len(data)):
        source, target = data[column], out[column]
        for i in range(n):
            target[i] = source[np.uint64(order[i])]


def group_rows(
    data: Floats, columns: Integers, edges: Floats, keys: Integers
) -> tuple[Floats, Integers]:
    """Sort rows, stably, by the keys of a `Grouping`.

    Returns the sorted data, shape (columns, rows), and the order.
    """
    order, out = np.empty(data.shape[1], np.int64), np.empty(data.shape)
    zeros = np.zeros(len(order), np.uint16), np.zeros(2 * int(keys.max()) + 2, np.uint64)
    _counting_sort(frozen(data), columns, frozen(edges), keys, *zeros, order, out)
    return out, order


def locate(nodes: Floats, values: NDArray[Any], out: Floats) -> None:
    """Write each value's *place*: k at the kth of some rising `nodes`, and linear between them.

    It is −1 below the first, and from the last on.
    """
    _locate(frozen(nodes), frozen(values), out)


def count_below(edges: Floats, values: Floats) -> Integers:
    """Count the rising `edges` below each value, as `np.searchsorted` does, but with no branch."""
    out = np.empty(len(values), np.int64)
    _count_below(frozen(edges), frozen(values), out)
    return out
