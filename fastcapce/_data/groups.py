"""A sample's groups: its clusters, and the levels of its fixed effects."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastcapce._data.roles import Unread
from fastcapce._moments.dependence import Clusters, Dependence, Independent, TwoWay
from fastcapce._types import Codes, Flags, Integers
from fastcapce.kernels._levels import count_levels, link_levels, peel


class Groups(NamedTuple):
    """The name and the number of groups of each `absorbed` effect, and the `ways` of clustering.

    Beside them stands the name of the sample's `weights`.
    """

    absorbed: tuple[tuple[str, int], ...]
    ways: tuple[tuple[str, int], ...]
    weights: str | None = None

    @classmethod
    def of(cls, unread: Unread, sizes: Mapping[str, int]) -> "Groups":
        """Name a sample's groups, given their numbers by label."""
        absorbed, ways = (
            tuple((name, sizes[label]) for label, name in role.items())
            for role in (unread.absorb, unread.clusters)
        )
        return cls(absorbed, ways, next(iter(unread.weights.values()), None))


def level_links(sizes: Sequence[int], blocks: Iterable[Sequence[Codes]]) -> Integers:
    """Return sums that show which rows some effects fit exactly, given blocks of their codes."""
    *starts, size = itertools.accumulate(sizes, initial=0)
    links = np.zeros((size, len(sizes)), np.int64)
    for codes in blocks:
        levels = np.array(codes)
        levels += np.array(starts, np.int32)[:, None]
        link_levels(levels, links)
    return links


def lone_levels(sizes: Sequence[int], links: Integers) -> list[Flags]:
    """Flag each effect's levels whose rows all are, or become, alone in some level."""
    peel(links, effects := np.repeat(np.arange(len(sizes)), sizes))
    return np.split(links[np.arange(len(links)), effects] == 0, np.cumsum(sizes[:-1], dtype=int))


def singleton_rows(effects: Sequence[tuple[Codes, int]]) -> Flags:
    """Flag the rows that some effects fit exactly, as each is or becomes alone in a level."""
    codes, sizes = zip(*effects, strict=True)
    counts = [count_levels(own, size) for own, size in effects]
    alone = _in_any(codes, [own == 1 for own in counts])
    rows = np.flatnonzero(alone)
    for own, left in zip(codes, counts, strict=True):
        np.subtract.at(left, own[rows], 1)
    if any((left == 1).any() for left in counts):  # Those rows leave others alone in turn.
        return _in_any(codes, lone_levels(sizes, level_links(sizes, [codes])))
    return alone


def _in_any(codes: Sequence[Codes], flagged: Sequence[Flags]) -> Flags:
    found = np.zeros(len(codes[0]), bool)
    for own, levels in zip(codes, flagged, strict=True):
        if levels.any():
            found |= levels[own]
    return found


def require_company(n_singletons: int, n_rows: int, labels: Iterable[str]) -> None:
    """Refuse a sample in which every row is a singleton."""
    if n_singletons == n_rows:
        raise ValueError(
            f"0 of {n_rows} rows are left: each is alone in a level of {' or '.join(labels)}, or "
            "is once other such rows are gone."
        )


class Clustering(NamedTuple):
    """The `ways` that give a row its code, by label: none, one, or two with the fewer first."""

    ways: dict[str, Clusters]

    @classmethod
    def checked(cls, sizes: Mapping[str, int]) -> "Clustering":
        """Order up to two ways, given their numbers of clusters."""
        ways = {label: Clusters.checked(label, size) for label, size in sizes.items()}
        return cls({label: ways[label] for label in sorted(ways, key=sizes.__getitem__)})

    def codes(self, numbers: Mapping[str, Codes]) -> NDArray[Any] | None:
        """Return the rows' clusters, or for two ways their cells."""
        match list(self.ways.items()):
            case [(label, _)]:
                return numbers[label]
            case [(fewer, _), (more, way)]:
                cells = np.multiply(numbers[fewer], way.count, dtype=np.int64)
                return np.add(cells, numbers[more], out=cells)
        return None

    def settled(
        self, count_cells: Callable[["Clustering"], tuple[int, Integers]]
    ) -> tuple["Clustering", Dependence]:
        """Return the ways that matter, and their dependence.

        For two ways, `count_cells` gives the number of cells, and those that have several rows.
        """
        match list(self.ways.items()):
            case [(label, fewer), (_, more)]:
                n_cells, shared = count_cells(self)
                if n_cells > more.count:  # Otherwise one kind lies within the other.
                    return self, TwoWay(fewer, more, shared)
                return Clustering({label: fewer}), fewer
            case [(_, clusters)]:
                return self, clusters
        return self, Independent()
