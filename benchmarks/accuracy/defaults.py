"""The defaults' errors and coverage: on the paper's settings, in real noise, and beside EconML."""

import joblib
import numpy as np

from benchmarks.accuracy import levels
from benchmarks.designs.clustered import clustered
from benchmarks.designs.noisy import KINDS, RandomDesign
from benchmarks.designs.published import KREMER, level_error
from benchmarks.designs.suite import DESIGNS
from benchmarks.tools import peers
from benchmarks.tools.reporting import figure, publish, setting, table
from fastcapce import RKHSCAPCE, ParametricCAPCE, SieveCAPCE
from fastcapce.simulation import Study, paper_design, summarize

N = 10_000
SETTINGS = {name: paper_design(name) for name in "ABCDEF"}
MODELS = {
    "`ParametricCAPCE()`": ParametricCAPCE(),
    "`SieveCAPCE()`": SieveCAPCE(),
    "`RKHSCAPCE()`": RKHSCAPCE(),
}
REPORTED_SEEDS = range(10_000, 10_200)  # Constants are chosen on seeds below 1,000.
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


def band_holds(model, name, seed):
    x, w = CENTRAL
    fitted = type(MODELS[model])(n_threads=1).fit(**setting(N, name, seed).roles())
    lower, upper = fitted.marginal_effect_interval(x, w, uniform=True)
    truth = 20 * x + w + 1 if name in "ACE" else np.exp(x + w)
    return ((lower <= truth) & (truth <= upper)).all()


def bands(model, name):
    held = joblib.Parallel(-1)(joblib.delayed(band_holds)(model, name, seed) for seed in range(200))
    return f"{np.mean(held):.1%}"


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
        fits = Study(designs, models, [N // 2], 1, test_size=1000).run()
        cells = summarize(fits.assign(design=kind)).set_index("estimator")
        if cells.failures.any():
            raise RuntimeError(f"fits failed on {kind}: {set(fits.error)}")
        ratios = cells.mse_mean / cells.mse_mean["plain"]
        rows.append([kind, *(f"{ratios[name]:.2f}, {cells.coverage[name]:.1%}" for name in MODELS)])
    return table(["Noise", *MODELS], rows)


def against_published():
    def ours(name):
        runs = (joblib.delayed(level_error)(name, seed) for seed in REPORTED_SEEDS)
        return figure(np.mean(joblib.Parallel(-1)(runs)), 2)

    rows = [["Best published", *(best for _, best in KREMER.values())]]
    return table(["", *KREMER], [*rows, ["`SieveCAPCE()`", *map(ours, KREMER)]])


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
