"""Running batches with joblib or on a Dask cluster. Both take new ones only as workers free up."""

import itertools
import math
import queue
import time
import warnings
from collections import Counter, deque
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeAlias

import joblib

from fastcapce.simulation._runner import Batch, Finished, Work, lost_fit, run_batch

# Yields results as they finish. If a worker dies, it stops and returns the batches that it lost.
Attempt: TypeAlias = Generator[Finished, None, list[Batch]]

_BATCHES_PER_THREAD = 2  # One runs while the next travels.
_POLL_SECONDS = 1.0
_FETCH_SECONDS = 10.0  # Then the scheduler is asked whether it is still there.


class Executor(Protocol):
    """A way to run the batches of one study."""

    tries_alone: ClassVar[int]  # A fit that is lost so often, with no other running, is the cause.

    @property
    def work(self) -> Work:
        """What the batches share."""

    def attempt(self, batches: Iterator[Batch]) -> Attempt:
        """Run batches until none is left, or a worker dies."""


def run_all(engine: Executor, batches: Iterator[Batch]) -> Generator[Finished, None, None]:
    """Yield every fit's row. A lost batch is tried again fit by fit, and a lost fit on its own."""
    again: deque[Batch] = deque()

    def pending() -> Iterator[Batch]:
        while again:
            yield again.popleft()

    while lost := (yield from engine.attempt(itertools.chain(pending(), batches))):
        for batch in lost:
            if len(fits := batch.single_fits()) > 1:
                again += fits
                continue
            for _ in range(engine.tries_alone):
                if not (yield from engine.attempt(iter(fits))):
                    break
            else:
                yield lost_fit(engine.work, batch)


@dataclass(frozen=True)
class Joblib:
    """Worker processes on this machine; or for one job, this process."""

    work: Work
    n_jobs: int
    tries_alone: ClassVar[int] = 2

    def attempt(self, batches: Iterator[Batch]) -> Attempt:
        """Run batches until none is left, or a worker dies, which takes all the others with it."""
        if joblib.effective_n_jobs(self.n_jobs) == 1:
            yield from (run_batch(self.work, batch) for batch in batches)
            return []
        running: dict[Batch, None] = {}

        def calls() -> Iterator[object]:
            for batch in batches:
                running[batch] = None
                yield joblib.delayed(run_batch)(self.work.for_design(batch.design), batch)

        with joblib.parallel_config("loky", inner_max_num_threads=1):
            parallel = joblib.Parallel(self.n_jobs, return_as="generator_unordered", batch_size=1)
        try:
            results = parallel(calls())
            try:
                for finished in results:
                    del running[finished.batch]
                    yield finished
            finally:
                with warnings.catch_warnings(action="ignore"):  # Of the batches that are cut short.
                    results.close()
        except BrokenExecutor as error:
            if type(error).__name__ != "TerminatedWorkerError":  # A task could not be unpickled.
                raise
        return list(running)


class NoWorkersError(TimeoutError):
    """A cluster has had no worker for as long as the study would wait."""


class Cluster:
    """Sends each design once, and then batches that refer to it."""

    tries_alone: ClassVar[int] = 1  # Dask itself tries several workers before it gives up.

    def __init__(self, work: Work, client: Any, wait: float | None) -> None:
        self.work, self.client, self.wait = work, client, wait
        self.address = getattr(client.scheduler, "address", "")
        self.sent: dict[str, Any] = {}
        self.last_worker = time.monotonic()

    def attempt(self, batches: Iterator[Batch]) -> Attempt:
        """Run batches until none is left; or once Dask gives one up, until the others end."""
        from distributed import KilledWorker

        running: dict[Any, tuple[Batch, str | None]] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        lost: list[Batch] = []
        try:
            while True:
                free = [] if lost else self._free_places([place for _, place in running.values()])
                for place, batch in zip(free, batches, strict=False):
                    running[future := self._submit(batch, place)] = batch, place
                    future.add_done_callback(ended.put)
                if not running:
                    return lost
                for future in _take_all(ended):
                    batch, _ = running.pop(future)
                    if future.status == "error":
                        if not isinstance(error := future.exception(), KilledWorker):
                            raise error
                        lost.append(batch)
                    elif (finished := self._result(future)) is not None:
                        yield finished
                    else:
                        running[future] = batch, None
                        ended.put(future)
                if lost:
                    self._workers()  # The cluster may yet vanish.
        finally:
            for future in running:
                future.release()

    def _submit(self, batch: Batch, worker: str | None) -> Any:
        from distributed.protocol.pickle import dumps, loads

        with self._connected(), warnings.catch_warnings():
            # The scheduler keeps a task, unlike scattered data, and so outlives any worker with it.
            warnings.filterwarnings("ignore", "Sending large graph")
            if batch.design not in self.sent:
                parcel = dumps(self.work.for_design(batch.design))
                self.sent[batch.design] = self.client.submit(loads, parcel, pure=False)
            # Left to itself, the scheduler would crowd the workers that have a large design.
            wish = {"workers": [worker], "allow_other_workers": True} if worker else {}
            return self.client.submit(run_batch, self.sent[batch.design], batch, pure=False, **wish)

    def _result(self, future: Any) -> Any:
        """Return a result, or None while Dask runs it again because its worker died with it."""
        with self._connected(), suppress(TimeoutError):
            if future.done():
                return future.result(_FETCH_SECONDS)
            time.sleep(_POLL_SECONDS)
        return None

    def _free_places(self, taken: list[str | None]) -> list[str | None]:
        """Name a worker for each batch that has room. Workers may join and leave at any time."""
        threads, used = self._workers(), Counter(taken)
        room = _BATCHES_PER_THREAD * max(sum(threads.values()), 1) - len(taken)
        turns = sorted(
            (turn / count, worker)
            for worker, count in threads.items()
            for turn in range(used[worker], _BATCHES_PER_THREAD * count)
        )
        # With no worker, waiting batches are what makes an adaptive cluster start some.
        places = itertools.chain((worker for _, worker in turns), itertools.repeat(None))
        return list(itertools.islice(places, max(room, 0)))

    def _workers(self) -> dict[str, int]:
        with self._connected():
            if self.client.scheduler is None:
                raise OSError("the connection closed")
            found = self.client.sync(self.client.scheduler.ncores, callback_timeout=self.wait)
        if found:
            self.last_worker = time.monotonic()
        elif time.monotonic() - self.last_worker > (self.wait or math.inf):
            raise NoWorkersError(
                f"the scheduler {self.address} has had no workers for {self.wait:g} seconds."
            )
        return dict(found)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Give one error for all the ways in which Dask reports that its scheduler is gone."""
        try:
            yield
        except (Exception, CancelledError) as error:
            if self.client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            cause = "it does not answer" if isinstance(error, TimeoutError) else "it closed"
            raise ConnectionError(f"lost the scheduler {self.address}: {cause}.") from error


def _take_all(ended: "queue.SimpleQueue[Any]") -> list[Any]:
    """Wait a short while for a future, and return it with any others that have ended."""
    try:
        return [ended.get(timeout=_POLL_SECONDS), *(ended.get() for _ in range(ended.qsize()))]
    except queue.Empty:
        return []
