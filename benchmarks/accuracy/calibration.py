"""Whether intervals, tests and warnings are as sure as they say: `make accuracy-calibration`.

With a commit's name, it compares the width of the average's interval with that commit's instead.
"""

import itertools
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import norm

import fastcapce
from benchmarks.accuracy.scoring import FIRST_SEED, as_drawn, fits, holds
from benchmarks.designs.varied import AtStrength, Flat, tilted, with_idle_covariate
from benchmarks.tools.commits import here_and_at
from benchmarks.tools.reporting import publish, table
from fastcapce.simulation import Average, Rejects, grid, performance

WEAK_DESIGNS, GROUP_DESIGNS, NULL_DESIGNS, POWER_DESIGNS = 300, 400, 1200, 300
CONCENTRATIONS = (0, 2, 5, 10, 20, 35, 50)
FLEXIBLE = ["SieveCAPCE", "RKHSCAPCE"]
CAPCE = ["ParametricCAPCE", *FLEXIBLE]
_MOST_ROWS, _MOST_COVARIATES = 4000, 5  # Of the designs for tests, which need many fits.
_SLOPE = 2.4  # Standard errors: a linear test then finds it two times in three.
_STRONG_F = 100


def over_designs(design, count, names, *, n_jobs=None, values=None, **targets):
    """Fit one sample of each seed's design, which is drawn at its own size."""
    designs = grid(design, seed=range(FIRST_SEED, FIRST_SEED + count), **(values or {}))
    models = {name: getattr(fastcapce, name)() for name in names}
    return fits(designs, models, n_jobs=n_jobs, **targets)


def pooled(rows, by):
    """Return each measure, with the designs that share a value of `by` taken as runs of one."""
    found = performance(rows.assign(design=by, run=rows["seed"]))
    return found.set_index(["estimator", "design", "target", "measure"])["value"].sort_index()


def at_strength(n, rng, seed, concentration):
    design = AtStrength(seed, concentration)
    return design(design.size, rng)


def weak_instruments():
    values = {"concentration": CONCENTRATIONS}
    rows = over_designs(at_strength, WEAK_DESIGNS, CAPCE, values=values, ate=Average())
    found = pooled(rows, rows["concentration"])

    def cell(own):
        return f"{own['coverage']:.1%} ({own['unbounded'] / own['runs']:.0%})"

    rows = [[f"`{k}()`", *(cell(found[k, at, "ate"]) for at in CONCENTRATIONS)] for k in CAPCE]
    return table(["Concentration", *CONCENTRATIONS], rows)


def with_groups(n, rng, seed):
    return with_idle_covariate(as_drawn(n, rng, seed), rng, seed)


def in_groups(model, draw):
    x, w = draw.treatment, draw.covariates
    fifths = np.searchsorted(np.quantile(w[:, 0], [0.2, 0.4, 0.6, 0.8]), w[:, 0])
    truths, lowest = pd.Series(draw.truth).groupby(fifths).mean(), fifths == 0
    data = {"x": x, **dict(zip(model.support_.covariates, w.T, strict=True))}
    found = model.effect_by(data, fifths)
    groups, gaps = found.table, found.differences
    with warnings.catch_warnings(record=True, action="always") as heard:
        model.predict(x, w)
    of_lowest = model.marginal_ate_interval(x[lowest], w[lowest])
    return {
        "A group": holds((groups["lower"], groups["upper"]), truths).mean(),
        "A difference": holds((gaps["lower"], gaps["upper"]), truths[1:] - truths[0]).mean(),
        "`marginal_ate` of a group": holds(of_lowest, truths[0]),
        "The average": holds(model.average_effect_[2:], draw.truth.mean()),
        "Unmoved rows": any("barely moves" in own for own in model.diagnostics_.warnings),
        "A level out of range": bool(heard),
    }


def groups_and_warnings():
    found = pooled(over_designs(with_groups, GROUP_DESIGNS, FLEXIBLE, own=in_groups), "all")
    header = ["A group", "A difference", "`marginal_ate` of a group", "The average"]
    header += ["Unmoved rows", "A level out of range"]
    rows = [
        [f"`{name}()`", *(f"{found[name, 'all', f'own_{own}', 'mean']:.1%}" for own in header)]
        for name in FLEXIBLE
    ]
    return table(["", *header], rows)


def under_the_null(n, rng, seed):
    """Draw an effect that varies with neither the treatment nor the last covariate."""
    designs = map(Flat, itertools.count(seed * 100))
    design = next(own for own in designs if own.traits["covariates"] <= _MOST_COVARIATES)
    return with_idle_covariate(design(min(design.size, _MOST_ROWS), rng), rng, seed)


def under_a_slope(n, rng, seed, along):
    """Add a slope in one variable. The linear test knows the rest of the effect, and only that."""
    draw = under_the_null(n, rng, seed)
    with warnings.catch_warnings(action="ignore"):
        known = fastcapce.ParametricCAPCE().fit(**tilted(draw, -1.0, draw.truth).roles())
    terms = known.tidy().set_index("term")
    term, values = ("x", None) if along == "x" else (terms.index[-1], draw.covariates[:, -1])
    if term not in terms.index:  # A binary instrument can show no slope in the treatment.
        return replace(draw, parameters={"linear": None})
    estimate, error = terms.loc[term, ["estimate", "std_error"]]
    p_value = 2 * norm.sf(abs(estimate / error + _SLOPE))
    return replace(tilted(draw, _SLOPE * error, values), parameters={"linear": p_value})


def last_covariate(model, draw):
    test = model.diagnostics_.constant_in_each[model.support_.covariates[-1]]
    return {"p_value": test and test.p_value}


def linear_test(model, draw):
    return {"p_value": draw.parameters["linear"]}


def tests_of_variation():
    tests = {"w": last_covariate, "x": Rejects("constant_in_treatment")}
    size = pooled(over_designs(under_the_null, NULL_DESIGNS, FLEXIBLE, **tests), "all")
    tests |= {"values": {"along": ["w", "x"]}, "linear": linear_test}
    rows = over_designs(under_a_slope, POWER_DESIGNS, FLEXIBLE, **tests).dropna(
        subset="linear_p_value"
    )
    power = pooled(rows, rows["along"])

    def cells(name, k):
        return (
            f"{own:.1%}"
            for own in (size[name, "all", k, "rejection"], power[name, k, k, "rejection"])
        )

    rows = [[f"`{name}()`", *cells(name, "w"), *cells(name, "x")] for name in FLEXIBLE]
    in_w, in_x = (f"{power[FLEXIBLE[0], k, 'linear', 'rejection']:.1%}" for k in "wx")
    rows.append(["A linear test", "", in_w, "", in_x])
    return table(["", "A covariate: size", "Power", "The treatment: size", "Power"], rows)


def widths():
    """Return the average's F and the width of its interval, by estimator and design."""
    targets = {"ate": Average(), "f": lambda model, draw: model.diagnostics_.effective_f}
    rows = over_designs(as_drawn, GROUP_DESIGNS, CAPCE, n_jobs=1, **targets)
    rows = rows.assign(f=rows["f_estimate"], width=rows["ate_upper"] - rows["ate_lower"])
    return rows.set_index(["estimator", "seed"])


def beside(commit):
    ours, theirs = here_and_at(commit, widths)
    ratios = (ours["width"] / theirs["width"])[ours["f"] > _STRONG_F]
    rows = [
        [name, len(own := ratios[name]), *(f"{q:.3f}" for q in own.quantile([0.1, 0.5, 0.9, 1]))]
        for name in CAPCE
    ]
    print(table([f"Width over {commit}'s", "Designs", "10%", "Median", "90%", "Most"], rows))


def main():
    publish("accuracy.md", "weak", weak_instruments())
    publish("accuracy.md", "groups", groups_and_warnings())
    publish("accuracy.md", "variation", tests_of_variation())


if __name__ == "__main__":
    beside(sys.argv[1]) if sys.argv[1:] else main()
