"""Rows that come a block at a time, in one or more shares that may be far apart."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Generic, Protocol, Self, TypeAlias, TypeVar

from fastcapce._rows.source import Sums
from fastcapce._threads import Total

_Block = TypeVar("_Block")
_Block_co = TypeVar("_Block_co", covariant=True)

Add: TypeAlias = Callable[[Sums], None]
# Works through the blocks of one share, given the place of its first row, and hands on new sums.
# It holds no rows, so it can be sent to the share. Places are for chance and for messages alone.
Job: TypeAlias = Callable[[int, Iterable[_Block], Add[Sums]], None]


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
