"""Saved models: round trips, the fixtures of each format version, and damaged files."""

import json
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastcapce import (
    RKHSCAPCE,
    GaussianKernel,
    NotFittedError,
    ParametricCAPCE,
    SieveCAPCE,
    Term,
    load,
)
from fastcapce._storage.archive import VERSION
from tests.fixtures.stored import later_answers
from tests.helpers import (
    FIXTURES,
    W,
    X,
    answers,
    assert_close,
    base_data,
    both_equations,
    every_estimator,
    fit,
    unidentified,
)


def assert_round_trip(model, path, *query):
    model.save(path)
    loaded = load(path)
    assert type(loaded) is type(model)
    assert (repr(loaded), loaded.diagnostics_, loaded.summary()) == (
        repr(model),
        model.diagnostics_,
        model.summary(),
    )
    assert_close(answers(loaded, *query), answers(model, *query), 1e-13)
    np.testing.assert_equal(loaded.bootstrap_coef_, model.bootstrap_coef_)
    assert_close(loaded.first_stage().treatment, model.first_stage().treatment, 1e-13)
    points = query[-1] if query else W
    np.testing.assert_equal(later_answers(loaded, points), later_answers(model, points))


@unidentified
@pytest.mark.parametrize("inference", ["analytic", "bootstrap"])
@both_equations
@every_estimator
def test_round_trip(cls, equation, inference, tmp_path):
    d = {
        **base_data(),
        "g": np.array(["a", "é"])[np.arange(500) % 2],
        "c": np.arange(500) % 7,
        "v": base_data(seed=1)["z"],
    }
    model = cls(equation=equation, inference=inference, n_bootstrap=20)
    fit(model, d, covariates=["w", "g"], controls="c", instrument=["z", "v"])
    assert_round_trip(model, tmp_path / "model", X, {"w": W, "g": "é"})
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


@unidentified
@pytest.mark.parametrize("solver", ["low-rank", "dense"])
def test_gaussian_round_trip(solver, tmp_path):
    model = RKHSCAPCE(
        GaussianKernel([2.0, 1.0]),
        solver=solver,
        equation="marginal",
        inference="bootstrap",
        n_bootstrap=5,
    )
    assert_round_trip(fit(model, base_data(100)), tmp_path / "model")


@pytest.mark.quick
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_released_format_opens(version):
    folder = FIXTURES / f"models-v{version}"
    for name, expected in json.loads((folder / "answers.json").read_text()).items():
        model = load(folder / name)
        assert_close(answers(model), expected, 1e-9)
        assert "First-stage F" in model.summary()


def test_what_cannot_be_saved_says_so_and_spoils_nothing(tmp_path):
    path = tmp_path / "model"
    path.write_text("old")
    with pytest.raises(ValueError, match="your own functions as terms cannot be saved"):
        fit(ParametricCAPCE([Term(lambda x, w: x)])).save(path)
    with pytest.raises(NotFittedError):
        SieveCAPCE().save(path)
    with pytest.raises(FileNotFoundError, match="no directory"):
        fit(SieveCAPCE()).save(tmp_path / "absent" / "model")
    assert path.read_text() == "old"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("disk full")

    path = tmp_path / "model"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="disk full"):
        fit(SieveCAPCE()).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def rewrite(source, target, change, **options):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", **options) as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "model.json":
                document = json.loads(content)
                change(document)
                content = json.dumps(document)
            new.writestr(name, content)
    return target


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_and_newer_files(tmp_path):
    source, path = FIXTURES / "models-v1" / "sieve.capce", tmp_path / "model"
    for content in (
        b"",
        b"a,b\n1,2\n",
        pickle.dumps(Trap(tmp_path / "ran")),
        source.read_bytes()[:-30],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved fastcapce model, or is damaged"):
            load(path)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(ValueError, match="version 99, which is newer"):
        load(rewrite(source, path, lambda document: document.update(version=99)))
    with pytest.raises(ValueError, match="compressed"):
        load(rewrite(source, path, lambda document: None, compression=zipfile.ZIP_DEFLATED))


names = st.sampled_from(["parametric.capce", "sieve.capce", "rkhs.capce", "dense.capce"])


@settings(max_examples=300)
@given(name=names, place=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255))
def test_a_changed_byte_is_refused_or_harmless(tmp_path_factory, name, place, flip):
    source, path = FIXTURES / "models-v1" / name, tmp_path_factory.getbasetemp() / "flipped"
    content = bytearray(source.read_bytes())
    content[int(place * len(content))] ^= flip
    path.write_bytes(content)
    try:
        model = load(path)
    except ValueError:
        return
    np.testing.assert_array_equal(answers(model), answers(load(source)))


def slots(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from slots(value)


@settings(max_examples=600)
@given(
    name=names,
    seed=st.integers(0, 2**32),
    value=st.sampled_from(
        [
            -1,
            0,
            1,
            2,
            7,
            10**6,
            10**30,
            -0.5,
            np.nan,
            "",
            "x",
            None,
            True,
            [],
            {"tuple": []},
            {"record": 0},
            {"array": [0, [-1]]},
        ]
    ),
)
def test_an_edited_document_gives_numbers_or_a_value_error(tmp_path_factory, name, seed, value):
    def change(document):
        found = list(slots(document))
        node, key = found[np.random.default_rng(seed).integers(len(found))]
        node[key] = value

    path = rewrite(FIXTURES / "models-v1" / name, tmp_path_factory.getbasetemp() / "edited", change)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = answers(load(path))
        except ValueError:
            return
    assert np.isfinite(result).all()
