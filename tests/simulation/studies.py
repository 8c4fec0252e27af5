"""Peers, designs and studies that the tests of studies share."""

import os
import signal
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from fastcapce import ParametricCAPCE, SieveCAPCE
from fastcapce.simulation import At, Average, Draw, Group, Rejects, Study, grid, paper_design


class Slope:
    """A peer with no intervals, which may be slow, log its fits, warn, fail or kill its process."""

    def __init__(self, log=None, delay=0.0, moody=False, fuse=None, fatal=None):
        self.log, self.delay, self.moody, self.fuse = log, delay, moody, fuse
        self.fatal = fatal  # The first treatment of the one draw that always kills it.

    def fit(self, *, outcome, treatment, instrument, **others):
        time.sleep(self.delay)
        if self.log:
            with open(self.log, "a") as file:
                file.write(".")
            if self.fuse and os.path.getsize(self.log) > 10 and os.path.exists(self.fuse):
                os.remove(self.fuse)
                os.kill(os.getpid(), signal.SIGKILL)
        if treatment[0] == self.fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        if self.moody:
            for _ in range(2):
                warnings.warn("careful", stacklevel=1)
            if instrument[0] > 0:
                raise RuntimeError('no, "never"\nagain')
        self.slope = np.cov(outcome, instrument)[0, 1] / np.cov(treatment, instrument)[0, 1]
        treatment[:] = 0  # Must not reach the next estimator.

    def marginal_effect(self, treatment, covariates):
        return np.full(len(treatment), self.slope)


def study(**changes):
    designs = {"A": paper_design("A"), "NA": paper_design("D", two_samples=True)}
    estimators = {
        "peer": Slope(moody=True),
        "boot": ParametricCAPCE(inference="bootstrap", n_bootstrap=10),
        "sieve": SieveCAPCE(),
    }
    return replace(
        Study(designs, estimators, sizes=[300, 500], runs=4, seed=3, test_size=200), **changes
    )


def slow_study(log=None, **options):
    return study(estimators={"peer": Slope(log, 0.02 * bool(log), **options)}, runs=25)


def assert_same_rows(first, second):
    keys = ["design", "estimator", "n", "run"]
    tables = [
        rows.drop(columns="seconds").sort_values(keys, ignore_index=True)
        for rows in (first, second)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def linear(slope):
    def design(n, rng):
        z = rng.normal(size=n)
        return {"outcome": slope * z, "treatment": z, "instrument": z > 0, "truth": slope}

    return design


def sloped(n, rng, effect=1.0, strength=1.0, tilt=0.0):
    z, w, u, e = rng.normal(size=(4, n))
    x, truth = strength * z + u, effect + tilt * w
    return Draw(outcome=truth * x + u + e, treatment=x, instrument=z, covariates=w, truth=truth)


def first_outcome(model, draw):
    return draw.outcome[0]


def targeted(**changes):
    designs = grid(sloped, effect=lambda rng: rng.normal(), strength=[0.5, 1.0], tilt=1)
    targets = {
        "ate": Average(),
        "old": At(0, 2, truth=lambda effect, tilt: effect + 2 * tilt),
        "half": Group(lambda draw: draw.covariates > 0),
        "varies": Rejects("constant_in_covariates"),
        "first": first_outcome,
    }
    estimators = {"p": ParametricCAPCE(), "peer": Slope(moody=True)}
    return replace(Study(designs, estimators, [200, 300], runs=4, targets=targets), **changes)


def local_cluster(n_workers=2, **options):
    from distributed import LocalCluster  # Only here, as every new worker imports this file.

    # Without an address the scheduler still takes port 8787, which a parallel test may hold.
    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    scheduler = {"dashboard": False, "allowed_failures": 1}
    return LocalCluster(
        n_workers=n_workers, threads_per_worker=1, scheduler_kwargs=scheduler, **options
    )
