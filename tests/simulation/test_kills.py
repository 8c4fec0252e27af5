"""Killed workers and killed studies lose no finished row."""

import os
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest

from fastcapce.simulation import Study, read_store
from fastcapce.simulation._runner import seed_for
from tests.helpers import environment, python_command
from tests.simulation.studies import (
    Slope,
    assert_same_rows,
    linear,
    slow_study,
)


@pytest.mark.slow
def test_a_killed_dask_worker_loses_nothing(client, tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()
    rows = slow_study(str(tmp_path / "log"), fuse=str(fuse)).run(client=client)
    assert not fuse.exists()
    assert_same_rows(rows, slow_study().run(1))


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_killed_study_resumes_and_repeats_no_stored_work(tmp_path, n_jobs):
    log, store = tmp_path / "log", tmp_path / "store"
    code = f"""
        from tests.simulation.studies import slow_study
        slow_study({str(log)!r}).run({n_jobs}, store={str(store)!r})
    """
    with subprocess.Popen(
        python_command(code), env=environment(), start_new_session=True
    ) as process:
        while len(list(store.glob("*.csv"))) < 3 and process.poll() is None:
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGKILL)
    stored = len(read_store(store))
    assert 0 < stored < 100
    log.unlink()
    assert_same_rows(slow_study(str(log)).run(1, store=store), slow_study().run(1))
    assert len(log.read_text()) == 100 - stored


@pytest.mark.slow
def test_a_killed_joblib_worker_loses_nothing(tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()
    rows = slow_study(str(tmp_path / "log"), fuse=str(fuse)).run(2)
    assert not fuse.exists()
    assert_same_rows(rows, slow_study().run(1))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["joblib", "dask"])
def test_a_fit_that_always_kills_is_a_row_with_an_error(engine, request, tmp_path):
    healthy = Study({"line": linear(2)}, {"peer": Slope(), "other": Slope()}, [50], runs=6)
    first = np.random.default_rng(seed_for(0, "line", 50, 1).spawn(2)[0])
    doomed = replace(healthy, estimators={"peer": Slope(fatal=first.normal()), "other": Slope()})
    where = {"client": request.getfixturevalue("client")} if engine == "dask" else {"n_jobs": 2}
    rows = doomed.run(**where, store=tmp_path)
    assert rows.loc[1, "error"].startswith("KilledWorker")
    assert_same_rows(rows.drop(1), healthy.run(1).drop(1))
    assert_same_rows(read_store(tmp_path), rows)
