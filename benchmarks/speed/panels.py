"""Fixed effects: times beside pyfixest, the cost of a large panel, and errors on curved effects."""

from functools import partial

import numpy as np

from benchmarks.accuracy.defaults import REPORTED_SEEDS
from benchmarks.designs.panels import KINDS, RandomPanel
from benchmarks.tools.reporting import (
    best_times,
    duration,
    figure,
    hardware,
    publish,
    quiet,
    table,
)
from benchmarks.tracked.common import peak_megabytes, seconds
from fastcapce import RKHSCAPCE, SieveCAPCE
from fastcapce.simulation import Study, summarize
from tests.helpers import two_stage
from tests.panels import PLAIN, by_pyfixest, chain, panel, textbook

TWO, THREE = ["unit", "year"], ["unit", "year", "firm"]


def beside_pyfixest():
    large, ring = panel(10**6, 10**5, 10, 10**4), chain(3000)
    ring["firm"] %= 2999
    cases = {
        "5,000 rows, 500 units, 10 years": (panel(5000, 500, 10), TWO, ["unit"]),
        "10⁶ rows, 10⁵ units, 10 years": (large, TWO, ["unit"]),
        "The same, clustered by year too": (large, TWO, TWO),
        "The same, with 10⁴ firms": (large, THREE, ["unit"]),
        "A ring of 3,000 workers and firms": (ring, ["worker", "firm"], []),
    }
    rows = []
    for label, (data, absorb, clusters) in cases.items():
        roles = {"absorb": absorb, "clusters": clusters}
        ours = partial(textbook, data, **roles)
        peer = partial(by_pyfixest, data, tolerance=1e-6, **roles)
        ours()
        try:
            own, theirs = best_times(ours, peer)
        except ValueError:  # It gave up on demeaning.
            rows.append([label, duration(*best_times(ours)), "does not converge", ""])
        else:
            rows.append([label, duration(own), duration(theirs), f"**{figure(theirs / own, 2)}×**"])
    return table(["Panel", "Ours", "pyfixest", "Ratio"], rows)


def ten_million_rows():
    data, rows = panel(10**7, 10**6, 20, 10**5), []
    cases = {
        "Textbook form": (two_stage(), {}),
        "The same, clustered by unit": (two_stage(), {"clusters": "unit"}),
        "The same, clustered by unit and year": (two_stage(), {"clusters": TWO}),
        "The same, with 10⁵ firms, by unit": (two_stage(), {"clusters": "unit", "absorb": THREE}),
        "`SieveCAPCE()`, clustered by unit": (SieveCAPCE(), {"clusters": "unit"}),
        "The same, with a covariate": (SieveCAPCE(), {"clusters": "unit", "covariates": "c"}),
    }
    for label, (model, roles) in cases.items():
        fit = partial(model.fit, data, **PLAIN | {"absorb": TWO} | roles)
        megabytes = peak_megabytes(fit)
        rows.append([label, duration(seconds(fit)), f"{figure(megabytes, 2)} MB"])
    return table(["Model", "Time", "Memory"], rows)


def on_curved_effects():
    models = {"line": two_stage(), "`SieveCAPCE()`": SieveCAPCE(), "`RKHSCAPCE()`": RKHSCAPCE()}
    rows, (_, *flexible) = [], models
    for kind in KINDS:
        designs = {str(seed): RandomPanel(kind, seed) for seed in REPORTED_SEEDS}
        fits = Study(designs, models, [5000], 1, test_size=1000).run()
        cells = summarize(fits.assign(design=kind)).set_index("estimator")
        if np.any(cells.failures):
            raise RuntimeError(f"fits failed on {kind}: {set(fits.error)}")
        ratios = cells.mse_mean / cells.mse_mean["line"]
        rows.append([kind, *(f"{ratios[own]:.3f}, {cells.coverage[own]:.1%}" for own in flexible)])
    return table(["Panel", *flexible], rows)


def main():
    quiet()
    publish("performance.md", "pyfixest", beside_pyfixest(), hardware("pyfixest"))
    publish("performance.md", "large panel", ten_million_rows())
    publish("accuracy.md", "panels", on_curved_effects())


if __name__ == "__main__":
    main()
