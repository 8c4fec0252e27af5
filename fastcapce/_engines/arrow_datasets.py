"""The engine for an Arrow dataset, whose own scanner reads far ahead of a slow consumer."""

from collections.abc import Generator
from functools import cached_property
from typing import Any

from fastcapce._engines.engine import Batch, ThroughArrow
from fastcapce._threads import read_ahead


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
        """The dataset's, which is often its first file's, with numbers wide enough for all."""
        import pyarrow

        schema, own = self.table.schema, [file.physical_schema for file in self._files or []]
        for name in self.columns:
            given, kinds = schema.field(name), pyarrow.types
            found = {file.field(name).type for file in own if name in file.names}
            narrow = kinds.is_integer, kinds.is_floating, kinds.is_decimal, kinds.is_null
            if len(found) < 2 or not any(test(given.type) for test in narrow):
                continue
            each = [pyarrow.schema([(name, kind)]) for kind in (given.type, *found)]
            try:
                [wide] = pyarrow.unify_schemas(each, promote_options="permissive")
            except pyarrow.ArrowException:  # Arrow may yet cast them to the type that was given.
                self.advice = f"The files hold {name!r} as {' and '.join(sorted(map(str, found)))}."
            else:
                schema = schema.set(schema.get_field_index(name), wide)
        return schema
