"""What a worker does: draw, fit and score a batch of runs."""

import hashlib
import math
import os
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastcapce import _version
from fastcapce._threads import threads
from fastcapce.simulation._contenders import Contender, contender_for
from fastcapce.simulation._designs import Design, Draw, draw_from
from fastcapce.simulation._grid import GridDesign
from fastcapce.simulation._rows import TARGET_FAILED, Row
from fastcapce.simulation._targets import Target, columns_of, truths_of

_LONGEST_ERROR = 500
_KILLS = "KilledWorker: its process died on every try, as from a crash or a lack of memory."

# Python's warning filters belong to the process, so one batch at a time may count warnings.
_one_batch = threading.Lock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_one_batch=threading.Lock()))


def seed_for(
    seed: int, *identity: str | int, stream: tuple[int, ...] = ()
) -> np.random.SeedSequence:
    """Derive a seed from what is being seeded, never from its place in any order."""
    digest = hashlib.sha256("\0".join(map(str, identity)).encode()).digest()
    # NumPy would cut the two numbers into these same words, but several times more slowly.
    words = _words(seed) + _words(int.from_bytes(digest[:16], "little"))
    return np.random.SeedSequence(np.frombuffer(words, "<u4"), spawn_key=stream)


def _words(number: int) -> bytes:
    return number.to_bytes(4 * max(-(-number.bit_length() // 32), 1), "little")


@dataclass(frozen=True)
class Work:
    """What all the batches of a study share."""

    designs: Mapping[str, Design]
    estimators: Mapping[str, Any]
    seed: int
    test_size: int
    alpha: float
    targets: Mapping[str, Target]

    def generator(self, *identity: str | int, stream: int) -> np.random.Generator:
        """Return one of the independent generators of what is being drawn."""
        return np.random.default_rng(seed_for(self.seed, *identity, stream=(stream,)))

    def in_run(self, name: str, run: int) -> tuple[Design, dict[str, Any]]:
        """Return a design with the parameters of one run, and their columns."""
        if not isinstance(design := self.designs[name], GridDesign):
            return design, {}
        design = design.settled(lambda parameter: self.generator(parameter, run, stream=0))
        return design, {own: level.label for own, level in design.levels.items()}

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


@dataclass
class _Outcome:
    scores: tuple[float, float, float] = (math.nan,) * 3
    seconds: float = math.nan
    warnings: int = 0
    error: str | None = None
    targets: dict[str, float] = field(default_factory=dict)

    def row(self, batch: Batch, name: str, run: int, parameters: Mapping[str, Any]) -> Row:
        fit, release = (batch.design, name, batch.n, run), _version.__version__
        return Row(
            *fit,
            *self.scores,
            self.seconds,
            self.warnings,
            self.error,
            release,
            parameters,
            self.targets,
        )


def run_batch(work: Work, batch: Batch) -> Finished:
    """Run a batch on one thread."""
    rows = []
    with _one_batch, threads(1), _global_state_kept() as caught:
        start = time.perf_counter()
        for run, names in batch.runs:
            cell, (design, parameters) = (
                (batch.design, batch.n, run),
                work.in_run(batch.design, run),
            )
            draw = draw_from(design, batch.n, work.generator(*cell, stream=0))
            fresh = None
            if work.test_size:
                fresh = draw_from(design, work.test_size, work.generator(*cell, stream=1))
            truths = truths_of(work.targets, draw)
            for name in names:
                caught.clear()
                seed = int(seed_for(work.seed, *cell, name).generate_state(1)[0])
                outcome = _fit_and_ask(
                    work, contender_for(work.estimators[name], draw, seed), fresh
                )
                outcome.warnings, outcome.targets = len(caught), outcome.targets | truths
                rows.append(outcome.row(batch, name, run, parameters))
        return Finished(batch, rows, (time.perf_counter() - start) / len(batch.runs))


def lost_fit(work: Work, batch: Batch) -> Finished:
    """Return the row of a batch's one fit, which ends any process that runs it."""
    [(run, [name])] = batch.runs
    _, parameters = work.in_run(batch.design, run)
    return Finished(batch, [_Outcome(error=_KILLS).row(batch, name, run, parameters)], None)


@contextmanager
def _global_state_kept() -> Iterator[list[Any]]:
    """Yield a list that gathers every warning. Put NumPy's global generator back at the end."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield caught
    finally:
        np.random.set_state(state)  # noqa: NPY002


def _fit_and_ask(work: Work, contender: Contender, fresh: Draw | None) -> _Outcome:
    outcome, start = _Outcome(), time.perf_counter()
    try:
        try:
            contender.fit()
        finally:
            outcome.seconds = time.perf_counter() - start
        if fresh is not None:
            outcome.scores = _score(contender, fresh, work.alpha)
    except (Exception, SystemExit) as error:  # Whatever one fit raises, the study goes on.
        outcome.error = _in_one_line(error)
        return outcome
    for name, target in work.targets.items():
        try:
            found = columns_of(name, target._answer(contender, work.alpha), work.alpha)
            if shared := found.keys() & outcome.targets.keys():
                raise ValueError(f"another target has the column {min(shared)!r}. Rename one.")
            outcome.targets |= found
        except (Exception, SystemExit) as error:
            outcome.error = outcome.error or f"{TARGET_FAILED}{name!r}: {_in_one_line(error)}"
    return outcome


def _score(contender: Contender, fresh: Draw, alpha: float) -> tuple[float, float, float]:
    query, truth = contender.query(fresh.treatment, fresh.covariates), np.asarray(fresh.truth)
    mse = float(np.mean((contender.effects(query) - truth) ** 2))
    if not (bounds := contender.bounds(query, alpha)):
        return mse, math.nan, math.nan
    lower, upper = bounds.values()
    return mse, float(((lower <= truth) & (truth <= upper)).mean()), float(np.mean(upper - lower))


def _in_one_line(error: BaseException) -> str:
    text = " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_ERROR]
    return "".join(c if c.isprintable() else "?" for c in text)
