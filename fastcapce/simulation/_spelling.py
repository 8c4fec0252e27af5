"""An estimator as text that changes when, and only when, what it would compute may change."""

import copyreg
import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from fastcapce import Estimator
from fastcapce.simulation._code import globals_used, spell_code, written_by

NO_EFFECT = ("n_threads", "n_jobs")
_PLAIN = (str, bytes, int, float, complex, range, slice, type(None), type(...))
_LONGEST = 400  # Characters. A longer part is cut short, and ends in a digest of the whole.
_SHOWN_NUMBERS = 16
_PROTOCOL = 2
_SPECIAL_METHODS = ("__call__", "__getitem__", "__getattr__", "__init__", "__post_init__")


def spell_estimator(model: Any, version: int = 3) -> str:
    """Return its class and its arguments, with all that they hold, call or close over.

    A store of `version` 2 knew the class by its name alone, and counted logs and caches too.
    """
    return _spelled(_Speller.by_arguments, model, version)


def spell_target(target: Any) -> str:
    """Do likewise for a target, or for the user's function that it stands for."""
    return _spelled(_Speller.__call__, getattr(target, "function", target), 3)


def _spelled(how: Callable[["_Speller", Any], str], value: Any, version: int) -> str:
    text = how(speller := _Speller(version), value)
    if speller.written:  # One function may read what a later one turned out to write.
        speller.done.clear()
        return how(speller, value)
    return text


class _Speller:
    def __init__(self, version: int) -> None:
        self.thorough = version >= 3
        self.written: set[str] = set()  # What the code changes as it runs is no setting of it.
        self.open: list[int] = []  # The objects that are being spelled, which a part may refer to.
        self.done: dict[int, tuple[Any, str]] = {}

    def __call__(self, value: Any) -> str:
        if id(value) in self.open:
            return "…"
        if id(value) not in self.done:
            self.open.append(id(value))
            text = self._spell(value)
            self.open.pop()
            if len(text) > _LONGEST:
                text = f"{text[:_LONGEST]}… {_digest(text.encode(errors='backslashreplace'))}"
            self.done[id(value)] = value, text  # Holding the value keeps its id from being reused.
        return self.done[id(value)][1]

    def by_arguments(self, model: Any) -> str:
        """Leave out a library's defaults, so that its new arguments change nothing."""
        cls = type(model)
        given = model.get_params(deep=False) if hasattr(model, "get_params") else _attributes(model)
        defaults = {
            name: parameter.default
            for owner in reversed(cls.__mro__[:-1])
            if inspect.isfunction(vars(owner).get("__init__")) and _is_installed(owner.__module__)
            for name, parameter in inspect.signature(vars(owner)["__init__"]).parameters.items()
        }
        code = f" of {self(cls)}" if self.thorough and not _is_installed(cls.__module__) else ""
        changed = (
            f"{name}={self(item)}"
            for name, item in sorted(given.items())
            if name not in NO_EFFECT
            and (name not in defaults or self(defaults[name]) != self(item))
        )
        return f"{cls.__name__}({', '.join(changed)}){code}"

    def _spell(self, value: Any) -> str:
        if isinstance(value, np.ndarray | np.generic):
            return self._array(value)
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self, value))}]"
        if isinstance(value, Mapping):
            return "{" + ", ".join(sorted(f"{self(k)}: {self(v)}" for k, v in value.items())) + "}"
        if isinstance(value, set | frozenset):
            return "{" + ", ".join(sorted(map(self, value))) + "}"
        if inspect.ismodule(value):
            return value.__name__
        if inspect.isclass(value):
            return self._class(value)
        if isinstance(value, partial):
            return f"partial{self([value.func, value.args, value.keywords])}"
        if inspect.ismethod(value):
            return f"{self(value.__func__)} of {self(value.__self__)}"
        if inspect.isfunction(value):
            return self._function(value)
        # Numba's and other wrappers hold compiled code and caches, which change as they are called.
        for name in ("py_func", "pyfunc", "__wrapped__"):
            wraps = callable(value) and (_is_installed(type(value).__module__) or not self.thorough)
            if wraps and inspect.isfunction(inner := getattr(value, name, None)):
                return self(inner)
        return self._object(value)

    def _array(self, array: Any) -> str:
        if isinstance(array, np.ma.MaskedArray) or array.dtype.hasobject:
            return self(array.tolist())
        if array.size <= _SHOWN_NUMBERS and array.dtype.kind in "biuf":
            return self(np.asarray(array, np.float64 if array.dtype.kind == "f" else None).tolist())
        return f"{array.dtype}{list(array.shape)} {_digest(array.tobytes())}"

    def _function(self, function: FunctionType) -> str:
        cells = dict[str, Any]()
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # The name is not bound yet.
                cells[name] = cell.cell_contents
        if _is_installed(function.__globals__.get("__name__")):
            # What a library's function closes over may be the user's, as when it is a decorator's.
            made = "<locals>" in function.__code__.co_qualname
            return _qualified(function) + (self(cells) if made else "")
        used = globals_used(function, _is_installed)
        if self.thorough:
            self.written |= written_by(function)
            cells, used = (self._settings(own) for own in (cells, used))
        found = {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
        found |= {"closure": cells, "globals": used}
        held = {name: value for name, value in found.items() if value}
        return (
            f"<{spell_code(function, verified=self.thorough)}{f' with {self(held)}' * bool(held)}>"
        )

    def _class(self, cls: type) -> str:
        if _is_installed(cls.__module__):
            return _qualified(cls)
        if self.thorough:
            return self._every_member(cls)
        members = {
            name: getattr(member, "func", getattr(member, "fget", member))
            for owner in reversed(cls.__mro__)
            if not _is_installed(owner.__module__)
            for name, member in vars(owner).items()
            if name in ("__call__", "__getitem__") or not name.startswith(("__", "_abc_"))
            if not inspect.ismemberdescriptor(member)
        }
        return f"{cls.__name__}{self(members)}"

    def _every_member(self, cls: type) -> str:
        """Spell the user's classes in its ancestry, with the methods that others override."""
        owners = {own: _members(own) for own in cls.__mro__ if not _is_installed(own.__module__)}
        for members in owners.values():
            self.written.update(*map(written_by, filter(inspect.isfunction, members.values())))
        parent = next(own for own in cls.__mro__ if own not in owners)
        parts = [f"{own.__name__}{self(self._settings(held, '.'))}" for own, held in owners.items()]
        return ", from ".join([*parts, parent.__name__])

    def _settings(self, named: Mapping[str, Any], dot: str = "") -> dict[str, Any]:
        """Leave out the values that the code changes, such as counters."""
        return {
            name: value
            for name, value in named.items()
            if dot + name[max(name.rfind("."), 0) :] not in self.written
            or callable(value)
            or inspect.ismodule(value)
        }

    def _object(self, value: Any) -> str:
        cls = type(value)
        if isinstance(value, Estimator) and hasattr(value, "coef_"):
            return f"{self.by_arguments(value)} fitted to {self(value.coef_)}"
        if isinstance(value, Estimator) or _package(cls.__module__) == "fastcapce":
            return self.by_arguments(value)
        if self.thorough and _is_unfitted(value):  # Its state would name scikit-learn's version.
            return self.by_arguments(value)
        if not _is_installed(cls.__module__) and (attributes := _attributes(value)):
            return f"{self(cls)}({self(attributes)})"
        if hasattr(cls, "__array__") and (table := _table(value)) is not None:
            return f"{cls.__name__}{self(table)}"
        try:
            reduce = copyreg.dispatch_table.get(cls)
            state: Any = reduce(value) if reduce else value.__reduce_ex__(_PROTOCOL)
        except Exception:  # A lock, a file or a connection.
            return cls.__name__
        if isinstance(state, str):
            return state
        _, *parts = (list(own) if hasattr(own, "__next__") else own for own in state)
        return f"{self(cls)}{self(parts)}"


def _is_unfitted(value: Any) -> bool:
    return hasattr(value, "get_params") and not any(own.endswith("_") for own in _attributes(value))


def _members(cls: type) -> dict[str, Any]:
    """Return what a class's own body defines, without what Python and `dataclass` add to it."""
    found = {}
    for name, held in vars(cls).items():
        wrapper = isinstance(held, classmethod | staticmethod | cached_property | property)
        inner = (getattr(held, own) for own in ("__func__", "func", "fget") if hasattr(held, own))
        member = next(inner) if wrapper else held
        made = getattr(getattr(member, "__code__", None), "co_qualname", "").startswith(
            "__create_fn__"
        )
        hidden = name.startswith(("__", "_abc_", "_sklearn_")) and name not in _SPECIAL_METHODS
        if not (made or hidden or inspect.ismemberdescriptor(member)):
            found[name] = member
    return found


def _table(value: Any) -> list[Any] | None:
    """Return the values and labels of a series or a table, which its layout in memory is not."""
    try:
        labels = [getattr(value, name, None) for name in ("name", "columns", "index")]
        arrays = [np.asarray(own) for own in labels if not (own is None or callable(own))]
        return [np.asarray(value), *arrays]
    except (TypeError, ValueError):
        return None


def _attributes(value: Any) -> dict[str, Any]:
    slots = (
        name
        for owner in type(value).__mro__
        for name, member in vars(owner).items()
        if inspect.ismemberdescriptor(member) and hasattr(value, name)
    )
    return {**{name: getattr(value, name) for name in slots}, **getattr(value, "__dict__", {})}


@cache
def _is_installed(module: str | None) -> bool:
    """Tell a library's module, which is known by its name, from one of the user's."""
    if _package(module) in ("fastcapce", *sys.stdlib_module_names):
        return True
    file = getattr(sys.modules.get(_package(module)), "__file__", None)
    if module == "__main__" or file is None:
        return False
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _qualified(value: Any) -> str:
    """Name a library's function or class, without the private modules that a release may move."""
    public = (part for part in str(value.__module__).split(".") if not part.startswith("_"))
    return ".".join([*public, value.__qualname__])


def _digest(content: bytes) -> str:
    return "#" + hashlib.sha256(content).hexdigest()[:16]
