"""Identifiers as keys, which are the same in every part of a table, whatever its types there."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastcapce._rows.keys import scrambled
from fastcapce._tables.labels import read_labels
from fastcapce._tables.spelling import spelled
from fastcapce._tables.values import Labels, Values, factorized
from fastcapce.kernels._hashing import Keys

_FRACTION = np.uint64(0x9E3779B97F4A7C15)  # Moves a fraction's bits far from any likely integer.
_INTEGERS = range(-(2**63), 2**64)


def read_identifiers(label: str, column: Any) -> Values:
    """Read identifiers, and keep every level: it is all that joins one batch to another."""
    if hasattr(column, "factorize"):
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind not in "mM"
        if not plain:
            return factorized(column)
    return read_labels(label, column)


def keys_of(values: Values) -> Keys:
    """Return each row's key. Two different labels share one at odds of 2⁻⁶⁴."""
    if not isinstance(values, Labels):
        return _of_numbers(values)
    return np.append(_of_levels(values.levels), np.uint64(0))[values.codes]


def is_number(level: Any) -> bool:
    """Tell a level that a column of numbers could hold."""
    return isinstance(level, numbers.Real | np.bool_)


def _of_numbers(values: NDArray[Any]) -> Keys:
    if values.dtype.kind != "f":
        return scrambled(values)
    values = values.astype(np.float64, copy=False)
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    other = np.where(np.isnan(values), 0, values.view(np.uint64)) ^ _FRACTION
    return scrambled(np.where(whole == values, whole.view(np.uint64), other))


def _of_levels(levels: Sequence[Any]) -> Keys:
    from pandas.util import hash_array

    kinds = set(map(type, levels))
    if kinds <= {str}:
        return np.asarray(hash_array(np.array(levels, object), categorize=False))
    keys = _of_levels(list(map(spelled, levels)))
    if whole := [i for i, own in enumerate(levels) if _is_integer(own)]:
        keys[whole] = _of_numbers(np.array([int(levels[i]) % 2**64 for i in whole], np.uint64))
    if others := [i for i, own in enumerate(levels) if isinstance(own, float | np.floating)]:
        keys[others] = _of_numbers(np.array([levels[i] for i in others], np.float64))
    return keys


def _is_integer(level: Any) -> bool:
    return isinstance(level, int | np.integer | np.bool_) and int(level) in _INTEGERS
