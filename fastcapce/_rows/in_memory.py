"""The source of rows that are arrays, left where the user keeps them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Dealer, Pass, Sums
from fastcapce._threads import added, for_each
from fastcapce._types import Floats

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class InMemory:
    """A `Source` whose passes run on threads, over views of the arrays."""

    rows: Rows
    chosen: Rows | None = None  # The pilot rows, if those are not all.
    dealt: Callable[[slice], Floats] | None = None
    streamed: ClassVar[bool] = False

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.rows.count

    def pilot(self, size: int) -> Rows:
        """Return the chosen rows; or if fewer are asked for, one from each of so many stretches.

        The place within each stretch varies, so that a panel's period cannot alias with it.
        """
        if self.count <= size:
            return self.rows
        rows = self.rows if self.chosen is None else self.chosen
        if rows.count <= size:
            return rows
        steps = np.arange(size)
        places = (steps + steps * _GOLDEN % 1) * (rows.count / size)
        return rows.take(places.astype(np.int64))

    def run(self, task: Pass[Sums]) -> Sums:
        """Add up a pass, in the order of the rows."""
        return added(self.feed, task)

    def feed(self, task: Pass[Sums], add: Callable[[Sums], None]) -> None:
        """Hand on the sums of each chunk, in that order."""
        for_each(lambda span: task(self._chunk(span)), task.cut(self.count), add)

    def deal(self, dealer: Dealer) -> "InMemory":
        """Deal multipliers to the rows by their positions."""
        return replace(self, dealt=dealer(self.count))

    def every_row(self) -> Rows:
        """Return the arrays themselves."""
        return self._chunk(slice(0, self.count))

    def _chunk(self, span: slice) -> Rows:
        rows = self.rows if span.stop - span.start == self.count else self.rows.take(span)
        return rows if self.dealt is None else replace(rows, multipliers=self.dealt(span))
