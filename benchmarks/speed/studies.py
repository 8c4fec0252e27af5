"""A study of 10⁵ small fits: its overhead, its memory, and the gain from a second worker."""

import json
import sys
import tempfile
import time

from benchmarks.tools.reporting import duration, peak_kibibytes, publish, python, table
from fastcapce import ParametricCAPCE
from fastcapce.simulation import Study, _runner, paper_design

RUNS = 10**5


def measure(runs, n_jobs):
    """Print the wall time, the time in drawing, fitting and scoring, and the peak memory."""
    useful = 0.0

    def timed(function):
        def wrapper(*args):
            nonlocal useful
            start = time.perf_counter()
            result = function(*args)
            useful += time.perf_counter() - start
            return result

        return wrapper

    # Only a study in this process is clocked so; workers import their own copy.
    _runner.draw_from, _runner._fit_and_score = (
        timed(_runner.draw_from),
        timed(_runner._fit_and_score),
    )
    study = Study({"A": paper_design("A")}, {"p": ParametricCAPCE()}, [1000], runs, test_size=1000)
    with tempfile.TemporaryDirectory() as store:
        start = time.perf_counter()
        rows = study.run(n_jobs, store=store)
        wall = time.perf_counter() - start
    peak = peak_kibibytes() / 1e3
    json.dump([wall, useful, peak, int(rows["error"].notna().sum())], sys.stdout)


def main():
    cases = [(RUNS // 10, 1), (RUNS, 1), (RUNS, 2)]
    results = [
        json.loads(python(f"from benchmarks.speed.studies import measure; measure{case}"))
        for case in cases
    ]
    rows = [
        [
            f"{runs:,}",
            jobs,
            duration(wall),
            f"{1 - useful / wall:.1%}" if useful else "",
            f"{peak:.0f} MB",
            failed,
        ]
        for (runs, jobs), (wall, useful, peak, failed) in zip(cases, results, strict=True)
    ]
    publish(
        "performance.md",
        "study",
        table(["Fits", "Workers", "Time", "Overhead", "Main process's peak", "Failures"], rows),
        f"Two workers are {results[1][0] / results[2][0]:.2f} times as fast as one.",
    )


if __name__ == "__main__":
    main()
