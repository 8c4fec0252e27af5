"""What earlier releases stored opens, and gives the answers that it gave."""

import inspect
import json
import pickle
import shutil
import zipfile
from contextlib import nullcontext

import joblib
import numpy as np
import pytest
from matplotlib import pyplot

from fastcapce import DataWarning, Estimator, NotFittedError, __version__, load
from fastcapce._storage.records import BY_NAME
from fastcapce.simulation import Study, read_store
from tests.fixtures import stored
from tests.helpers import FIXTURES, W, X, assert_close, base_data, fit, run_python

RELEASES = sorted(FIXTURES.glob("release-*"))
READERS = {
    ".capce": load,
    ".joblib": joblib.load,
    ".pickle": lambda path: pickle.loads(path.read_bytes()),
}
MODELS = [
    path for folder in RELEASES for path in sorted(folder.iterdir()) if path.suffix in READERS
]

every_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
every_model = pytest.mark.parametrize("path", MODELS, ids=lambda p: f"{p.parent.name}/{p.name}")


def assert_same(actual, expected):
    """Compare JSON values: numbers to rounding error, and all else exactly."""
    if isinstance(expected, dict):
        assert actual.keys() >= expected.keys()
        for key, value in expected.items():
            assert_same(actual[key], value)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=1e-7, abs=1e-12)
    elif isinstance(expected, list) and {type(item) for item in expected} == {float}:
        assert_close(actual, expected, 1e-9)
    elif isinstance(expected, list):
        for own, its in zip(actual, expected, strict=True):
            assert_same(own, its)
    else:
        assert actual == expected


def recorded(path):
    return json.loads((path.parent / "answers.json").read_text())[path.stem]


@every_model
def test_a_model_gives_the_answers_that_it_gave(path):
    assert_same(stored.everything(READERS[path.suffix](path)), recorded(path))


@pytest.mark.slow
@every_model
def test_a_model_can_be_stored_again(path, tmp_path):
    model = READERS[path.suffix](path)
    assert_same(stored.everything(pickle.loads(pickle.dumps(model))), recorded(path))
    if path.with_suffix(".capce").exists():
        model.save(tmp_path / "model")
        assert_same(stored.everything(load(tmp_path / "model")), recorded(path))


@pytest.mark.slow
@every_release
def test_pickles_open_in_a_process_that_has_imported_nothing(folder):
    code = f"""
        import pathlib, pickle
        print(pickle.loads(pathlib.Path({str(folder / "terms.pickle")!r}).read_bytes()).coef_[0])
    """
    assert_same(float(run_python(code)), recorded(folder / "terms.pickle")["coef"][0])


@every_release
def test_other_pickled_objects_open(folder):
    old, new = pickle.loads((folder / "objects.pkl").read_bytes()), stored.other_objects()
    assert [type(item) for item in old.values()] == [type(new[name]) for name in old]
    assert [old[name] for name in ("kernels", "term", "load")] == [
        new[name] for name in ("kernels", "term", "load")
    ]
    assert [model.get_params() for model in old["unfitted"]] == [
        model.get_params() for model in new["unfitted"]
    ]
    with pytest.raises(NotFittedError):
        old["unfitted"][0].summary()
    assert_close(fit(old["unfitted"][-1]).coef_, fit(new["unfitted"][-1]).coef_, 0)
    assert_close(old["adapter"].marginal_effect(X, W), 2 * X + W, 0.2)
    report = old["diagnostics"]
    shown = f"{report.effective_f:.1f}" if report.effective_f else f"{report.first_stage_f:.5g}"
    assert shown in old["summary"]._repr_html_()
    assert old["support"].categories == {}
    assert old["diagnostics"].overidentification.df > 0
    assert old["support"].percentiles["x"][0] == base_data(150)["x"].min()
    assert np.all(np.diff(old["first_stage"].values) > 0)
    if "study" in old:
        assert list(map(repr, old["warnings"])) == list(map(repr, new["warnings"]))
        assert (old["classes"], old["design"]) == (new["classes"], new["design"])
        assert_close(old["draw"].outcome, new["draw"].outcome, 1e-12)
        assert old["study"].run(n_jobs=1)["error"].isna().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::pyfixest")
@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("release-*/manual/*")), ids=lambda path: path.stem
)
def test_the_programs_of_a_released_manual_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    exec(compile(path.read_text(encoding="utf-8"), path.name, "exec"), namespace)
    pyplot.close("all")
    made = [value for value in namespace.values() if isinstance(value, Estimator | Study)]
    assert made


@every_release
def test_a_stored_study_resumes(folder, tmp_path):
    store = shutil.copytree(folder / "study", tmp_path / "study")
    before = read_store(store)
    later = folder.name != f"release-{__version__}"
    with pytest.warns(DataWarning, match="releases") if later else nullcontext():
        after = stored.study(2).run(n_jobs=1, store=store)
    assert len(after) == 2 * len(before) > 0
    # A run that was fitted again would have another time.
    assert after[after["run"] == 0].reset_index(drop=True).equals(before)


def test_the_records_are_those_that_the_releases_wrote():
    """A field that no released file has would need a new version of the format."""
    written = {}
    for path in MODELS:
        if path.suffix == ".capce":
            with zipfile.ZipFile(path) as archive:
                for name, content in json.loads(archive.read("model.json"))["records"]:
                    written.setdefault(name, set()).update(content["dict"])
    only_in_pickles = {"term", "user function", "checked function"}
    assert written == {
        name: set(kind.record._fields)
        for name, kind in BY_NAME.items()
        if name not in only_in_pickles
    }


def test_a_record_has_every_field_of_its_class():
    for kind in BY_NAME.values():
        assert set(kind.attributes.values()) == set(inspect.signature(kind.held).parameters)
