"""The defaults beside every peer, on drawn designs that had no part in choosing any constant."""

import warnings

import joblib
import numpy as np
import pandas as pd

from benchmarks.accuracy.scoring import BLIND_SEEDS, Case, score
from benchmarks.designs.drawn import DrawnDesign
from benchmarks.tools import peers
from benchmarks.tools.commits import ROOT
from benchmarks.tools.reporting import figure, publish, table
from fastcapce import RKHSCAPCE, SieveCAPCE

RUNS = 10
# A peer that is this many times behind the best after the first runs is spared the others.
FIRST_RUNS, HOPELESS = 3, 3
PEERS = {
    **{f"`SieveTSLS`, degree {k}": peers.Sieve(k) for k in range(1, 7)},
    "`CausalIVForest`": peers.Forest(),
    "`NonParamDMLIV`": peers.BoostedDML(),
    "`ForestDRIV`": peers.DoublyRobustForest(),
    "pynpiv": peers.Npiv(),
}
# The peers take nearly all the time. Delete this folder after changing them or the designs.
memory = joblib.Memory(ROOT / ".peer_cache", verbose=0)


def peer_error(name, seed, run):
    train, test = Case.blind(seed).samples(run)
    try:
        with warnings.catch_warnings(action="ignore"):
            PEERS[name].fit(**train.roles())
            found = PEERS[name].marginal_effect(test.treatment, test.covariates)
    except (ValueError, np.linalg.LinAlgError):
        return np.inf
    return np.nan_to_num(np.mean((np.ravel(found) - test.truth) ** 2), nan=np.inf)


@memory.cache
def best_peer(seed):
    """Return the least mean squared error of any peer, and its name."""
    errors = {name: [peer_error(name, seed, run) for run in range(FIRST_RUNS)] for name in PEERS}
    limit = HOPELESS * min(map(np.mean, errors.values()))
    return min(
        (np.mean(first + [peer_error(name, seed, run) for run in range(FIRST_RUNS, RUNS)]), name)
        for name, first in errors.items()
        if np.mean(first) <= limit
    )


def our_figures(cls, seed):
    """Return the means over the runs of the squared error, and of both kinds of coverage."""
    scores = [score(cls, *Case.blind(seed).samples(run)) for run in range(RUNS)]
    return pd.DataFrame(scores).mean()


def compared(cls):
    seeds = BLIND_SEEDS
    found = joblib.Parallel(-1)(joblib.delayed(our_figures)(cls, seed) for seed in seeds)
    rows = pd.DataFrame(found, seeds)
    rows[["best", "peer"]] = joblib.Parallel(-1)(map(joblib.delayed(best_peer), seeds))
    return rows.assign(ratio=rows.error / rows.best.astype(float))


def overall(name, rows):
    ratios = figure(rows.ratio.median(), 2), figure(rows.ratio.max(), 3)
    coverage = f"{rows.pointwise.mean():.1%}", f"{rows.average.mean():.1%}"
    return [name, f"{(rows.ratio < 1).mean():.0%}", *ratios, *coverage]


def worst(row):
    design = DrawnDesign(row.Index).describe()
    coverage = f"{row.pointwise:.0%}", f"{row.average:.0%}"
    return [row.Index, design, f"{row.ratio:.2f}", row.peer, *coverage]


def main():
    found = {f"`{cls.__name__}()`": compared(cls) for cls in (SieveCAPCE, RKHSCAPCE)}
    header = ["", "Beats the best peer", "Median ratio", "Worst", "Covers", "Average covers"]
    publish("accuracy.md", "blind", table(header, [overall(*item) for item in found.items()]))
    sieve = found["`SieveCAPCE()`"]
    shown = [sieve.nlargest(3, "ratio"), *(sieve.nsmallest(2, k) for k in ("pointwise", "average"))]
    header = ["Seed", "Design", "Ratio", "Best peer", "Covers", "Average covers"]
    rows = pd.concat(shown).drop_duplicates().itertuples()
    publish("accuracy.md", "worst", table(header, map(worst, rows)))


if __name__ == "__main__":
    main()
