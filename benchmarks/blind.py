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
