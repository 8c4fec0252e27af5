"""Errors and coverage beside another commit's: `make accuracy-drift BASE=main`.

It is for a change that is meant to move estimates. Both sides fit the same samples.
"""

import sys

import numpy as np
import pandas as pd

import fastcapce
from benchmarks.accuracy.scoring import BLIND_SEEDS, Case, ratio_of_errors, score
from benchmarks.tools.commits import here_and_at
from benchmarks.tools.reporting import table

BLIND_RUNS, PAPER_RUNS, PAPER_ROWS = 10, 100, 10_000
FLEXIBLE = ["SieveCAPCE", "RKHSCAPCE"]
SETTINGS = "ABCDEF"


def means(name, cases, runs):
    cls = getattr(fastcapce, name)
    found = ([score(cls, *case.samples(run)) for run in range(runs)] for case in cases)
    return pd.DataFrame([pd.DataFrame(scores).mean() for scores in found])


def record():
    blind = list(map(Case.blind, BLIND_SEEDS))
    paper = [Case.of_paper(setting, PAPER_ROWS) for setting in SETTINGS]
    return (
        {name: means(name, blind, BLIND_RUNS) for name in FLEXIBLE},
        {name: means(name, paper, PAPER_RUNS) for name in ["ParametricCAPCE", *FLEXIBLE]},
    )


def of_blind(ours, theirs):
    widths = np.log(ours.width / theirs.width)
    return [
        ratio_of_errors(ours, theirs),
        *(f"{ours[k].mean():.1%} for {theirs[k].mean():.1%}" for k in ("pointwise", "average")),
        f"{np.exp(widths[np.isfinite(widths)].mean()):.2f}",
        f"{ours.seconds.sum() / theirs.seconds.sum():.2f}",
    ]


def of_paper(ours, theirs):
    ratios = zip(ours.error / theirs.error, ours.width / theirs.width, strict=True)
    return [f"{error:.2f} ({width:.2f})" for error, width in ratios]


def main(base):
    (blind, paper), (old_blind, old_paper) = here_and_at(base, record)
    header = ["Blind designs", "Error", "Covers", "Average covers", "Width", "Time"]
    print(table(header, [[k, *of_blind(blind[k], old_blind[k])] for k in blind]), end="\n\n")
    rows = [[name, *of_paper(paper[name], old_paper[name])] for name in paper]
    print(table(["Error (width)", *SETTINGS], rows))


if __name__ == "__main__":
    main(sys.argv[1])
