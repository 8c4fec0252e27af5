"""Running batches with joblib or on Dask. Both take new batches only as workers free up."""

import itertools
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias

import joblib

from fastcapce.simulation._runner import Batch, Finished, Work, lost_fit, run_batch

# Yields results as they finish. If a worker dies, it stops and returns the batches that it lost.
Attempt: TypeAlias = Generator[Finished, None, list[Batch]]


class Engine(Protocol):
    """A way to run the batches of one study."""

    tries_alone: ClassVar[int]  # A fit that is lost so often, with no other running, is the cause.

    def attempt(self, batches: Iterator[Batch]) -> Attempt:
        """Run batches until none is left, or a worker dies."""


def run_all(engine: Engine, batches: Iterator[Batch]) -> Generator[Finished, None, None]:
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
                yield lost_fit(batch)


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
