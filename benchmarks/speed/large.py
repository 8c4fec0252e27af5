"""One sieve on 10⁸ rows of Parquet: through each engine, and on one Dask worker and two.

A panel follows, with too many pairs of levels to hold. Each figure comes from a process of its
own. The files take 6 GB in the temporary directory, and a fit in memory takes as much again.
"""

import json
import os
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.tools.reporting import (
    duration,
    figure,
    hardware,
    peak_kibibytes,
    publish,
    python,
    table,
)
from benchmarks.tracked.common import seconds
from fastcapce import ParametricCAPCE, SieveCAPCE
from fastcapce._data.survey import Scans
from fastcapce._selection.plan import Rules

N_FILES, ROWS = 100, 10**6
ROLES = {"outcome": "y", "treatment": "x", "instrument": "z", "covariates": "w"}
COLUMNS = list(ROLES.values())
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "33554432", "MALLOC_TRIM_THRESHOLD_": "134217728"}
N_FIRMS, DAYS, WAYS = 10_000, (1_200, 3_600), ["firm", "day"]
ENGINES = ["Polars", "DuckDB", "Arrow", "Dask"]
PROJECTED_ROWS = 10**10


class ExactSieve(SieveCAPCE):
    """Sums every row, as a fit of the projected size would."""

    _rules = Rules(binning=False)


def write(folder, rows):
    import pyarrow
    from pyarrow import parquet

    Path(folder).mkdir()
    for number in range(N_FILES):
        z, w, u, e = np.random.default_rng(number).normal(size=(4, rows))
        x = z + w / 2 + u
        columns = {"y": 2 * np.sin(x) + x * w + u + e, "x": x, "z": z, "w": w, "unused": e}
        parquet.write_table(pyarrow.table(columns), f"{folder}/{number:03}.parquet")


def write_panel(folder, n_days):
    """Write a panel whose firms each miss a day in ten, in files of 200 days."""
    import pyarrow
    from pyarrow import parquet

    Path(folder).mkdir()
    for first in range(0, n_days, 200):
        rng = np.random.default_rng(first)
        day, firm = np.divmod(np.flatnonzero(rng.random(200 * N_FIRMS) < 0.9), N_FIRMS)
        z, w, u, e = rng.normal(size=(4, len(day)))
        x = z + w / 2 + u + (shift := np.sin(firm) + np.cos(day := day + first))
        y = 2 * np.sin(x) + x * w + u + e + shift
        columns = {"y": y, "x": x, "z": z, "w": w, "firm": firm, "day": day}
        parquet.write_table(pyarrow.table(columns), f"{folder}/{first:05}.parquet")


def opened(engine, folder):
    """Return a lazy table, and the engine's own way to read the fit's columns once."""
    if engine == "Polars":
        import polars

        lazy = polars.scan_parquet(folder)
        return lazy, lambda: sum(map(len, lazy.select(COLUMNS).collect_batches()))
    if engine == "DuckDB":
        import duckdb

        lazy = duckdb.read_parquet(f"{folder}/*.parquet")
        return lazy, lambda: sum(map(len, lazy.select(*COLUMNS).to_arrow_reader()))
    if engine == "Arrow":
        from pyarrow import dataset

        lazy = dataset.dataset(folder)
        return lazy, lambda: sum(map(len, lazy.to_batches(columns=COLUMNS)))
    from dask import dataframe

    lazy = dataframe.read_parquet(folder)
    return lazy, lambda: lazy[COLUMNS].map_partitions(lambda part: part[:1].copy()).compute()


def peak_bytes():
    return 1024 * peak_kibibytes()


def fitted(data, model=None, **groups):
    """Fit, and return the time, the passes, and the ends of some intervals."""
    model = model or SieveCAPCE()
    with patch.object(Scans, "run", autospec=True, side_effect=Scans.run) as passes:
        taken = seconds(lambda: model.fit(data, **ROLES, **groups))
    ends = model.marginal_effect_interval(np.linspace(-3, 3, 13), np.linspace(1, -1, 13))
    return {"seconds": taken, "passes": passes.call_count, "ends": np.array(ends).tolist()}


def in_memory(folder):
    from pyarrow import dataset

    files = dataset.dataset(folder)
    return fitted({name: files.to_table(columns=[name])[name].to_numpy() for name in COLUMNS})


def streamed(engine, folder, exact=False):
    lazy, scan = opened(engine, folder)
    found = fitted(lazy, ExactSieve() if exact else None)
    return found | {"bytes": peak_bytes(), "scan": min(seconds(scan), seconds(scan))}


def panel(folder, held):
    lazy, _ = opened("Arrow", folder)
    model = ParametricCAPCE(["1", "w"], instrument_degree=1, weighting="none")
    found = fitted(lazy.to_table() if held else lazy, model, absorb=WAYS, clusters=WAYS)
    return found | {"bytes": peak_bytes(), "rows": lazy.count_rows()}


def on_workers(count, folder, variables=(), exact=False):
    from distributed import Client

    os.environ.update(variables)

    def sent(dask_worker):
        return dask_worker.transfer_outgoing_bytes_total

    with Client(n_workers=count, threads_per_worker=1, dashboard_address=None) as client:
        lazy, _ = opened("Dask", folder)
        model = ExactSieve() if exact else SieveCAPCE()
        model.fit(lazy.partitions[:4], **ROLES)  # The workers load their kernels.
        before = sum(client.run(sent).values())
        found = fitted(lazy, model)
        found["sent"] = sum(client.run(sent).values()) - before
        return found | {"bytes": max(client.run(peak_bytes).values())}


def apart(function, *arguments):
    """Call one of this module's functions in a new process."""
    call = f"large.{function.__name__}(*{arguments!r})"
    code = f"import json; from benchmarks.speed import large; print('\\n' + json.dumps({call}))"
    return json.loads(python(code).splitlines()[-1])  # DuckDB prints its own progress.


def gap(found, expected):
    """Return how far some intervals' ends lie from others', as a share of their width."""
    lower, upper = ends = np.array(expected["ends"])
    return f"{np.max(abs(found['ends'] - ends) / (upper - lower)):.0e}"


def megabytes(count):
    return f"{figure(count / 1e6, 2)} MB"


def through_engines(folder, held):
    rows = []
    for engine in ENGINES:
        own = apart(streamed, engine, folder)
        ratio = own["seconds"] / (own["passes"] * own["scan"] + held["seconds"])
        times = [duration(own["scan"]), duration(own["seconds"]), f"**{ratio:.2f}×**"]
        rows.append([engine, own["passes"], *times, megabytes(own["bytes"]), gap(own, held)])
    return table(["Engine", "Passes", "One scan", "Fit", "Ratio", "Memory", "Gap"], rows)


def on_a_cluster(folder, short, held):
    cases = {
        "1 worker": (1, folder),
        "2 workers": (2, folder),
        "2 workers, with the variables below": (2, folder, KEEP_MEMORY),
        "2 workers, files of a tenth the rows": (2, short),
    }
    found, rows = [apart(on_workers, *case) for case in cases.values()], []
    for (label, (count, files, *_)), own in zip(cases.items(), found, strict=True):
        ratio, whole = found[0]["seconds"] / own["seconds"], files == folder
        times = [duration(own["seconds"]), f"**{ratio:.2f}×**" * (whole and count > 1)]
        sent = f"{figure(own['sent'] / N_FILES / 1e3, 2)} kB"
        rows.append([label, *times, megabytes(own["bytes"]), sent, gap(own, held) * whole])
    return table(["Cluster", "Fit", "Speed-up", "A worker's memory", "Sent per file", "Gap"], rows)


def projection(folder):
    """Scale exact fits up by their rows, and a cluster's down by its workers."""
    scale = PROJECTED_ROWS / (N_FILES * ROWS)
    alone, two = (
        apart(streamed, "Arrow", folder, True),
        apart(on_workers, 2, folder, KEEP_MEMORY, True),
    )
    cases = {"One process on two cores, through Arrow": (alone, 1)}
    cases |= {f"{count} workers, with those variables": (two, count / 2) for count in (16, 64)}
    rows = [
        [label, f"{figure(own['seconds'] * scale / gain / 60, 2)} minutes", megabytes(own["bytes"])]
        for label, (own, gain) in cases.items()
    ]
    sent = f"{figure(two['sent'] * scale / 1e9, 2)} GB"
    return table(["Where", "Time", "Each process's memory"], rows), (
        f"There are {two['passes']} passes, and about {sent} of sums travel."
    )


def of_panels(root):
    rows = []
    for n_days in DAYS:
        write_panel(folder := f"{root}/{n_days}", n_days)
        held, own = (apart(panel, folder, held) for held in (True, False))
        costs = [f"{duration(fit['seconds'])}, {megabytes(fit['bytes'])}" for fit in (held, own)]
        rows.append([f"{n_days:,}", f"{own['rows']:,}", *costs, own["passes"], gap(own, held)])
    return table(["Days", "Rows", "In memory", "Streamed", "Passes", "Gap"], rows)


def main():
    with tempfile.TemporaryDirectory() as root:
        write(folder := f"{root}/long", ROWS)
        write(short := f"{root}/short", ROWS // 10)
        apart(streamed, "Arrow", short)  # Compiles the kernels.
        held = apart(in_memory, folder)
        first = f"The fit in memory takes {duration(held['seconds'])}."
        publish("large-data.md", "engines", through_engines(folder, held), first)
        machine = hardware("polars", "duckdb", "pyarrow", "dask")
        publish("large-data.md", "cluster", on_a_cluster(folder, short, held), machine)
        publish("large-data.md", "projection", *projection(folder))
        publish("large-data.md", "panels", of_panels(root))


if __name__ == "__main__":
    main()
