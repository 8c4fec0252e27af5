"""What each rule of the default fit is worth: `make ablation`, or name some rules as arguments.

Each sample is fitted by the default and then without each rule, in one process, so that errors,
coverage and times are all paired.
"""

import itertools
import sys
from collections import defaultdict
from functools import partial

import pandas as pd

from benchmarks.accuracy.scoring import (
    BLIND_SEEDS,
    FIRST_SEED,
    Case,
    bent_seeds,
    blind_cases,
    change_in_coverage,
    ratio_of_errors,
    scores,
)
from benchmarks.designs.control import BREAKS, TABCF, broken, stretched, tabcf
from benchmarks.designs.drawn import DrawnDesign
from benchmarks.designs.hard import HARD
from benchmarks.tools.reporting import figure, publish, table
from fastcapce import SieveCAPCE
from fastcapce._selection.plan import Rules

BLIND_RUNS, PAPER_RUNS, HARD_RUNS = 2, 10, 20
_LARGE_ROWS, _LARGE_DESIGNS = 30_000, 40
_LARGE_ONLY = "covariate_screening"  # It does nothing to a sample that the pilot holds whole.
_FOR_SPEED = "binning"  # It should move no answer; `make accuracy-binning` measures it.
_BENT_DESIGNS, _STRETCHED_DESIGNS = 100, 5
OF_CONTROL = [
    "first_stage_scale",
    "weighted_first_stage",
    "bent_push",
    "varying_push",
    "push_with_noise",
]
_DEFAULT = "default"
_CLEAR_LOSS = 30  # Points. A group is covered or not, so a few runs show only a large loss.


def without(rule):
    """Return a sieve that lacks one rule."""
    return type("Ablated", (SieveCAPCE,), {"_rules": Rules(**{rule: False})})


def measure(groups, rules, **options):
    """Return the means over the runs, by rule, group and design."""
    # The first fit of a shape fills caches that the others then find.
    models = {"first": SieveCAPCE(**options), _DEFAULT: SieveCAPCE(**options)}
    models |= {own: without(own)(**options) for own in rules}
    found = [scores(cases, models, runs, with_group=True) for _, cases, runs in groups]
    return pd.concat(found, keys=[name for name, *_ in groups]).swaplevel(0, 1).sort_index()


def usual_designs():
    sizes = itertools.product("ABCDEF", (1000, 10_000))
    paper = {f"setting {name}, N = {n:,}": Case.of_paper(name, n) for name, n in sizes}
    hard = defaultdict(dict)
    for name, design, n, cost in HARD:
        hard[HARD_RUNS // cost][name] = Case(design, n)
    groups = [("blind", blind_cases(), BLIND_RUNS), ("paper", paper, PAPER_RUNS)]
    return groups + [("hard", cases, runs) for runs, cases in hard.items()]


def large_designs():
    seeds = (seed for seed in BLIND_SEEDS if DrawnDesign(seed).traits["covariates"] > 1)
    return [("blind", blind_cases(itertools.islice(seeds, _LARGE_DESIGNS), _LARGE_ROWS), 1)]


def control_designs():
    hard = {f"TabCF {a}, {b}": Case(partial(tabcf, first=a, second=b), 4000) for a, b in TABCF}
    hard["lognormal treatment"] = Case(partial(broken, how=BREAKS[1], seed=FIRST_SEED), 4000)
    for number, seed in enumerate(BLIND_SEEDS[:_STRETCHED_DESIGNS], 1):
        hard[f"stretched treatment {number}"] = Case(partial(stretched, seed=seed), 4000)
    return [("blind", blind_cases(bent_seeds(_BENT_DESIGNS)), 1), ("hard", hard, PAPER_RUNS)]


def row(rule, means):
    ablated, default = means.loc[rule], means.loc[_DEFAULT]
    blind = ablated.loc["blind"], default.loc["blind"]
    changes = (change_in_coverage(*blind, kind) for kind in ("coverage", "average"))
    time = f"{blind[0].seconds.sum() / blind[1].seconds.sum():.2f}"
    cells = [rule.replace("_", " ").replace("gmm", "GMM"), ratio_of_errors(*blind), *changes, time]
    ablated, default = (own.drop("blind").droplevel(0) for own in (ablated, default))
    if ablated.empty:
        return [*cells, "", ""]
    ratios, losses = ablated.mse / default.mse, 100 * (default.coverage - ablated.coverage)
    of_groups = 100 * (default.fifth - ablated.fifth).add_suffix(" (a group)")
    losses = pd.concat([losses, of_groups[of_groups >= _CLEAR_LOSS]])
    return [
        *cells,
        f"{figure(ratios.max(), 2)}, {ratios.idxmax()}" if ratios.max() >= 1.1 else "",
        f"−{losses.max():.0f}, {losses.idxmax()}" if losses.max() >= 2 else "",
    ]


def main(rules):
    rows, controlled = [], [rule for rule in rules if rule in OF_CONTROL]
    large = [rule for rule in rules if rule == _LARGE_ONLY]
    for designs, own, options in (
        (usual_designs, [rule for rule in rules if rule not in large + controlled], {}),
        (large_designs, large, {}),
        (control_designs, controlled, {"equation": "control_function"}),
    ):
        means = measure(designs(), own, **options) if own else None
        rows += [row(rule, means) for rule in own]
    header = ["Without", "Error", "Covers", "Average covers", "Time"]
    publish("accuracy.md", "ablation", table([*header, "Worst error", "Worst coverage"], rows))


if __name__ == "__main__":
    main(sys.argv[1:] or [rule for rule in Rules._fields if rule != _FOR_SPEED])
