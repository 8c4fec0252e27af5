"""The profile, the data that the suite shares, and what is measured of each piece of work."""

import cProfile
import os
import time
import tracemalloc
import warnings
from abc import ABC, abstractmethod
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

from fastcapce import IdentificationWarning
from fastcapce.simulation import paper_design

FULL = os.environ.get("FASTCAPCE_PROFILE") == "full"


def draw(n, seed=0):
    # The paper's forms warn on its own settings, and that is not what is measured.
    warnings.simplefilter("ignore", IdentificationWarning)
    return paper_design("A")(n, np.random.default_rng(seed))


def average_of(model, *data, **roles):
    """Fit, and read the one answer that every user wants. It is found on first use."""
    return model.fit(*data, **roles).average_effect_


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def least_seconds(function, budget):
    """Return the least time of the calls that fit in some seconds, or of one."""
    times = [seconds(function)]
    while sum(times) < budget:
        times.append(seconds(function))
    return min(times)


def peak_megabytes(function):
    """Return the most that a call holds at once, in NumPy's, Numba's and Python's allocations."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def python_calls(function):
    """Return how many functions and built-in methods a call enters, on the calling thread."""
    with cProfile.Profile() as profile:
        function()
    return sum(entry.callcount for entry in profile.getstats())


def reference():
    """Do what a fit does, in code that never changes: draw, multiply, sort, and run Python."""
    rows = np.random.default_rng(0).random((20_000, 64))
    np.linalg.eigh(rows.T @ rows)
    np.sort(rows.ravel()[:300_000])
    sum(float(row[:8].sum()) for row in rows[:3000])


@contextmanager
def one_core():
    """Keep to one thread where the system allows, so that memory and calls never vary."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


class Timed(ABC):
    """Times and measures `self.run`, which `setup` has called once so that it is compiled."""

    repeat = (3, 10, 1.0)
    warmup_time = 0
    version = "2"  # Raise it when the work changes. Left to asv, any edit would end the history.

    @abstractmethod
    def prepare(self, *params):
        """Return the function to measure."""

    def setup(self, *params):
        self.run = self.prepare(*params)
        self.run()

    def time_run(self, *params):
        self.run()

    def track_relative_time(self, *params):
        own, fixed = [], []
        while len(own) < 10 and sum(own) < (2 if FULL else 0.2):
            own.append(seconds(self.run))
            with threadpool_limits(1):
                fixed += [seconds(reference) for _ in range(2)]
        return min(own) / min(fixed)

    def track_allocated(self, *params):
        with one_core():
            return peak_megabytes(self.run)

    def track_python_calls(self, *params):
        with one_core():
            return python_calls(self.run)

    track_python_calls.unit = "calls"
    track_relative_time.unit = "reference computations"
    track_allocated.unit = "MB"
