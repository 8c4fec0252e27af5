"""What a worker does: draw, fit and score a batch of runs. A ledger gathers the rows of all."""

import copy
import hashlib
import itertools
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastcapce import Estimator, _version
from fastcapce._threads import threads
from fastcapce.simulation._designs import Design, Draw, copied, draw_from, roles_of

if TYPE_CHECKING:
    import pandas

_LONGEST_ERROR = 500
_KILLS = "KilledWorker: its process died on every try, as from a crash or a lack of memory."

# Python's warning filters belong to the process, so one batch at a time may count warnings.
_one_batch = threading.Lock()

_MEASURES = ("mse", "coverage", "width", "seconds", "warnings")
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_one_batch=threading.Lock()))


class Row(NamedTuple):
    """One fit."""

    design: str
    estimator: str
    n: int
    run: int
    mse: float
    coverage: float
    width: float
    seconds: float
    warnings: int
    error: str | None
    release: str  # Of the library, in the process that made the fit.


def seed_for(seed: int, *identity: str | int) -> np.random.SeedSequence:
    """Derive a seed from what is being seeded, never from its place in any order."""
    digest = hashlib.sha256("\0".join(map(str, identity)).encode()).digest()
    return np.random.SeedSequence([seed, int.from_bytes(digest[:16], "little")])


@dataclass(frozen=True)
class Work:
    """What all the batches of a study share."""

    designs: Mapping[str, Design]
    estimators: Mapping[str, Any]
    seed: int
    test_size: int
    alpha: float

    def for_design(self, name: str) -> "Work":
        """Leave out the other designs, which may be large."""
        return replace(self, designs={name: self.designs[name]})


@dataclass(frozen=True)
class Batch:
    """Some runs of one design at one size, each with the estimators that it still lacks."""

    design: str
    n: int
    runs: tuple[tuple[int, tuple[str, ...]], ...]

    def single_fits(self) -> list["Batch"]:
        """Return a batch for each fit."""
        fits = ((run, (name,)) for run, names in self.runs for name in names)
        return [replace(self, runs=(fit,)) for fit in fits]


class Finished(NamedTuple):
    """A batch's rows, and the seconds that it took for each run, if it ran."""

    batch: Batch
    rows: list[Row]
    pace: float | None


class _Outcome(NamedTuple):
    scores: tuple[float, float, float] = (math.nan,) * 3
    seconds: float = math.nan
    error: str | None = None

    def row(self, batch: Batch, name: str, run: int, n_warnings: int) -> Row:
        fit = batch.design, name, batch.n, run
        return Row(*fit, *self.scores, self.seconds, n_warnings, self.error, _version.__version__)


def run_batch(work: Work, batch: Batch) -> Finished:
    """Run a batch on one thread."""
    rows, design = [], work.designs[batch.design]
    with _one_batch, threads(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        for run, names in batch.runs:
            cell = (batch.design, batch.n, run)
            training, test = map(np.random.default_rng, seed_for(work.seed, *cell).spawn(2))
            draw = draw_from(design, batch.n, training)
            fresh = draw_from(design, work.test_size, test)
            for name in names:
                caught.clear()
                model = _fresh_copy(work.estimators[name], seed_for(work.seed, *cell, name))
                outcome = _fit_and_score(model, draw, fresh, work.alpha)
                rows.append(outcome.row(batch, name, run, len(caught)))
        return Finished(batch, rows, (time.perf_counter() - start) / len(batch.runs))


def lost_fit(batch: Batch) -> Finished:
    """Return the row of a batch's one fit, which ends any process that runs it."""
    [(run, [name])] = batch.runs
    return Finished(batch, [_Outcome(error=_KILLS).row(batch, name, run, 0)], None)


def _fresh_copy(template: Any, seed: np.random.SeedSequence) -> Any:
    model = copy.deepcopy(template)
    for name, value in (("random_state", int(seed.generate_state(1)[0])), ("n_threads", 1)):
        if name in getattr(model, "__dict__", ()):
            vars(model)[name] = value
    return model


def _fit_and_score(model: Any, draw: Draw, fresh: Draw, alpha: float) -> _Outcome:
    plain = not isinstance(model, Estimator)  # Another library's may take arrays alone.
    roles, start, seconds = roles_of(draw, plain=plain), time.perf_counter(), None
    try:
        model.fit(**roles)
        seconds = time.perf_counter() - start
        points = [copied(own, plain=plain) for own in (fresh.treatment, fresh.covariates)]
        return _Outcome(_score(model, points, np.asarray(fresh.truth), alpha), seconds)
    except (Exception, SystemExit) as error:  # Whatever one fit raises, the study goes on.
        seconds = time.perf_counter() - start if seconds is None else seconds
        text = " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_ERROR]
        printable = "".join(c if c.isprintable() else "?" for c in text)
        return _Outcome(seconds=seconds, error=printable)


def _score(model: Any, points: list[Any], truth: Any, alpha: float) -> tuple[float, float, float]:
    estimate = np.ravel(model.marginal_effect(*points))
    if estimate.shape != (len(points[0]),) or not np.isfinite(estimate).all():
        raise ValueError("marginal_effect did not return one finite number for each row.")
    mse = float(np.mean((estimate - truth) ** 2))
    if not hasattr(model, "marginal_effect_interval") or getattr(model, "cov_", True) is None:
        return mse, math.nan, math.nan
    lower, upper = map(np.ravel, model.marginal_effect_interval(*points, alpha=alpha))
    covered = (lower <= truth) & (truth <= upper)
    return mse, float(covered.mean()), float(np.mean(upper - lower))


class Ledger:
    """One slot for each design, estimator, size and run."""

    def __init__(
        self, designs: Sequence[str], estimators: Sequence[str], sizes: Sequence[int], runs: int
    ) -> None:
        self.designs, self.estimators, self.sizes = list(designs), list(estimators), list(sizes)
        self.done = np.zeros((len(designs), len(estimators), len(sizes), runs), bool)
        self.measures = np.zeros((*self.done.shape, len(_MEASURES)))
        self.errors = np.full(self.done.shape, None, dtype=object)
        self.releases = self.errors.copy()

    def add(self, rows: Sequence[Row]) -> None:
        """Record rows; those of runs past the study's last are left out."""
        for row in rows:
            if row.run < self.done.shape[-1]:
                design = self.designs.index(row.design)
                estimator = self.estimators.index(row.estimator)
                slot = (design, estimator, self.sizes.index(row.n), row.run)
                self.done[slot], self.errors[slot] = True, row.error
                self.releases[slot] = sys.intern(row.release)
                self.measures[slot] = [getattr(row, name) for name in _MEASURES]

    def missing(self, design: str, n: int) -> Iterator[tuple[int, tuple[str, ...]]]:
        """Yield each unfinished run of a design and a size, with the estimators that it lacks."""
        done = self.done[self.designs.index(design), :, self.sizes.index(n)]
        for run in np.flatnonzero(~done.all(axis=0)):
            yield (
                int(run),
                tuple(itertools.compress(self.estimators, ~done[:, run])),
            )

    def table(self) -> "pandas.DataFrame":
        """Return the finished rows, ordered by design, estimator, size and run."""
        import pandas

        design, estimator, size, run = np.nonzero(self.done)
        columns = {
            "design": np.array(self.designs, dtype=object)[design],
            "estimator": np.array(self.estimators, dtype=object)[estimator],
            "n": np.array(self.sizes)[size],
            "run": run,
            **dict(zip(_MEASURES, self.measures[self.done].T, strict=True)),
            "error": pandas.Series(self.errors[self.done], dtype=object),
            "release": self.releases[self.done],
        }
        return pandas.DataFrame(columns).astype({"warnings": np.int64})
