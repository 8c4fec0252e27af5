"""An order of the rows in which each block of them meets few spans of any spline."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastcapce._types import Floats, Integers

# A chunk has up to 2⁷ blocks. A few more bits order the rows within each.
_BLOCK_BITS, _SPARE_BITS = 7, 3
_KEYS_KEPT = 64  # A study refits a few models many times.


class Grouping(NamedTuple):
    """A row's key is the exclusive or of `keys[j, k]`, where `columns[j]` passes k `edges[j]`."""

    columns: Integers
    edges: Floats  # Padded with infinity.
    keys: Integers

    @classmethod
    def along(cls, knots: Mapping[int, Sequence[float]], counts: Mapping[int, int]) -> "Grouping":
        """Halve the spans between inner `knots`, always where most of the `counts` are left.

        Those are of the features that are a spline of each column, or a multiple of one.
        """
        columns = sorted(knots, key=lambda j: -counts[j])
        keys, kept = _keys(*zip(*((len(knots[j]) + 1, counts[j]) for j in columns), strict=True))
        edges = np.full((len(kept), keys.shape[1] - 1), np.inf)
        for row, j, places in zip(edges, columns, kept, strict=False):
            # A row on a knot lies in the span above it.
            row[: len(places)] = np.nextafter([knots[j][place] for place in places], -np.inf)
        return cls(np.array(columns[: len(kept)], np.int64), edges, keys)


@lru_cache(maxsize=_KEYS_KEPT)
def _keys(spans: tuple[int, ...], counts: tuple[int, ...]) -> tuple[Integers, list[list[int]]]:
    """Return the keys, and which knots of each column they need.

    The columns' bits are interleaved as Gray codes, so that a cell is mostly next to the last.
    """
    halvings = sorted(
        (-count / 2**level, j)
        for j, (size, count) in enumerate(zip(spans, counts, strict=True))
        for level in range(min((size - 1).bit_length(), _BLOCK_BITS))
    )
    turns, rows, kept = [j for _, j in halvings[: _BLOCK_BITS + _SPARE_BITS]], [], []
    for j in range(len(set(turns))):
        bits = [len(turns) - 1 - at for at, own in enumerate(turns) if own == j][::-1]
        cells = np.arange(spans[j]) * 2 ** len(bits) // spans[j]
        kept.append(np.flatnonzero(np.diff(cells)).tolist())
        gray = np.unique(cells) ^ np.unique(cells) >> 1
        # A bit of a Gray code turns over every bit of its rank from there down.
        turned = [(gray >> level & 1) * (2 ** (bit + 1) - 1) for level, bit in enumerate(bits)]
        rows.append(np.bitwise_xor.reduce(turned))
    keys = np.zeros((len(rows), max(map(len, rows))), np.int64)
    for row, own in zip(keys, rows, strict=True):
        row[: len(own)] = own
    return keys, kept
