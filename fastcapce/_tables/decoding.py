"""From the batches of a surveyed lazy table to blocks of usable rows."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fastcapce._rows.keys import KeyIndex
from fastcapce._rows.source import Sums
from fastcapce._rows.stream import Add, Job
from fastcapce._tables.cleaned import Block
from fastcapce._tables.groups import Clustering
from fastcapce._tables.scans import Read, Scans, changed
from fastcapce._tables.survey import Filter, Survey, Usable
from fastcapce._tables.values import Labels, Values


@dataclass(frozen=True, eq=False)
class _Decoder:
    """Takes batches to blocks, as a survey found them. Anything else shows a changed table."""

    filtered: Filter
    starts: Mapping[int, int]  # The place of each share's first row.
    types: Mapping[str, np.dtype[Any]]
    levels: Mapping[str, frozenset[Any]]
    groups: Mapping[str, KeyIndex]
    first: Mapping[str, str]  # Under which label each column of groups is read.
    effects: Sequence[str]
    clustering: Clustering

    def __call__(
        self, job: Job[Block, Sums], share: int, reads: Iterable[Read], add: Add[Sums]
    ) -> None:
        job(self.starts.get(share, 0), self._blocks(reads), add)

    def _blocks(self, reads: Iterable[Read]) -> Iterator[Block]:
        for usable in map(self.filtered, reads):
            if usable.flaws.fatal:
                raise changed("it has infinite values or negative weights")
            if usable.count:
                yield self._block(usable)

    def _block(self, usable: Usable) -> Block:
        codes = {label: known(usable.keys[label]) for label, known in self.groups.items()}
        for label, own in codes.items():
            if own.min() < 0:
                raise changed(f"{label} has new labels")
        numbers = {label: codes[own] for label, own in self.first.items()}
        values = {k: self._typed(k, own) for k, own in usable.values.items() if k not in codes}
        effects = [numbers[label] for label in self.effects]
        return Block(values, usable.count, self.clustering.codes(numbers), effects)

    def _typed(self, label: str, values: Values) -> Values:
        if isinstance(values, Labels):
            if not self.levels.get(label, frozenset()).issuperset(values.tally().levels):
                raise changed(f"{label} has new labels")
            return values
        if label not in self.types:
            raise changed(f"{label} has another type")
        # A batch with a missing value holds floats, and which batches do may vary with the order.
        return values.astype(np.result_type(self.types[label], values.dtype), copy=False)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The `Stream` of a lazy table's usable rows."""

    scans: Scans
    decoder: _Decoder

    @classmethod
    def of(
        cls,
        scans: Scans,
        filtered: Filter,
        seen: Survey,
        first: Mapping[str, str],
        effects: Collection[str],
    ) -> "Blocks":
        """Code the groups in the order of their keys, which no order of the rows can change."""
        starts = itertools.accumulate(seen.shares.values(), initial=0)
        decoder = _Decoder(
            filtered,
            dict(zip(seen.shares, starts, strict=False)),
            seen.types,
            {label: frozenset(counts) for label, counts in seen.levels.items()},
            {label: KeyIndex(census.counted()[0]) for label, census in seen.groups.items()},
            first,
            list(effects),
            Clustering({}),
        )
        return cls(scans, decoder)

    def clustered(self, clustering: Clustering) -> "Blocks":
        """Give the rows their clusters."""
        return replace(self, decoder=replace(self.decoder, clustering=clustering))

    def run(self, job: Job[Block, Sums]) -> Sums:
        """Read the table once more."""
        decoded: Job[Read, Sums] = partial(self.decoder, job)
        return self.scans.run(decoded)
