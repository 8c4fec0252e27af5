"""Constructor arguments, handled as scikit-learn expects."""

import inspect
from dataclasses import dataclass, fields
from typing import Any, Self

from fastcapce._keywords import require_known


@dataclass(eq=False, repr=False)
class Parameters:
    """A dataclass whose fields are stored as given, and checked only by `fit`."""

    def __init_subclass__(cls) -> None:
        # Before Python 3.13, `inspect` would show the signature of `__new__`.
        cls.__signature__ = _InitSignature()  # type: ignore[attr-defined]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        require_known(kwargs, cls._defaults(), TypeError)
        return super().__new__(cls)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments. `deep` has no effect, as nothing is nested."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change constructor arguments, for the next `fit`, and return the estimator."""
        require_known(params, self._defaults(), ValueError)
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in self.get_params().items()}
        defaults = self._defaults()
        changed = (f"{name}={text}" for name, text in shown.items() if text != repr(defaults[name]))
        return f"{type(self).__name__}({', '.join(changed)})"

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        ordered = sorted(fields(cls), key=lambda field: bool(field.kw_only))
        return {field.name: field.default for field in ordered}


class _InitSignature:
    def __get__(self, instance: object, owner: Any) -> inspect.Signature:
        _, *parameters = inspect.signature(owner.__init__).parameters.values()
        return inspect.Signature(parameters)
