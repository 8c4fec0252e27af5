"""Running batches with joblib or on Dask. Both take new batches only as workers free up."""

import itertools
from collections.abc import Generator, Iterator
from typing import Any

import joblib

from fastcapce.simulation._runner import Batch, Finished, run_batch


def with_joblib(batches: Iterator[Batch], n_jobs: int) -> Generator[Finished, None, None]:
    """Yield results as they finish, from worker processes, or for one job, from this process."""
    if joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(run_batch, batches)
        return
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    yield from parallel(map(joblib.delayed(run_batch), batches))


def with_dask(batches: Iterator[Batch], client: Any) -> Generator[Finished, None, None]:
    """Yield results as they finish. Dask runs the batches of a lost worker again."""
    from distributed import as_completed

    running = as_completed(loop=client.loop)
    try:
        while True:
            # Counted afresh each time, so that workers who join late get work.
            room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
            for batch in itertools.islice(batches, max(room, 0)):
                running.add(client.submit(run_batch, batch, pure=False))
            if running.is_empty():
                return
            for future in running.next_batch():
                yield future.result()
    finally:
        client.cancel(list(running.futures))
