"""Checks of arguments and of keywords, and the limits on a model's size."""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from fastcapce import _machine

MAX_DEGREE = 30  # Past this, a polynomial's sums span more digits than a float has.
MAX_TERMS = 5_000  # Each Gram matrix then takes 200 MB.
MAX_FEATURES = MAX_TERMS // 2  # Of one kernel, as a fit may have two.
MAX_LEVELS = 1_000  # Each category takes a column, and several terms.
MAX_EFFECTS = 100  # Each pair has a table. So many columns are more likely rows, turned over.
FEWEST_ROWS = 8  # A held-out quarter then has two rows.

_LISTED_NAMES = 12  # As many as fit on a line or two of a message.
_MEMORY_SHARE = 0.75  # The rest is left for the data, and for the system.
_SMALL_BYTES = 2**28  # Any machine has this much, so asking it would only cost time.

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def unknown(what: str, name: object, valid: Iterable[object]) -> str:
    """Say that `name` is not a known `what`, and offer the nearest valid names."""
    names = list(valid)
    folded = {str(candidate).casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=3, cutoff=0.5)
    if nearest:
        offer = " or ".join(repr(folded[key]) for key in nearest)
        return f"unknown {what} {name!r}. Did you mean {offer}?"
    listed = ", ".join(map(repr, names[:_LISTED_NAMES])) + ", …" * (len(names) > _LISTED_NAMES)
    return f"unknown {what} {name!r}. Choose from {listed or 'none: there are none'}."


def choice(name: str, value: object, valid: tuple[str | None, ...]) -> None:
    """Require `value` to be one of `valid`."""
    if not (value is None or isinstance(value, str)) or value not in valid:
        raise ValueError(unknown(name, value, valid))


def whole(name: str, value: Any, low: float, high: float = math.inf) -> int:
    """Return `value` as an int, requiring it to lie in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not low <= value <= high:
        span = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {span}, not {value}.")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, *, strict: bool = False) -> float:
    """Return `value` as a finite float that is at least `low`, or above it if `strict`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, not {value}.")
    if result < low or (strict and result == low):
        raise ValueError(
            f"{name} must be {'above' if strict else 'at least'} {low:g}, not {value}."
        )
    return result


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    result = number(name, value)
    if not 0 < result < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}.")
    return result


def seed(name: str, value: Any) -> int:
    """Return a whole number as it is, or else draw one: from a generator, or for None, afresh."""
    if isinstance(value, np.random.RandomState):
        return int(value.randint(2**63, dtype=np.int64))
    if value is None or isinstance(value, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(value).integers(2**63))
    return whole(name, value, 0)


def term_count(what: str, count: int, advice: str) -> None:
    """Refuse a basis that is too large, before it is built."""
    if count > MAX_TERMS:
        raise ValueError(
            f"{what} would have {count:,} terms, and each matrix of their sums would take "
            f"{8e-9 * min(count, 10**30) ** 2:,.1f} GB; the limit is {MAX_TERMS:,} terms. {advice}"
        )


def memory(what: str, n_bytes: int, advice: str) -> None:
    """Refuse an allocation that would take too much of the machine's memory."""
    if n_bytes < _SMALL_BYTES:
        return
    available = _MEMORY_SHARE * _machine.memory()
    if n_bytes > available:
        raise ValueError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, and at most "
            f"{available / 1e9:,.1f} GB can be used here. {advice}"
        )


def require_known(given: Iterable[str], valid: Collection[str], error: type[Exception]) -> None:
    """Raise `error` for the first of the `given` keywords that is not `valid`."""
    for name in given:
        if name not in valid:
            raise error(unknown("keyword", name, valid))


def suggests_keywords(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a misspelled keyword's error offer the nearest valid ones."""
    _, *valid = inspect.signature(method).parameters

    @wraps(method)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        require_known(kwargs, valid, TypeError)
        return method(*args, **kwargs)

    return checked
