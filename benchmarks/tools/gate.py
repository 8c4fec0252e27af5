"""Fails if the tracked suite got slower, larger or less accurate: `make bench-compare BASE=main`.

Both commits stay loaded and take turns call by call, so a busy spell on a shared runner slows both.
`asv continuous` can only alternate whole rounds, and compiles the kernels again for each.

Small losses could each pass, and add up. So where the history shows that a case has drifted from
its best, the commit that was best is loaded and raced in the same way.
"""

import argparse
import itertools
import os
import re
import sys
import tempfile
from collections import defaultdict
from statistics import median
from typing import NamedTuple

from benchmarks.tools.commits import Worker, exported
from benchmarks.tools.history import History
from benchmarks.tools.reporting import figure
from benchmarks.tracked import dense, estimators, kernels, shapes
from benchmarks.tracked.common import Timed, least_seconds


class Measure(NamedTuple):
    """The `method` that asv records, and the ratio at which the gate raises an `alarm`.

    A `spare` amount is added to both sides, as a figure next to zero can double by chance.
    """

    method: str
    alarm: float
    spare: float = 0.0


MEASURES = {
    "time": Measure("track_relative_time", 1.5),  # Far from the noise, and from a doubling.
    "calls": Measure("track_python_calls", 1.1, spare=100),  # Noise cannot move a count.
    "memory": Measure("track_allocated", 1.5, spare=0.1),
    "error": Measure("track_setting_a", 1.5),
}
_TRIES = 3  # An alarm must sound each time, in new processes: one can be unlucky all its life.
_TURNS, _SECONDS = 7, 0.03


class Case(NamedTuple):
    """One of the suite's classes, at one set of its parameters."""

    cls: type
    params: tuple

    def __str__(self):
        return f"{self.cls.__name__}{list(self.params)}"

    @property
    def measures(self):
        return [name for name, own in MEASURES.items() if hasattr(self.cls, own.method)]


def cases(pattern):
    for module in (estimators, shapes, dense, kernels):
        for cls in vars(module).values():
            own = isinstance(cls, type) and cls.__module__ == module.__name__
            if own and issubclass(cls, Timed | estimators.Error):
                every = (Case(cls, p) for p in itertools.product(*getattr(cls, "params", [])))
                yield from (case for case in every if re.search(pattern, str(case)))


def prepared(cls, params):
    suite = cls()
    if isinstance(suite, Timed):
        suite.setup(*params)
    return suite


def least_time(suite):
    return least_seconds(suite.run, _SECONDS)


def ratio(workers, case, name):
    """Return one measure of the second worker, as a multiple of the first's."""
    if name == "time":
        turns = [[worker.ask(least_time) for worker in workers] for _ in range(_TURNS)]
        return median(after / before for before, after in turns)
    method, _, spare = MEASURES[name]
    before, after = (own.ask(getattr(case.cls, method), *case.params) + spare for own in workers)
    return after / before


def race(base, target, suspects):
    """Return the ratios of each case, between the libraries in two folders."""
    found = {}
    with Worker(base) as first, Worker(target) as second:
        for case in suspects:
            second.hold(prepared, *case)
            try:
                first.hold(prepared, *case)
            except (TypeError, AttributeError) as error:
                print(f"{case}: new, as the base says: {error}", flush=True)
                continue
            found[case] = own = {name: ratio([first, second], case, name) for name in case.measures}
            shown = (f"{n} {figure(r)}×{' WORSE' * alarming(n, r)}" for n, r in own.items())
            print(f"{case}: {', '.join(shown)}", flush=True)
    return found


def alarming(name, ratio):
    return not ratio < MEASURES[name].alarm


def worse(ratios):
    return [case for case, own in ratios.items() if any(itertools.starmap(alarming, own.items()))]


def confirmed(base, target, suspects, tries):
    """Return the cases that are worse in each of so many races."""
    for _ in range(tries):
        suspects = suspects and worse(race(base, target, suspects))
    return suspects


def drifted(ratios, history):
    """Group by their best commits the cases whose new and past losses add up to an alarm."""
    found = defaultdict(dict)
    for case, own in ratios.items():
        for name, latest in own.items():
            best = history.best(case.cls, MEASURES[name].method, case.params)
            if best and best.lost_since > 1 and alarming(name, best.lost_since * latest):
                found[best.commit][case] = None
    return {commit: list(own) for commit, own in found.items()}


def failures(base, target, pattern="", history=None):
    """Yield each case that is worse than at the `base` commit or at its best, with that commit."""
    if not (suspects := list(cases(pattern))):
        raise ValueError(f"no benchmark matches {pattern!r}.")
    old, new = exported(base), exported(target)
    ratios = race(old, new, suspects)
    yield from ((case, base) for case in confirmed(old, new, worse(ratios), _TRIES - 1))
    for commit, own in drifted(ratios, history).items() if history else ():
        print(f"Beside {commit:.8}, the best in the history:", flush=True)
        yield from ((case, commit) for case in confirmed(exported(commit), new, own, _TRIES))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base")
    parser.add_argument("target", nargs="?", help="a commit; by default, the working tree")
    parser.add_argument("--bench", default="", help="a regular expression")
    parser.add_argument("--remote", default="origin", help="the one that has the history")
    given = parser.parse_args()
    # Otherwise one worker's idle BLAS threads go on spinning through the other's turn.
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "4"
    with tempfile.TemporaryDirectory() as folder:
        history = History.fetched(given.remote, folder)
    if history is None:
        print(f"No history came from {given.remote}, so only the base is compared.", flush=True)
    found = list(failures(given.base, given.target, given.bench, history))
    for case, commit in found:
        print(f"{case} is worse than at {commit}, in each of {_TRIES} tries.")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
