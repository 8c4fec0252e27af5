"""The defaults beside every peer, on drawn designs that had no part in choosing any constant."""

import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.drawn import DrawnDesign
from benchmarks.reporting import figure, publish, table
from fastcapce import RKHSCAPCE, SieveCAPCE

REPORTED_SEEDS = range(10_000, 10_100)  # Constants are chosen on seeds below 1,000.
RUNS, TEST_ROWS = 10, 1000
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
memory = joblib.Memory(Path(__file__).parent.parent / ".peer_cache", verbose=0)


def samples(seed, run):
    design, rng = DrawnDesign(seed), np.random.default_rng([seed, run])
    return design(design.size, rng), design(TEST_ROWS, rng)


def peer_error(name, seed, run):
    train, test = samples(seed, run)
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
    rows = []
    for run in range(RUNS):
        train, test = samples(seed, run)
        query, sample = (test.treatment, test.covariates), (train.treatment, train.covariates)
        with warnings.catch_warnings(action="ignore"):
            model = cls(n_threads=1).fit(**train.roles())
            error = model.marginal_effect(*query) - test.truth
            lower, upper = model.marginal_effect_interval(*query)
            least, most = model.marginal_ate_interval(*sample)
        held = (lower <= test.truth) & (test.truth <= upper)
        rows.append([np.mean(error**2), held.mean(), least <= train.truth.mean() <= most])
    return dict(zip(["error", "pointwise", "average"], np.mean(rows, axis=0), strict=True))


def compared(cls):
    seeds = REPORTED_SEEDS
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
