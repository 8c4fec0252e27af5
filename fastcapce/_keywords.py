"""Errors for misspelled keywords, which offer the nearest valid ones."""

import inspect
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

from fastcapce import _checks

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def require_known(given: Iterable[str], valid: Collection[str], error: type[Exception]) -> None:
    """Raise `error` for the first of the `given` keywords that is not `valid`."""
    for name in given:
        if name not in valid:
            raise error(_checks.unknown("keyword", name, valid))


def suggests_keywords(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a misspelled keyword's error offer the nearest valid ones."""
    _, *valid = inspect.signature(method).parameters

    @wraps(method)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        require_known(kwargs, valid, TypeError)
        return method(*args, **kwargs)

    return checked
