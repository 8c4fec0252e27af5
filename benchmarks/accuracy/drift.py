"""Errors and coverage beside another commit's: `make accuracy-drift BASE=main`.

It is for a change that is meant to move estimates. Both sides fit the same samples.
"""

import sys

import numpy as np

import fastcapce
from benchmarks.accuracy.scoring import Case, blind_cases, ratio_of_errors, scores
from benchmarks.tools.commits import here_and_at
from benchmarks.tools.reporting import table

BLIND_RUNS, PAPER_RUNS, PAPER_ROWS = 10, 100, 10_000
FLEXIBLE = ["SieveCAPCE", "RKHSCAPCE"]
SETTINGS = "ABCDEF"


def means(names, cases, runs):
    found = scores(cases, {name: getattr(fastcapce, name)() for name in names}, runs, n_jobs=1)
    return {name: found.loc[name] for name in names}


def record():
    paper = {setting: Case.of_paper(setting, PAPER_ROWS) for setting in SETTINGS}
    blind = means(FLEXIBLE, blind_cases(), BLIND_RUNS)
    return blind, means(["ParametricCAPCE", *FLEXIBLE], paper, PAPER_RUNS)


def of_blind(ours, theirs):
    widths = np.log(ours.width / theirs.width)
    return [
        ratio_of_errors(ours, theirs),
        *(f"{ours[k].mean():.1%} for {theirs[k].mean():.1%}" for k in ("coverage", "average")),
        f"{np.exp(widths[np.isfinite(widths)].mean()):.2f}",
        f"{ours.seconds.sum() / theirs.seconds.sum():.2f}",
    ]


def of_paper(ours, theirs):
    ratios = zip(ours.mse / theirs.mse, ours.width / theirs.width, strict=True)
    return [f"{error:.2f} ({width:.2f})" for error, width in ratios]


def main(base):
    (blind, paper), (old_blind, old_paper) = here_and_at(base, record)
    header = ["Blind designs", "Error", "Covers", "Average covers", "Width", "Time"]
    print(table(header, [[k, *of_blind(blind[k], old_blind[k])] for k in blind]), end="\n\n")
    rows = [[name, *of_paper(paper[name], old_paper[name])] for name in paper]
    print(table(["Error (width)", *SETTINGS], rows))


if __name__ == "__main__":
    main(sys.argv[1])
