"""A simulation study, and its division into batches."""

import itertools
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from fastcapce import _checks, _version
from fastcapce._progress import progress
from fastcapce._warnings import DataWarning, warn
from fastcapce.simulation._designs import Design
from fastcapce.simulation._executors import Cluster, Executor, Joblib, run_all
from fastcapce.simulation._identity import identity_of, require_seeded
from fastcapce.simulation._runner import Batch, Ledger, Work
from fastcapce.simulation._store import Store

if TYPE_CHECKING:
    import pandas

# A batch lasts this share of the time so far, within these seconds: long enough to hide the cost
# of dispatch, and short enough that a kill loses little and the last worker is not long alone.
_BATCH_SHARE, _SHORTEST, _LONGEST = 0.01, 0.2, 10.0


@dataclass(frozen=True)
class Study:
    """Every estimator fitted to the same draws of every design, at every size, `runs` times.

    A fit's seeds follow from `seed` and the design's name, the size, the run and the estimator's
    name. So rows do not depend on order, worker count or engine, and more runs extend a study.

    Parameters
    ----------
    designs : dict
        Functions ``design(n, rng)`` that return a `Draw`, by name.
    estimators : dict
        Objects with this library's `fit` and `marginal_effect`, by name. Each fit takes a copy,
        with its own `random_state` if the object has one.
    sizes : sequence of int
    runs, seed : int
    test_size : int
        The number of fresh rows on which each fit is scored.
    alpha : float
        Intervals are scored at confidence 1 − alpha.

    Examples
    --------
    >>> from fastcapce import ParametricCAPCE
    >>> from fastcapce.simulation import paper_design
    >>> study = Study({"E": paper_design("E")}, {"parametric": ParametricCAPCE()}, [2000], runs=3)
    >>> rows = study.run(n_jobs=1)
    >>> len(rows), bool(rows["mse"].max() < 1)
    (3, True)
    """

    designs: Mapping[str, Design]
    estimators: Mapping[str, Any]
    sizes: Sequence[int]
    runs: int = 100
    seed: int = 0
    test_size: int = 10_000
    alpha: float = 0.05

    def __post_init__(self) -> None:
        for role, named in (("designs", self.designs), ("estimators", self.estimators)):
            if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
                raise TypeError(f"{role} must be a dict with names as its keys.")
            if not named or not all(name.isprintable() for name in named):
                raise ValueError(f"{role} must have at least one entry, and printable names.")
        for name, design in self.designs.items():
            if not callable(design):
                raise TypeError(f"design {name!r} must be a function of a size and a generator.")
        for name, model in self.estimators.items():
            if isinstance(model, type) or not (
                hasattr(model, "fit") and hasattr(model, "marginal_effect")
            ):
                raise TypeError(
                    f"estimator {name!r} must be an object with fit and marginal_effect."
                )
        if not hasattr(self.sizes, "__iter__"):
            raise TypeError(f"sizes must be a list of whole numbers, such as [{self.sizes}].")
        sizes = [_checks.whole("each size", n, 1) for n in self.sizes]
        if not sizes or len(set(sizes)) < len(sizes):
            raise ValueError(f"sizes must be one or more different numbers, not {sizes}.")
        object.__setattr__(self, "sizes", sizes)
        for name, low in (("runs", 1), ("seed", 0), ("test_size", 1)):
            object.__setattr__(self, name, _checks.whole(name, getattr(self, name), low))
        object.__setattr__(self, "alpha", _checks.fraction("alpha", self.alpha))
        fits = len(self.designs) * len(self.estimators) * len(sizes) * self.runs
        _checks.memory(f"a table of {fits:,} fits", 200 * fits, "Split the study.")

    def run(
        self,
        n_jobs: int | None = None,
        *,
        store: str | os.PathLike[str] | None = None,
        client: Any = None,
        wait: float | None = None,
    ) -> "pandas.DataFrame":
        """Run the fits that are not yet in `store`, and return a row for every fit.

        Parameters
        ----------
        n_jobs : int, optional
            The number of joblib worker processes; by default, one for each core.
        store : str or path, optional
            A directory in which to keep finished batches. A killed study resumes from it.
        client : distributed.Client, optional
            A Dask cluster to run on instead.
        wait : float, optional
            The seconds for which the cluster may have no worker, or its scheduler give no answer.
            By default there is no limit.

        Returns
        -------
        pandas.DataFrame
            `design`, `estimator`, `n` and `run`; the `mse`, and the intervals' `coverage` and mean
            `width`, on fresh rows; the fit's `seconds`; the number of `warnings`; the `error` of a
            fit that failed; and the `release` that made it. What a fit could not give is missing.

        Raises
        ------
        OSError
            If the store cannot be written. As a `ConnectionError`, if the scheduler is lost; as a
            `TimeoutError`, if there are no workers. The rows that were stored are kept.
        """
        if client is not None and not hasattr(client, "submit"):
            raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
        if n_jobs is not None and (
            client is not None or _checks.whole("n_jobs", n_jobs, -(2**16)) == 0
        ):
            raise ValueError("n_jobs must not be 0, and cannot be given with a client.")
        wait = None if wait is None else _checks.number("wait", wait, 0, strict=True)
        work = Work(self.designs, self.estimators, self.seed, self.test_size, self.alpha)
        for name, design in self.designs.items():
            require_seeded(name, design, min(self.sizes))
        ledger = Ledger(list(self.designs), list(self.estimators), self.sizes, self.runs)
        kept = None if store is None else Store(store)
        if kept is not None:
            kept.claim(partial(identity_of, work, self.sizes))
            for rows in kept.read():
                ledger.add(rows)
        releases = set(ledger.releases[ledger.done])
        if ledger.done.all():
            _warn_if_mixed(releases)
            return ledger.table()
        mixed = _warn_if_mixed(releases | {_version.__version__})
        engine = Joblib(work, n_jobs or -1) if client is None else Cluster(work, client, wait)
        self._fill(ledger, engine, kept)
        if not mixed:  # A cluster's workers may have other releases.
            _warn_if_mixed(set(ledger.releases[ledger.done]))
        return ledger.table()

    def _fill(self, ledger: Ledger, engine: Executor, store: Store | None) -> None:
        paces: dict[tuple[str, int], float] = {}
        results = run_all(engine, self._batches(ledger, paces))
        with closing(results), progress("study", int((~ledger.done).sum()), "fit") as advance:
            for batch, rows, pace in results:
                if store is not None:
                    store.write(rows)
                ledger.add(rows)
                if pace is not None:
                    paces[batch.design, batch.n] = pace
                advance(len(rows))

    def _batches(self, ledger: Ledger, paces: dict[tuple[str, int], float]) -> Iterator[Batch]:
        """Cut the missing runs into batches, sized by the pace of those that have finished."""
        start = time.perf_counter()
        for name, n in itertools.product(self.designs, self.sizes):
            missing = ledger.missing(name, n)
            while True:
                seconds = min(
                    max(_BATCH_SHARE * (time.perf_counter() - start), _SHORTEST), _LONGEST
                )
                count = int(seconds / max(paces.get((name, n), seconds), 1e-5))
                if not (runs := tuple(itertools.islice(missing, max(count, 1)))):
                    break
                yield Batch(name, n, runs)


def _warn_if_mixed(releases: set[str]) -> bool:
    if len(releases) > 1:
        warn(
            f"this study's rows come from releases {' and '.join(sorted(releases))} of fastcapce, "
            'whose estimates may differ. The column "release" tells them apart.',
            DataWarning,
        )
    return len(releases) > 1
