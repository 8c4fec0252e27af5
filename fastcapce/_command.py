"""The `fastcapce` command."""

import argparse
import logging
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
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
from fastcapce.simulation import (
    Study,
    paper_design,
    paper_estimators,
    performance,
    summarize,
    two_samples,
)
from fastcapce.simulation._executors import NoWorkersError
from fastcapce.simulation._rows import failed_fits
from fastcapce.simulation._study_file import study_in

if TYPE_CHECKING:
    import pandas

_CONNECTION_SECONDS = 10
_COUNTS = ("runs", "failures", "incomplete", "unbounded")
_MAIN_MEASURES = (
    "mean",
    "bias",
    "empirical_se",
    "model_se",
    "rmse",
    "coverage",
    "width",
    "rejection",
)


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
        description="Run the study in a Python file, or fit estimators to the paper's designs; "
        "and print a summary. With a file, the options select from its study or change it.",
        epilog=f"Estimators, without a file: {', '.join(_estimators())}.",
    )
    add = study.add_argument
    add("file", nargs="?", metavar="FILE.py[:NAME]", help="a file that defines a Study")
    add("--designs", nargs="+", metavar="NAME", help="settings from A to F (default: A)")
    add("--estimators", nargs="+", metavar="NAME", help="see below (default: parametric sieve)")
    add("--sizes", nargs="+", type=int, metavar="N", help="rows in each sample (default: 1000)")
    add("--runs", type=int, help="draws of each design at each size (default: 100)")
    add("--seed", type=int, help="the study's seed (default: 0)")
    add("--two-samples", action="store_true", help="take the outcome from a second sample")
    add("--out", metavar="DIRECTORY", help="keep the rows here as CSV files, and resume from them")
    add("--redo", nargs="+", default=[], metavar="NAME", help="estimators in --out to fit again")
    add("--versus", metavar="NAME", help="print paired differences from this estimator")
    engine = study.add_mutually_exclusive_group()
    engine.add_argument("--jobs", type=int, help="worker processes (default: one for each core)")
    engine.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--wait", type=float, default=30, metavar="SECONDS", help="for a cluster (default: 30)")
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


def _study(options: argparse.Namespace) -> Study:
    if options.file is None:
        designs = {name: paper_design(name) for name in options.designs or ["A"]}
        study = Study(designs, _estimators(), [1000])
        options.estimators = options.estimators or ["parametric", "sieve"]
    else:
        study = study_in(options.file)
    changes = {name: getattr(options, name) for name in ("sizes", "runs", "seed")}
    for role in ("designs", "estimators"):
        known = getattr(study, role)
        for name in (chosen := getattr(options, role) or known):
            _checks.choice(role.removesuffix("s"), name, tuple(known))
        changes[role] = {name: known[name] for name in chosen}
    if options.two_samples:
        changes["designs"] = {name: two_samples(own) for name, own in changes["designs"].items()}
    _checks.choice("estimator", options.versus, (*changes["estimators"], None))
    return replace(study, **{name: own for name, own in changes.items() if own is not None})


def _run(study: Study, options: argparse.Namespace) -> "pandas.DataFrame":
    wait = None if options.wait == math.inf else options.wait
    with _client(options.scheduler) as client:
        return study.run(
            options.jobs, store=options.out, client=client, wait=wait, redo=options.redo
        )


def _report(study: Study, rows: "pandas.DataFrame", versus: str | None) -> str:
    """Return the summary; or with targets, the main measures with their Monte Carlo errors."""
    if not study.targets and versus is None:
        return str(summarize(rows).to_string(index=False, float_format="{:.3g}".format))
    table = performance(rows, versus=versus)
    cells = [
        f"{value:.0f}" if name in _COUNTS else f"{value:.3g} ({error:.2g})"
        for name, value, error in table[["measure", "value", "mc_error"]].to_numpy()
    ]
    keys = ["target", "design", "estimator", "n"]
    wide = table.assign(cell=cells).pivot(index=keys, columns="measure", values="cell")
    wide = wide.reindex(table.sort_values("target", kind="stable").set_index(keys).index.unique())
    shown = [name for name in (*_COUNTS, *_MAIN_MEASURES) if name in wide]
    return str(
        wide[shown].fillna("").reset_index().rename_axis(columns=None).to_string(index=False)
    )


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
            rows = _run(study := _study(options), options)
        print(_report(study, rows, options.versus), flush=True)
    except (TypeError, ValueError) as error:
        parser.error(" ".join(str(error).split()))
    except (OSError, KeyboardInterrupt) as error:
        status, message = _stopped(error)
        advice = f" Run it again{' without --redo' * bool(options.redo)} to resume."
        _say(message + advice * bool(options.out))
        return status.value
    errors = rows["error"].dropna()
    if len(errors):
        _say(f"{len(errors)} fits failed; the first: {errors.iloc[0]}")
    return (_Status.EVERY_FIT_FAILED if failed_fits(rows).all() else _Status.DONE).value
