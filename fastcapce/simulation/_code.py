"""Reading a function: its code as text, the globals that it uses, and what it writes to."""

import ast
import dis
import inspect
import linecache
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

_FILES_KEPT = 8
_WITH_MEANING = {*dis.hasconst, *dis.hasname, *dis.hascompare, dis.opmap["BINARY_OP"]}
_MUTATORS = {
    "add",
    "append",
    "clear",
    "extend",
    "insert",
    "pop",
    "put",
    "setdefault",
    "update",
    "write",
}


def spell_code(function: FunctionType, *, verified: bool) -> str:
    """Return its source without comments or layout; failing that, its instructions.

    Source is the first choice because it is the same under any version of Python. If `verified`, it
    must be what the function was compiled from, as its file may have been edited since.
    """
    if (node := _definition(function, verified)) is None:
        steps = _steps(function.__code__)
        return "; ".join(f"{step.opname} {_argument(step.argval)}" for step in steps)
    return " ".join(ast.unparse(node).split())


def written_by(function: FunctionType) -> set[str]:
    """Name the globals and class attributes that it changes, such as a log or a cache."""
    code, found = function.__code__, set()
    own, instance = {*code.co_varnames, *code.co_cellvars}, code.co_varnames[:1]
    for node in ast.walk(_definition(function, True) or ast.Pass()):
        changed: ast.AST = node
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _MUTATORS:
            changed = node.func.value  # type: ignore[attr-defined]
        elif not isinstance(getattr(node, "ctx", None), ast.Store):
            continue
        elif isinstance(node, ast.Attribute) and (getattr(node.value, "id", None),) == instance == (
            "self",
        ):
            continue  # It lands on the fit's own copy.
        while isinstance(changed, ast.Subscript):
            changed = changed.value
        if isinstance(changed, ast.Attribute):
            found.add(changed.attr)
        elif isinstance(changed, ast.Name) and changed.id not in own:
            found.add(changed.id)
    return found


def globals_used(function: FunctionType, is_installed: Callable[[str], bool]) -> dict[str, Any]:
    """Return the globals that it names, with what it may read from any module of the user's."""
    steps, scope = list(_steps(function.__code__)), function.__globals__
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    found = {name: scope[name] for name in sorted(names & set(scope))}
    for name, value in list(found.items()):
        if inspect.ismodule(value) and not is_installed(value.__name__):
            found |= {f"{name}.{own}": vars(value)[own] for own in attributes & set(vars(value))}
    return found


def _definition(function: FunctionType, verified: bool) -> ast.AST | None:
    code = function.__code__

    def source() -> str:
        return "".join(linecache.getlines(code.co_filename, function.__globals__))

    if verified and _gist(code) not in _gists(source(), code.co_firstlineno):
        linecache.checkcache(code.co_filename)
        if _gist(code) not in _gists(source(), code.co_firstlineno):
            return None
    found = [node for node in _definitions(source()) if _defines(node, code)]
    return min(
        found, key=lambda node: len(ast.unparse(node)), default=None
    )  # The innermost lambda.


def _gist(code: CodeType) -> list[str]:
    """Return its names, constants and operators, which are the same however it is compiled."""
    return [_argument(step.argval) for step in _steps(code) if step.opcode in _WITH_MEANING]


def _gists(source: str, line: int) -> list[list[str]]:
    return [_gist(code) for code in _compiled(source) if code.co_firstlineno == line]


@lru_cache(maxsize=_FILES_KEPT)
def _compiled(source: str) -> list[CodeType]:
    """Return the code of every function in some source."""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = [compile(source, "", "exec", dont_inherit=True)]
    except (SyntaxError, ValueError):
        return []
    for code in found:
        found += [own for own in code.co_consts if isinstance(own, CodeType)]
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
