"""An approximate Cholesky factor of a graph's Laplacian, after Gao, Kyng and Spielman (2023).

Eliminating a node joins all its neighbours to each other. Here a tree stands in for that clique,
with the same weights on average, so the edges never grow in number. Paths and trees are factored
exactly, and connected nodes stay connected, so each component leaves one zero pivot.

Edge e has the halves 2e and 2e + 1. Each is in the linked list of one end, and points to the other.
"""

from typing import NamedTuple

import numpy as np

from fastcapce._types import Codes, Floats, Integers
from fastcapce.kernels._jit import kernel, routine

# Multiples of this fall as evenly as any draws, and keep the factor the same on every run.
_GOLDEN = (5**0.5 - 1) / 2
# Nodes go in sweeps, those of low degree first. The bar rises when under one in so many passes it.
_SLOW_SWEEP = 8


class CholeskyFactor(NamedTuple):
    """The nodes in their `order`, each with a pivot and its neighbours' `shares` in that."""

    order: Codes
    pivots: Floats
    starts: Integers
    neighbours: Codes
    shares: Floats


@routine
def _root(parents: Integers, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@routine
def _unite(parents: Integers, first: int, second: int) -> bool:
    own, other = _root(parents, first), _root(parents, second)
    parents[max(own, other)] = min(own, other)
    return own != other


@kernel
def join(parents: Integers, first: Integers, second: Integers) -> None:
    """Put the two ends of each edge in one tree. A root is its own parent."""
    for i in range(len(first)):
        _unite(parents, first[i], second[i])


@kernel
def count_components(starts: Integers, columns: Codes, n_columns: int) -> int:
    """Count the sets of columns that the rows of a compressed sparse matrix join."""
    parents, count = np.arange(n_columns), n_columns
    for row in range(len(starts) - 1):
        for at in range(starts[row] + 1, starts[row + 1]):
            count -= _unite(parents, columns[at], columns[at - 1])
    return count


@kernel
def _linked(ends: Codes, size: int) -> tuple[Integers, Integers, Integers]:
    """Return each node's first half and its degree, and the half that follows each."""
    first, degrees = np.full(size, -1, np.int64), np.zeros(size, np.int64)
    following = np.empty(len(ends), np.int64)
    for half in range(len(ends)):
        node = ends[half ^ 1]
        following[half], first[node] = first[node], half
        degrees[node] += 1
    return first, degrees, following


@kernel
def _gathered(
    half: int, following: Integers, ends: Codes, weights: Floats, degrees: Integers, held: Integers
) -> Integers:
    """Return a list's live halves, lightest first, with those to one neighbour joined."""
    found = []
    while half >= 0:
        if weights[half >> 1] > 0:
            other = held[ends[half]]
            if other < 0:
                held[ends[half]] = half
                found.append(half)
            else:
                weights[other >> 1] += weights[half >> 1]
                weights[half >> 1] = 0.0
                degrees[ends[half]] -= 1
        half = following[half]
    halves, sizes = np.empty(len(found), np.int64), np.empty(len(found))
    for j, own in enumerate(found):
        held[ends[own]], halves[j], sizes[j] = -1, own, weights[own >> 1]
    return halves[np.argsort(sizes)]


@kernel
def _eliminate(
    ends: Codes, weights: Floats, size: int
) -> tuple[Codes, Floats, Integers, Codes, Floats]:
    first, degrees, following = _linked(ends, size)
    order, held = np.arange(size, dtype=np.int32), np.full(size, -1, np.int64)
    pivots, starts = np.zeros(size), np.zeros(size + 1, np.int64)
    neighbours, shares = np.empty(len(ends), np.int32), np.empty(len(ends))
    done, bar, draw = 0, 1, 0.0
    while done < size:
        before = done
        for place in range(before, size):
            node = order[place]
            if degrees[node] > bar:
                continue
            order[place], order[done] = order[done], node
            halves = _gathered(first[node], following, ends, weights, degrees, held)
            start, stop = starts[done], starts[done] + len(halves)
            if stop > len(shares):
                neighbours = np.concatenate((neighbours, neighbours))
                shares = np.concatenate((shares, shares))
            below, total = np.empty(len(halves)), 0.0
            for j, half in enumerate(halves):
                total += weights[half >> 1]
                below[j] = total
            for j, half in enumerate(halves):
                neighbours[start + j], shares[start + j] = ends[half], weights[half >> 1] / total
                if j == len(halves) - 1:
                    weights[half >> 1] = 0.0
                    degrees[ends[half]] -= 1
                    break
                # The edge leaves the node for a heavier neighbour, drawn by weight.
                rest, draw = total - below[j], (draw + _GOLDEN) % 1
                drawn = np.searchsorted(below, below[j] + draw * rest)
                heir = ends[halves[min(max(drawn, j + 1), len(halves) - 1)]]
                weights[half >> 1] *= rest / total
                ends[half ^ 1], following[half], first[heir] = heir, first[heir], half
                degrees[heir] += 1
            pivots[done], starts[done + 1] = total, stop
            done += 1
        if (done - before) * _SLOW_SWEEP < size - before:
            bar += 1 + bar // 2
    return order, pivots, starts, neighbours[: starts[size]].copy(), shares[: starts[size]].copy()


def factorise(first: Codes, second: Codes, weights: Floats, size: int) -> CholeskyFactor:
    """Factor the Laplacian of `size` nodes, whose edges join the `first` to the `second`."""
    ends = np.column_stack([first, second]).astype(np.int32, copy=False).ravel()
    return CholeskyFactor(*_eliminate(ends, np.array(weights, np.float64), size))


@kernel
def substitute(
    order: Codes, pivots: Floats, starts: Integers, neighbours: Codes, shares: Floats, x: Floats
) -> None:
    """Solve in place for `x` (nodes, m), with the last node of each component held at zero."""
    for step in range(len(order)):
        node = order[step]
        for at in range(starts[step], starts[step + 1]):
            other, share = neighbours[at], shares[at]
            for k in range(x.shape[1]):
                x[other, k] += share * x[node, k]
        scale = 1 / pivots[step] if pivots[step] > 0 else 0.0
        for k in range(x.shape[1]):
            x[node, k] *= scale
    for step in range(len(order) - 1, -1, -1):
        node = order[step]
        for at in range(starts[step], starts[step + 1]):
            other, share = neighbours[at], shares[at]
            for k in range(x.shape[1]):
                x[node, k] += share * x[other, k]
