"""The engines that run a query of their own: Polars and DuckDB."""

from collections.abc import Generator, Sequence
from typing import Any

from fastcapce._engines.engine import Batch, Local, ThroughArrow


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
        yield from query.collect_batches(engine="streaming")

    def joined(self, batches: Sequence[Batch]) -> Batch:
        """Put some frames end to end."""
        import polars

        return polars.concat(batches)


class DuckDB(ThroughArrow):
    """Streams a relation, through Arrow."""

    library, collected_by = "DuckDB", ".df()"
    advice = "If files differ in their types, read them with union_by_name=True."

    @staticmethod
    def names(table: Any) -> list[Any]:
        """Return the relation's."""
        return list(table.columns)

    def record_batches(self) -> Generator[Any]:
        """Run the query."""
        quoted = ('"' + name.replace('"', '""') + '"' for name in self.columns)
        query = self.table.project(", ".join(quoted))
        read = getattr(query, "to_arrow_reader", None) or query.fetch_record_batch
        try:
            with read(self.size) as reader:
                yield from reader
        except (RuntimeError, OSError) as error:
            if "Query interrupted" in str(error):  # DuckDB takes Ctrl-C while it works.
                raise KeyboardInterrupt from None
            raise
