"""Rows that are read anew for each pass, a block at a time, in shares that may be far apart."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, ClassVar, Generic, Protocol, Self, TypeAlias, TypeVar, cast

import numpy as np

from fastcapce._moments.keys import RowKeys, scrambled
from fastcapce._moments.rows import Rows
from fastcapce._moments.source import InMemory, MultiplierSampler, Pass, Sums
from fastcapce._threads import Total
from fastcapce._types import Floats, Integers, Range
from fastcapce.kernels._hashing import Keys, part_copies

_Block = TypeVar("_Block")
_Block_co = TypeVar("_Block_co", covariant=True)

Add: TypeAlias = Callable[[Sums], None]
# Works through the blocks of one share, given the place of its first row, and hands on new sums.
# It holds no rows, so it can be sent to the share. A place only seeds lots and locates errors.
Job: TypeAlias = Callable[[int, Iterable[_Block], Add[Sums]], None]

_BUCKETS = 2**16  # Their counts measure the number of copies to within 0.6%.
_FEW_COPIES = 1.025  # Copies that share their draws would widen an interval by about 1%.
_SLOTS = 2**21  # They tell half a million different rows apart, in 24 MB.


class Stream(Protocol[_Block_co]):
    """The same rows on each run, in blocks that are never empty, but in any order."""

    def run(self, job: Job[_Block_co, Sums]) -> Sums:
        """Run a job on every share, and add up what it hands on."""


@dataclass(frozen=True, eq=False)
class Mapped(Generic[_Block]):
    """A `stream`, each of whose blocks a `change` turns into some others."""

    stream: Stream[Any]
    change: Callable[[Any], Iterator[_Block]]

    def run(self, job: Job[_Block, Sums]) -> Sums:
        """Run a job on the changed blocks."""
        after: Job[Any, Sums] = partial(_after, self.change, job)
        return self.stream.run(after)


def _after(
    change: Callable[[Any], Iterator[_Block]],
    job: Job[_Block, Sums],
    start: int,
    blocks: Iterable[Any],
    add: Add[Sums],
) -> None:
    job(start, chain.from_iterable(map(change, blocks)), add)


@dataclass
class Signed:
    """A `total` of some sums, and a `signature` of the rows behind them, which adds too."""

    total: Total[Any]
    signature: Any

    def __iadd__(self, other: Self) -> Self:
        self.total.add(other.total.sums)
        self.signature += other.signature
        return self


def each(task: Callable[[_Block], Sums]) -> Job[_Block, Sums]:
    """Return the job that adds up a function of each block."""
    return partial(_each, task)


def _each(task: Callable[[_Block], Sums], _: int, blocks: Iterable[_Block], add: Add[Sums]) -> None:
    for block in blocks:
        add(task(block))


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
    by_cluster: ClassVar[bool] = False

    def pilot(self, size: int) -> Rows:
        """Return the chosen rows, or some of them."""
        return InMemory(self.chosen).pilot(size)

    def run(self, task: Pass[Sums]) -> Sums:
        """Add up a pass, in one reading of the rows."""
        job: Job[Rows, Sums] = partial(_feed, task)
        return self.stream.run(job)

    def with_multipliers(self, sampler: MultiplierSampler) -> "Resampled":
        """Give the rows multipliers by their values, as their places may change."""
        return Resampled(self, _KeyedMultipliers(self._keys, sampler.by_key(), self._has_copies))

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
class _KeyedMultipliers:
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
            InMemory(rows, multipliers_of=partial(self._drawn, keys)).feed(task, total.add)
        add(Signed(total, signature))

    def _drawn(self, keys: Keys, span: slice) -> Floats:
        return self.draw(keys[span])


@dataclass(frozen=True, eq=False)
class Resampled:
    """A streamed `source` whose rows have the same multipliers in every pass."""

    source: Streamed
    multipliers: _KeyedMultipliers
    _signatures: set[int] = field(default_factory=set)
    streamed: ClassVar[bool] = True
    by_cluster: ClassVar[bool] = False

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.source.count

    def pilot(self, size: int) -> Rows:
        """Return the source's."""
        return self.source.pilot(size)

    def run(self, task: Pass[Sums]) -> Sums:
        """Add up a pass under the multipliers."""
        signed: Signed = self.source.stream.run(partial(self.multipliers.feed, task))
        self._signatures.add(signed.signature % 2**64)
        if len(self._signatures) > 1:
            raise ValueError(
                "the bootstrap cannot follow each row from one pass to the next: the table repeats "
                "rows, and their order or their partitions change. Write it to files first, or use "
                'inference="analytic".'
            )
        return cast(Sums, signed.total.sums)

    def with_multipliers(self, sampler: MultiplierSampler) -> "Resampled":
        """Draw anew."""
        return self.source.with_multipliers(sampler)

    def every_row(self) -> Rows:
        """Return all the rows, with multipliers by their places among those."""
        rows = self.source.every_row()
        return replace(rows, multipliers=self.multipliers.draw(scrambled(np.arange(rows.count))))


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
