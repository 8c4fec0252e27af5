"""The seam: all that a fit may ask of its rows. Only a source knows where they live."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from fastcapce._rows.rows import Rows
from fastcapce._types import Floats
from fastcapce.kernels._hashing import Keys

# Enough to place knots in the tails and to model a variance, and cheap beside one large pass.
PILOT_ROWS = 16_384

Sums = TypeVar("Sums")


class Dealer(Protocol):
    """Gives each independent unit some random multipliers."""

    def __call__(self, n_units: int) -> Callable[[slice], Floats]:
        """Return a function from a span of so many units to their multipliers, shape (m, span)."""

    def by_key(self) -> Callable[[Keys], Floats]:
        """Return one from some units' different keys, for units that have no fixed order."""


class Pass(ABC, Generic[Sums]):
    """A function from a chunk of whole rows to new sums, which add with `+=`.

    A pass holds no rows and no source, so it can be sent to wherever the rows are.
    """

    @abstractmethod
    def __call__(self, rows: Rows) -> Sums:
        """Return the sums of one chunk."""

    def cut(self, n_rows: int) -> list[slice]:
        """Cut adjacent rows into chunks. A pass that copies nothing takes them whole."""
        return [slice(0, n_rows)]


class Source(Protocol):
    """The rows of one sample."""

    @property
    def count(self) -> int:
        """The number of rows."""

    @property
    def streamed(self) -> bool:
        """Whether each pass reads the rows anew, and so is worth sharing."""

    def pilot(self, size: int) -> Rows:
        """Return `size` rows from all over the sample, the same on each call; all, if fewer."""

    def run(self, task: Pass[Sums]) -> Sums:
        """Add up a pass over every row."""

    def deal(self, dealer: Dealer) -> "Source":
        """Return the same rows, each with random multipliers of its own."""

    def every_row(self) -> Rows:
        """Return all the rows at once. This is for the dense solver alone."""


@dataclass(frozen=True, eq=False)
class Changed:
    """A source whose rows go through a `change` that treats each row on its own."""

    source: Source
    change: Callable[[Rows], Rows]

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.source.count

    @property
    def streamed(self) -> bool:
        """Whether each pass reads the rows anew."""
        return self.source.streamed

    def pilot(self, size: int) -> Rows:
        """Return the changed pilot."""
        return self.change(self.source.pilot(size))

    def run(self, task: Pass[Sums]) -> Sums:
        """Add up a pass over the changed rows."""
        return self.source.run(_AfterChange(task, self.change))

    def deal(self, dealer: Dealer) -> Source:
        """Return the changed rows, with multipliers."""
        return Changed(self.source.deal(dealer), self.change)

    def every_row(self) -> Rows:
        """Return all the changed rows."""
        return self.change(self.source.every_row())


@dataclass(frozen=True, eq=False)
class _AfterChange(Pass[Sums]):
    task: Pass[Sums]
    change: Callable[[Rows], Rows]

    def __call__(self, rows: Rows) -> Sums:
        return self.task(self.change(rows))

    def cut(self, n_rows: int) -> list[slice]:
        return self.task.cut(n_rows)
