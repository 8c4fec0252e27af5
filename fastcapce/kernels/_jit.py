"""The decorators that compile kernels, and the arrays that kernels receive."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler
from numba.extending import register_jitable
from numpy.typing import ArrayLike, NDArray

from fastcapce._progress import say_once
from fastcapce._types import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Multiply-adds may be fused, and no more. If sums could be reordered, the compiler would pick
# between two orders as a loop runs, by where its arrays lie in memory, and the last bits of a fit
# would be left to chance. Other fast-math flags would delete our checks for NaN and infinity.
_FLAGS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """Numba's disk cache, except that a full disk or a damaged file only costs a compilation."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), repr(_FLAGS)  # Numba's own key ignores the flags.

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()  # An empty index lets the next save mend the cache.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # It reads the index too.
            super().save_overload(sig, data)


class _AnnouncedCompiler(Compiler):  # type: ignore[misc]
    """Numba's compiler, which first tells a person why they wait."""

    def define_pipelines(self) -> Any:
        say_once("fastcapce: compiling kernels for this machine. They are cached for next time.")
        return super().define_pipelines()


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call, with a disk cache wherever one can be written."""
    compiled = numba.njit(pipeline_class=_AnnouncedCompiler, **_FLAGS)(function)
    if compiled is not function:  # Otherwise the JIT is off.
        with suppress(RuntimeError, OSError):  # Numba found no writable cache directory.
            compiled._cache = _OptionalCache(function)  # As `cache=True` sets Numba's own.
    return cast(_Function, compiled)


def routine(function: _Function) -> _Function:
    """Inline `function` in the kernels that call it. It may not allocate, nor return an array.

    Numba then counts no references to its arrays, which costs as much as a short loop over them.
    """
    return cast(_Function, register_jitable(_nrt=False, forceinline=True, **_FLAGS)(function))


def allocator(function: _Function) -> _Function:
    """Let kernels call `function`, which makes their scratch arrays."""
    return cast(_Function, register_jitable(**_FLAGS)(function))


def frozen(array: NDArray[Any]) -> NDArray[np.float64]:
    """Return a read-only, contiguous float64 view or copy, so that a kernel compiles once."""
    view = np.ascontiguousarray(array, np.float64).view()
    if not view.flags.aligned:
        view = view.copy()
    view.setflags(write=False)
    return view


def finite_array(name: str, values: ArrayLike) -> Floats:
    """Return `values` as a float64 array of finite numbers."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise ValueError(f"{name} has missing or infinite values.")
    return array.astype(np.float64, copy=False)


def point_sets(a: ArrayLike, b: ArrayLike) -> tuple[Floats, Floats]:
    """Return two sets of points with a row for each; a vector is a set of numbers."""
    first, second = (
        points[:, None] if points.ndim == 1 else points
        for points in (finite_array("a", a), finite_array("b", b))
    )
    if first.ndim != 2 or second.ndim != 2 or not 0 < first.shape[1] == second.shape[1]:
        raise ValueError(
            f"a and b must have shapes (n, d) and (m, d), not {first.shape} and {second.shape}."
        )
    return first, second
