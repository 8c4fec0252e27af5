"""Keeping what depends on a model's shape alone, as a study refits a few shapes many times."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])

_MOST_KEPT = 32  # By each function.
_LARGEST = 2**20  # Bytes. Beside the fit of a larger structure, building it costs little.
_BYTES_EACH = 100  # In a long list of names or terms, which is not worth looking through.
_LONG = 16


def remembered(function: _Function) -> _Function:
    """Keep the small results of a function of hashable arguments. Their arrays become read-only."""
    kept: dict[tuple[Hashable, ...], Any] = {}

    @wraps(function)
    def remembering(*arguments: Hashable) -> Any:
        try:
            return kept[arguments]
        except KeyError:
            pass
        result = function(*arguments)
        if _frozen_bytes(result) <= _LARGEST:
            if len(kept) >= _MOST_KEPT:
                kept.clear()
            kept[arguments] = result
        return result

    return cast(_Function, remembering)


def _frozen_bytes(value: object) -> int:
    if isinstance(value, np.ndarray):
        value.setflags(write=False)
        return value.nbytes
    if not isinstance(value, tuple | list):
        return 8
    if len(value) >= _LONG and not _holds_arrays(value[0]):
        return _BYTES_EACH * len(value)
    return sum(map(_frozen_bytes, value))


def _holds_arrays(value: object) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_holds_arrays, value))
    return isinstance(value, np.ndarray)
