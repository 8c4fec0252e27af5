"""The decorators that compile kernels, and the one array form that kernels receive."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import register_jitable
from numpy.typing import NDArray

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums and fusing multiply-adds is what lets the loops vectorise. The other
# fast-math flags assume that NaN and infinity never occur, and would delete our checks for them.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """Numba's disk cache, except that a full disk or a damaged file only costs a compilation."""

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


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call, with a disk cache wherever one can be written."""
    compiled = numba.njit(**_FLAGS)(function)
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
    view = np.ascontiguousarray(array, dtype=np.float64).view()
    if not view.flags.aligned:
        view = view.copy()
    view.flags.writeable = False
    return view
