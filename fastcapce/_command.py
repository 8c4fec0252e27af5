"""The `fastcapce` command."""

import argparse
import logging
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NoReturn

from fastcapce import (
    NTSLS,
    PTSLS,
    RKHSCAPCE,
    CAPCEWarning,
    Estimator,
    KernelIV,
    ParametricCAPCE,
    SieveCAPCE,
    __version__,
    _checks,
)
from fastcapce.simulation import Study, paper_design, paper_estimators, summarize
from fastcapce.simulation._executors import NoWorkersError

if TYPE_CHECKING:
    import pandas

_CONNECTION_SECONDS = 10


class _Status(IntEnum):
    DONE = 0
    EVERY_FIT_FAILED = 1
    BAD_ARGUMENT = 2
    NO_SCHEDULER = 3
    NO_WORKERS = 4
    CANNOT_WRITE = 5
    INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_Status.BAD_ARGUMENT.value, f"fastcapce: error: {message}\n")


def _estimators() -> dict[str, Estimator]:
    defaults = {
        "ptsls": PTSLS(),
        "ntsls": NTSLS(),
        "kernel-iv": KernelIV(),
        "parametric": ParametricCAPCE(),
        "sieve": SieveCAPCE(),
        "rkhs": RKHSCAPCE(),
    }
    as_printed = zip(defaults, paper_estimators().values(), strict=True)
    return {**defaults, **{f"paper-{name}": model for name, model in as_printed}}


def _parser() -> _Parser:
    parser = _Parser(prog="fastcapce", description="Effects of a continuous treatment, by IV.")
    parser.add_argument("--version", action="version", version=__version__)
    study = parser.add_subparsers(dest="command", required=True).add_parser(
        "study",
        help="run a simulation study",
        description="Fit estimators to the paper's designs, and print a summary of their errors.",
        epilog=f"Estimators: {', '.join(_estimators())}.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = study.add_argument
    add("--designs", nargs="+", default=["A"], metavar="NAME", help="settings from A to F")
    add(
        "--estimators", nargs="+", default=["parametric", "sieve"], metavar="NAME", help="see below"
    )
    add("--sizes", nargs="+", type=int, default=[1000], metavar="N", help="rows in each sample")
    add("--runs", type=int, default=100, help="draws of each design at each size")
    add("--seed", type=int, default=0, help="the study's seed")
    add("--two-samples", action="store_true", help="take the outcome from a second sample")
    add("--out", metavar="DIRECTORY", help="keep the rows here as CSV files, and resume from them")
    engine = study.add_mutually_exclusive_group()
    engine.add_argument("--jobs", type=int, help="worker processes; None is one for each core")
    engine.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--wait", type=float, default=30, metavar="SECONDS", help="for a worker or the scheduler")
    return parser


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install fastcapce with its dask extra.") from None
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS)
    except (OSError, ValueError) as error:
        kind = ConnectionError if isinstance(error, OSError) else ValueError
        raise kind(f"cannot reach the scheduler {address}: {error}.") from None
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=_CONNECTION_SECONDS)


def _run(options: argparse.Namespace) -> "pandas.DataFrame":
    known = _estimators()
    for name in options.estimators:
        _checks.choice("estimator", name, tuple(known))
    study = Study(
        {name: paper_design(name, two_samples=options.two_samples) for name in options.designs},
        {name: known[name] for name in options.estimators},
        options.sizes,
        options.runs,
        options.seed,
    )
    wait = None if options.wait == math.inf else options.wait
    with _client(options.scheduler) as client:
        return study.run(options.jobs, store=options.out, client=client, wait=wait)


def _say(message: object, *_: object) -> None:
    with suppress(OSError):  # The status must still tell, if the disk that takes this is full.
        print("fastcapce:", *str(message).split(), file=sys.stderr)


@contextmanager
def _in_single_lines() -> Iterator[None]:
    """Print each warning as a line, and none of the tracebacks that Dask logs as it reconnects."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CAPCEWarning)
            warnings.showwarning = _say  # type: ignore[assignment]
            yield
    finally:
        logging.disable(before)


def _stopped(error: BaseException) -> tuple[_Status, str]:
    if isinstance(error, KeyboardInterrupt):
        return _Status.INTERRUPTED, "stopped."
    if isinstance(error, NoWorkersError):
        return _Status.NO_WORKERS, f"error: {error} Start some, or raise --wait."
    # Raised by the study, and not by the system.
    if isinstance(error, ConnectionError) and error.errno is None:
        return _Status.NO_SCHEDULER, f"error: {error}"
    where, cause = getattr(error, "filename", None), getattr(error, "strerror", None)
    return _Status.CANNOT_WRITE, f"error: cannot write {where or 'the results'}: {cause or error}."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        with _in_single_lines():
            rows = _run(options)
        print(summarize(rows).to_string(index=False, float_format="{:.3g}".format), flush=True)
    except ValueError as error:
        parser.error(" ".join(str(error).split()))
    except (OSError, KeyboardInterrupt) as error:
        status, message = _stopped(error)
        _say(message + " Run it again to resume." * bool(options.out))
        return status.value
    errors = rows["error"].dropna()
    if len(errors):
        _say(f"{len(errors)} fits failed; the first: {errors.iloc[0]}")
    return (_Status.EVERY_FIT_FAILED if len(errors) == len(rows) else _Status.DONE).value
