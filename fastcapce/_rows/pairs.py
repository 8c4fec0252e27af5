"""How many sums by pairs of groups may be held. In a panel, there are as many pairs as rows."""

import math
from functools import partial

import numpy as np

from fastcapce._rows.keys import scrambled
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Changed, Source
from fastcapce._types import Flags, Integers

# For each group, about what a sieve takes to do without the pairs.
_LEAST_BYTES, _BYTES_PER_GROUP = 2**28, 2**13


def most_pairs(sizes: tuple[int, int], bytes_each: int) -> int:
    """Return how many pairs there is room for, of two kinds with so many groups."""
    return max(_LEAST_BYTES, _BYTES_PER_GROUP * sum(sizes), bytes_each) // bytes_each


def n_turns(n_rows: int, sizes: tuple[int, int], bytes_each: int) -> int:
    """Return how many passes must share out the pairs that so many rows can have."""
    return math.ceil(min(n_rows, math.prod(sizes)) / most_pairs(sizes, bytes_each))


def has_turn(codes: Integers, turns: int, turn: int) -> Flags:
    """Flag the codes that fall to one of so many passes."""
    return np.asarray(scrambled(codes) % np.uint64(turns) == turn)


def by_turns(source: Source, sizes: tuple[int, int], bytes_each: int) -> list[Source]:
    """Share out streamed clusters, so that there is room for the pairs of each share."""
    turns = n_turns(source.count, sizes, bytes_each)
    if turns == 1 or not source.streamed:
        return [source]
    return [Changed(source, partial(_of_turn, turns, turn)) for turn in range(turns)]


def _of_turn(turns: int, turn: int, rows: Rows) -> Rows:
    return rows.take(np.flatnonzero(has_turn(np.asarray(rows.clusters), turns, turn)))
