"""What a worker does: draw, fit and score a batch of runs."""

import copy
import hashlib
import math
import os
import threading
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastcapce._threads import threads
from fastcapce.simulation._designs import Design, Draw, draw_from

_LONGEST_ERROR = 500

# Python's warning filters belong to the process, so one batch at a time may count warnings.
_one_batch = threading.Lock()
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


def seed_for(seed: int, *identity: str | int) -> np.random.SeedSequence:
    """Derive a seed from what is being seeded, never from its place in any order."""
    digest = hashlib.sha256("\0".join(map(str, identity)).encode()).digest()
    return np.random.SeedSequence([seed, int.from_bytes(digest[:16], "little")])


@dataclass(frozen=True)
class Batch:
    """Some runs of one design at one size, each with the estimators that it still lacks."""

    name: str
    design: Design
    estimators: Mapping[str, Any]
    n: int
    runs: Sequence[tuple[int, Sequence[str]]]
    seed: int
    test_size: int
    alpha: float


class Finished(NamedTuple):
    """A batch's rows, and the seconds that it took for each run."""

    rows: list[Row]
    pace: float


def run_batch(batch: Batch) -> Finished:
    """Run a batch on one thread."""
    rows = []
    with _one_batch, threads(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        for run, names in batch.runs:
            cell = (batch.name, batch.n, run)
            training, test = map(np.random.default_rng, seed_for(batch.seed, *cell).spawn(2))
            draw = draw_from(batch.design, batch.n, training)
            fresh = draw_from(batch.design, batch.test_size, test)
            for name in names:
                caught.clear()
                model = _fresh_copy(batch.estimators[name], seed_for(batch.seed, *cell, name))
                mse, coverage, width, seconds, error = _fit_and_score(
                    model, draw, fresh, batch.alpha
                )
                rows.append(
                    Row(
                        batch.name,
                        name,
                        batch.n,
                        run,
                        mse,
                        coverage,
                        width,
                        seconds,
                        len(caught),
                        error,
                    )
                )
        return Finished(rows, (time.perf_counter() - start) / len(batch.runs))


def _fresh_copy(template: Any, seed: np.random.SeedSequence) -> Any:
    model = copy.deepcopy(template)
    for name, value in (("random_state", int(seed.generate_state(1)[0])), ("n_threads", 1)):
        if name in getattr(model, "__dict__", ()):
            vars(model)[name] = value
    return model


def _fit_and_score(
    model: Any, draw: Draw, fresh: Draw, alpha: float
) -> tuple[float, float, float, float, str | None]:
    roles, start, seconds = draw.roles(), time.perf_counter(), None
    try:
        model.fit(**roles)
        seconds = time.perf_counter() - start
        return (*_score(model, fresh, alpha), seconds, None)
    except Exception as error:  # Whatever one fit raises, the study goes on.
        seconds = time.perf_counter() - start if seconds is None else seconds
        text = " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_ERROR]
        printable = "".join(c if c.isprintable() else "?" for c in text)
        return math.nan, math.nan, math.nan, seconds, printable


def _score(model: Any, fresh: Draw, alpha: float) -> tuple[float, float, float]:
    points = [None if v is None else np.array(v) for v in (fresh.treatment, fresh.covariates)]
    estimate = np.ravel(model.marginal_effect(*points))
    if estimate.shape != (len(fresh.treatment),) or not np.isfinite(estimate).all():
        raise ValueError("marginal_effect did not return one finite number for each row.")
    mse = float(np.mean((estimate - fresh.truth) ** 2))
    if not hasattr(model, "marginal_effect_interval") or getattr(model, "cov_", True) is None:
        return mse, math.nan, math.nan
    lower, upper = map(np.ravel, model.marginal_effect_interval(*points, alpha=alpha))
    covered = (lower <= fresh.truth) & (fresh.truth <= upper)
    return mse, float(covered.mean()), float(np.mean(upper - lower))
