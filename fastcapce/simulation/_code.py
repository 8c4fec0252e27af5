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
_INCIDENTAL = ("EXTENDED_ARG", "NOP", "PUSH_NULL")  # These vary with the code around a function.
_MUTATORS = ("add", "append", "clear", "extend", "insert", "pop", "put", "setdefault", "update")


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
    """Name what it changes that outlasts a fit, such as a log or a cache.

    Those are globals, and after a dot, attributes of a class or a module.
    """
    local, found = {*function.__code__.co_varnames, *function.__code__.co_cellvars}, set()
    for node in ast.walk(_definition(function, True) or ast.Pass()):
        if (changed := _changed_by(node)) is None:
            continue
        owner = changed.value if isinstance(changed, ast.Attribute) else changed
        shared = isinstance(owner, ast.Name) and owner.id not in local
        if shared:
            found.add(ast.unparse(owner))
        if isinstance(changed, ast.Attribute):
            # Assigning through `self` only changes the fit's own copy.
            of_class = ("cls", "type(self)", "self.__class__", *["self"] * (changed is not node))
            found.update([f".{changed.attr}"] * (shared or ast.unparse(owner) in of_class))
    return found


def _changed_by(node: ast.AST) -> ast.AST | None:
    """Return the name or the attribute that a node assigns to, or changes in place."""
    match node:
        case ast.Call(func=ast.Attribute(value=changed, attr=method)) if method in _MUTATORS:
            pass
        case (
            ast.Name(ctx=ast.Store())
            | ast.Attribute(ctx=ast.Store())
            | ast.Subscript(ctx=ast.Store())
        ):
            changed = node
        case _:
            return None
    while isinstance(changed, ast.Subscript):
        changed = changed.value
    return changed


def globals_used(function: FunctionType, is_installed: Callable[[str], bool]) -> dict[str, Any]:
    """Return the globals that it names, with what it may read from any module of the user's."""
    steps, scope = list(_steps(function.__code__)), function.__globals__
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    found = {name: scope[name] for name in sorted(names & set(scope))}
    for name, value in list(found.items()):
        if inspect.ismodule(value) and not is_installed(value.__name__):
            found |= {
                f"{name}.{own}": vars(value)[own] for own in sorted(attributes & set(vars(value)))
            }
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
    # Of nested lambdas, it is the innermost.
    return min(found, key=lambda node: len(ast.unparse(node)), default=None)


def _gist(code: CodeType) -> list[str]:
    """Return its instructions, in a form that is the same whatever was compiled with it."""
    return [
        step.opname.replace("METHOD", "ATTR")
        + _argument(step.argval) * (step.opcode not in dis.hasjrel)
        for step in _steps(code)
        if step.opname not in _INCIDENTAL
    ]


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
