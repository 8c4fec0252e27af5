"""Columns that are computed on demand. Each computation may put the rows in another order."""

from collections.abc import Sequence
from typing import Any

_DASK_FRAMES = ("dask.dataframe", "dask_expr")
_COLLECTED_BY = {
    "duckdb": ".df()",
    "_duckdb": ".df()",
    "ibis": ".to_pandas()",
    "pyspark": ".toPandas()",
    "sqlframe": ".toPandas()",
}
_REORDERING = ("shuffle", "p2p", "hashjoin")  # In the names of Dask's tasks.


def is_lazy(value: Any) -> bool:
    """Tell a Dask frame, or a column of one."""
    return type(value).__module__.startswith(_DASK_FRAMES)


def computed(columns: Sequence[Any]) -> list[Any]:
    """Compute all the lazy ones of some columns as one table, so that their rows match."""
    lazy = {position: column for position, column in enumerate(columns) if is_lazy(column)}
    if not lazy:
        return list(columns)
    from dask import dataframe  # Its columns prove that it is there.

    try:
        named = [column.rename(str(position)) for position, column in lazy.items()]
        table = dataframe.concat(named, axis=1)  # type: ignore[no-untyped-call]
    except ValueError:
        raise ValueError(
            "the Dask columns come from different frames, so their rows cannot be matched. Join "
            "them in one frame first."
        ) from None
    found = table.compute()
    return [found[str(i)] if i in lazy else column for i, column in enumerate(columns)]


def refuse_other_lazy_tables(table: Any) -> None:
    """Refuse a table that could only be read column by column."""
    kind = type(table)
    method = _COLLECTED_BY.get(kind.__module__.partition(".")[0])
    if method or kind.__name__ == "LazyFrame":
        raise TypeError(f"a lazy table cannot be read. Pass its {method or '.collect()'}.")


def refuse_reordered(label: str, array: Any) -> None:
    """Refuse a Dask array that was cut from a merged frame: it repeats the merge on its own."""
    if type(array).__module__.startswith("dask.array"):
        tasks = {key[0] if isinstance(key, tuple) else key for key in array.__dask_graph__()}
        if any(word in str(task).lower() for task in tasks for word in _REORDERING):
            raise ValueError(
                f"{label} is a Dask array from a merged or shuffled frame, so its rows may not "
                "match the other columns'. Pass the frame as data, and name its columns."
            )
