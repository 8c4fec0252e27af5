"""A store takes in more of a study, and makes only the fits that it lacks."""

import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest

from fastcapce import DataWarning, ParametricCAPCE
from fastcapce.simulation import Study, grid, paper_design, read_store
from fastcapce.simulation._store import Store
from tests.fixtures import stored
from tests.helpers import FIXTURES
from tests.simulation.studies import Slope, assert_same_rows, linear, sloped, targeted

KEYS = ["design", "estimator", "n", "run"]


def assert_kept(old, new):
    """A fit that was made again would have another time."""
    kept = old[KEYS].merge(new)[old.columns]
    pd.testing.assert_frame_equal(kept, old.reset_index(drop=True), check_exact=True)


def test_each_kind_of_growth_fills_only_the_missing_cells(tmp_path):
    whole = targeted()
    steps = [
        {"runs": 3},
        {"sizes": [300, 200]},
        {"estimators": dict(reversed(whole.estimators.items()))},
        {"designs": whole.designs},
        {"runs": 4},
    ]
    part = targeted(
        designs=dict([*whole.designs.items()][1:]),
        estimators={"p": ParametricCAPCE()},
        sizes=[300],
        runs=2,
    )
    first = rows = part.run(1, store=tmp_path)
    grown = part
    for changes in steps:
        grown, before = replace(grown, **changes), rows
        assert_kept(before, rows := grown.run(1, store=tmp_path))
    assert_same_rows(rows, whole.run(1))
    assert_same_rows(read_store(tmp_path), rows)
    assert sum(len(pd.read_csv(path)) for path in tmp_path.glob("*.csv")) == len(rows)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    pd.testing.assert_frame_equal(part.run(1, store=tmp_path), first)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files


def test_one_estimator_is_made_again_without_the_rest(tmp_path):
    first = targeted().run(1, store=tmp_path)
    changed = targeted(estimators={"p": ParametricCAPCE(["1"]), "peer": Slope(moody=True)})
    replace(changed, sizes=[200], runs=1).run(1, store=tmp_path, redo="p")
    assert read_store(tmp_path)["estimator"].value_counts().to_dict() == {"peer": 16, "p": 2}
    rows = changed.run(1, store=tmp_path)
    assert_kept(first.query("estimator == 'peer'"), rows)
    assert_same_rows(rows, changed.run(1))
    assert_same_rows(read_store(tmp_path), rows)
    with pytest.raises(ValueError, match="estimator 'p' was"):
        targeted().run(1, store=tmp_path)
    with pytest.raises(ValueError, match="unknown estimator to redo 'q'"):
        changed.run(1, store=tmp_path, redo=["q"])


@pytest.mark.parametrize("slope", [2, 3])
def test_of_two_studies_that_grow_at_once_both_are_checked(tmp_path, monkeypatch, slope):
    first = Study({"line": linear(2)}, {"peer": Slope()}, [50], runs=2, test_size=9)
    first.run(1, store=tmp_path)
    commit = Store.commit

    def overtaken(store):
        monkeypatch.setattr(Store, "commit", commit)
        replace(first, designs={"new": linear(slope)}, sizes=[60]).run(1, store=tmp_path)
        return commit(store)

    monkeypatch.setattr(Store, "commit", overtaken)
    later = replace(first, designs={"new": linear(2)})
    if slope == 2:
        assert_same_rows(later.run(1, store=tmp_path), later.run(1))
    else:
        with pytest.raises(ValueError, match="design 'new' draws other data"):
            later.run(1, store=tmp_path)
    assert len(read_store(tmp_path)) == (6 if slope == 2 else 4)


def test_a_revision_counts_before_it_is_copied_to_the_manifest(tmp_path):
    first = Study({"line": linear(2)}, {"peer": Slope()}, [50], runs=1, test_size=9)
    first.run(1, store=tmp_path)
    old = (tmp_path / "study.json").read_bytes()
    (more := replace(first, sizes=[50, 60])).run(1, store=tmp_path)
    (tmp_path / "study.json").write_bytes(old)
    assert read_store(tmp_path)["n"].tolist() == [50, 60]
    replace(more, runs=2).run(1, store=tmp_path)
    assert json.loads((tmp_path / "study.json").read_text())["sizes"] == [50, 60]
    (tmp_path / "study.json").write_bytes(old)
    (tmp_path / ".revision-1.json").unlink()
    with pytest.raises(ValueError, match=r"is newer than study\.json"):
        read_store(tmp_path)


@pytest.mark.parametrize("release", ["0.1.0", "0.7.0"])
def test_stores_of_versions_1_and_2_grow_and_go_on_knowing_their_parts(release, tmp_path):
    store = shutil.copytree(FIXTURES / f"release-{release}" / "study", tmp_path / "store")
    before, old = read_store(store), stored.study(1)
    other = replace(old, designs={"A": paper_design("A")}, estimators={"peer": Slope()})
    other.run(1, store=store)
    assert json.loads((store / "study.json").read_text())["version"] == 3
    with pytest.raises(ValueError, match="estimator 'terms' was"):
        replace(old, estimators={"terms": ParametricCAPCE()}).run(1, store=store)
    with pytest.raises(ValueError, match="design 'E' draws other data"):
        replace(old, designs={"E": paper_design("F")}, sizes=[99]).run(1, store=store)
    models = {"terms": old.estimators["terms"], "peer": Slope()}
    more = replace(old, estimators=models, sizes=[200, 250], runs=2)
    for _ in range(2):
        with pytest.warns(DataWarning, match="releases"):
            assert len(more.run(1, store=store)) == 8
    assert_kept(before, after := read_store(store))
    assert len(after) == len(before) + 1 + 7


@pytest.mark.filterwarnings("ignore:this study's rows come from releases")
def test_a_store_of_version_3_opens_and_grows(tmp_path):
    store = shutil.copytree(FIXTURES / "study-v3", tmp_path / "store")
    before = read_store(store)
    assert before["estimator"].tolist() == ["p", "p", "own", "own"] * 2
    assert before["ate_truth"].equals(before["effect"])
    assert_kept(before, stored.grown_study(3).run(1, store=store))


def test_parameters_of_every_kind_come_back_from_a_store(tmp_path):
    values = [
        1,
        -0.5,
        1e-300,
        True,
        None,
        "a",
        "NA",
        "1.5",
        "'",
        "",
        "[2]",
        'é, "',
        (1, (2.0, "b")),
    ]
    designs = grid(lambda n, rng, own: sloped(n, rng), own=values)
    rows = Study(designs, {"peer": Slope()}, [20], 1, test_size=9).run(1, store=tmp_path)
    for table in (rows, read_store(tmp_path)):
        assert list(map(repr, table["own"])) == list(map(repr, values))
