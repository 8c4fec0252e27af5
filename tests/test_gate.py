"""The gate's reading of the history, and its count of calls. Nothing here is timed."""

import json
import math
import time

import numpy as np
import pytest

from benchmarks.tools import gate
from benchmarks.tools.commits import ROOT, Worker
from benchmarks.tools.history import History
from benchmarks.tracked.common import python_calls
from benchmarks.tracked.estimators import Fit, Predict

SMALL = gate.Case(Fit, ("SieveCAPCE", "conditional", 1000))
CALLS = "estimators.Fit.track_python_calls"
PARAMS = [["'SieveCAPCE'"], ["'conditional'"], ["1000", "100000"]]


def history_of(folder, entries, name=CALLS, params=PARAMS):
    """Write a file in asv's format for each commit's figures and version, the oldest first."""
    (own := folder / "ci").mkdir()
    (own / "machine.json").write_text(json.dumps({"machine": "ci", "version": 1}))
    for date, (commit, (figures, version)) in enumerate(entries.items()):
        record = {
            "commit_hash": commit,
            "env_name": "env",
            "date": date,
            "params": {"machine": "ci"},
            "python": "3.11",
            "requirements": {},
            "env_vars": {},
            "result_columns": ["result", "params", "version"],
            "results": {name: [figures, params, version]},
            "durations": {},
            "version": 2,
        }
        (own / f"{commit}-env.json").write_text(json.dumps(record))
    return History(folder)


def of_calls(folder, **calls):
    return history_of(folder, {commit: ([own, 1], Fit.version) for commit, own in calls.items()})


def test_the_best_commit_is_found_for_each_case(tmp_path):
    history = of_calls(tmp_path, d=120, c=100, b=None, e=math.nan, a=150)
    assert history.best(Fit, "track_python_calls", SMALL.params) == ("c", 1.5)
    assert history.best(Fit, "track_python_calls", ("SieveCAPCE", "conditional", 7)) is None
    assert history.best(Fit, "track_allocated", SMALL.params) is None


def test_a_case_without_parameters_is_found_too(tmp_path):
    entries = {"a": ([2.0], Predict.version), "b": ([3.0], Predict.version)}
    history = history_of(tmp_path, entries, "estimators.Predict.track_allocated", [])
    assert history.best(Predict, "track_allocated", ()) == ("a", 1.5)


def test_a_new_version_of_a_benchmark_starts_afresh(tmp_path):
    history = history_of(tmp_path, {"a": ([10, 1], "old"), "b": ([100, 1], Fit.version)})
    assert history.best(Fit, "track_python_calls", SMALL.params) == ("b", 1.0)


@pytest.mark.parametrize(("loss", "raced"), [(1.04, {"a": [SMALL]}), (1.0, {})])
def test_losses_that_each_pass_are_added_up(tmp_path, loss, raced):
    ratios = {SMALL: {"calls": loss, "time": 1.0}}
    assert not gate.worse(ratios)
    assert gate.drifted(ratios, of_calls(tmp_path, a=100, b=104, c=108)) == raced


def test_each_call_is_counted_once():
    def calling(count):
        return lambda: [abs(i) for i in range(count)]

    assert python_calls(calling(12)) - python_calls(calling(5)) == 7


@pytest.mark.slow
def test_a_worker_keeps_a_large_object():
    with Worker(ROOT) as worker:
        worker.call(int)  # Its first task sets the size that loky would compare with.
        worker.hold(np.ones, 50_000_000)
        for _ in range(2):
            worker.call(time.sleep, 1.1)  # It looks at its memory once a second.
            assert worker.ask(len) == 50_000_000
