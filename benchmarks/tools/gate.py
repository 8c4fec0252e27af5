"""Fails if the tracked suite got slower, larger or less accurate: `make bench-compare BASE=main`.

Both commits stay loaded and take turns call by call, so a busy spell on a shared runner slows both.
`asv continuous` can only alternate whole rounds, and compiles the kernels again for each.
"""

import argparse
import itertools
import os
import re
import sys
from statistics import median

from benchmarks.tools.commits import Worker, exported
from benchmarks.tools.reporting import figure
from benchmarks.tracked import estimators, kernels, shapes
from benchmarks.tracked.common import Timed, least_seconds

ALARM = 1.5  # Far from the noise, and from a doubling.
_TRIES = 3  # An alarm must sound each time, in new processes: one can be unlucky all its life.
_TURNS, _SECONDS = 7, 0.03
_SPARE_MEGABYTES = 0.1  # Python's own caches move a peak by less.


def cases(pattern):
    for module in (estimators, shapes, kernels):
        for cls in vars(module).values():
            if isinstance(cls, type) and cls.__module__ == module.__name__:
                for params in itertools.product(*getattr(cls, "params", [])):
                    if re.search(pattern, label := f"{cls.__name__}{list(params)}"):
                        yield label, cls, params


def prepared(cls, params):
    suite = cls()
    if isinstance(suite, Timed):
        suite.setup(*params)
    return suite


def least_time(suite):
    return least_seconds(suite.run, _SECONDS)


def ratios(workers, cls, params):
    """Return each measure of the second worker, as a multiple of the first's."""
    if not issubclass(cls, Timed):
        before, after = (worker.ask(cls.track_setting_a, *params) for worker in workers)
        return {"error": after / before}
    turns = [[worker.ask(least_time) for worker in workers] for _ in range(_TURNS)]
    old, new = (worker.ask(cls.track_allocated) + _SPARE_MEGABYTES for worker in workers)
    return {"time": median(after / before for before, after in turns), "memory": new / old}


def alarms(base, target, suspects):
    """Yield the cases that are worse in the `target` folder's library than in the `base`'s."""
    with Worker(base) as first, Worker(target) as second:
        for label, cls, params in suspects:
            second.hold(prepared, cls, params)
            try:
                first.hold(prepared, cls, params)
            except (TypeError, AttributeError) as error:
                print(f"{label}: new, as the base says: {error}", flush=True)
                continue
            found = ratios([first, second], cls, params)
            worse = [name for name, ratio in found.items() if not ratio < ALARM]
            shown = (f"{n} {figure(r)}×{' WORSE' * (n in worse)}" for n, r in found.items())
            print(f"{label}: {', '.join(shown)}", flush=True)
            if worse:
                yield label, cls, params


def passes(base, target, pattern=""):
    if not (suspects := list(cases(pattern))):
        raise ValueError(f"no benchmark matches {pattern!r}.")
    for _ in range(_TRIES):
        if not (suspects := list(alarms(base, target, suspects))):
            return True
    print(f"Worse in each of {_TRIES} tries:", *(label for label, *_ in suspects), sep="\n  ")
    return False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base")
    parser.add_argument("target", nargs="?", help="a commit; by default, the working tree")
    parser.add_argument("--bench", default="", help="a regular expression")
    given = parser.parse_args()
    # Otherwise one worker's idle BLAS threads go on spinning through the other's turn.
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "4"
    sys.exit(not passes(exported(given.base), exported(given.target), given.bench))


if __name__ == "__main__":
    main()
