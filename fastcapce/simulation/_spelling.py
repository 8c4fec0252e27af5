"""An estimator as text that changes when, and only when, what it would compute may change."""

import ast
import copyreg
import dis
import hashlib
import inspect
import linecache
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from fastcapce import Estimator

NO_EFFECT = ("n_threads", "n_jobs")
_PLAIN = (str, bytes, int, float, complex, range, slice, type(None), type(...))
_LONGEST = 400  # Characters. A longer part is cut short, and ends in a digest of the whole.
_SHOWN_NUMBERS = 16
_PROTOCOL = 2

_FILES_KEPT = 8


def spell_estimator(model: Any) -> str:
    """Return its class's name and its arguments, with all that they hold, call or close over."""
    return _Speller().by_arguments(model)


class _Speller:
    def __init__(self) -> None:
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
        changed = (
            f"{name}={self(item)}"
            for name, item in sorted(given.items())
            if name not in NO_EFFECT
            and (name not in defaults or self(defaults[name]) != self(item))
        )
        return f"{cls.__name__}({', '.join(changed)})"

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
            if callable(value) and inspect.isfunction(inner := getattr(value, name, None)):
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
        found = {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
        found |= {"closure": cells, "globals": globals_used(function, _is_installed)}
        held = {name: value for name, value in found.items() if value}
        return f"<{spell_code(function)}{f' with {self(held)}' * bool(held)}>"

    def _class(self, cls: type) -> str:
        if _is_installed(cls.__module__):
            return _qualified(cls)
        members = {
            name: getattr(member, "func", getattr(member, "fget", member))
            for owner in reversed(cls.__mro__)
            if not _is_installed(owner.__module__)
            for name, member in vars(owner).items()
            if name in ("__call__", "__getitem__") or not name.startswith(("__", "_abc_"))
            if not inspect.ismemberdescriptor(member)
        }
        return f"{cls.__name__}{self(members)}"

    def _object(self, value: Any) -> str:
        cls = type(value)
        if isinstance(value, Estimator) and hasattr(value, "coef_"):
            return f"{self.by_arguments(value)} fitted to {self(value.coef_)}"
        if isinstance(value, Estimator) or _package(cls.__module__) == "fastcapce":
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


def spell_code(function: FunctionType) -> str:
    """Return its source without comments or layout; failing that, its instructions.

    Source is the first choice because it is the same under any version of Python.
    """
    code = function.__code__
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    found = [node for node in _definitions(source) if _defines(node, code)]
    if not found:
        return "; ".join(f"{step.opname} {_argument(step.argval)}" for step in _steps(code))
    return " ".join(min(map(ast.unparse, found), key=len).split())  # The innermost lambda.


def globals_used(function: FunctionType, is_installed: Callable[[str], bool]) -> dict[str, Any]:
    """Return the globals that it names, with what it may read from any module of the user's."""
    steps, scope = list(_steps(function.__code__)), function.__globals__
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    found = {name: scope[name] for name in names & set(scope)}
    for name, value in list(found.items()):
        if inspect.ismodule(value) and not is_installed(value.__name__):
            found |= {f"{name}.{own}": vars(value)[own] for own in attributes & set(vars(value))}
    return found


@lru_cache(maxsize=_FILES_KEPT)
def _definitions(source: str) -> list[ast.Lambda | ast.FunctionDef]:
    try:
        nodes = ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):
        return []
    return [node for node in nodes if isinstance(node, ast.Lambda | ast.FunctionDef)]


def _defines(node: ast.Lambda | ast.FunctionDef, code: CodeType) -> bool:
    if isinstance(node, ast.FunctionDef):
        first = min([node.lineno, *(own.lineno for own in node.decorator_list)])
        return (first, node.name) == (code.co_firstlineno, code.co_name)
    if (node.lineno, "<lambda>") != (code.co_firstlineno, code.co_name):
        return False
    # Several lambdas may share a line, so each instruction must lie within this one's body.
    body = node.body
    start, end = (body.lineno, body.col_offset), (body.end_lineno or 0, body.end_col_offset or 0)
    places = [(line or 0, at or 0) for line, _, at, stop in code.co_positions() if stop]
    return bool(places) and all(start <= place < end for place in places)


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions, with those of the functions that are defined inside."""
    for step in dis.get_instructions(code):
        yield step
        if isinstance(step.argval, CodeType):
            yield from _steps(step.argval)


def _argument(value: Any) -> str:
    if isinstance(value, frozenset):  # Its order changes from one process to the next.
        return repr(sorted(map(repr, value)))
    return value.co_name if isinstance(value, CodeType) else repr(value)
