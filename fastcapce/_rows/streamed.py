"""The source of rows that are read anew for each pass."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, cast

import numpy as np

from fastcapce._rows.in_memory import InMemory
from fastcapce._rows.keys import RowKeys, scrambled
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Dealer, Pass, Sums
from fastcapce._rows.stream import Add, Job, Signed, Stream, each
from fastcapce._threads import Total
from fastcapce._types import Floats, Integers, Range
from fastcapce.kernels._hashing import Keys, part_copies

_BUCKETS = 2**16  # Their counts measure the number of copies to within 0.6%.
_FEW_COPIES = 1.025  # Copies that share their draws would widen an interval by about 1%.
_SLOTS = 2**21  # They tell half a million different rows apart, in 24 MB.


@dataclass(frozen=True, eq=False)
class Streamed:
    """A `Source` that holds only its `chosen` pilot rows, of a `stream` with many more.

    Only one that `gathers` will fetch all its rows for the dense solver.
    """

    stream: Stream[Rows]
    count: int
    chosen: Rows
    gathers: bool
    ranges: Sequence[Range] = ()  # For resamples: of the columns, and then of any weights.
    streamed: ClassVar[bool] = True

    def pilot(self, size: int) -> Rows:
        """Return the chosen rows, or some of them."""
        return InMemory(self.chosen).pilot(size)

    def run(self, task: Pass[Sums]) -> Sums:
        """Add up a pass, in one reading of the rows."""
        job: Job[Rows, Sums] = partial(_feed, task)
        return self.stream.run(job)

    def deal(self, dealer: Dealer) -> "Dealt":
        """Deal multipliers to the rows by their values, as their places may change."""
        return Dealt(self, _Hand(self._keys, dealer.by_key(), self._has_copies))

    def every_row(self) -> Rows:
        """Fetch all the rows, once."""
        if not self.gathers:
            raise ValueError(
                f"the dense solver needs all {self.count:,} rows at once, and cannot stream them. "
                'Read the table into memory first, or use solver="low-rank".'
            )
        return self._gathered

    @cached_property
    def _gathered(self) -> Rows:
        return Rows.joined(self.stream.run(each(_listed)))

    @property
    def _keys(self) -> RowKeys:
        return RowKeys.of_all(self.ranges)

    @cached_property
    def _has_copies(self) -> bool:
        """Tell whether rows repeat, which makes the counts of their keys vary more than chance."""
        counts = self.stream.run(each(partial(_count_keys, self._keys)))
        return bool(counts.var() > _FEW_COPIES * counts.mean())


@dataclass(frozen=True, eq=False)
class _Hand:
    """Draws each row's multipliers by its key; and if it `parts_copies`, by which copy it is."""

    keys: RowKeys
    draw: Callable[[Keys], Floats]
    parts_copies: bool

    def feed(self, task: Pass[Sums], start: int, blocks: Iterable[Rows], add: Add[Signed]) -> None:
        """Add up a pass over one share, and sign it with which rows had which draws."""
        total, signature, slots = Total[Sums](), 0, _SLOTS * self.parts_copies
        known, counts = np.zeros(slots, np.uint64), np.zeros(slots, np.uint32)
        for rows in blocks:
            keys = self.keys(_with_weights(rows))
            if self.parts_copies:
                part_copies(parted := scrambled(keys, start), known, counts)
                keys, signature = parted, signature + int(keys @ parted)
            InMemory(rows, dealt=partial(self._drawn, keys)).feed(task, total.add)
        add(Signed(total, signature))

    def _drawn(self, keys: Keys, span: slice) -> Floats:
        return self.draw(keys[span])


@dataclass(frozen=True, eq=False)
class Dealt:
    """A streamed `source` whose rows have the same multipliers in every pass."""

    source: Streamed
    hand: _Hand
    _signatures: set[int] = field(default_factory=set)
    streamed: ClassVar[bool] = True

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.source.count

    def pilot(self, size: int) -> Rows:
        """Return the source's."""
        return self.source.pilot(size)

    def run(self, task: Pass[Sums]) -> Sums:
        """Add up a pass under the multipliers."""
        signed: Signed = self.source.stream.run(partial(self.hand.feed, task))
        self._signatures.add(signed.signature % 2**64)
        if len(self._signatures) > 1:
            raise ValueError(
                "the bootstrap cannot follow each row from one pass to the next: the table repeats "
                "rows, and their order or their partitions change. Write it to files first, or use "
                'inference="analytic".'
            )
        return cast(Sums, signed.total.sums)

    def deal(self, dealer: Dealer) -> "Dealt":
        """Deal anew."""
        return self.source.deal(dealer)

    def every_row(self) -> Rows:
        """Return all the rows, with multipliers by their places among those."""
        rows = self.source.every_row()
        return replace(rows, multipliers=self.hand.draw(scrambled(np.arange(rows.count))))


def _feed(task: Pass[Sums], _: int, blocks: Iterable[Rows], add: Add[Sums]) -> None:
    for rows in blocks:
        InMemory(rows).feed(task, add)


def _listed(rows: Rows) -> list[Rows]:
    return [rows]


def _with_weights(rows: Rows) -> Rows:
    return Rows((*rows.columns, 1.0 if rows.weights is None else rows.weights), rows.count)


def _count_keys(keys: RowKeys, rows: Rows) -> Integers:
    buckets = keys(_with_weights(rows)) % np.uint64(_BUCKETS)
    return np.bincount(buckets.astype(np.int64), minlength=_BUCKETS)
