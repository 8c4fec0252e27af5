"""Which engine reads a table. No library is imported to find out."""

from typing import Any

from fastcapce._engines.arrow_datasets import Arrow
from fastcapce._engines.dask_frames import Dask
from fastcapce._engines.engine import Engine
from fastcapce._engines.queries import DuckDB, Polars

_ENGINES: dict[tuple[str, str], type[Engine]] = {
    ("polars", "LazyFrame"): Polars,
    ("duckdb", "DuckDBPyRelation"): DuckDB,
    ("_duckdb", "DuckDBPyRelation"): DuckDB,
    ("pyarrow", "Dataset"): Arrow,
    ("dask", "DataFrame"): Dask,
    ("dask_expr", "DataFrame"): Dask,
}


def engine_of(table: Any) -> type[Engine] | None:
    """Return the engine of a lazy table, or None for anything else."""
    for kind in type(table).__mro__:
        if engine := _ENGINES.get((kind.__module__.partition(".")[0], kind.__name__)):
            return engine
    return None
