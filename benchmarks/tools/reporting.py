"""Timing, and tables that are printed and, with FASTCAPCE_WRITE set, written into the docs."""

import os
import platform
import re
import subprocess
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np

from benchmarks.tools.commits import ROOT
from benchmarks.tracked.common import seconds
from fastcapce import CAPCEWarning
from fastcapce.simulation import paper_design

DOCS = ROOT / "docs"
WRITE = bool(os.environ.get("FASTCAPCE_WRITE"))


def setting(n, name="A", seed=0):
    return paper_design(name)(n, np.random.default_rng(seed))


def quiet():
    """Hide the warnings that the paper's forms rightly raise on its own settings."""
    warnings.simplefilter("ignore", CAPCEWarning)


def fresh_seeds(n):
    """Return the seeds of some samples of n rows, so that no fit follows one of the same rows."""
    return range(16 if n <= 10**4 else 2)


def call_each(calls):
    for call in calls:
        call()


def mean_times(*sides, rounds=3, budget=0.5):
    """Return the mean of the least times of each side's calls. Calls and sides take turns."""
    least = [np.full(len(calls), np.inf) for calls in sides]
    for _ in range(rounds):
        for calls, own in zip(sides, least, strict=True):
            time.sleep(0.2)  # Lets the last side's BLAS threads stop spinning.
            end = time.perf_counter() + budget
            while True:
                np.minimum(own, list(map(seconds, calls)), out=own)
                if time.perf_counter() > end:
                    break
    return [own.mean() for own in least]


def best_times(*functions, **effort):
    """Return each function's least time. They take turns, so a busy spell slows them all."""
    return mean_times(*([function] for function in functions), **effort)


def peak_kibibytes():
    """Return the most memory that this whole process has held."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak // 1024 if sys.platform == "darwin" else peak


def python(code):
    """Run code in a new process, and return what it prints."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def figure(value, digits=3):
    """Round to significant digits, without an exponent."""
    if abs(value) >= 10**digits:
        return f"{float(f'{value:.{digits}g}'):,.0f}"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def duration(value):
    return f"{figure(1e3 * value)} ms" if value < 1 else f"{figure(value)} s"


def hardware(*packages):
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", *packages)
    )
    processor = found.group(1) if found else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}."


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, *blocks):
    """Print some blocks of text, and put them between the page's markers for `name`."""
    text = "\n\n".join(blocks)
    print(text, end="\n\n", flush=True)
    if WRITE:
        path, start, end = DOCS / page, f"<!-- {name} -->\n", f"<!-- /{name} -->"
        before, rest = path.read_text().split(start)
        path.write_text(f"{before}{start}{text}\n{end}{rest.split(end)[1]}")


def save(plot, name):
    if WRITE:
        plot.savefig(DOCS / "figures" / name, dpi=100)
