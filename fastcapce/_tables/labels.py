"""Columns of identifiers, of any type, as the numbers of their groups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastcapce._tables.values import Labels, Values, as_labels, as_series, one_column, unusable
from fastcapce._types import Codes, Flags
from fastcapce.kernels._levels import renumber

# Whole numbers index a table of their range, if it has at most so many entries for each row.
_SPARSEST, _LARGEST_CODE = 4, np.iinfo(np.int32).max
_LARGEST_KEY = 2**62  # With room for that range, it is still an int64.


def read_labels(label: str, column: Any) -> Values:
    """Read identifiers as numbers where that loses no digit and copies nothing, else as labels."""
    if not isinstance(getattr(column, "dtype", None), np.dtype):
        if hasattr(column, "factorize"):  # One of pandas's own types.
            return _blank_or_not(*column.factorize())
        if (series := as_series(column)) is not None:
            if not (
                series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count())
            ):
                return as_labels(label, series)
            column = series.to_numpy()
    if np.ma.is_masked(column):
        column = column.astype(object)
    array = one_column(label, column)
    if (kind := array.dtype.kind) in "cV":
        raise unusable(label, "complex numbers" if kind == "c" else "records")
    return array if kind in "biuf" else as_labels(label, array)


def numbered(values: Values) -> tuple[Codes, int]:
    """Return codes in order of first appearance, which no spelling can change, and their count."""
    keys = values.codes if isinstance(values, Labels) else values
    if (codes := _offsets(keys)) is None:
        import pandas

        codes = pandas.factorize(keys.astype(keys.dtype.newbyteorder("="), copy=False))[0]
        codes = np.asarray(codes, np.int32)
    return codes, renumber(codes, int(codes.max()) + 1)


def renumbered(kept: Flags, numbering: tuple[Codes, int]) -> tuple[Codes, int]:
    """Return the codes and their count, for just the rows that are `kept`."""
    codes, count = numbering
    codes = codes[kept]
    return codes, renumber(codes, count)


def _blank_or_not(codes: Any, levels: Any) -> Labels:
    """Keep just enough of pandas's levels to tell a blank one, as there may be millions."""
    import pandas

    levels = pandas.Index(levels)
    if str(levels.dtype) == "category":
        levels = levels.astype(levels.categories.dtype)
    blank = levels.inferred_type == "string" and (levels.str.strip() == "").any()
    return Labels(codes, tuple(levels.tolist()) if blank else (), True)


def _offsets(keys: NDArray[Any]) -> Codes | None:
    """Return how far each key is above the least, if they are whole numbers that lie close."""
    low, high = keys.min().item(), keys.max().item()
    if abs(low) > _LARGEST_KEY or high - low >= min(_SPARSEST * len(keys), _LARGEST_CODE):
        return None
    if keys.dtype.kind == "f" and not (keys == np.floor(keys)).all():
        return None
    codes = np.empty(len(keys), np.int32)
    np.subtract(keys, int(low), out=codes, dtype=np.int64, casting="unsafe")
    return codes
