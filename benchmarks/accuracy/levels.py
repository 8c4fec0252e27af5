"""Coverage of levels, of the dose–response curve and of the average effect."""

from functools import cache

import numpy as np
import pandas as pd

from benchmarks.accuracy.scoring import FIRST_SEED, as_drawn, covers, fits, holds
from benchmarks.designs.drawn import DrawnDesign
from benchmarks.designs.with_levels import KINDS, population, with_levels
from benchmarks.tools.reporting import publish, setting, table
from fastcapce import RKHSCAPCE, ParametricCAPCE, SieveCAPCE
from fastcapce.simulation import Average, grid, paper_design
from fastcapce.simulation._paper import SETTINGS

SEEDS = range(FIRST_SEED, FIRST_SEED + 400)
FRESH = 200  # Rows, at which levels are scored.
_BLIND_DRAWS, _BLIND_RUNS = 50, 4
CLASSES = {f"`{cls.__name__}()`": cls for cls in (ParametricCAPCE, SieveCAPCE, RKHSCAPCE)}
PARAMETRIC, *FLEXIBLE = CLASSES


def coverages(model, draw):
    """Return the coverage of levels, the curve and the average; and the rows' share."""
    kind, seed, curved, design, rest = map(
        draw.parameters.get, ("kind", "seed", "curved", "design", "rest")
    )
    everyone = population(kind, seed)
    x, w = everyone["x"][:FRESH], everyone["w"][:FRESH]
    doses = np.unique(np.quantile(x, np.linspace(0.05, 0.95, 19), method="nearest"))
    curve = [design.effect(dose, w, curved)[0].mean() + rest for dose in doses]
    _, slopes = design.effect(everyone["x"], everyone["w"], curved)
    _, _, *bounds = model.average_effect_
    fixed = model.marginal_ate_interval(draw.treatment, draw.covariates, weights=draw.weights)
    return [
        holds(model.predict_interval(x, w), design.effect(x, w, curved)[0] + rest).mean(),
        holds(model.dose_response_interval(doses, w, uniform=True), curve).all(),
        holds(bounds, np.average(slopes, weights=everyone["weight"])),
        1 - (np.ptp(fixed) / np.ptp(bounds)) ** 2 if np.isfinite(bounds).all() else 0.0,
    ]


def in_drawn_designs(seeds):
    def of(kind, names, curved):
        models = {name: CLASSES[name](inference=KINDS[kind].inference) for name in names}
        return fits(grid(with_levels, kind=kind, seed=seeds, curved=curved), models, own=coverages)

    lines = []
    for kind in KINDS:
        rows = pd.concat([of(kind, [PARAMETRIC], False), of(kind, FLEXIBLE, True)])
        means = rows.groupby("estimator")[[f"own_{part}_estimate" for part in range(3)]].mean()
        cells = (percentages(means.loc[name]) for name in CLASSES)
        lines.append([kind, *cells, f"{rows['own_3_estimate'].median():.0%}"])
    return table(["Design", *CLASSES, "Rows' share"], lines)


def paper_truth(name, draw):
    """Return E[Y_x | w] at each row of one of the paper's settings, in which E[h | w] = w / 2."""
    (exponential, weight, interacts), x, w = SETTINGS[name], draw.treatment, draw.covariates
    mean = np.exp(x + w) if exponential else 10 * x * x + w * x + x + w
    return mean + weight * w / 2 * (w**5 + w**4 + w**3 + w**2 if interacts else 1)


def levels_hold(model, fresh, truth):
    return holds(model.predict_interval(fresh.treatment, fresh.covariates), truth).mean()


def cells_of(rows):
    """Spell each estimator's coverage of levels and of the average."""
    found = rows.assign(average=covers(rows, "ate")).groupby("estimator")
    return found[["level_estimate", "average"]].mean().apply(percentages, axis=1)


def in_a_setting(name, runs):
    fresh, average = (
        setting(FRESH, name),
        np.mean([setting(10**6, name, k).truth.mean() for k in range(10)]),
    )
    names = FLEXIBLE if SETTINGS[name][0] else CLASSES  # The default terms are wrong for exp.
    targets = {
        "level": lambda model, _: levels_hold(model, fresh, paper_truth(name, fresh)),
        "ate": Average(average),
    }
    models = {own: CLASSES[own]() for own in names}
    return cells_of(fits({name: paper_design(name)}, models, runs, [10_000], **targets))


def blind_levels_hold(model, draw):
    fresh = DrawnDesign(draw.parameters["seed"])(FRESH, np.random.default_rng(0), exact=True)
    return levels_hold(model, fresh, fresh.outcome)


@cache
def blind_average(seed):
    """Each draw has the same number of clusters, so the population needs many draws."""
    rng = np.random.default_rng(seed)
    return np.mean([as_drawn(0, rng, seed).truth.mean() for _ in range(_BLIND_DRAWS)])


def in_the_papers_settings(seeds):
    cells = {name: in_a_setting(name, len(seeds)) for name in SETTINGS}
    models = {name: CLASSES[name]() for name in FLEXIBLE}
    targets = {"level": blind_levels_hold, "ate": Average(blind_average)}
    rows = fits(grid(as_drawn, seed=seeds), models, _BLIND_RUNS, **targets)
    cells["Blind designs"] = cells_of(rows)
    return table(["", *cells], [[k, *(own.get(k, "") for own in cells.values())] for k in CLASSES])


def percentages(shares):
    return ", ".join(f"{100 * share:.1f}" for share in shares)


def main():
    publish("accuracy.md", "levels", in_drawn_designs(SEEDS))
    publish("accuracy.md", "paper levels", in_the_papers_settings(SEEDS))


if __name__ == "__main__":
    main()
