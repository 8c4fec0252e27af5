"""Whether intervals, tests and warnings are as sure as they say: `make accuracy-calibration`.

With a commit's name, it compares the width of the average's interval with that commit's instead.
"""

import itertools
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy.stats import norm

import fastcapce
from benchmarks.designs.drawn import DrawnDesign
from benchmarks.designs.varied import AtStrength, Flat, tilted, with_idle_covariate
from benchmarks.tools.commits import here_and_at
from benchmarks.tools.reporting import publish, table

FIRST_SEED = 10_000  # Constants are chosen on seeds below 1,000.
WEAK_DESIGNS, GROUP_DESIGNS, NULL_DESIGNS, POWER_DESIGNS = 300, 400, 1200, 300
CONCENTRATIONS = (0, 2, 5, 10, 20, 35, 50)
FLEXIBLE = ["SieveCAPCE", "RKHSCAPCE"]
CAPCE = ["ParametricCAPCE", *FLEXIBLE]
_MOST_ROWS, _MOST_COVARIATES = 4000, 5  # Of the designs for tests, which need many fits.
_SLOPE = 2.4  # Standard errors: a linear test then finds it two times in three.
_STRONG_F = 100


def fitted(name, draw):
    with warnings.catch_warnings(action="ignore"):
        return getattr(fastcapce, name)(n_threads=1).fit(**draw.roles())


def over_designs(task, count):
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    found = joblib.Parallel(-1)(joblib.delayed(lambda seed: list(task(seed)))(s) for s in seeds)
    return pd.DataFrame(itertools.chain(*found)).set_index("name").astype(float)


def covers(lower, upper, truth):
    return np.mean((lower <= truth) & (truth <= upper))


def as_instruments_fade(seed):
    for concentration in CONCENTRATIONS:
        design = AtStrength(seed, concentration)
        draw = design(design.size, np.random.default_rng([seed, concentration]))
        for name in CAPCE:
            *_, lower, upper = fitted(name, draw).average_effect_
            held, unbounded = covers(lower, upper, draw.truth.mean()), np.isinf(upper)
            yield {"name": name, "at": concentration, "covers": held, "unbounded": unbounded}


def weak_instruments():
    cells = over_designs(as_instruments_fade, WEAK_DESIGNS).groupby(["name", "at"]).mean()
    rows = [
        [f"`{name}()`", *(f"{a:.1%} ({b:.0%})" for a, b in cells.loc[name].to_numpy())]
        for name in CAPCE
    ]
    return table(["Concentration", *CONCENTRATIONS], rows)


def in_groups(seed):
    design, rng = DrawnDesign(seed), np.random.default_rng([seed, 1])
    draw = with_idle_covariate(design(design.size, rng), rng, seed)
    x, w = draw.treatment, draw.covariates
    fifths = np.searchsorted(np.quantile(w[:, 0], [0.2, 0.4, 0.6, 0.8]), w[:, 0])
    truths, lowest = pd.Series(draw.truth).groupby(fifths).mean(), fifths == 0
    for name in FLEXIBLE:
        model = fitted(name, draw)
        found = model.effect_by(
            {"x": x, **dict(zip(model.support_.covariates, w.T, strict=True))}, fifths
        )
        groups, gaps = found.table, found.differences
        with warnings.catch_warnings(record=True, action="always") as heard:
            model.predict(x, w)
        yield {
            "name": name,
            "A group": covers(groups["lower"], groups["upper"], truths),
            "A difference": covers(gaps["lower"], gaps["upper"], truths[1:] - truths[0]),
            "`marginal_ate` of a group": covers(
                *model.marginal_ate_interval(x[lowest], w[lowest]), truths[0]
            ),
            "The average": covers(*model.average_effect_[2:], draw.truth.mean()),
            "Unmoved rows": any("barely moves" in own for own in model.diagnostics_.warnings),
            "A level out of range": bool(heard),
        }


def groups_and_warnings():
    means = over_designs(in_groups, GROUP_DESIGNS).groupby("name").mean()
    rows = [[f"`{name}()`", *(f"{own:.1%}" for own in means.loc[name])] for name in FLEXIBLE]
    return table(["", *means.columns], rows)


def null_draw(seed):
    """Draw an effect that varies with neither the treatment nor the last covariate."""
    rng = np.random.default_rng([seed, 2])
    designs = map(Flat, itertools.count(seed * 100))
    design = next(own for own in designs if own.traits["covariates"] <= _MOST_COVARIATES)
    return with_idle_covariate(design(min(design.size, _MOST_ROWS), rng), rng, seed)


def rejects(model, kind):
    report, last = model.diagnostics_, model.support_.covariates[-1]
    test = report.constant_in_treatment if kind == "x" else report.constant_in_each[last]
    return np.nan if test is None else test.p_value < 0.05


def under_the_null(seed):
    draw = null_draw(seed)
    for name in FLEXIBLE:
        model = fitted(name, draw)
        yield {"name": name, **{kind: rejects(model, kind) for kind in "wx"}}


def under_a_slope(seed):
    """Add a slope in each variable. The linear test knows the rest of the effect, and only that."""
    draw = null_draw(seed)
    known = tilted(draw, -1.0, draw.truth)
    terms = fitted("ParametricCAPCE", known).tidy().set_index("term")
    for kind, term, values in (("w", terms.index[-1], draw.covariates[:, -1]), ("x", "x", None)):
        if term in terms.index:
            estimate, error = terms.loc[term, ["estimate", "std_error"]]
            linear = abs(estimate / error + _SLOPE) > norm.isf(0.025)
            yield {"name": "linear", kind: linear}
            for name in FLEXIBLE:
                model = fitted(name, tilted(draw, _SLOPE * error, values))
                yield {"name": name, kind: rejects(model, kind)}


def tests_of_variation():
    size = over_designs(under_the_null, NULL_DESIGNS).groupby("name").mean()
    power = over_designs(under_a_slope, POWER_DESIGNS).groupby("name").mean()
    rows = [
        [f"`{name}()`", *(f"{own.loc[name, k]:.1%}" for k in "wx" for own in (size, power))]
        for name in FLEXIBLE
    ]
    rows.append(
        ["A linear test", *(c for k in "wx" for c in ("", f"{power.loc['linear', k]:.1%}"))]
    )
    return table(["", "A covariate: size", "Power", "The treatment: size", "Power"], rows)


def widths():
    """Return the average's F and the width of its interval, by estimator and design."""
    found = {}
    for seed in range(FIRST_SEED, FIRST_SEED + GROUP_DESIGNS):
        design = DrawnDesign(seed)
        draw = design(design.size, np.random.default_rng([seed, 3]))
        for name in CAPCE:
            model = fitted(name, draw)
            found[name, seed] = model.diagnostics_.effective_f, np.ptp(model.average_effect_[2:])
    return pd.DataFrame(found, ["f", "width"]).T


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
