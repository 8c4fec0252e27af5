"""The defaults' errors and coverage: on the paper's settings, in real noise, and beside EconML."""

import numpy as np

from benchmarks.accuracy import levels
from benchmarks.accuracy.scoring import FIRST_SEED, fits, holds
from benchmarks.designs.clustered import clustered
from benchmarks.designs.noisy import KINDS, RandomDesign
from benchmarks.designs.published import KREMER, kremer, level_error
from benchmarks.designs.suite import DESIGNS
from benchmarks.tools import peers
from benchmarks.tools.reporting import figure, publish, table
from fastcapce import RKHSCAPCE, ParametricCAPCE, SieveCAPCE
from fastcapce.simulation import Study, grid, paper_design, summarize

N = 10_000
SETTINGS = {name: paper_design(name) for name in "ABCDEF"}
MODELS = {
    "`ParametricCAPCE()`": ParametricCAPCE(),
    "`SieveCAPCE()`": SieveCAPCE(),
    "`RKHSCAPCE()`": RKHSCAPCE(),
}
REPORTED_SEEDS = range(FIRST_SEED, FIRST_SEED + 200)
CENTRAL = [grid.ravel() for grid in np.meshgrid(np.linspace(-2, 2, 9), np.linspace(-1, 1, 9))]
CENTRAL = [values[abs(CENTRAL[0] - 1.5 * CENTRAL[1]) <= 1.25] for values in CENTRAL]


def applies(model, name):
    """Tell whether a model can be right: the default terms are wrong for an exponential effect."""
    return name in "ACE" or not isinstance(MODELS[model], ParametricCAPCE)


def by_setting(cell):
    rows = [
        [model, *(cell(model, name) if applies(model, name) else "" for name in SETTINGS)]
        for model in MODELS
    ]
    return table(["", *SETTINGS], rows)


def summary(rows):
    return summarize(rows).set_index(["estimator", "design"])


def errors(cells):
    def cell(model, name):
        row = cells.loc[model, name]
        return f"{figure(row.mse_mean, 2)} ± {figure(row.mse_mean_se, 1)}"

    return by_setting(cell)


def bands(model, name):
    x, w = CENTRAL
    truth = 20 * x + w + 1 if name in "ACE" else np.exp(x + w)

    def band(fitted, _):
        return holds(fitted.marginal_effect_interval(x, w, uniform=True), truth).all()

    rows = fits({name: SETTINGS[name]}, {model: MODELS[model]}, 200, [N], band=band)
    return f"{rows['band_estimate'].mean():.1%}"


def parametric_coverage():
    designs = {
        **{f"{name}, one sample": SETTINGS[name] for name in "ACE"},
        **{f"{name}, two samples": paper_design(name, two_samples=True) for name in "ACE"},
        "Clusters of ten rows": clustered,
    }
    cells = summarize(
        Study(designs, {"p": ParametricCAPCE()}, [1000, N], 1000, test_size=1000).run()
    )
    cells = cells.set_index(["design", "n"])["coverage"]
    return table(
        ["Design", "N = 1,000", f"N = {N:,}"],
        [[d, *(f"{c:.1%}" for c in cells[d])] for d in designs],
    )


def in_real_noise():
    models = {"plain": ParametricCAPCE(weighting="none"), **MODELS}
    rows = []
    for kind in KINDS:
        designs = {f"{kind} {seed}": RandomDesign(kind, seed) for seed in REPORTED_SEEDS}
        found = fits(designs, models, 1, [N // 2], test_size=1000)
        cells = summarize(found.assign(design=kind)).set_index("estimator")
        ratios = cells.mse_mean / cells.mse_mean["plain"]
        rows.append([kind, *(f"{ratios[name]:.2f}, {cells.coverage[name]:.1%}" for name in MODELS)])
    return table(["Noise", *MODELS], rows)


def against_published():
    designs, runs = grid(kremer, name=list(KREMER)), len(REPORTED_SEEDS)
    found = fits(designs, {"sieve": SieveCAPCE()}, runs, [1000], level=level_error)
    ours = (figure(own, 2) for own in found.groupby("name", sort=False)["level_estimate"].mean())
    rows = [["Best published", *(best for _, best in KREMER.values())]]
    return table(["", *KREMER], [*rows, ["`SieveCAPCE()`", *ours]])


def against_peers():
    rivals = {f"`SieveTSLS`, degree {k}": peers.Sieve(k) for k in range(1, 7)}
    rivals["`CausalIVForest`"] = peers.Forest()
    cells = summarize(
        Study(DESIGNS, {"ours": SieveCAPCE(), **rivals}, [N], 20, test_size=4000).run()
    )
    rows = []
    for name, group in cells.groupby("design", sort=False):
        ours, best = group.iloc[0], group.loc[group["mse_mean"][1:].idxmin()]
        ratio = ours.mse_mean / best.mse_mean
        shown = f"**{ratio:.2f}, lost**" if ratio > 1 else f"{ratio:.2f}"
        rows.append(
            [
                name,
                figure(ours.mse_mean, 2),
                figure(best.mse_mean, 2),
                best.estimator,
                shown,
                f"{ours.coverage:.0%}",
            ]
        )
    return table(["Design", "`SieveCAPCE()`", "Best peer", "Which", "Ratio", "Our coverage"], rows)


def main():
    rows = Study(SETTINGS, MODELS, [N], 300).run()
    first, cells = summary(rows[rows["run"] < 30]), summary(rows)
    publish(
        "accuracy.md", "errors", "The first 30 runs:", errors(first), "All 300 runs:", errors(cells)
    )
    publish(
        "accuracy.md",
        "coverage",
        by_setting(lambda *key: f"{cells.coverage[key]:.1%} ({figure(cells.width[key], 2)})"),
    )
    publish("accuracy.md", "parametric", parametric_coverage())
    publish("accuracy.md", "bands", by_setting(bands))
    levels.main()
    publish("accuracy.md", "noise", in_real_noise())
    publish("accuracy.md", "published", against_published())
    publish("accuracy.md", "peers", against_peers())


if __name__ == "__main__":
    main()
