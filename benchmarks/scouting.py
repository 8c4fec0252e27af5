"""What a large fit loses by leaving quiet covariates their few terms, and what it saves."""

import itertools
import time
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import joblib
import numpy as np

from benchmarks.drawn import DrawnDesign
from benchmarks.reporting import publish, table
from fastcapce import RKHSCAPCE, SieveCAPCE
from fastcapce._first_stage.covariate_functions import Quiet

ROWS, TEST_ROWS, DESIGNS, FIRST_SEED = 30_000, 2000, 100, 10_000


def designs():
    drawn = map(DrawnDesign, itertools.count(FIRST_SEED))
    return list(itertools.islice((own for own in drawn if own.traits["covariates"] > 1), DESIGNS))


def figures(cls, design, *, scouts):
    """Return the squared error, the coverage and the seconds of one fit."""
    rng = np.random.default_rng(design.seed)
    train, test = design(ROWS, rng), design(TEST_ROWS, rng)
    blind = patch("fastcapce._estimators.base.quiet_covariates", return_value=Quiet())
    with warnings.catch_warnings(action="ignore"), nullcontext() if scouts else blind:
        start = time.perf_counter()
        model = cls(n_threads=1).fit(**train.roles())
        seconds, query = time.perf_counter() - start, (test.treatment, test.covariates)
        error = model.marginal_effect(*query) - test.truth
        lower, upper = model.marginal_effect_interval(*query)
    return np.mean(error**2), np.mean((lower <= test.truth) & (test.truth <= upper)), seconds


def row(cls):
    (errors, held, seconds), (all_errors, all_held, all_seconds) = (
        np.transpose(
            joblib.Parallel(-1)(joblib.delayed(figures)(cls, own, scouts=on) for own in designs())
        )
        for on in (True, False)
    )
    logs = np.log(errors / all_errors)
    ratio = f"{np.exp(logs.mean()):.2f} ± {logs.std() / DESIGNS**0.5:.2f}"
    coverage = f"{held.mean():.1%}", f"{all_held.mean():.1%}"
    return [f"`{cls()}`", ratio, *coverage, f"{seconds.sum() / all_seconds.sum():.2f}"]


def main():
    header = ["", "Ratio of errors", "Covers", "With none quiet", "Ratio of times"]
    publish("accuracy.md", "scouting", table(header, map(row, (SieveCAPCE, RKHSCAPCE))))


if __name__ == "__main__":
    main()
