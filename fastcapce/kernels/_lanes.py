"""Vectors of a fixed length, which a kernel holds in the processor's registers.

They add, subtract and multiply, with each other or with a float. A loop over them needs none of
the checks and the spare loops that the compiler adds to one that it vectorises itself, so it is
quicker both to run on short rows and to compile. With the JIT off they are NumPy arrays.

Tables are C-ordered float64 matrices. No index is checked, and none may be negative.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.types import Array, Float, Integer, Type, float64, intp, none
from numba.core.types.containers import StarArgTuple
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fastcapce._types import Floats

Lanes: TypeAlias = Floats
_Function = TypeVar("_Function", bound=Callable[..., Any])

# The numbers in one register, and in as many registers as hide the delay of a multiply-add.
NARROW = 8 if binding.get_host_cpu_features().get("avx512f") else 4
WIDE = 4 * NARROW


class _Interpreted(np.ndarray[Any, Any]):
    """A vector with the JIT off. As in a kernel, `+=` makes a new one, and changes no other."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other


class _LanesType(Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"fastcapce.lanes({width})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _native(result: Type | None, emit: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Give kernels the code that `emit` writes, in place of a function's own.

    A `result` of None is the type of the first argument.
    """

    def lowered(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        def converted(kind: Type, value: Any) -> Any:
            if isinstance(kind, Array):
                return context.make_array(kind)(context, builder, value)
            return context.cast(builder, value, kind, intp) if isinstance(kind, Integer) else value

        [kinds], [values] = signature.args, given
        found = emit(builder, *map(converted, kinds, cgutils.unpack_tuple(builder, values)))
        return context.get_dummy_value() if result is none else found

    def typed(_: Any, *kinds: Type) -> Any:
        return (result or kinds[0])(StarArgTuple.from_types(kinds)), lowered

    return lambda function: function if numba.config.DISABLE_JIT else intrinsic(typed)


def _pointer(width: int, builder: Any, table: Any, row: Any, start: Any) -> Any:
    offset = builder.add(builder.mul(row, builder.extract_value(table.shape, 1)), start)
    vector = ir.VectorType(ir.DoubleType(), width)
    return builder.bitcast(builder.gep(table.data, [offset]), vector.as_pointer())


def _load(width: int, builder: Any, *place: Any) -> Any:
    return builder.load(_pointer(width, builder, *place), align=8)


def _store(builder: Any, table: Any, row: Any, start: Any, values: Any) -> None:
    builder.store(values, _pointer(values.type.count, builder, table, row, start), align=8)


def _shuffled(builder: Any, values: Any, places: list[int], more: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    return builder.shuffle_vector(values, more or values, mask)


def _repeated(width: int, builder: Any, value: Any) -> Any:
    """Return a vector as it is, and a number in every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    lone = builder.insert_element(ir.VectorType(value.type, 1)(None), value, ir.IntType(32)(0))
    return _shuffled(builder, lone, [0] * width)


def _chosen(comparison: str, builder: Any, first: Any, second: Any) -> Any:
    second = _repeated(first.type.count, builder, second)
    return builder.select(builder.fcmp_ordered(comparison, first, second), first, second)


def _flagged(builder: Any, values: Any, edge: Any) -> Any:
    passed = builder.fcmp_ordered(">=", values, _repeated(values.type.count, builder, edge))
    return builder.uitofp(passed, values.type)


def _folded(join: Callable[..., Any], builder: Any, values: Any) -> Any:
    """Join the two halves of a vector, until one number is left."""
    while (half := values.type.count // 2) > 0:
        halves = (_shuffled(builder, values, [*range(at, at + half)]) for at in (0, half))
        values = join(builder, *halves)
    return builder.extract_element(values, ir.IntType(32)(0))


def _prefetch(builder: Any, table: Any, row: Any, start: Any) -> None:
    address, word = (
        builder.bitcast(_pointer(1, builder, table, row, start), cgutils.voidptr_t),
        ir.IntType(32),
    )
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, word(0), word(2), word(1)])  # Data, to read, for a while.


def _transpose(builder: Any, source: Any, row: Any, start: Any, out: Any, to: Any, at: Any) -> None:
    lines = [builder.add(row, row.type(i)) for i in range(NARROW)]
    vectors = [_load(NARROW, builder, source, line, start) for line in lines]
    halves = [[i // 2 + i % 2 * NARROW + half for i in range(NARROW)] for half in (0, NARROW // 2)]
    for _ in range(NARROW.bit_length() - 1):  # So many perfect shuffles make a transpose.
        pairs = zip(vectors, vectors[NARROW // 2 :], strict=False)
        vectors = [_shuffled(builder, a, places, b) for a, b in pairs for places in halves]
    for i, vector in enumerate(vectors):
        _store(builder, out, builder.add(to, to.type(i)), at, vector)


_smaller, _larger = partial(_chosen, "<"), partial(_chosen, ">")


@_native(_LanesType(WIDE), partial(_load, WIDE))
def load(table: Floats, row: int, start: int) -> Lanes:
    """Read a wide vector."""
    return table[row, start : start + WIDE].copy().view(_Interpreted)


@_native(_LanesType(NARROW), partial(_load, NARROW))
def load_narrow(table: Floats, row: int, start: int) -> Lanes:
    """Read a narrow one."""
    return table[row, start : start + NARROW].copy().view(_Interpreted)


@_native(none, _store)
def store(table: Floats, row: int, start: int, values: Lanes) -> None:
    """Write a vector."""
    table[row, start : start + len(values)] = values


@_native(none, _prefetch)
def prefetch(table: Floats, row: int, start: int) -> None:
    """Start to bring a place into the cache."""


@_native(none, _transpose)
def transpose(source: Floats, row: int, start: int, out: Floats, to: int, at: int) -> None:
    """Turn over a square with sides of `NARROW`, from one corner in a table to one in another."""
    out[to : to + NARROW, at : at + NARROW] = source[row : row + NARROW, start : start + NARROW].T


@_native(_LanesType(WIDE), partial(_repeated, WIDE))
def repeated(value: float) -> Lanes:
    """Return a wide vector of one value."""
    return np.full(WIDE, value).view(_Interpreted)


@_native(_LanesType(NARROW), partial(_repeated, NARROW))
def repeated_narrow(value: float) -> Lanes:
    """Return a narrow one."""
    return np.full(NARROW, value).view(_Interpreted)


@_native(None, _smaller)
def minimum(values: Lanes, other: Lanes | float) -> Lanes:
    """Return the smaller in each lane."""
    return np.minimum(values, other)


@_native(None, _larger)
def maximum(values: Lanes, other: Lanes | float) -> Lanes:
    """Return the larger in each lane."""
    return np.maximum(values, other)


@_native(None, _flagged)
def reaches(values: Lanes, edge: float) -> Lanes:
    """Return one where a value is at or past an `edge`, and zero elsewhere."""
    return cast(Lanes, 1.0 * (values >= edge))


@_native(float64, partial(_folded, ir.IRBuilder.fadd))
def total(values: Lanes) -> float:
    """Add up the lanes."""
    return float(values.sum())


@_native(float64, partial(_folded, _smaller))
def least(values: Lanes) -> float:
    """Return the least of the lanes."""
    return float(values.min())


@_native(float64, partial(_folded, _larger))
def greatest(values: Lanes) -> float:
    """Return the greatest."""
    return float(values.max())


def _register(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    def typed(first: Type, second: Type) -> Type | None:
        vector, other = (first, second) if isinstance(first, _LanesType) else (second, first)
        return vector if isinstance(vector, _LanesType) and other in (vector, float64) else None

    def lowered(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        width = signature.return_type.width
        return instruction(builder, *(_repeated(width, builder, own) for own in given))

    type_callable(operation)(lambda _: typed)
    for kinds in ((_LanesType, _LanesType), (_LanesType, Float), (Float, _LanesType)):
        lower_builtin(operation, *kinds)(lowered)


_register(operator.add, ir.IRBuilder.fadd)
_register(operator.iadd, ir.IRBuilder.fadd)
_register(operator.sub, ir.IRBuilder.fsub)
_register(operator.mul, ir.IRBuilder.fmul)
