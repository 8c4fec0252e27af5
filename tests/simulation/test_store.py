"""A store's files: their formats, their releases and their writers."""

import errno
import json
import os
import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import pytest

from fastcapce import DataWarning, ParametricCAPCE, __version__
from fastcapce.simulation import (
    Study,
    paper_design,
    read_store,
)
from tests.helpers import FIXTURES
from tests.simulation.studies import (
    Slope,
    assert_same_rows,
    linear,
    slow_study,
    study,
)


def test_the_released_store_format_opens_and_resumes(tmp_path):
    store = shutil.copytree(FIXTURES / "study-v1", tmp_path / "store")
    stored = read_store(store)
    assert stored["run"].tolist() == [0, 1]
    old = Study({"E": paper_design("E")}, {"p": ParametricCAPCE(weighting="none")}, [200], runs=2)
    manifest = (store / "study.json").read_bytes()
    pd.testing.assert_frame_equal(old.run(1, store=store), stored)
    assert (store / "study.json").read_bytes() == manifest
    for runs in (3, 4):
        with pytest.warns(DataWarning, match=f"releases 0.1.0 and {__version__}"):
            rows = replace(old, runs=runs).run(1, store=store)
    pd.testing.assert_frame_equal(rows[:2], stored)
    assert read_store(store)["release"].tolist() == ["0.1.0"] * 2 + [__version__] * 2


def test_damaged_and_newer_stores_are_refused(tmp_path):
    store = shutil.copytree(FIXTURES / "study-v1", tmp_path / "store")
    batch, manifest = next(store.glob("*.csv")), store / "study.json"
    batch.write_bytes(batch.read_bytes()[:-9])
    with pytest.raises(ValueError, match=f"{batch.name} was changed or cut short"):
        read_store(store)
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "version": 99}))
    with pytest.raises(ValueError, match="newer format"):
        read_store(store)
    manifest.unlink()
    with pytest.raises(ValueError, match="missing or damaged"):
        study().run(1, store=store)


def test_a_later_release_resumes_and_says_so(tmp_path, monkeypatch):
    first = Study({"line": linear(2)}, {"peer": Slope()}, [50], runs=1)
    first.run(1, store=tmp_path)
    monkeypatch.setattr("fastcapce._version.__version__", "99.0.0")
    for _ in range(2):
        with pytest.warns(DataWarning, match="and 99.0.0 of fastcapce"):
            rows = replace(first, runs=2).run(1, store=tmp_path)
        assert rows["release"].tolist() == [__version__, "99.0.0"]


NAMES = [
    "NA",
    "None",
    "=1+1",
    "+1",
    "-a",
    "@b",
    "n/a",
    "nan",
    "007",
    "1e5",
    "TRUE",
    "'x",
    " =1",
    "",
    "#N/A",
    "<NA>",
    "inf",
    "SEPT2",
]


def test_names_stay_text(tmp_path):
    for number, name in enumerate(NAMES):
        store = tmp_path / str(number)
        Study({name: linear(2)}, {name: Slope()}, [50], runs=1).run(1, store=store)
        [raw] = pd.read_csv(next(store.glob("*.csv"))).to_dict("records")
        assert raw["design"] == raw["estimator"] == "'" + name
        assert read_store(store).loc[0, ["design", "estimator"]].tolist() == [name, name]


@pytest.mark.parametrize("links", [True, False])
def test_of_two_studies_that_start_at_once_one_is_refused(tmp_path, monkeypatch, links):
    meeting, sync = threading.Barrier(2, timeout=60), os.fsync

    def meet(descriptor):  # Both have found the directory empty by now.
        sync(descriptor)
        if not (tmp_path / "study.json").exists():
            meeting.wait()

    def unsupported(*_):
        raise OSError(errno.EPERM, "no hard links")

    monkeypatch.setattr("os.fsync", meet)
    if not links:
        monkeypatch.setattr("os.link", unsupported)
    rivals = [Study({"line": linear(2)}, {"peer": Slope()}, [50], 3, seed) for seed in (1, 2)]
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(rival.run, 1, store=tmp_path) for rival in rivals]
    [winner], [loser] = (
        [run for run in runs if bool(run.exception()) == lost] for lost in (False, True)
    )
    assert "belongs to a different study" in str(loser.exception())
    assert sum(len(pd.read_csv(path)) for path in tmp_path.glob("*.csv")) == 3
    pd.testing.assert_frame_equal(read_store(tmp_path), winner.result())


def test_one_study_started_twice_gives_each_row_once(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        both = list(pool.map(lambda _: slow_study().run(1, store=tmp_path), range(2)))
    for rows in (*both, read_store(tmp_path)):
        assert_same_rows(rows, slow_study().run(1))


def test_a_full_disk_keeps_the_stored_rows(tmp_path, monkeypatch):
    def fill(_):
        if len(list(tmp_path.glob("*.csv"))) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", fill)
        with pytest.raises(OSError, match=f"No space left on device: '{re.escape(str(tmp_path))}"):
            slow_study().run(1, store=tmp_path)
    assert 0 < len(read_store(tmp_path)) < 100
    assert not list(tmp_path.glob(".*"))
    assert_same_rows(slow_study().run(1, store=tmp_path), slow_study().run(1))
