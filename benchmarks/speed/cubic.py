"""The kernel estimators' solvers, beside a literal SciPy transcription of the dense formula."""

from functools import partial

import numpy as np

from benchmarks.tools.reporting import (
    best_times,
    duration,
    figure,
    publish,
    python,
    quiet,
    setting,
    table,
)
from fastcapce import RKHSCAPCE, GaussianKernel, KernelIV, PolynomialKernel
from tests import transcriptions

SIZES = [500, 1000, 3000, 10_000]
PENALTY = {"lambda1": 0.01, "lambda2": 0.01, "lambda3": 1.0, "xi": 1.0}
GAUSSIAN_FIT = """
import time
from benchmarks.tools.reporting import peak_kibibytes, quiet, setting
from fastcapce import RKHSCAPCE, GaussianKernel
quiet()
roles, start = setting(10**6).roles(), time.perf_counter()
RKHSCAPCE(GaussianKernel(), equation={!r}).fit(**roles)
print(time.perf_counter() - start)
print(peak_kibibytes())
"""


def paths(n):
    roles = setting(n).roles()
    z, k = roles["instrument"][:, None], transcriptions.polynomial(3, 1)
    arrays = (
        np.column_stack([roles["treatment"], roles["covariates"]]),
        z,
        roles["outcome"],
        z,
        z[:1],
    )
    found = {
        "RKHS CAPCE, SciPy transcription": partial(
            transcriptions.rkhs_capce, k, k, *arrays, **PENALTY
        )
    }
    options = {"equation": "marginal", "inference": None}
    for name, cls, keys in (
        ("RKHS CAPCE", RKHSCAPCE, PENALTY),
        ("Kernel IV", KernelIV, ("lambda1", "xi")),
    ):
        for solver in ("dense", "features", "low-rank"):
            kernel = GaussianKernel() if solver == "low-rank" else PolynomialKernel(3, 1)
            model = cls(
                kernel, kernel, solver, penalty={key: PENALTY[key] for key in keys}, **options
            )
            found[f"{name}, `{solver}`"] = partial(model.fit, **roles)
    found["RKHS CAPCE, the whole tuning search"] = partial(RKHSCAPCE(**options).fit, **roles)
    return found


def main():
    quiet()
    times = np.transpose(
        [best_times(*paths(n).values(), rounds=1 if n > 3000 else 2) for n in SIZES]
    )
    rows = [
        [name, *map(duration, row), f"{np.polyfit(np.log(SIZES[1:]), np.log(row[1:]), 1)[0]:.1f}"]
        for name, row in zip(paths(10), times, strict=True)
    ]
    for name, row in (("`dense`", 1), ("`features`", 2)):
        rows.append(
            [
                f"Transcription over {name}",
                *(f"**{figure(r, 2)}×**" for r in times[0] / times[row]),
                "",
            ]
        )
    gaussian = []
    for equation in ("conditional", "marginal"):
        taken, kilobytes = map(float, python(GAUSSIAN_FIT.format(equation)).split())
        gaussian.append(
            f"{duration(taken)} and {kilobytes / 1e3:.0f} MB under the {equation} equation"
        )
    publish(
        "performance.md",
        "cubic",
        table(["", *(f"N = {n:,}" for n in SIZES), "Exponent"], rows),
        f"A Gaussian fit of 10⁶ rows takes {', or '.join(gaussian)} (the whole process's peak).",
    )


if __name__ == "__main__":
    main()
