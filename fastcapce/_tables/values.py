"""Reading one column of any library's making as numbers or as labels."""

import datetime
import decimal
import numbers
import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastcapce._types import Flags, Integers

_NUMERIC = (numbers.Real, decimal.Decimal, np.bool_)
_TEMPORAL = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+−(]?[$€£¥]?\s*[.,]?\d[\d.,' ]*(e[-+]?\d+)?\s*[%$€£¥)]?\s*", re.I
)
_DATE_AS_TEXT = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_NEARLY_ALL = 0.8  # Of the rows. The rest may be words for a missing value, such as "n/a".


@dataclass(frozen=True)
class Labels:
    """A text or categorical column: codes into `levels`, with -1 for a missing value."""

    codes: Integers
    levels: tuple[Any, ...]
    declared: bool  # The column's own type says that it is categorical.

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Flags) -> "Labels":
        return Labels(self.codes[rows], self.levels, self.declared)

    def disguised(self) -> tuple[str, str] | None:
        """If nearly all rows are numbers or dates written as text, say which, with an example."""
        counts = np.bincount(self.codes, minlength=len(self.levels))
        for kind, pattern in (("dates", _DATE_AS_TEXT), ("numbers", _NUMBER_AS_TEXT)):
            matches = np.array([bool(pattern.fullmatch(str(level))) for level in self.levels])
            if counts[matches].sum() >= _NEARLY_ALL * len(self):
                return kind, str(self.levels[int(np.argmax(matches))])
        return None


Values: TypeAlias = NDArray[Any] | Labels


def read_values(label: str, column: Any, *, identifiers: bool = False) -> Values:
    """Read a column as a real array, in which NaN is a missing value, or as labels.

    Arrays of numbers are never copied. With `identifiers`, dates and huge integers are labels too.
    """
    declared = False
    if not isinstance(column, np.ndarray | list | tuple):
        column, declared = _from_series(column, identifiers)
    array = as_array(label, column)
    if array.ndim > 2 or array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{label} must be one column, but has shape {array.shape}.")
    array = array.reshape(-1)
    kind = array.dtype.kind
    if isinstance(array, np.ma.MaskedArray):
        mask, data = np.ma.getmaskarray(array), np.asarray(array.data)
        gap: Any = np.nan if kind in "biuf" else None
        array = np.where(mask, gap, data) if mask.any() else data
    if kind in "biuf" and not declared:
        return array
    if kind in "cV" or (kind in "mM" and not identifiers):
        raise _unusable(label, {"c": "complex numbers", "V": "records"}.get(kind, "dates or times"))
    return _from_objects(label, array.tolist(), declared, identifiers)


def as_array(label: str, values: Any) -> NDArray[Any]:
    """Make an array without turning the numbers in a mixed list into text."""
    if isinstance(values, np.ma.MaskedArray):
        return values
    if hasattr(values, "toarray"):
        raise TypeError(f"{label} is a sparse matrix. Pass its .toarray().")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{label} has rows of unequal length.") from None
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)
    return array


def missing_rows(values: Values) -> Flags:
    """Mark the rows that have no value."""
    return values.codes < 0 if isinstance(values, Labels) else np.isnan(values)


def _unusable(label: str, what: str) -> ValueError:
    return ValueError(f"{label} holds {what}. Convert it to real numbers first.")


def _from_series(column: Any, identifiers: bool) -> tuple[Any, bool]:
    """Unwrap a pandas, Polars or Arrow column, and tell whether it is declared categorical."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) or np.isscalar(column):
        return np.asarray(column), False
    if hasattr(column, "to_pylist") and not hasattr(column, "chunks"):
        import pyarrow  # An Arrow array proves that it is there.

        column = pyarrow.chunked_array([column])
    import narwhals

    series = narwhals.from_native(column, series_only=True, pass_through=True)
    if not isinstance(series, narwhals.Series):
        return np.asarray(column), str(dtype) == "category"
    if series.dtype.is_numeric() or series.dtype == narwhals.Boolean:
        if identifiers:
            return np.array(series.to_list(), dtype=object), False
        if series.dtype.is_decimal():
            return series.to_list(), False
        return series.cast(narwhals.Float64).to_numpy(), False
    items = np.fromiter(series.to_list(), dtype=object, count=len(series))
    return items, series.dtype in (narwhals.Categorical, narwhals.Enum)


def _is_missing(item: Any) -> bool:
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, _NUMERIC) and bool(item != item)


def _from_objects(label: str, items: list[Any], declared: bool, identifiers: bool) -> Values:
    seen: dict[Any, int] = {}
    try:
        codes = np.array([seen.setdefault(item, len(seen)) for item in items], np.int64)
    except TypeError:
        raise _unusable(label, "lists or other containers") from None
    present = np.array([not _is_missing(item) for item in seen], bool)
    levels = [item for item, kept in zip(seen, present, strict=True) if kept]
    codes = np.where(present, np.cumsum(present) - 1, -1)[codes]
    if not (declared or identifiers):
        if all(isinstance(level, _NUMERIC) for level in levels):
            return np.array([*map(float, levels), np.nan])[codes]
        for level in levels:
            if not isinstance(level, (str, bytes, *_NUMERIC)):
                dated = isinstance(level, _TEMPORAL)
                raise _unusable(
                    label, "dates or times" if dated else f"{type(level).__name__} values"
                )
    return Labels(codes, tuple(levels), declared)
