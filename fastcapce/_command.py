"""The `fastcapce` command."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn

from fastcapce import (
    NTSLS,
    PTSLS,
    RKHSCAPCE,
    Estimator,
    KernelIV,
    ParametricCAPCE,
    SieveCAPCE,
    __version__,
    _checks,
)
from fastcapce.simulation import Study, paper_design, paper_estimators, summarize

_CONNECTION_SECONDS = 10


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fastcapce: error: {message}\n")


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
    return parser


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install fastcapce with its dask extra.") from None
    try:
        client: AbstractContextManager[Any] = Client(address, timeout=_CONNECTION_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach the scheduler {address}: {error}") from None
    return client


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser, known = _parser(), _estimators()
    options = parser.parse_args(arguments)
    try:
        for name in options.estimators:
            _checks.choice("estimator", name, tuple(known))
        study = Study(
            {name: paper_design(name, two_samples=options.two_samples) for name in options.designs},
            {name: known[name] for name in options.estimators},
            options.sizes,
            options.runs,
            options.seed,
        )
        with _client(options.scheduler) as client:
            rows = study.run(options.jobs, store=options.out, client=client)
    except (OSError, ValueError) as error:
        parser.error(" ".join(str(error).split()))
    except KeyboardInterrupt:
        print(
            "fastcapce: stopped." + " Run it again to resume." * bool(options.out), file=sys.stderr
        )
        return 130
    print(summarize(rows).to_string(index=False, float_format="{:.3g}".format))
    errors = rows["error"].dropna()
    if len(errors):
        print(f"fastcapce: {len(errors)} fits failed; the first: {errors.iloc[0]}", file=sys.stderr)
    return int(len(errors) == len(rows))
