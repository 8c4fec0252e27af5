"""Constructor arguments, handled as scikit-learn expects."""

import inspect
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any, ParamSpec, Self, TypeVar

from fastcapce import _checks

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _require_known(given: Iterable[str], valid: Collection[str], error: type[Exception]) -> None:
    for name in given:
        if name not in valid:
            raise error(_checks.unknown("keyword", name, valid))


def suggests_keywords(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a misspelled keyword's error offer the nearest valid ones."""
    valid = list(inspect.signature(method).parameters)[1:]

    @wraps(method)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        _require_known(kwargs, valid, TypeError)
        return method(*args, **kwargs)

    return checked


@dataclass(eq=False, repr=False)
class Parameters:
    """A dataclass whose fields are stored as given, and checked only by `fit`."""

    def __init_subclass__(cls) -> None:
        # Before Python 3.13, `inspect` would show the signature of `__new__`.
        cls.__signature__ = _InitSignature()  # type: ignore[attr-defined]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        _require_known(kwargs, _defaults(cls), TypeError)
        return super().__new__(cls)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments. `deep` has no effect, as nothing is nested."""
        return {name: getattr(self, name) for name in _defaults(type(self))}

    def set_params(self, **params: Any) -> Self:
        """Change constructor arguments, for the next `fit`, and return the estimator."""
        _require_known(params, _defaults(type(self)), ValueError)
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in self.get_params().items()}
        defaults = _defaults(type(self))
        changed = (f"{name}={text}" for name, text in shown.items() if text != repr(defaults[name]))
        return f"{type(self).__name__}({', '.join(changed)})"


class _InitSignature:
    def __get__(self, instance: object, owner: Any) -> inspect.Signature:
        return inspect.Signature(list(inspect.signature(owner.__init__).parameters.values())[1:])


def _defaults(cls: Any) -> dict[str, Any]:
    return {
        field.name: field.default for field in sorted(fields(cls), key=lambda f: bool(f.kw_only))
    }
