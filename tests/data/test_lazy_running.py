"""Long fits: on a cluster's workers, under a progress bar, and interrupted."""

import os
import pickle
import signal
import time
from contextlib import suppress

import dask
import dask.dataframe as dd
import polars as pl
import pytest
from distributed import Client, get_task_stream

from fastcapce import ParametricCAPCE, SieveCAPCE, Term
from fastcapce._data import dask_frames
from tests.data.lazy_tables import OPENERS, every_engine, gap, results, table, write
from tests.helpers import assert_close, fit, run_python, two_stage
from tests.simulation.studies import local_cluster

D = table()[["y", "x", "z", "w", "site", "year", "kind"]]


@pytest.mark.slow
def test_a_cluster_gives_the_same_fit_though_a_worker_is_killed(tmp_path):
    client_id, reads = os.getpid(), tmp_path / "reads"

    def read(number):
        assert os.getpid() != client_id
        with reads.open("ab") as log:
            log.write(b".")
        if reads.stat().st_size > 14:  # In the third pass.
            with suppress(FileExistsError):
                (tmp_path / "killed").touch(exist_ok=False)
                os._exit(1)
        return D[number::6]

    with local_cluster() as cluster, Client(cluster) as client:
        first = set(client.nthreads())
        lazy = dd.from_map(read, range(6), meta=D[:0])
        assert gap(SieveCAPCE(), lazy, D, clusters="site", absorb="year") < 1e-6
        assert (tmp_path / "killed").exists()
        assert first - set(client.nthreads())

        with get_task_stream(client) as tasks:
            fit(two_stage(), OPENERS["dask"](write(D, tmp_path / "files")))
        assert {task["key"][0][:9] for task in tasks.data if len(task["key"]) == 2} == {"fastcapce"}

        frame = dd.from_pandas(D.reset_index(), npartitions=3).persist()
        merged = frame[["index", "y"]].merge(
            frame[["index", "x", "z", "w"]].repartition(npartitions=2)
        )
        model = ParametricCAPCE(["1", "w", Term(lambda x, w: x, name="own")])
        assert gap(model, merged, D) < 1e-6
        with pytest.raises(ValueError, match="weights 'kind' must be numeric"):
            fit(model, frame, weights="kind")


def test_what_leaves_a_partition_does_not_grow_with_its_rows(monkeypatch):
    def measured(*given):
        sent.append(len(pickle.dumps(result := work(*given))))
        return result

    sent, totals, work = [], [], dask_frames._work
    monkeypatch.setattr(dask_frames, "_work", measured)
    for n in (20_000, 80_000):
        lazy = dd.from_pandas(table(n)[list(D)].sample(frac=1, random_state=0), 4, sort=False)
        fit(two_stage(), lazy, clusters="site", absorb=["kind", "site"])
        totals.append(sum(sent))
        sent.clear()
    assert totals[1] < 1.05 * totals[0]


def test_dasks_own_choice_of_scheduler_holds():
    asked = []

    def get(*given, **options):
        return asked.append(options) or dask.get(*given, **options)

    with dask.config.set(scheduler=get):
        assert_close(results(two_stage(), dd.from_pandas(D, 9)), results(two_stage(), D))
    assert len(asked) >= 4


@pytest.mark.parametrize("lazy", [pl.LazyFrame(D), dd.from_pandas(D, 2)], ids=["polars", "dask"])
def test_passes_show_progress_on_a_terminal(lazy, monkeypatch, capsys):
    monkeypatch.setattr("fastcapce._progress._DELAY_SECONDS", 0)
    fit(two_stage(), lazy)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, rows: counted.append((bar.desc, rows)))
    counted = []
    fit(two_stage(), lazy)
    assert "pass 3" in capsys.readouterr().err
    assert sum(rows for label, rows in counted if label == "pass 3") == len(D)


@every_engine
def test_ctrl_c_stops_a_pass_and_leaves_the_table_usable(engine, tmp_path, monkeypatch):
    def interrupt(*_):
        monkeypatch.undo()
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.2)

    lazy, before = OPENERS[engine](write(D, tmp_path)), signal.getsignal(signal.SIGINT)
    monkeypatch.setattr("fastcapce._data.streams.InMemory.feed", interrupt)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(two_stage(), lazy)
    finally:
        signal.signal(signal.SIGINT, before)
    assert_close(results(two_stage(), lazy), results(two_stage(), D))


def test_polars_streams_without_the_other_libraries():
    code = """
        import sys
        sys.modules.update(dict.fromkeys(["pyarrow", "duckdb", "dask", "distributed", "pandas"]))
        import numpy as np, polars as pl, fastcapce
        z, u = np.random.default_rng(0).normal(size=(2, 20_000))
        lazy = pl.LazyFrame({"y": 2 * z + 3 * u, "x": z + u, "z": z})
        lazy = lazy.with_columns(site=pl.format("s{}", pl.int_range(pl.len()) % 50))
        model = fastcapce.ParametricCAPCE(["1"])
        model.fit(lazy, outcome="y", treatment="x", instrument="z", clusters="site")
        print(round(model.coef_[0], 1))
    """
    assert run_python(code).strip() == "2.0"
