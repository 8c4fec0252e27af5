"""What the library needs of a lazy table, and how Polars, DuckDB and Arrow provide it."""

import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

from fastcapce._data.streams import Job
from fastcapce._moments.source import Sums
from fastcapce._threads import added, read_ahead, spans

_SHORT = 0.25  # Of the size that was asked for.
_OF_TYPES = re.compile("type|cast|schema|conver|pars|truncat|range", re.I)  # In a library's errors.
# Relations that share a connection cannot be read at once, and nothing tells which ones do.
_ONE_QUERY = threading.Lock()

Batch: TypeAlias = Any  # Some rows in memory, as a table of the engine's own type.
Advance: TypeAlias = Callable[[int], object]  # Reports that so many more rows have been read.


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

    def warn_of_keys(self, names: Sequence[Any]) -> None:  # noqa: B027
        """Warn if the library makes a category of any of some columns, and others would not."""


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
            cause = str(error).strip().rstrip(".")
            advice = f" {self.advice}" * bool(_OF_TYPES.search(cause))
            raise ValueError(
                f"{self.library} could not read the columns {self.columns}: {cause}.{advice}"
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


class Polars(Local):
    """Streams a `LazyFrame`."""

    library, collected_by = "Polars", ".collect()"
    advice = (
        "If files differ in their types, scan each on its own, and join them with "
        'pl.concat(..., how="vertical_relaxed").'
    )

    @staticmethod
    def names(table: Any) -> list[Any]:
        """Resolve the query's schema."""
        return list(table.collect_schema().names())

    def batches(self) -> Generator[Batch]:
        """Run the query. A name that looks like a pattern is taken as it is."""
        import polars

        if not hasattr(self.table, "collect_batches"):
            raise ImportError("streaming a LazyFrame needs Polars 1.34 or later.")
        names = self.names(self.table)
        query = self.table.select(polars.nth([names.index(name) for name in self.columns]))
        # Unless it has a column to compute, Polars queues whole row groups, in twice the memory.
        query = query.with_columns(polars.lit(True).alias("_".join([*self.columns, ""])))
        yield from (batches := query.collect_batches(engine="streaming"))
        # Before version 1.37, a query that fails only ends early, and keeps its error here.
        if (task := getattr(batches, "__dict__", {}).get("_fut")) is not None:
            vars(batches)["_fut"] = None
            task.result()

    def joined(self, batches: Sequence[Batch]) -> Batch:
        """Put some frames end to end."""
        import polars

        return polars.concat(batches)


class DuckDB(ThroughArrow):
    """Streams a relation, through Arrow."""

    library, collected_by = "DuckDB", ".df()"
    _READERS = ("to_arrow_reader", "fetch_arrow_reader")  # One method, by its newer and older name.
    advice = "If files differ in their types, read them with union_by_name=True."

    def __init__(self, table: Any, columns: list[Any], size: int) -> None:
        super().__init__(table, columns, size)
        self._reading = _ONE_QUERY

    @staticmethod
    def names(table: Any) -> list[Any]:
        """Return the relation's."""
        return list(table.columns)

    def record_batches(self) -> Generator[Any]:
        """Run the query. Columns go by their places, as DuckDB takes Y and y for one name."""
        names = self.names(self.table)
        query = self.table.project(", ".join(f"#{names.index(own) + 1}" for own in self.columns))
        read = next(getattr(query, name) for name in self._READERS if hasattr(query, name))
        try:
            with read(self.size) as reader:
                yield from (batch.rename_columns(self.columns) for batch in reader)
        except (RuntimeError, OSError) as error:
            if "Query interrupted" in str(error):  # DuckDB takes Ctrl-C while it works.
                raise KeyboardInterrupt from None
            raise


class Arrow(ThroughArrow):
    """Streams a dataset, one row group or file at a time, and stays one batch ahead."""

    library, collected_by = "Arrow", ".to_table()"
    advice = "If files differ in their types, give the dataset a schema that holds them all."

    @staticmethod
    def names(table: Any) -> list[Any]:
        """Return the schema's."""
        return list(table.schema.names)

    def batches(self) -> Generator[Batch]:
        """Read each batch while the last one is in use."""
        return read_ahead(super().batches())

    def record_batches(self) -> Generator[Any]:
        """Scan the files in turn."""
        import pyarrow.dataset

        # Given as expressions, names may hold dots.
        columns = {name: pyarrow.dataset.field(name) for name in self.columns}
        options = {"columns": columns, "batch_size": self.size, "batch_readahead": 1}
        if self._files is None:
            yield from self.table.to_batches(**options, fragment_readahead=1, use_threads=False)
            return
        for file in self._files:
            for piece in file.split_by_row_group() if hasattr(file, "row_groups") else [file]:
                yield from piece.to_batches(self._schema, **options)

    @cached_property
    def _files(self) -> list[Any] | None:
        try:
            return list(self.table.get_fragments())
        except ValueError:  # A filtered dataset will only be scanned whole.
            return None

    @cached_property
    def _schema(self) -> Any:
        """The dataset's, which is often its first file's, with types wide enough for all."""
        import pyarrow

        schema, own = self.table.schema, [file.physical_schema for file in self._files or []]
        for name in self.columns:
            given, kinds = schema.field(name), pyarrow.types
            found = {file.field(name).type for file in own if name in file.names}
            narrow = kinds.is_primitive, kinds.is_decimal, kinds.is_null
            if len(found) < 2 or not any(test(given.type) for test in narrow):
                continue
            # Arrow would not join these with their wider kin, but would cast those down to them.
            wider = {pyarrow.bool_(): pyarrow.uint8(), pyarrow.date32(): pyarrow.timestamp("s")}
            wider = wider if len(found - {pyarrow.null()}) > 1 else {}
            each = [pyarrow.schema([(name, wider.get(own, own))]) for own in (given.type, *found)]
            try:
                [wide] = pyarrow.unify_schemas(each, promote_options="permissive")
            except pyarrow.ArrowException:  # Arrow may yet cast them to the type that was given.
                self.advice = f"The files hold {name!r} as {' and '.join(sorted(map(str, found)))}."
            else:
                schema = schema.set(schema.get_field_index(name), wide)
        return schema
