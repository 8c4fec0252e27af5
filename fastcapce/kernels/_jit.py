"""The decorators that compile kernels, and the one array form that kernels receive."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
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


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call, with a disk cache wherever one can be written."""
    try:
        return cast(_Function, numba.njit(cache=True, **_FLAGS)(function))
    except RuntimeError:  # Numba found no writable cache directory.
        return cast(_Function, numba.njit(**_FLAGS)(function))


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
