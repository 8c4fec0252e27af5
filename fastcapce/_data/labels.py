"""Identifiers of any type: as the numbers of their groups, or on a stream as keys.

A key is the same in every part of a table, whatever the types there.
"""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastcapce._data.values import (
    Labels,
    Values,
    as_labels,
    as_series,
    factorized,
    one_column,
    unusable,
)
from fastcapce._moments.keys import scrambled
from fastcapce._types import Codes, Flags
from fastcapce.kernels._hashing import Keys, hash_texts
from fastcapce.kernels._levels import renumber

# Whole numbers index a table of their range, if it has at most so many entries for each row.
_SPARSEST, _LARGEST_CODE = 4, np.iinfo(np.int32).max
_LARGEST_KEY = 2**62  # With room for that range, it is still an int64.

_FRACTION = np.uint64(0x9E3779B97F4A7C15)  # Moves a fraction's bits far from any likely integer.
_INTEGERS = range(-(2**63), 2**64)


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


class Identifiers(NamedTuple):
    """The `keys` of some rows. Two different labels share one at odds of 2⁻⁶⁴.

    The `values` may be a mere outline, which shows the labels' kind, and any missing or blank one.
    """

    values: Values
    keys: Keys


def read_identifiers(label: str, column: Any) -> Identifiers:
    """Read one batch of a column. Only rarer types make a Python object of each label."""
    import narwhals

    kind, series = getattr(column, "dtype", None), as_series(column)
    is_pandas, plain = hasattr(column, "factorize"), isinstance(kind, np.dtype)
    if series is not None and not plain:
        if series.dtype in (narwhals.Categorical, narwhals.Enum) and not is_pandas:
            series = series.cast(narwhals.String)
        if series.dtype == narwhals.String:
            return _of_text(series)
        if series.dtype.is_temporal() and not is_pandas:
            series = _ticks(series)
        if series.dtype.is_integer() and series.dtype not in (narwhals.Int128, narwhals.UInt128):
            whole = series.fill_null(0).to_numpy()
            return Identifiers(_outline(series, 0, None), _of_numbers(whole))
    own_type = is_pandas and not (plain and column.dtype.kind not in "mM")
    values = factorized(column) if own_type else read_labels(label, column)
    return Identifiers(values, keys_of(values))


def keys_of(values: Values) -> Keys:
    """Return each row's key."""
    if not isinstance(values, Labels):
        return _of_numbers(values)
    return np.append(_of_levels(values.levels), np.uint64(0))[values.codes]


def is_number(level: Any) -> bool:
    """Tell a level that a column of numbers could hold."""
    return isinstance(level, numbers.Real | np.bool_)


def _outline(series: Any, example: Any, blank: Flags | None) -> Labels:
    codes: NDArray[Any] = np.zeros(len(series), np.int8) if blank is None else blank.astype(np.int8)
    if series.null_count():
        codes[series.is_null().to_numpy()] = -1
    return Labels(codes, (example,) if blank is None else (example, ""), True)


def _ticks(series: Any) -> Any:
    """Return a Polars or an Arrow column of dates or times as the whole numbers that it stores."""
    if hasattr(native := series.to_native(), "to_physical"):
        return as_series(native.to_physical())
    return as_series(native.cast(f"int{native.type.bit_width}"))


def _of_text(series: Any) -> Identifiers:
    text = series.fill_null("")
    if hasattr(native := text.to_native(), "hash"):  # Polars may have no Arrow beside it.
        keys, blank = native.hash().to_numpy(), (native.str.strip_chars() == "").to_numpy()
    else:
        from pyarrow import chunked_array, compute

        array = chunked_array([text.to_arrow()]).cast("large_string").combine_chunks()
        _, ends, data = array.buffers()
        offsets = np.frombuffer(ends, np.int64)[array.offset :][: len(array) + 1]
        keys, spaces = _of_bytes(data or b"", offsets), compute.utf8_is_space(array)
        blank = spaces.to_numpy(zero_copy_only=False) | (offsets[1:] == offsets[:-1])
    return Identifiers(_outline(series, text[int(blank.argmin())] or "?", blank), keys)


def _of_bytes(data: Any, offsets: NDArray[Any]) -> Keys:
    keys = np.empty(len(offsets) - 1, np.uint64)
    hash_texts(np.frombuffer(memoryview(data).toreadonly(), np.uint8), offsets.copy(), keys)
    return keys


def _of_numbers(values: NDArray[Any]) -> Keys:
    if values.dtype.kind != "f":
        return scrambled(values)
    values = values.astype(np.float64, copy=False)
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    other = np.where(np.isnan(values), 0, values.view(np.uint64)) ^ _FRACTION
    return scrambled(np.where(whole == values, whole.view(np.uint64), other))


def _of_levels(levels: Sequence[Any]) -> Keys:
    texts = [
        own if isinstance(own, bytes) else str(own).encode(errors="surrogatepass") for own in levels
    ]
    keys = _of_bytes(b"".join(texts), np.cumsum([0, *map(len, texts)], dtype=np.int64))
    if whole := [i for i, own in enumerate(levels) if _is_integer(own)]:
        keys[whole] = _of_numbers(np.array([int(levels[i]) % 2**64 for i in whole], np.uint64))
    if others := [i for i, own in enumerate(levels) if isinstance(own, float | np.floating)]:
        keys[others] = _of_numbers(np.array([levels[i] for i in others], np.float64))
    return keys


def _is_integer(level: Any) -> bool:
    return isinstance(level, int | np.integer | np.bool_) and int(level) in _INTEGERS
