"""The engine for a Dask frame: one task for each partition, and a tree that adds their sums.

Sums are kept as bytes. No task can then change what another was given, so Dask may run any again.
"""

import pickle
import uuid
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, TypeAlias, cast

from fastcapce._engines.engine import Advance, Batch, Engine
from fastcapce._rows.source import Sums
from fastcapce._rows.stream import Job
from fastcapce._threads import Total, spans, thread_count, threads

_ADDED_AT_ONCE = 4  # Sums by cluster can be large, and a worker holds all that it adds.
# Reading a partition takes three times its size. So one process reads them one at a time, until it
# knows that several are no longer than this many batches for each thread.
_BATCHES_PER_THREAD = 1

_Result: TypeAlias = tuple[int, bytes]  # A number of rows, and their sums.
_Key: TypeAlias = tuple[str, int]
_Graph: TypeAlias = dict[Any, Any]


class Dask(Engine):
    """Runs on the scheduler that `compute` would use: a `Client`'s workers, or else threads."""

    collected_by = ".compute()"
    _longest = 0  # The rows of the largest partition that this process has read.

    @staticmethod
    def names(table: Any) -> list[Any]:
        """Return the frame's."""
        return list(table.columns)

    def run(self, job: Job[Batch, Sums], advance: Advance) -> Sums:
        """Take the job to each partition, and bring back one total."""
        from dask.base import get_scheduler

        get = get_scheduler(collections=[self.table])  # type: ignore[no-untyped-call]
        if hasattr(client := getattr(get, "__self__", None), "submit"):
            _, sums = self._on_workers(client, job, advance)
        else:
            _, sums = self._here(get, job, advance)
        return cast(Sums, pickle.loads(sums))

    def joined(self, batches: Sequence[Batch]) -> Batch:
        """Put some pandas frames end to end, with the categories of them all."""
        from dask.dataframe.dispatch import concat

        return concat(list(batches))  # type: ignore[no-untyped-call]

    @cached_property
    def _partitions(self) -> tuple[_Graph, list[Any]]:
        import dask

        # Tuning would join the partitions of a few columns, until they were as large as before.
        with dask.config.set({"optimization.tune.active": False}):
            frame = self.table[self.columns].optimize()
            return dict(frame.__dask_graph__()), list(frame.__dask_keys__())

    def _graph(self, job: tuple[Any, ...], n_threads: int) -> tuple[_Graph, list[_Key], _Key]:
        """Return the tasks, given one that makes the job; each partition's key; and the last."""
        (given, partitions), token = self._partitions, uuid.uuid4().hex
        graph = given | {(sent := f"fastcapce-job-{token}"): job}
        level = shares = [(f"fastcapce-pass-{token}", i) for i in range(len(partitions))]
        for number, (key, partition) in enumerate(zip(shares, partitions, strict=True)):
            graph[key] = partial(_work, number, self.size, n_threads), sent, partition
        while len(level) > 1:
            groups = [level[i : i + _ADDED_AT_ONCE] for i in range(0, len(level), _ADDED_AT_ONCE)]
            level = [(f"fastcapce-add-{token}", len(graph) + i) for i in range(len(groups))]
            graph |= {key: (_added, *group) for key, group in zip(level, groups, strict=True)}
        return graph, shares, level[0]

    def _here(self, get: Any, job: Job[Batch, Sums], advance: Advance) -> _Result:
        import dask
        from dask.callbacks import Callback

        count = thread_count()
        room = count * _BATCHES_PER_THREAD * self.size // self._longest if self._longest else 1
        most = dask.config.get("num_workers", None) or count
        at_once = max(min(most, room, len(self._partitions[1])), 1)
        graph, shares, last = self._graph((lambda: job,), max(count // at_once, 1))
        counted = set(shares)

        def report(key: Any, result: Any, *_: Any) -> None:
            if key in counted:
                self._longest = max(self._longest, result[0])
                advance(result[0])

        with Callback(posttask=report):  # type: ignore[no-untyped-call]
            return cast(_Result, get(graph, last, num_workers=at_once))

    def _on_workers(self, client: Any, job: Job[Batch, Sums], advance: Advance) -> _Result:
        from distributed import as_completed
        from distributed.protocol.pickle import dumps, loads

        # The scheduler keeps a task, unlike scattered data, and so outlives any worker with it.
        graph, shares, last = self._graph((partial(loads, dumps(job)),), 1)
        counts = {(f"{name}-rows", i): (itemgetter(0), (name, i)) for name, i in shares}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = client.get(graph | counts, [last, *counts], sync=False)
        total, *waiting = futures
        try:
            for done in as_completed(waiting):
                advance(done.result())
                done.release()  # Or the loss of its worker would read the partition again.
            return cast(_Result, total.result())
        finally:
            for future in futures:
                future.release()


def _work(number: int, size: int, n_threads: int, job: Job[Batch, Sums], frame: Any) -> _Result:
    total = Total[Sums]()
    with threads(n_threads):
        batches = (frame.iloc[span] for span in spans(len(frame), size) if len(frame))
        job(number, batches, total.add)
    return len(frame), pickle.dumps(total.sums)


def _added(*results: _Result) -> _Result:
    total = Total[Any]()
    for _, sums in results:
        total.add(pickle.loads(sums))
    return sum(count for count, _ in results), pickle.dumps(total.sums)
