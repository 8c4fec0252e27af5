"""Pickles: the same record as a saved model's, and beside it the user's own objects.

Every pickle names `restore` in this module, and nothing else of the library's. So neither may ever
move, and `restore` must always take these arguments.
"""

import copy
import io
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self, SupportsIndex, cast

from fastcapce._storage import archive
from fastcapce._storage.archive import verbatim

_FITTED = "_state"  # The attribute that holds the result of a fit.
_PROTOCOL = 2  # The first under which an object is made by `__new__`; it suits the older ones too.


def restore(record: bytes, attachments: Sequence[Any], others: dict[str, Any] | None = None) -> Any:
    """Return one of the library's estimators; or for a subclass, its attributes with `others`.

    A pickle can run any code, so checks on it would protect no one, and its parameters come back
    as they were even if `fit` would refuse them.
    """
    with archive.reading("the pickle"):
        name, parameters, fitted = archive.unpack(io.BytesIO(record), attachments)
        attributes = {**parameters, _FITTED: fitted, **(others or {})}
        if name is None:
            return attributes
        model = object.__new__(archive.ESTIMATORS[name])
    vars(model).update(attributes)
    return model


class Pickled(ABC):
    """A model that is pickled as its record, and is copied as any other object is."""

    @classmethod
    @abstractmethod
    def _defaults(cls) -> Mapping[str, Any]:
        """Return the constructor's arguments, which are attributes too, with their defaults."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # The usual value honours a subclass's own hooks, such as `__getstate__`.
        match usual := super().__reduce_ex__(_PROTOCOL):
            case (create, arguments, dict() as attributes, *rest):
                name, others = archive.name_of(self), dict(attributes)
            case _:
                return usual
        names = [key for key in self._defaults() if key in others]
        parameters = {key: verbatim(others.pop(key)) for key in names}
        packed = archive.pack(archive.Contents(name, parameters, others.pop(_FITTED, None)))
        if name is not None:
            return restore, packed, others or None
        return create, arguments, _ReduceValue(restore, (*packed, others)), *rest

    def __copy__(self) -> Self:
        return cast(Self, copy.copy(_ReduceValue(*super().__reduce_ex__(_PROTOCOL))))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        create, arguments, *rest = cast(tuple[Any, ...], super().__reduce_ex__(_PROTOCOL))
        other: Self = create(*copy.deepcopy(arguments, memo))
        memo[id(self)] = other  # Before its attributes are copied, as they may refer to it.
        copy.deepcopy(_ReduceValue(lambda: other, (), *rest), memo)
        return other


class _ReduceValue:
    """Stands, in a pickle or a copy, for the object that a value of `__reduce__` describes."""

    def __init__(self, *value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return self.value
