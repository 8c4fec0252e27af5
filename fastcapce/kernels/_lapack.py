"""SciPy's BLAS and LAPACK, for kernels to call on their own buffers.

Each routine takes its Fortran arguments by value, and returns LAPACK's `info`. Fortran sees a
C-ordered array as its transpose, so a matrix of column vectors is an array with a vector in each
row. Unlike Numba's own linear algebra, these calls allocate nothing and take no time to compile.
"""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.types import Array, Integer, int32, int64
from numba.core.types.containers import StarArgTuple
from numba.core.types.misc import StringLiteral
from numba.extending import get_cython_function_address, intrinsic

# Whole numbers and letters are passed in 64 bits. Every machine that Numba runs on is
# little-endian, so a routine that reads fewer of them finds the same value.
_WORD = ir.IntType(64)


def _routine(library: str, name: str) -> Callable[..., int]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    n_outputs = int(library == "lapack")
    if numba.config.DISABLE_JIT:
        return partial(_call_from_python, address, n_outputs)
    # A kernel finds the routine by a name, as an address would keep it out of the cache.
    binding.add_symbol(symbol := f"fastcapce_{name}", address)

    def typed(_: Any, *arguments: Any) -> Any:
        signature = int32(StarArgTuple.from_types(arguments))
        return signature, partial(_call_from_kernel, symbol, n_outputs)

    return cast(Callable[..., int], intrinsic(prefer_literal=True)(typed))


def _call_from_kernel(
    symbol: str, n_outputs: int, context: Any, builder: Any, signature: Any, given: Any
) -> Any:
    def pointer(kind: Any, value: Any) -> Any:
        if isinstance(kind, Array):
            return context.make_array(kind)(context, builder, value).data
        if isinstance(kind, StringLiteral):
            value = _WORD(ord(kind.literal_value))
        elif isinstance(kind, Integer):
            value = context.cast(builder, value, kind, int64)
        return cgutils.alloca_once_value(builder, value)

    [kinds], [values], info = signature.args, given, cgutils.alloca_once_value(builder, _WORD(0))
    pointers = [*map(pointer, kinds, cgutils.unpack_tuple(builder, values)), *[info] * n_outputs]
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
    function = cgutils.get_or_insert_function(builder.module, kind, symbol)
    builder.call(function, [builder.bitcast(own, cgutils.voidptr_t) for own in pointers])
    return builder.trunc(builder.load(info), ir.IntType(32))


def _call_from_python(address: int, n_outputs: int, *arguments: Any) -> int:
    held = [np.asarray(ord(own) if isinstance(own, str) else own) for own in arguments]
    held += [info := np.zeros((), np.int64)] * n_outputs
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(held))(address)
    function(*(own.ctypes.data for own in held))
    return int(info.astype(np.int32))


dsyrk, dtrsm = (_routine("blas", name) for name in ("dsyrk", "dtrsm"))
dgeqrf, dposv, dpotrf, dsytd2, dtpqrt = (
    _routine("lapack", name) for name in ("dgeqrf", "dposv", "dpotrf", "dsytd2", "dtpqrt")
)
