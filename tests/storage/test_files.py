"""Saved models: round trips, and the fixtures of each format version."""

import json
import os
import stat
import zipfile

import numpy as np
import pytest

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


def test_saving_keeps_a_files_mode_and_the_links_to_it(tmp_path):
    model, path, link = fit(ParametricCAPCE()), tmp_path / "model", tmp_path / "latest"
    link.symlink_to("model")
    model.save(link)  # It leads nowhere yet.
    for mode in (0o600, 0o666):
        path.write_text("old")
        path.chmod(mode)
        model.save(link)
        assert link.is_symlink()
        assert stat.S_IMODE(path.stat().st_mode) == mode
        np.testing.assert_array_equal(load(path).coef_, model.coef_)


def test_saving_to_a_pipe_leaves_it_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        fit(ParametricCAPCE(["1"]), covariates=None).save(pipe)
        assert reader.read().startswith(b"PK")
    assert pipe.is_fifo()


@every_estimator
def test_the_document_is_strict_json(cls, tmp_path):
    fit(cls()).save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as archive:
        assert json.loads(archive.read("model.json"), parse_constant=pytest.fail)["records"]


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_a_generator_seeds_a_fit_and_is_saved_as_that_seed(make, tmp_path):
    def run(state):
        return fit(ParametricCAPCE(inference="bootstrap", n_bootstrap=5, random_state=state))

    generator = make(1)
    first, second = run(generator), run(generator)
    first.save(tmp_path / "model")
    for twin in (run(make(1)), fit(load(tmp_path / "model"))):
        np.testing.assert_array_equal(twin.bootstrap_coef_, first.bootstrap_coef_)
    assert not np.array_equal(second.bootstrap_coef_, first.bootstrap_coef_)
