"""Fitting a design's samples and scoring the fit, through the public interface alone."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.designs.drawn import DrawnDesign
from fastcapce.simulation import paper_design

BLIND_SEEDS = range(10_000, 10_100)  # Constants are chosen on seeds below 1,000.
_TEST_ROWS = 1000


class Case(NamedTuple):
    """A design at some number of rows. Its `seed` and a run's number fix the samples."""

    name: str
    design: Callable
    n: int
    seed: int = 0

    @classmethod
    def blind(cls, seed, n=None):
        design = DrawnDesign(seed)
        return cls(f"seed {seed}", design, n or design.size, seed)

    @classmethod
    def of_paper(cls, setting, n):
        return cls(f"setting {setting}, N = {n:,}", paper_design(setting), n)

    def samples(self, run):
        """Return a sample to fit, and fresh rows to score on."""
        rng = np.random.default_rng([self.seed, run])
        return self.design(self.n, rng), self.design(_TEST_ROWS, rng)


def score(cls, train, test):
    """Return a default fit's squared error, width, seconds, and three kinds of coverage.

    Those are of each row, of the average, and of the fifth of the rows whose effect is least.
    """
    roles, query = train.roles(), (test.treatment, test.covariates)
    with warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        model = cls(n_threads=1).fit(**roles)
        seconds = time.process_time() - start
        error = model.marginal_effect(*query) - test.truth
        lower, upper = model.marginal_effect_interval(*query)
        least, most = model.marginal_ate_interval(train.treatment, train.covariates)
        lowest = 1.0 * (test.truth <= np.quantile(test.truth, 0.2))
        low, high = model.marginal_ate_interval(*query, weights=lowest)
    return {
        "error": np.mean(error**2),
        "pointwise": np.mean((lower <= test.truth) & (test.truth <= upper)),
        "average": float(least <= np.mean(train.truth) <= most),
        "fifth": float(low <= np.average(test.truth, weights=lowest) <= high),
        "width": np.median(upper - lower),
        "seconds": seconds,
    }


def ratio_of_errors(ours, theirs):
    """Spell the geometric mean over the designs, with its standard error."""
    logs = np.log(ours.error / theirs.error)
    return f"{np.exp(logs.mean()):.2f} ± {logs.sem():.2f}"


def change_in_coverage(ours, theirs, kind="pointwise"):
    """Spell the mean change over the designs, in points."""
    return f"{100 * (ours[kind] - theirs[kind]).mean():+z.1f}".replace("-", "−")
