"""Threads: an ordered parallel loop, and a guard that keeps BLAS from competing with it."""

import math
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, Generic, TypeVar, TypeVarTuple, cast

import scipy.linalg  # noqa: F401  # Loads SciPy's BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

from fastcapce import _checks, _machine

_Given = TypeVarTuple("_Given")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 256  # More than any machine's cores. Only those that are used ever start.
_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")  # Job schedulers and joblib set these.
_WAITING_RESULTS = 3  # For each thread: enough that one slow item stalls no other.

_limit: ContextVar[int | None] = ContextVar("fastcapce_threads", default=None)


class _Shared:
    """What all the fits of one process share. A forked child starts with a new one."""

    def __init__(self) -> None:
        self.pool: futures.ThreadPoolExecutor | None = None
        self.lock = threading.Lock()
        self.holders = 0
        self.blas_counts: list[int] = []

    def recruit(self, work: Callable[[], _Result], count: int) -> list[futures.Future[_Result]]:
        """Start up to `count` helpers. There are none to be had once the main thread has ended."""
        helpers = []
        with self.lock, suppress(RuntimeError):
            self.pool = self.pool or futures.ThreadPoolExecutor(
                _MOST_THREADS, "fastcapce", _hold_own_blas
            )
            for _ in range(count):
                helpers.append(self.pool.submit(work))
        return helpers


_shared = _Shared()


def _after_fork() -> None:
    global _shared
    if _shared.holders:
        _set_blas(_shared.blas_counts)
    _shared = _Shared()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _blas() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _blas_by_thread() -> list[Any]:
    """Return the libraries whose limit is each thread's own, as OpenMP's is but on Windows."""
    kinds = ((own, getattr(own, "threading_layer", None)) for own in _blas())
    found = [own for own, layer in kinds if layer == "openmp" and own.internal_api == "openblas"]
    return [] if sys.platform == "win32" else found


def _blas_counts() -> list[int]:
    return [library.get_num_threads() for library in _blas()]


def _hold_own_blas() -> list[int]:
    """Put this thread's own limits at one, and return what they were."""
    counts = [library.get_num_threads() for library in _blas_by_thread()]
    _set_blas([1] * len(counts), _blas_by_thread())
    return counts


def _set_blas(counts: Sequence[int], libraries: Sequence[Any] | None = None) -> None:
    for library, count in zip(_blas() if libraries is None else libraries, counts, strict=True):
        # From version 3.8, threadpoolctl lets the first thread that sets OpenBLAS's limit own it,
        # and ignores the others. Fits come and go on any thread, so none may keep that hold.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


def thread_count() -> int:
    """Return the innermost count that was asked for, or else the least of the process's limits."""
    if (limit := _limit.get()) is not None:
        return limit
    # BLAS's own count shows a `threadpool_limits`, and the variables that only it reads.
    with _shared.lock:
        limits = list(_shared.blas_counts) if _shared.holders else _blas_counts()
    for name in _LIMIT_VARIABLES:
        with suppress(KeyError, ValueError):
            limits.append(int(os.environ[name].partition(",")[0]))
    return min([_machine.cores(), *(limit for limit in limits if limit and limit > 0)])


def read_threads(count: Any) -> int | None:
    """Check `n_threads`. As in scikit-learn, −1 is every core and −2 all but one."""
    if count is None:
        return None
    if (count := _checks.whole("n_threads", count, -math.inf)) == 0:
        raise ValueError("n_threads must be at least 1, or -1 for every core, not 0.")
    return int(count if count > 0 else max(_machine.cores() + 1 + count, 1))


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Run our loops on `count` threads (None keeps the enclosing limit), and BLAS on one.

    BLAS's setting mostly belongs to the whole process, so overlapping fits share one change of it,
    and the last to leave puts the user's setting back. Where it is a thread's own, each does so.
    """
    count, shared = read_threads(count), _shared
    _machine.keep_freed_memory()
    with shared.lock:
        if not shared.holders:
            shared.blas_counts = _blas_counts()
        own = _hold_own_blas()
        if not shared.holders:
            _set_blas([1] * len(shared.blas_counts))
        shared.holders += 1
    token = _limit.set(count or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)
        with shared.lock:
            shared.holders -= 1
            if not shared.holders:
                _set_blas(shared.blas_counts)
            _set_blas(own, _blas_by_thread())


@contextmanager
def blas_threads() -> Iterator[None]:
    """Inside `threads`, hand the threads to BLAS, for work on large dense matrices."""
    _set_blas([thread_count()] * len(_blas()))
    try:
        yield
    finally:
        _set_blas([1] * len(_blas()))


class _Loop(Generic[_Item, _Result]):
    """Hands items to whichever thread is free, and their results on in the items' order."""

    def __init__(
        self,
        task: Callable[[_Item], _Result],
        items: Sequence[_Item],
        collect: Callable[[_Result], object],
        window: int,
    ) -> None:
        self.task, self.items, self.collect, self.window = task, items, collect, window
        self.turn = threading.Condition()
        self.finished: dict[int, _Result] = {}
        self.started = self.collected = 0
        self.stopped = self.collecting = False

    def work(self) -> None:
        token = _limit.set(1)  # A loop inside a task runs serially.
        try:
            while (index := self._claim()) is not None:
                self._deliver(index, self.task(self.items[index]))
        except BaseException:
            with self.turn:
                self.stopped = True
                self.turn.notify_all()
            raise
        finally:
            _limit.reset(token)

    def _claim(self) -> int | None:
        with self.turn:
            # The window bounds the memory held by results that wait for a slow thread.
            while self.started - self.collected >= self.window and not self.stopped:
                self.turn.wait()
            if self.stopped or self.started == len(self.items):
                return None
            self.started += 1
            return self.started - 1

    def _deliver(self, index: int, result: _Result) -> None:
        """Collect all that is ready, unless another thread is at it. The others work meanwhile."""
        with self.turn:
            self.finished[index] = result
            if self.collecting or index != self.collected:
                return
            self.collecting = True
        while self._collect_next():
            pass

    def _collect_next(self) -> bool:
        self.collect(self.finished.pop(self.collected))
        with self.turn:
            self.collected += 1
            self.collecting = more = self.collected in self.finished and not self.stopped
            self.turn.notify_all()
        return more


def for_each(
    task: Callable[[_Item], _Result],
    items: Sequence[_Item],
    collect: Callable[[_Result], object] = lambda _: None,
) -> None:
    """Run `task` on every item, in threads, and `collect` the results in the items' order.

    The calling thread works too, so Ctrl-C stops the loop after the items in hand.
    """
    count = min(thread_count(), len(items)) if len(items) > 1 else 1
    if count == 1:
        for item in items:
            collect(task(item))
        return
    loop = _Loop(task, items, collect, window=_WAITING_RESULTS * count)
    helpers = _shared.recruit(loop.work, count - 1)
    loop.work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def read_ahead(items: Iterator[_Item]) -> Generator[_Item]:
    """Yield some items, none of them None, and make each while the last one is in use."""
    item = next(items, None)
    while item is not None:
        helpers = _shared.recruit(lambda: next(items, None), 1)
        try:
            yield item
        finally:
            futures.wait(helpers)
        item = helpers[0].result() if helpers else next(items, None)


class Total(Generic[_Result]):
    """A running total of new sums, which add with `+=`. It is None until the first comes."""

    def __init__(self) -> None:
        self.sums: Any = None

    def add(self, part: _Result | None) -> None:
        """Add some sums, which the total may keep and change."""
        if self.sums is None:
            self.sums = part
        elif part is not None:
            self.sums += part


def added(work: Callable[[*_Given, Callable[[_Result], None]], None], *given: *_Given) -> _Result:
    """Add up the new sums that `work` hands to its last argument. None, if it hands on none."""
    work(*given, (running := Total[_Result]()).add)
    return cast(_Result, running.sums)


def total(task: Callable[[_Item], _Result], items: Sequence[_Item]) -> _Result:
    """Add up the new sums that `task` returns, in a fixed order."""
    return added(for_each, task, items)


def spans(n_rows: int, most: int) -> list[slice]:
    """Cut rows into nearly equal spans of at most `most`: one, or an even number of them.

    The cuts never depend on the thread count, so sums are the same on any number of threads.
    """
    if n_rows <= most:
        return [slice(0, n_rows)]
    count = min(2 * -(-n_rows // (2 * most)), n_rows)
    return [slice(i * n_rows // count, (i + 1) * n_rows // count) for i in range(count)]
