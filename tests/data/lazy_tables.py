"""One table in memory and in files, and ways to open it or to disturb it."""

from collections import deque
from itertools import pairwise

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pyarrow import dataset

from fastcapce._moments.source import PILOT_ROWS
from tests.helpers import answers, base_data, fit

N = PILOT_ROWS + 8_000
_CONNECTIONS = deque(maxlen=8)
OPENERS = {
    "polars": pl.scan_parquet,
    "duckdb": lambda folder: connection().read_parquet(f"{folder}/*.parquet"),
    "arrow": dataset.dataset,
    "dask": dd.read_parquet,
}
ROUNDED = {"outcome": "ry", "treatment": "rx", "instrument": "rz", "covariates": "rw"}

every_engine = pytest.mark.parametrize("engine", OPENERS)


def connection():
    """Return a new one to DuckDB, and keep it open, which an old version's relations do not."""
    _CONNECTIONS.append(duckdb.connect())
    return _CONNECTIONS[-1]


def table(n=N, seed=0):
    """Return rows in the order of the instrument, with a category that only the last have."""
    rng, d = np.random.default_rng([seed, 2]), pd.DataFrame(base_data(n, seed))
    d = d.assign(
        y=d.y + np.exp(d.w / 2) * rng.normal(size=n),
        weight=rng.uniform(0, 2, n).round(1),
        gappy=np.where(rng.random(n) < 0.03, np.nan, rng.normal(size=n)),
        kind=rng.choice(["b", "c"], n),
        region=rng.choice(list("nesw#@"), n),
        site=rng.integers(0, 200, n),
        year=rng.integers(2000, 2030, n),
        unit=[f"unit {number}" for number in rng.integers(0, n // 4, n)],
        firm=rng.integers(0, n // 5, n),
    )
    d = d.assign(**{f"r{name}": d[name].round() for name in "yxzw"})
    d = d.sort_values("z", ignore_index=True)
    d.loc[n - n // 50 :, "kind"] = "a"
    return d


def write(frame, folder):
    """Write files of very different lengths, one of them empty."""
    edges = [0, 1, len(frame) // 3, len(frame) // 3, len(frame)]
    return write_each([frame[start:stop] for start, stop in pairwise(edges)], folder)


def write_each(frames, folder):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        frame.to_parquet(folder / f"{number}.parquet", index=False, row_group_size=7_000)
    return folder


def shuffling(frame):
    """Return a query whose rows come in a new order on each pass."""
    return connection().from_df(frame).order("random()")


def results(model, data, **roles):
    """Return the average effect with its interval, and the coefficients."""
    fit(model, data, **roles)
    return np.r_[model.average_effect_, model.coef_, np.ravel(model.n_obs_)]


def gap(model, lazy, frame, **roles):
    """Return how far two fits' effects and intervals differ, as a share of the intervals' width."""
    found, expected = (answers(fit(model, data, **roles)) for data in (lazy, frame))
    return np.max(abs(found - expected) / (expected[2] - expected[1]))
