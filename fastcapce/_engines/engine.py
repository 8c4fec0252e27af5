"""What the library needs of a lazy table, and how an engine in this process provides it."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, ClassVar, TypeAlias

from fastcapce._rows.source import Sums
from fastcapce._rows.stream import Job
from fastcapce._threads import added, spans

_SHORT = 0.25  # Of the size that was asked for.

Batch: TypeAlias = Any  # Some rows in memory, as a table of the engine's own type.
Advance: TypeAlias = Callable[[int], object]  # Is told of so many more rows that were read.


class Engine(ABC):
    """Reads some `columns` of a lazy `table`, about `size` rows at a time."""

    collected_by: ClassVar[str]  # The table's method that reads it into memory.

    def __init__(self, table: Any, columns: list[Any], size: int) -> None:
        self.table, self.columns, self.size = table, columns, size

    @staticmethod
    @abstractmethod
    def names(table: Any) -> list[Any]:
        """Return a table's column names, without reading its rows."""

    @abstractmethod
    def run(self, job: Job[Batch, Sums], advance: Advance) -> Sums:
        """Read the rows once, and add up a job. It is given each share's number for its place."""

    @abstractmethod
    def joined(self, batches: Sequence[Batch]) -> Batch:
        """Put some batches end to end."""


class Local(Engine):
    """An engine that hands this process one batch after another, as a single share."""

    library: ClassVar[str]
    advice: str  # On files whose columns differ in type, which is the usual cause of a failure.

    def __init__(self, table: Any, columns: list[Any], size: int) -> None:
        super().__init__(table, columns, size)
        self._reading = threading.Lock()

    @abstractmethod
    def batches(self) -> Generator[Batch]:
        """Start to read the rows."""

    def run(self, job: Job[Batch, Sums], advance: Advance) -> Sums:
        """Run the job on the calling thread, where Ctrl-C reaches it."""
        with self._reading, closing(self.batches()) as batches:
            return added(job, 0, self._watched(batches, advance))

    def _watched(self, batches: Iterable[Batch], advance: Advance) -> Iterator[Batch]:
        try:
            for batch in self._resized(batches):
                yield batch
                advance(len(batch))
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # Each library has its own kinds.
            raise ValueError(
                f"{self.library} could not read the columns {self.columns}: "
                f"{str(error).strip().rstrip('.')}. {self.advice}"
            ) from error

    def _resized(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Cut long batches, and join short ones, as each costs a fit the same overhead."""
        waiting, count = [], 0
        for batch in batches:
            for span in spans(len(batch), self.size) if len(batch) else []:
                waiting.append(batch[span])
                if (count := count + span.stop - span.start) >= _SHORT * self.size:
                    yield self.joined(waiting) if len(waiting) > 1 else waiting[0]
                    waiting, count = [], 0
        if waiting:
            yield self.joined(waiting)


class ThroughArrow(Local):
    """An engine whose library gives Arrow's record batches. Each is handed on as a table."""

    @abstractmethod
    def record_batches(self) -> Generator[Any]:
        """Start to read the rows."""

    def batches(self) -> Generator[Batch]:
        """Wrap each record batch."""
        import pyarrow

        with closing(self.record_batches()) as batches:
            for batch in batches:
                yield pyarrow.Table.from_batches([batch])

    def joined(self, batches: Sequence[Batch]) -> Batch:
        """Put some tables end to end."""
        import pyarrow

        return pyarrow.concat_tables(batches)
