"""A simulation study, and its division into batches."""

import itertools
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fastcapce import _checks, _version
from fastcapce._progress import progress
from fastcapce._warnings import DataWarning, warn
from fastcapce.simulation._contenders import require_estimator
from fastcapce.simulation._designs import Design
from fastcapce.simulation._executors import Cluster, Executor, Joblib, run_all
from fastcapce.simulation._fixed_truth import warn_if_truth_moves
from fastcapce.simulation._identity import require_seeded
from fastcapce.simulation._rows import FIELDS, Ledger
from fastcapce.simulation._runner import Batch, Work
from fastcapce.simulation._store import Store
from fastcapce.simulation._targets import as_target, truths_of

if TYPE_CHECKING:
    import pandas

# A batch lasts this share of the time so far, within these seconds: long enough to hide the cost
# of dispatch, and short enough that a kill loses little and the last worker is not long alone.
_BATCH_SHARE, _SHORTEST, _LONGEST = 0.01, 0.2, 10.0
_TEST_SIZE = 10_000


@dataclass(frozen=True)
class Study:
    """Every estimator fitted to the same draws of every design, at every size, `runs` times.

    A fit's seeds follow from `seed` and the design's name, the size, the run and the estimator's
    name. So rows do not depend on order, worker count or engine, and more runs extend a study.

    Parameters
    ----------
    designs : dict
        Functions ``design(n, rng)`` that return a `Draw`, by name. `grid` makes such a dict.
    estimators : dict
        By name: objects with this library's `fit` and `marginal_effect`, or EconML's estimators.
        Each fit takes a copy, with its own `random_state` if the object has one.
    sizes : sequence of int
    runs, seed : int
    test_size : int, optional
        The number of fresh rows on which each fit is scored: 10,000, or with `targets`, none.
    alpha : float
        Intervals have confidence 1 − alpha, and tests this level.
    targets : dict, optional
        What to record of each fit, by name: an `Average`, an `At`, a `Group`, a `Rejects`, or a
        function of the model and the draw. That returns a number, or a dict with any of
        `estimate`, `std_error`, `lower`, `upper`, `truth` and `p_value`.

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
    test_size: int | None = None
    alpha: float = 0.05
    targets: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        parts = {"designs": self.designs, "estimators": self.estimators}
        for role, named in (parts | ({"targets": self.targets} if self.targets else {})).items():
            if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
                raise TypeError(f"{role} must be a dict with names as its keys.")
            if not named or not all(name.isprintable() for name in named):
                raise ValueError(f"{role} must have at least one entry, and printable names.")
        for name, design in self.designs.items():
            if not callable(design):
                raise TypeError(f"design {name!r} must be a function of a size and a generator.")
        for name, model in self.estimators.items():
            require_estimator(name, model)
        for name, target in (self.targets or {}).items():
            as_target(name, target)
        if not hasattr(self.sizes, "__iter__"):
            raise TypeError(f"sizes must be a list of whole numbers, such as [{self.sizes}].")
        sizes = [_checks.whole("each size", n, 1) for n in self.sizes]
        if not sizes or len(set(sizes)) < len(sizes):
            raise ValueError(f"sizes must be one or more different numbers, not {sizes}.")
        object.__setattr__(self, "sizes", sizes)
        if self.test_size is None:
            object.__setattr__(self, "test_size", 0 if self.targets else _TEST_SIZE)
        for name, low in (("runs", 1), ("seed", 0), ("test_size", 0 if self.targets else 1)):
            object.__setattr__(self, name, _checks.whole(name, getattr(self, name), low))
        object.__setattr__(self, "alpha", _checks.fraction("alpha", self.alpha))
        n_bytes = self._fits * (300 + 100 * len(self.targets or ()))
        _checks.memory(f"a table of {self._fits:,} fits", n_bytes, "Split the study.")

    def run(
        self,
        n_jobs: int | None = None,
        *,
        store: str | os.PathLike[str] | None = None,
        client: Any = None,
        wait: float | None = None,
        redo: str | Sequence[str] = (),
    ) -> "pandas.DataFrame":
        """Run the fits that are not yet in `store`, and return a row for every fit.

        Parameters
        ----------
        n_jobs : int, optional
            The number of joblib worker processes; by default, one for each core.
        store : str or path, optional
            A directory in which to keep finished batches. A killed study resumes from it, and one
            with more designs, estimators, sizes or runs makes only the fits that it lacks.
        client : distributed.Client, optional
            A Dask cluster to run on instead.
        wait : float, optional
            The seconds for which the cluster may have no worker, or its scheduler give no answer.
            By default there is no limit.
        redo : str or list of str
            Estimators whose stored rows are all to be set aside, as after a change to their code.

        Returns
        -------
        pandas.DataFrame
            `design`, its parameters, `estimator`, `n` and `run`; the `mse`, and the intervals'
            `coverage` and mean `width`, on fresh rows; the fit's `seconds`; the number of
            `warnings`; any `error`; the `release` that made it; and the targets' columns, such as
            `ate_estimate`. What a fit could not give is missing.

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
        redo = [redo] if isinstance(redo, str) else list(redo)
        for name in redo:
            _checks.choice("estimator to redo", name, tuple(self.estimators))
        work, kept = self._checked_work(), None if store is None else Store(store)
        ledger = self._resumed(work, kept, redo)
        if len(ledger) == self._fits:
            _warn_if_mixed(ledger.releases)
            return ledger.table()
        mixed = _warn_if_mixed(ledger.releases | {_version.__version__})
        engine = Joblib(work, n_jobs or -1) if client is None else Cluster(work, client, wait)
        self._fill(ledger, engine, kept)
        if not mixed:  # A cluster's workers may have other releases.
            _warn_if_mixed(ledger.releases)
        return ledger.table()

    @property
    def _fits(self) -> int:
        return len(self.designs) * len(self.estimators) * len(self.sizes) * self.runs

    def _checked_work(self) -> Work:
        """Try each design, so that a mistake shows before any fit is made."""
        targets = {name: as_target(name, own) for name, own in (self.targets or {}).items()}
        test_size, n = self.test_size or 0, min(self.sizes)
        work = Work(self.designs, self.estimators, self.seed, test_size, self.alpha, targets)
        columns = {f"{name}_{field}" for name in targets for field in FIELDS}
        in_first_run: dict[str, Design] = {}
        for name, design in self.designs.items():
            in_first_run[name], parameters = work.in_run(name, 0)
            if shared := columns & parameters.keys():
                raise ValueError(
                    f"parameter {min(shared)!r} has a target's column's name. Rename it."
                )
            draw = require_seeded(name, design, n)
            if test_size and draw.truth is None:
                raise ValueError(f"design {name!r} has no truth to score fresh rows against.")
            try:
                truths_of(targets, draw)
            except ValueError as error:
                raise ValueError(f"in design {name!r}, {error}") from error
        if test_size:
            warn_if_truth_moves(in_first_run, n, test_size)
        return work

    def _resumed(self, work: Work, store: Store | None, redo: Sequence[str]) -> Ledger:
        """Return the stored rows. A store that has them all is not written to."""
        fields = {name: target._fields for name, target in work.targets.items()}
        while True:
            ledger = Ledger(self.designs, self.estimators, self.sizes, self.runs, fields)
            if store is None:
                return ledger
            store.claim(work, self.sizes, redo)
            for rows in store.read():
                ledger.add(rows)
            if len(ledger) == self._fits or store.commit():
                return ledger

    def _fill(self, ledger: Ledger, engine: Executor, store: Store | None) -> None:
        paces: dict[tuple[str, int], float] = {}
        results = run_all(engine, self._batches(ledger, paces))
        with closing(results), progress("study", self._fits - len(ledger), "fit") as advance:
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
