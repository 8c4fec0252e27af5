"""What each rule of the default fit is worth: `make ablation`, or name some rules as arguments.

Each sample is fitted by the default and then without each rule, in one process, so that errors,
coverage and times are all paired.
"""

import itertools
import sys
from collections import defaultdict

import pandas as pd

from benchmarks.accuracy.scoring import (
    BLIND_SEEDS,
    Case,
    blind_cases,
    change_in_coverage,
    ratio_of_errors,
    scores,
)
from benchmarks.designs.drawn import DrawnDesign
from benchmarks.designs.hard import HARD
from benchmarks.tools.reporting import figure, publish, table
from fastcapce import SieveCAPCE
from fastcapce._selection.plan import Rules

BLIND_RUNS, PAPER_RUNS, HARD_RUNS = 2, 10, 20
_LARGE_ROWS, _LARGE_DESIGNS = 30_000, 40
_LARGE_ONLY = "covariate_screening"  # It does nothing to a sample that the pilot holds whole.
_FOR_SPEED = "binning"  # It should move no answer; `make accuracy-binning` measures it.
_DEFAULT = "default"
_CLEAR_LOSS = 30  # Points. A group is covered or not, so a few runs show only a large loss.


def without(rule):
    """Return a sieve that lacks one rule."""
    return type("Ablated", (SieveCAPCE,), {"_rules": Rules(**{rule: False})})


def measure(groups, rules):
    """Return the means over the runs, by rule, group and design."""
    # The first fit of a shape fills caches that the others then find.
    models = {"first": SieveCAPCE(), _DEFAULT: SieveCAPCE()} | {
        own: without(own)() for own in rules
    }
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
    rows, usual = [], [rule for rule in rules if rule != _LARGE_ONLY]
    for designs, own in ((usual_designs, usual), (large_designs, set(rules) - set(usual))):
        means = measure(designs(), own) if own else None
        rows += [row(rule, means) for rule in own]
    header = ["Without", "Error", "Covers", "Average covers", "Time"]
    publish("accuracy.md", "ablation", table([*header, "Worst error", "Worst coverage"], rows))


if __name__ == "__main__":
    main(sys.argv[1:] or [rule for rule in Rules._fields if rule != _FOR_SPEED])
