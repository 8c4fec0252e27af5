"""A study of 10⁵ small fits on two workers: its overhead, and its rows after a kill and growth."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd

from benchmarks.tools.reporting import duration, peak_kibibytes, publish, python, table
from fastcapce import ParametricCAPCE
from fastcapce.simulation import At, Average, Study, grid, paper_design, read_store

FITS, WORKERS = 10**5, 2
_KEYS = ["design", "estimator", "n", "run"]


def timed_draw(n, rng, setting):
    start, draw = time.perf_counter(), paper_design(setting)(n, rng)
    return replace(draw, parameters={"seconds": time.perf_counter() - start})


def study(fits):
    """Return the study. Its first and last targets clock those between them, and the draw."""
    targets = {
        "start": lambda model, draw: time.perf_counter() - draw.parameters["seconds"],
        "ate": Average(),
        "point": At(0, 1, truth=2),
        "end": lambda model, draw: time.perf_counter(),
    }
    designs = grid(timed_draw, setting=["A", "C"])
    return Study(
        designs,
        {"p": ParametricCAPCE(instrument_degree=2, weighting="none")},
        [1000],
        fits // 2,
        targets=targets,
    )


def measure(fits, store):
    """Print the wall time, the time in drawing, fitting and answering, and the peak memory."""
    start = time.perf_counter()
    rows = study(fits).run(WORKERS, store=store)
    wall = time.perf_counter() - start
    useful = (rows["seconds"] + rows["end_estimate"] - rows["start_estimate"]).sum()
    json.dump([wall, useful, peak_kibibytes() / 1e3, int(rows["error"].count())], sys.stdout)


def code_for(fits, store):
    return f"from benchmarks.speed.studies import measure; measure({fits}, {store!r})"


def killed(fits, store, seconds):
    """Kill the study with its workers, and return the rows that it left."""
    with subprocess.Popen(
        [sys.executable, "-c", code_for(fits, store)], start_new_session=True
    ) as job:
        time.sleep(seconds)
        os.killpg(job.pid, signal.SIGKILL)
    return read_store(store)


def resumed_and_grown(fits, store, whole, seconds):
    """Compare each stage with the last, and with the `whole` study that ran without a stop."""
    first = study(fits)
    stages = [killed(fits, store, seconds), first.run(WORKERS, store=store)]
    models = {**first.estimators, "line": ParametricCAPCE(["1"])}
    designs = grid(timed_draw, setting=["A", "C", "E"])
    replace(first, runs=first.runs * 101 // 100).run(WORKERS, store=store)
    replace(first, designs=designs, estimators=models, sizes=[500, 1000], runs=100).run(
        WORKERS, store=store
    )
    stages.append(last := read_store(store))
    clocks = ["seconds", "start_estimate", "end_estimate"]
    for old, ignored in (*((own, []) for own in stages[:2]), (whole, clocks)):
        kept = old[_KEYS].merge(last, validate="one_to_one").drop(columns=ignored)
        pd.testing.assert_frame_equal(
            kept[old.columns.drop(ignored)], old.drop(columns=ignored), check_exact=True
        )
    written = sum(len(pd.read_csv(path)) for path in Path(store).glob("*.csv"))
    if written != len(last) or len(last) != fits * 101 // 100 + 10 * 100:
        raise RuntimeError(f"the files hold {written} rows, and the store {len(last)}")
    return map(len, stages)


def main(fits):
    with tempfile.TemporaryDirectory() as plain, tempfile.TemporaryDirectory() as stopped:
        wall, useful, peak, failed = json.loads(python(code_for(fits, plain)))
        left, resumed, grown = resumed_and_grown(fits, stopped, read_store(plain), wall / 2)
    row = [
        f"{fits:,}",
        WORKERS,
        duration(wall),
        f"{1 - useful / WORKERS / wall:.1%}",
        f"{peak:.0f} MB",
    ]
    publish(
        "performance.md",
        "study",
        table(
            ["Fits", "Workers", "Time", "Overhead", "Main process's peak", "Failures"],
            [[*row, failed]],
        ),
        f"A second such study was killed at {left:,} rows, resumed to {resumed:,}, and grown in "
        f"every direction to {grown:,}. No row was lost, doubled or changed.",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else FITS)
