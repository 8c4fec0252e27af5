"""Coverage of levels, of the dose–response curve and of the average effect.

A kind and a seed fix a design. The parametric model gets an effect that its terms can hold, and
the others get the same one or, half the time, a curved one.
"""

from typing import NamedTuple

import joblib
import numpy as np

from benchmarks.designs.drawn import DrawnDesign
from benchmarks.designs.noisy import log_uniform
from benchmarks.designs.panels import CURVES
from benchmarks.tools.reporting import publish, quiet, setting, table
from fastcapce import RKHSCAPCE, ParametricCAPCE, SieveCAPCE
from fastcapce.simulation._paper import SETTINGS

SEEDS = range(10_000, 10_400)
POPULATION, FRESH = 300_000, 200  # Rows: for the true average, and at which levels are scored.
_BLIND_DRAWS = 50
MODELS = ParametricCAPCE, SieveCAPCE, RKHSCAPCE


class Kind(NamedTuple):
    """What sets a kind of design apart."""

    noise: float = 1.0
    clusters: tuple[int, int] | None = None
    absorbed: bool = False
    weighted: bool = False
    uneven: bool = False
    binary: bool = False
    two_samples: bool = False
    inference: str = "analytic"


KINDS = {
    "Independent rows": Kind(),
    "Little noise": Kind(noise=0.1),
    "Little noise, clustered": Kind(noise=0.1, clusters=(30, 200)),
    "15 to 200 clusters": Kind(clusters=(15, 200)),
    "Absorbed units, clustered": Kind(clusters=(50, 300), absorbed=True),
    "Survey weights": Kind(weighted=True),
    "Uneven variance": Kind(uneven=True),
    "Binary treatment": Kind(binary=True),
    "Two samples": Kind(two_samples=True),
    "Bootstrap": Kind(inference="bootstrap"),
}


class Design:
    """A design of some `kind`, which draws its constants from `seed`."""

    def __init__(self, kind, seed):
        pick, self.kind = np.random.default_rng([seed, 4]), kind
        self.size = size = round(log_uniform(pick, 1000, 10_000))
        self.rows_per_cluster = size / log_uniform(pick, *(kind.clusters or (size, size)))
        self.coef = pick.normal(size=5) * [1, 0.7, 0.5 * (not kind.binary), 1, 1]
        self.first_stage = pick.uniform([0.6, 0, 0.3], [1.2, 0.5, 0.7])
        self.shared = pick.uniform(0.05, 0.4) * bool(kind.clusters)
        curve = CURVES[pick.integers(len(CURVES))]
        self.curve = curve if pick.random() < 0.5 and not kind.binary else None

    def effect(self, x, w, curved):
        """Return E[Y_x | w] without the control, and the CAPCE."""
        constant, in_w, in_x, of_w, wave = self.coef
        bend, slope = in_x * x * x / 2, in_x * x
        if curved and self.curve:
            bend, slope = (function(x) / 2 for function in self.curve)
        line = constant + in_w * w
        return x * line + bend + of_w * w + wave * np.sin(1.5 * w), line + slope

    def draw(self, n, rng):
        """Return a table, with the `rest` that the control and the effects add to the outcome."""
        kind, count = self.kind, round(n / self.rows_per_cluster)
        group = rng.integers(count, size=n)
        own, of_groups = rng.normal(size=(6, n)), rng.normal(size=(7, count))[:, group]
        z, w, c, hidden, error, drawn = (1 - self.shared) ** 0.5 * own
        shares = self.shared**0.5 * of_groups
        z, w, c = z + shares[0], w + shares[1], c + shares[2] + w / 2
        if not kind.absorbed:  # There the clusters' shocks are the effects.
            hidden, error = hidden + shares[3], error + shares[4]
        rest = 2 * c + 3 * kind.absorbed * (of_groups[5] + shares[0])
        x = self.first_stage @ [z, w, hidden]
        x = 1.0 * (x > 0.3) if kind.binary else x
        error = kind.noise * (hidden + error) * np.exp(kind.uneven * (w / 2 + z / 4))
        weight = np.exp(kind.weighted * (drawn + w / 2))
        seen = {"x": x, "z": z, "w": w, "c": c, "group": group, "weight": weight}
        return seen | {"rest": rest, "error": error}

    def observed(self, table, curved):
        """Add the outcome to a table."""
        level, _ = self.effect(table["x"], table["w"], curved)
        return table | {"y": level + table["rest"] + table["error"]}

    def roles(self):
        kind = self.kind
        return {
            "outcome": "y",
            "treatment": "x",
            "instrument": "z",
            "covariates": "w",
            "controls": "c",
            "weights": "weight" if kind.weighted else None,
            "clusters": "group" if kind.clusters else None,
            "absorb": "group" if kind.absorbed else None,
        }


def scores(kind, seed):
    """Return each model's coverage of levels, the curve and the average; and the rows' share."""
    quiet()
    design, rng = Design(kind, seed), np.random.default_rng(seed)
    first, second, everyone = (design.draw(n, rng) for n in (design.size, design.size, POPULATION))
    rest = np.average(first["rest"], weights=first["weight"])
    x, w = everyone["x"][:FRESH], everyone["w"][:FRESH]
    doses = np.unique(np.quantile(x, np.linspace(0.05, 0.95, 19), method="nearest"))

    def score(cls):
        curved = cls is not ParametricCAPCE
        apart = design.observed(second, curved) if kind.two_samples else None
        model = cls(inference=kind.inference, n_threads=1)
        model.fit(design.observed(first, curved), **design.roles(), outcome_data=apart)
        curve = [design.effect(dose, w, curved)[0].mean() + rest for dose in doses]
        _, slopes = design.effect(everyone["x"], everyone["w"], curved)
        _, _, *bounds = model.average_effect_
        fixed = model.marginal_ate_interval(first["x"], first["w"], weights=first["weight"])
        return (
            holds(model.predict_interval(x, w), design.effect(x, w, curved)[0] + rest).mean(),
            holds(model.dose_response_interval(doses, w, uniform=True), curve).all(),
            holds(bounds, np.average(slopes, weights=everyone["weight"])),
            1 - (np.ptp(fixed) / np.ptp(bounds)) ** 2 if np.isfinite(bounds).all() else 0.0,
        )

    return list(map(score, MODELS))


def paper_truth(name, draw):
    """Return E[Y_x | w] at each row of one of the paper's settings, in which E[h | w] = w / 2."""
    (exponential, weight, interacts), x, w = SETTINGS[name], draw.treatment, draw.covariates
    mean = np.exp(x + w) if exponential else 10 * x * x + w * x + x + w
    return mean + weight * w / 2 * (w**5 + w**4 + w**3 + w**2 if interacts else 1)


def paper_scores(name, cls, average, seed):
    quiet()
    model = cls(n_threads=1).fit(**setting(10_000, name, seed).roles())
    fresh = setting(FRESH, name, seed + len(SEEDS))
    bounds = model.predict_interval(fresh.treatment, fresh.covariates)
    return holds(bounds, paper_truth(name, fresh)).mean(), holds(model.average_effect_[2:], average)


def in_the_papers_settings(seeds):
    def cell(cls, name):
        if cls is ParametricCAPCE and SETTINGS[name][0]:  # Its default terms are wrong.
            return ""
        average = np.mean([setting(10**6, name, seed).truth.mean() for seed in range(10)])
        runs = (joblib.delayed(paper_scores)(name, cls, average, seed) for seed in seeds)
        return percentages(np.mean(joblib.Parallel(-1)(runs), axis=0))

    rows = [[f"`{cls.__name__}()`", *(cell(cls, name) for name in SETTINGS)] for cls in MODELS]
    rows = [[*row, blind] for row, blind in zip(rows, ["", *in_blind_designs(seeds)], strict=True)]
    return table(["", *SETTINGS, "Blind designs"], rows)


def blind_scores(seed):
    quiet()
    design, rng = DrawnDesign(seed), np.random.default_rng(seed)
    sample, fresh = design(design.size, rng), design(FRESH, rng, exact=True)
    # Each draw has the same number of clusters, so the population needs many draws.
    average = np.mean([design(design.size, rng).truth.mean() for _ in range(_BLIND_DRAWS)])

    def score(cls):
        model = cls(n_threads=1).fit(**sample.roles())
        bounds = model.predict_interval(fresh.treatment, fresh.covariates)
        return holds(bounds, fresh.outcome).mean(), holds(model.average_effect_[2:], average)

    return list(map(score, MODELS[1:]))


def in_blind_designs(seeds):
    """Return the sieve's cell and the kernel's."""
    return map(
        percentages, np.mean(joblib.Parallel(-1)(map(joblib.delayed(blind_scores), seeds)), 0)
    )


def percentages(shares):
    return ", ".join(f"{100 * share:.1f}" for share in shares)


def holds(bounds, truth):
    lower, upper = bounds
    return np.logical_and(lower <= truth, truth <= upper)


def in_drawn_designs(seeds):
    rows = []
    for name, kind in KINDS.items():
        runs = joblib.Parallel(-1)(joblib.delayed(scores)(kind, seed) for seed in seeds)
        found = np.swapaxes(runs, 0, 1)
        cells = [percentages(own[:, :3].mean(axis=0)) for own in found]
        rows.append([name, *cells, f"{np.median(found[..., 3]):.0%}"])
    header = ["Design", *(f"`{cls.__name__}()`" for cls in MODELS), "Rows' share"]
    return table(header, rows)


def main():
    publish("accuracy.md", "levels", in_drawn_designs(SEEDS))
    publish("accuracy.md", "paper levels", in_the_papers_settings(SEEDS))


if __name__ == "__main__":
    main()
