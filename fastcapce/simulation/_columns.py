"""The columns of one role of a `Draw`: an array, a series, a table, or a list of columns."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np


def named_columns(value: Any) -> list[tuple[str | None, Any]]:
    """Return each column as it is, with its name if it has one."""
    if value is None:
        return []
    if (names := _names(value)) is not None:
        return [(str(name), value[name]) for name in names]
    if lists_columns(value):
        return [found for own in value for found in named_columns(own)]
    if _is_series(value):
        name = getattr(value, "name", None)
        return [(name if isinstance(name, str) and name else None, value)]
    array = np.asanyarray(value)
    return [(None, column) for column in (array.T if array.ndim > 1 else [array.reshape(-1)])]


def copied(value: Any, *, plain: bool = False) -> Any:
    """Return a copy with the same names and types; or if `plain` and all numbers, an array."""
    if value is None:
        return None
    if lists_columns(value):
        return [copied(column, plain=plain) for column in value]
    if isinstance(value, Mapping):
        return {name: copied(column, plain=plain) for name, column in value.items()}
    if _names(value) is None and not _is_series(value):
        return np.array(value, subok=np.ma.isMaskedArray(value))
    if plain and all(is_numeric(column) for _, column in named_columns(value)):
        return np.array(value)
    return copy.deepcopy(value)


def is_numeric(column: Any) -> bool:
    """Tell numbers from labels, which a categorical type may write as numbers."""
    kind = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    categorical = kind.startswith(("categor", "dictionary", "enum"))
    return not categorical and np.asarray(column).dtype.kind in "biuf"


def lists_columns(value: Any) -> bool:
    """Tell a list of a few long columns from a list of many rows."""
    listed = isinstance(value, list | tuple) and len(value) > 0
    return listed and all(
        hasattr(own, "__array__") and np.ndim(own) and len(own) > len(value) for own in value
    )


def _names(value: Any) -> list[Any] | None:
    if isinstance(value, np.ndarray):
        return list(value.dtype.names) if value.dtype.names else None
    if isinstance(value, Mapping):
        return list(value)
    found = (name for name in ("column_names", "columns") if hasattr(type(value), name))
    return next((list(getattr(value, name)) for name in found), None)


def _is_series(value: Any) -> bool:
    return hasattr(value, "to_numpy")
