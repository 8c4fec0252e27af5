"""Kernels that group rows: by the span of a spline, and by cluster or level."""

from typing import TypeAlias

import numpy as np

from fastcapce._types import Floats, Integers
from fastcapce.kernels._jit import allocator, frozen, kernel, routine

# Rows that are transposed at once. A row's features lie a chunk apart, and often share a place in
# the cache, so visiting them row by row can take ten times as long.
_TILE = 32
_FEW = 4  # Features. Up to so many, a sweep of the rows for each is faster than tiles.
_SEARCHED = 1024  # Rows whose searches go in step, within the first cache.
_BUCKETS = 1024  # Of equal width. Knots are seldom so uneven that two share one.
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
    padded, count = np.full(3 * len(edges) + 1, np.inf), 0
    while count < len(edges) and edges[count] < np.inf:
        padded[count] = edges[count]
        count += 1
    width = edges[count - 1] - edges[0] if count else 0.0
    density = _BUCKETS / max(width, _NARROWEST)
    starts, step = np.zeros(_BUCKETS + 1, np.int64), 1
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
def _counting_sort(
    data: Floats, columns: Integers, edges: Floats, keys: Integers, order: Integers, out: Floats
) -> None:
    n = data.shape[1]
    spans, places = np.empty(_SEARCHED, np.int64), np.zeros(n, np.uint16)
    for j in range(len(columns)):
        ruler = _ruler(edges[j])
        for start in range(0, n, _SEARCHED):
            some = places[start : start + _SEARCHED]
            _search(ruler, data[columns[j]][start : start + _SEARCHED], spans)
            for i in range(len(some)):
                some[i] ^= keys[j, np.uint64(spans[i])]
    starts = np.zeros(2 * keys.max() + 2, np.uint64)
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
    _counting_sort(frozen(data), columns, frozen(edges), keys, order, out)
    return out, order


def count_below(edges: Floats, values: Floats) -> Integers:
    """Count the rising `edges` below each value, as `np.searchsorted` does, but with no branch."""
    out = np.empty(len(values), np.int64)
    _count_below(frozen(edges), frozen(values), out)
    return out


@kernel
def _scatter(features: Floats, weights: Floats, groups: Integers, out: Floats) -> None:
    if len(features) <= _FEW:
        for m in range(len(weights)):
            for k in range(len(features)):
                for i in range(len(groups)):
                    out[m, np.uint64(groups[i]), k] += weights[m, i] * features[k, i]
        return
    tile = np.empty((_TILE, len(features)))
    for start in range(0, len(groups), _TILE):
        count = min(_TILE, len(groups) - start)
        for k in range(len(features)):
            source = features[k, start:]
            for i in range(count):
                tile[i, k] = source[i]
        for m in range(len(weights)):
            for i in range(count):
                target, weight = out[m, np.uint64(groups[start + i])], weights[m, start + i]
                for k in range(len(target)):
                    target[k] += weight * tile[i, k]


def add_by_group(features: Floats, weights: Floats, groups: Integers, out: Floats) -> None:
    """Add `weights[m, i] * features[:, i]` to `out[m, groups[i]]`, for every row i."""
    _scatter(frozen(features), frozen(weights), np.require(groups, np.int64, ["C", "A", "W"]), out)


@kernel
def subtract_rows(values: Floats, table: Floats, codes: Floats) -> None:
    """Take `table[codes[i]]` from `values[:, i]`, for every row i."""
    if len(values) <= _FEW:
        for k in range(len(values)):
            for i in range(len(codes)):
                values[k, i] -= table[np.uint64(np.int64(codes[i])), k]
        return
    tile = np.empty((_TILE, len(values)))
    for start in range(0, len(codes), _TILE):
        count = min(_TILE, len(codes) - start)
        for i in range(count):
            source = table[np.uint64(np.int64(codes[start + i]))]
            for k in range(len(source)):
                tile[i, k] = source[k]
        for k in range(len(values)):
            target = values[k, start:]
            for i in range(count):
                target[i] -= tile[i, k]
