"""A function's own code, and the global names that it reads."""

import ast
import dis
import inspect
import linecache
from collections.abc import Callable, Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

_FILES_KEPT = 8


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
