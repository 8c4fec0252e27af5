"""The dense solver, whose time is cubic in the rows."""

import math

from .common import FULL, Timed, least_seconds, peak_megabytes, seconds
from .estimators import solver_fit

ESTIMATORS = ["RKHSCAPCE", "KernelIV"] if FULL else ["RKHSCAPCE"]
SIZES = [500, 1000, 2000]
PAPER_ROWS = 10_000


def dense_fit(name, rows):
    return solver_fit(name, "dense", rows)


class Dense(Timed):
    param_names = ["estimator", "rows"]
    params = [ESTIMATORS, SIZES]
    repeat = (1, 10, 1.0)

    def prepare(self, name, rows):
        return dense_fit(name, rows)


class Exponent:
    param_names = ["estimator"]
    params = [ESTIMATORS]
    unit = "exponent of the rows"
    version = "1"

    def track_exponent(self, name):
        """Take the slope of log time on log rows, between the two largest sizes."""
        *_, fewer, more = SIZES
        dense_fit(name, fewer)()
        short, long = (least_seconds(dense_fit(name, rows), 2) for rows in (fewer, more))
        return math.log(long / short, more / fewer)


if FULL:

    class AtThePapersSize:
        """A fit takes minutes, so one run of each gives both its time and its memory."""

        param_names = ["estimator"]
        params = [ESTIMATORS]
        version = "1"

        def setup_cache(self):
            return {name: _measured_once(name) for name in ESTIMATORS}

        def track_seconds(self, measured, name):
            return measured[name]["seconds"]

        def track_allocated(self, measured, name):
            return measured[name]["megabytes"]

        track_seconds.unit = "seconds"
        track_allocated.unit = "MB"


def _measured_once(name):
    dense_fit(name, min(SIZES))()  # This compiles the kernels.
    fit, times = dense_fit(name, PAPER_ROWS), []
    megabytes = peak_megabytes(lambda: times.append(seconds(fit)))
    return {"seconds": sum(times), "megabytes": megabytes}
