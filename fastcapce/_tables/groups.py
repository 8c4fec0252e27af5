"""A sample's groups: its clusters, and the levels of its fixed effects."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._noise.dependence import Clusters, Dependence, Independent
from fastcapce._noise.two_way import TwoWay
from fastcapce._types import Codes, Flags, Integers
from fastcapce.kernels._levels import singletons


class Groups(NamedTuple):
    """The name and the number of groups of each `absorbed` effect, and the `ways` of clustering.

    Beside them stands the name of the sample's `weights`.
    """

    absorbed: tuple[tuple[str, int], ...]
    ways: tuple[tuple[str, int], ...]
    weights: str | None = None


def singleton_rows(effects: Sequence[tuple[Codes, int]]) -> Flags:
    """Flag the rows that some effects fit exactly, as each is or becomes alone in a level."""
    levels = np.array([codes for codes, _ in effects])
    *starts, size = itertools.accumulate((count for _, count in effects), initial=0)
    levels += np.array(starts, np.int32)[:, None]
    return singletons(levels, size)


def dependence_of(ways: Mapping[str, tuple[Codes, int]]) -> tuple[Integers | None, Dependence]:
    """Return each row's code and the dependence, for up to two numbered columns by label."""
    checked = [(codes, Clusters.checked(label, count)) for label, (codes, count) in ways.items()]
    if not checked:
        return None, Independent()
    (of_fewer, fewer), *others = sorted(checked, key=lambda way: way[1].count)
    cells = of_fewer.astype(np.int64)
    for of_more, more in others:
        cells *= more.count
        cells += of_more
        ordered = np.sort(cells)
        repeats = ordered[1:][ordered[1:] == ordered[:-1]]
        if len(cells) - len(repeats) > more.count:  # Otherwise one kind lies within the other.
            return cells, TwoWay(fewer, more, repeats[np.diff(repeats, prepend=-1) > 0])
        cells //= more.count
    return cells, fewer
