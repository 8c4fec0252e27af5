"""An order of the rows in which each block of them meets few spans of any spline."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fastcapce._types import Floats, Integers

_MOST_BITS = 10  # A chunk has up to 2⁷ blocks. A few more bits order the rows within each.


class Grouping(NamedTuple):
    """A row's key is the exclusive or of `keys[j, k]`, where `columns[j]` reaches k `edges[j]`."""

    columns: Integers
    edges: Floats  # Padded with infinity.
    keys: Integers

    @classmethod
    def along(cls, knots: Mapping[int, Sequence[float]]) -> "Grouping":
        """Halve the spans between the inner `knots` of each column in turn, and again."""
        keys, kept = _keys(tuple(len(own) + 1 for own in knots.values()))
        edges = np.full((len(kept), keys.shape[1] - 1), np.inf)
        for row, own, places in zip(edges, knots.values(), kept, strict=False):
            row[: len(places)] = [own[place] for place in places]
        return cls(np.array(list(knots)[: len(kept)], np.int64), edges, keys)


@cache
def _keys(spans: tuple[int, ...]) -> tuple[Integers, list[list[int]]]:
    """Return the keys, and which knots of each column they need.

    The columns' bits are interleaved as Gray codes, so that a cell is mostly next to the last.
    """
    depths = [(count - 1).bit_length() for count in spans]
    turns = [j for level in range(max(depths)) for j, own in enumerate(depths) if level < own]
    turns, rows, kept = turns[:_MOST_BITS], [], []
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
