"""The working tree's speed beside a commit's, in one run: `make bench-versus BASE=main`."""

import sys
from functools import partial

import numpy as np

import fastcapce
from benchmarks.speed import awkward
from benchmarks.tools.commits import Worker, exported
from benchmarks.tools.reporting import (
    call_each,
    duration,
    figure,
    fresh_seeds,
    quiet,
    setting,
    table,
)
from benchmarks.tracked.common import average_of, least_seconds, peak_megabytes, seconds
from benchmarks.tracked.estimators import CAPCE
from fastcapce.simulation import Study, paper_design
from tests.panels import PLAIN, panel


def default_fits(name, n):
    model, samples = getattr(fastcapce, name)(), (setting(n, seed=own) for own in fresh_seeds(n))
    return partial(call_each, [partial(average_of, model, **own.roles()) for own in samples])


def study():
    own = Study({"A": paper_design("A")}, {"sieve": fastcapce.SieveCAPCE()}, [1000], 16)
    return partial(own.run, n_jobs=1)


def panel_fit(n):
    roles = PLAIN | {"absorb": ["unit", "year"], "clusters": "unit"}
    return partial(average_of, fastcapce.SieveCAPCE(), panel(n, n // 10, 20, n // 100), **roles)


def least_times(*sides, rounds=5):
    """Return the least time of each side, which is a worker and what builds its work."""
    for worker, build in sides:
        worker.hold(build)
    return np.min([[own.ask(least_seconds, 0.3) for own, _ in sides] for _ in range(rounds)], 0)


def row(label, ours, theirs, unit=duration):
    return [label, unit(ours), unit(theirs), f"{figure(theirs / ours, 2)}×"]


def small_fits(*workers):
    builds = {
        f"16 fits of `{name}()`, {n:,} rows": partial(default_fits, name, n)
        for name in CAPCE
        for n in (1000, 10_000)
    }
    for label, build in (builds | {"A study of 16 sieves, 1,000 rows": study}).items():
        yield row(label, *least_times(*((worker, build) for worker in workers)))


def large_panel(*workers):
    found = []
    for worker in workers:
        for n in (10**6, 10**7):  # The first only compiles the kernels.
            worker.hold(panel_fit, n)
            peak = worker.ask(peak_megabytes)
        found.append([worker.ask(seconds), peak])
    times, peaks = np.transpose(found)
    yield row("A sieve on a panel of 10⁷ rows", *times)
    yield row("Its memory", *peaks, unit=lambda peak: f"{figure(peak, 2)} MB")


def awkward_tables(new, old):
    """Compare with the commit's plain fit, since its fits of these tables may take minutes."""
    for label, build in awkward.FITS.items():
        ours, plain = least_times((new, build), (old, awkward.plain_fit), rounds=2)
        yield [label, duration(ours), duration(plain), figure(ours / plain, 2)]


def main(base):
    with Worker(exported(None)) as new, Worker(exported(base)) as old:
        for worker in (new, old):
            worker.call(quiet)
        rows = [*small_fits(new, old), *large_panel(new, old)]
        print(table(["Work", "Here", base, "Gain"], rows), end="\n\n")
        print(
            table(["Table", "Here", f"A plain sieve at {base}", "Ratio"], awkward_tables(new, old))
        )


if __name__ == "__main__":
    main(sys.argv[1])
