"""Time and memory from 10⁵ to 10⁸ rows, a second thread's gain, and the main kernel's rate."""

import re
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

from benchmarks.tools.reporting import (
    best_times,
    duration,
    figure,
    publish,
    save,
    setting,
    table,
)
from benchmarks.tracked.common import peak_megabytes
from fastcapce import ParametricCAPCE, SieveCAPCE
from fastcapce.kernels._lanes import NARROW
from fastcapce.kernels._program import Program

SIZES = [10**5, 10**6, 10**7, 10**8]
MODELS = [partial(ParametricCAPCE, weighting="none"), ParametricCAPCE, SieveCAPCE]


def mapped_columns(folder):
    """Write the largest sample to disk, and map it."""
    paths = {role: Path(folder) / role for role in setting(1).roles()}
    for seed in range(SIZES[-1] // 10**6):
        for role, values in setting(10**6, seed=seed).roles().items():
            with paths[role].open("ab") as file:
                values.tofile(file)
    return {role: np.memmap(path, np.float64, "r") for role, path in paths.items()}


def scaling(columns):
    rows, (plot, ax) = [], pyplot.subplots(figsize=(6.4, 4), layout="constrained")

    def fit(model, n):
        return partial(model.fit, **{role: values[:n] for role, values in columns.items()})

    for build in MODELS:
        fit(build(), SIZES[0])()
        times = best_times(*(fit(build(), n) for n in SIZES))
        one, two = best_times(*(fit(build(n_threads=count), 10**7) for count in (1, 2)), rounds=5)
        memory = peak_megabytes(fit(build(), SIZES[-1]))
        steepest = max(np.divide(times[1:], times[:-1]))
        rows.append(
            [
                f"`{build()}`",
                *map(duration, times),
                f"{steepest:.1f}×",
                f"{memory:.0f} MB",
                f"{one / two:.2f}×",
            ]
        )
        ax.loglog(SIZES, times, marker="o", label=repr(build()))
    ax.loglog(SIZES, np.array(SIZES) * 1e-8, ":", color="0.5", label="slope one")
    ax.set(xlabel="Rows", ylabel="Seconds for a whole fit")
    ax.legend(frameon=False)
    save(plot, "scaling.png")
    header = ["", "10⁵", "10⁶", "10⁷", "10⁸", "Steepest step", "Memory at 10⁸", "Two threads"]
    publish("performance.md", "scaling", table(header, rows))


def main_kernel():
    rng, n, k = np.random.default_rng(0), 32_768, 108
    program = Program.hermite_products(rng.integers(0, 8, (k, 2)), np.ones(k))
    data, weights, square = rng.uniform(-1, 1, (2, n)), np.ones((1, n)), rng.random((1500, 1500))
    with threadpool_limits(1):
        ours, blas = best_times(partial(program.gram, data, weights), lambda: square @ square)
    rate = n * k * (k + 1) / 2 / ours / 1e9
    info = Path("/proc/cpuinfo")
    clock = re.search(r"cpu MHz\s*: ([\d.]+)", info.read_text()) if info.exists() else None
    rows = [
        [f"The Gram kernel, on {k} features", figure(rate)],
        ["NumPy's BLAS, on two 1,500 × 1,500 matrices", figure(1500**3 / blas / 1e9)],
    ]
    if clock:
        gigahertz = float(clock.group(1)) / 1e3
        peak = gigahertz * 2 * NARROW
        rows.append(
            [
                f"Peak at the reported {gigahertz:.1f} GHz, with two units of {NARROW} lanes",
                figure(peak),
            ]
        )
    publish("performance.md", "peak", table(["One core", "10⁹ multiply-adds a second"], rows))


def main():
    with tempfile.TemporaryDirectory() as folder:
        scaling(mapped_columns(folder))
    main_kernel()


if __name__ == "__main__":
    main()
