"""The engine for a Dask frame: a task for each partition, and tasks that add up their sums."""

import pickle
import uuid
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from operator import itemgetter
from typing import Any, TypeAlias, cast

from fastcapce._data.engines import Advance, Batch, Engine
from fastcapce._data.streams import Job
from fastcapce._moments.source import Sums
from fastcapce._threads import Total, added, spans, thread_count, threads
from fastcapce._warnings import DataWarning, warn

_ADDED_AT_ONCE = 4  # Sums by cluster can be large, and a worker holds all that it adds.

_Result: TypeAlias = tuple[int, Any]  # A number of rows, and their sums.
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
            return cast(Sums, self._on_workers(client, job, advance))
        return cast(Sums, self._here(get, job, advance))

    def joined(self, batches: Sequence[Batch]) -> Batch:
        """Put some pandas frames end to end, with the categories of them all."""
        from dask.dataframe.dispatch import concat

        return concat(list(batches))  # type: ignore[no-untyped-call]

    def warn_of_keys(self, names: Sequence[Any]) -> None:
        """Dask reads a folder's number, as in year=2020, as a category of 32-bit integers."""
        kinds = {name: self.table.dtypes[name] for name in names}
        keys = [
            k for k, own in kinds.items() if own == "category" and own.categories.dtype == "int32"
        ]
        if keys and any("parquet" in type(own).__name__.lower() for own in self.table.expr.walk()):
            warn(
                f"Dask read {keys} from the folders' names as categories, where other engines read "
                'numbers. To fit a quantity, use .astype("int64"); for categories, .astype(str).',
                DataWarning,
            )

    @cached_property
    def _partitions(self) -> tuple[_Graph, list[Any]]:
        """The frame's tasks, and for each partition its key, or the one task that reads it.

        That becomes part of a pass's own task, so that no other worker can take the rows away.
        """
        import dask
        from dask.core import get_dependencies, istask

        # Tuning would join the partitions of a few columns, until they were as large as before.
        with dask.config.set({"optimization.tune.active": False}):
            frame = self.table[self.columns].optimize()
            graph, keys = dict(frame.__dask_graph__()), list(frame.__dask_keys__())
        needs = {key: get_dependencies(graph, key) for key in graph}
        shared = set().union(*needs.values())
        made = {key for key in keys if istask(graph[key])}  # type: ignore[no-untyped-call]
        alone = {key for key in made - shared if not needs[key]}
        return graph, [graph.pop(key) if key in alone else key for key in keys]

    def _shares(
        self, make_job: Callable[[], Any], work: Callable[..., _Result]
    ) -> tuple[_Graph, list[_Key]]:
        """Return a graph that does some `work` on every partition, and the keys of those tasks."""
        (given, partitions), job, name = self._partitions, _name("job"), _name("pass")
        tasks = {
            (name, number): (partial(work, self.size, number), job, partition)
            for number, partition in enumerate(partitions)
        }
        return given | {job: (make_job,)} | tasks, list(tasks)

    def _here(self, get: Any, job: Job[Batch, Sums], advance: Advance) -> Any:
        """Add each partition's sums to one running total.

        Reading a partition takes several times its size. So they are read one at a time, until it
        is known that each is no longer than a thread's batch.
        """
        import dask
        from dask.callbacks import Callback

        count = thread_count()
        room = count * self.size // self._longest if self._longest else 1
        most = dask.config.get("num_workers", None) or count
        at_once = max(min(most, room, len(self._partitions[1])), 1)
        graph, shares = self._shares(lambda: job, partial(_work, max(count // at_once, 1)))
        (last, *others), name, counted = shares, _name("add"), set(shares)
        for number, share in enumerate(others):
            graph[name, number], last = (_added, last, share), (name, number)

        def report(key: Any, result: Any, *_: Any) -> None:
            if key in counted:
                self._longest = max(self._longest, result[0])
                advance(result[0])

        with Callback(posttask=report):  # type: ignore[no-untyped-call]
            _, sums = get(graph, last, num_workers=at_once)
        return sums

    def _on_workers(self, client: Any, job: Job[Batch, Sums], advance: Advance) -> Any:
        """Add the sums in a tree. As bytes no task can change them, so Dask may run any again."""
        from distributed import as_completed
        from distributed.protocol.pickle import dumps, loads

        # The scheduler keeps a task, unlike scattered data, and so outlives any worker with it.
        graph, level = self._shares(partial(loads, dumps(job)), _packed_work)
        name = _name("rows")
        counts = {(name, number): (itemgetter(0), key) for number, key in enumerate(level)}
        while len(level) > 1:
            groups = [level[i : i + _ADDED_AT_ONCE] for i in range(0, len(level), _ADDED_AT_ONCE)]
            name = _name("add")
            level = [(name, number) for number in range(len(groups))]
            graph |= {key: (_packed_sum, *group) for key, group in zip(level, groups, strict=True)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = client.get(graph | counts, [*level, *counts], sync=False)
        total, *waiting = futures
        try:
            for done in as_completed(waiting):
                advance(done.result())
                # Otherwise Dask would read the partition again if its worker were lost.
                done.release()
            return _unpacked(total.result())[1]
        finally:
            for future in futures:
                future.release()


def _name(task: str) -> str:
    return f"fastcapce-{task}-{uuid.uuid4().hex}"


def _work(n_threads: int, size: int, number: int, job: Job[Batch, Sums], frame: Any) -> _Result:
    with threads(n_threads):
        batches = (frame.iloc[span] for span in spans(len(frame), size) if len(frame))
        return len(frame), added(job, number, batches)


def _added(first: _Result, second: _Result) -> _Result:
    total = Total[Any]()
    for _, sums in (first, second):
        total.add(sums)
    return first[0] + second[0], total.sums


def _packed_work(*arguments: Any) -> _Result:
    return _packed(_work(1, *arguments))  # A worker runs a task on each of its own threads.


def _packed_sum(*results: _Result) -> _Result:
    return _packed(reduce(_added, map(_unpacked, results)))


def _packed(result: _Result) -> _Result:
    count, sums = result
    return count, pickle.dumps(sums, pickle.HIGHEST_PROTOCOL)


def _unpacked(result: _Result) -> _Result:
    count, sums = result
    return count, pickle.loads(sums)
