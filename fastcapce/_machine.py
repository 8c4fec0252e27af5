"""The cores and the memory that this process may use, under whatever limits it has."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import numpy as np

_ROOT = Path("/")
_SCRATCH_BYTES = 2**24


def cores() -> int:
    """Return the number of cores that the process may run on, within any quota."""
    if hasattr(os, "sched_getaffinity"):
        count = len(os.sched_getaffinity(0))
    else:
        count = os.cpu_count() or 1
    return math.ceil(min(count, _cpu_quota(_ROOT)))


def memory() -> int:
    """Return the bytes of memory: the machine's, or the least of the process's limits."""
    if sys.platform == "win32":
        return _windows_memory()
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for group in _control_groups(_ROOT, "memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limit for limit in limits if limit > 0)


@cache
def keep_freed_memory() -> None:
    """Lead the C library to keep a small fit's scratch memory for the next one.

    glibc hands freed memory back once it is twice the largest block that was ever freed. Faulting
    it in again can take a third of a fit, so free one large block. It is never touched.
    """
    np.empty(_SCRATCH_BYTES, np.uint8)


@cache  # Every query asks, and reading the files would cost more than a small one.
def _cpu_quota(root: Path) -> float:
    quotas = [math.inf]
    for group in _control_groups(root, "cpu"):
        old = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or old:
            case [quota, period] if quota > 0 and period > 0:
                quotas.append(quota / period)
    return min(quotas)


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the directories of the process's cgroups and of all above them, in either version.

    A container may see its own group at the top of the mount, and the others then do not exist.
    """
    mount = root / "sys/fs/cgroup"
    yield from (mount, mount / controller)
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            yield from (mount / controllers / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """Read a file of whole numbers. It gives none if it is absent, or says "max"."""
    try:
        return list(map(int, _text(path).split()))
    except ValueError:
        return []


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _windows_memory() -> int:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))  # type: ignore[attr-defined]
    return int(status.total)
