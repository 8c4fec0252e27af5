"""Pickles hold the versioned record, and copies behave as any object's do."""

import copy
import io
import json
import pickle
import threading
from dataclasses import dataclass
from fractions import Fraction

import cloudpickle
import joblib
import numpy as np
import pytest

from fastcapce import (
    RKHSCAPCE,
    GaussianKernel,
    NotFittedError,
    ParametricCAPCE,
    PolynomialKernel,
    SieveCAPCE,
    Term,
)
from tests.fixtures.stored import TERMS, everything, fitted_models
from tests.helpers import (
    ALL,
    answers,
    base_data,
    every_estimator,
    fit,
    repaired,
    run_python,
    unidentified,
)


@pytest.mark.slow
def test_pickles_load_in_a_new_process(tmp_path):
    models = [fit(cls()) for cls in ALL]
    (tmp_path / "models").write_bytes(pickle.dumps(models))
    output = run_python(f"""
        import pickle
        from tests.helpers import answers
        models = pickle.load(open({str(tmp_path / "models")!r}, "rb"))
        print([answers(model).tolist() for model in models])
    """)
    np.testing.assert_array_equal(json.loads(output), [answers(model) for model in models])


@every_estimator
def test_a_model_keeps_no_rows(cls):
    assert len(pickle.dumps(fit(cls(), base_data(100_000)))) < 8 * 100_000


class Watcher(pickle.Unpickler):
    """Notes the library's names in a pickle, and the records that it restores."""

    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.names, self.records = set(), []

    def find_class(self, module, name):
        found = super().find_class(module, name)
        if not module.startswith("fastcapce"):
            return found
        self.names.add(f"{module}.{name}")
        return lambda record, *rest: self.records.append(record) or found(record, *rest)


@repaired
@unidentified
@pytest.mark.parametrize("protocol", [0, pickle.DEFAULT_PROTOCOL, pickle.HIGHEST_PROTOCOL])
def test_a_pickle_is_the_saved_record_and_names_one_loader(protocol, tmp_path):
    for name, model, saves in fitted_models():
        expected, watcher = everything(model), Watcher(pickle.dumps(model, protocol))
        assert everything(watcher.load()) == expected, name
        assert watcher.names == {"fastcapce._storage.pickles.restore"}
        if saves:
            model.save(tmp_path / "model")
            assert watcher.records == [(tmp_path / "model").read_bytes()]


def test_unfitted_models_name_one_loader_too():
    for model in (ParametricCAPCE(TERMS), RKHSCAPCE(GaussianKernel(2.0), PolynomialKernel())):
        watcher = Watcher(pickle.dumps(model))
        assert watcher.load().get_params() == model.get_params()
        assert watcher.names == {"fastcapce._storage.pickles.restore"}


@pytest.mark.parametrize(
    "value",
    [np.array([2, 3]), np.float32(0.5), range(3), {1: [Fraction(1, 3)]}, ("x", [None]), 10**30],
    ids=repr,
)
def test_parameters_come_back_as_they_were_though_fit_would_refuse_them(value):
    model = pickle.loads(pickle.dumps(SieveCAPCE(value, equation=value)))
    assert repr(model.degree) == repr(model.equation) == repr(value)
    with pytest.raises(NotFittedError):
        model.summary()


def test_other_picklers_carry_the_users_functions(tmp_path):
    model = fit(ParametricCAPCE([Term(lambda x, w: x), "w"]))
    assert (answers(pickle.loads(cloudpickle.dumps(model))) == answers(model)).all()
    joblib.dump(model := fit(ParametricCAPCE(TERMS)), tmp_path / "model")
    assert (answers(joblib.load(tmp_path / "model")) == answers(model)).all()
    assert joblib.hash(model) == joblib.hash(fit(ParametricCAPCE(TERMS)))


@dataclass(eq=False, repr=False)
class Locked(ParametricCAPCE):
    """A subclass with hooks of its own, whose term is one of its methods."""

    power: int = 1

    def __post_init__(self):
        self.terms, self.lock = [Term(self.term), "w"], threading.Lock()

    def term(self, x, w):
        return x**self.power

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


class Analysis:
    def __init__(self):
        self.model = ParametricCAPCE([Term(self.term), "w"])

    def term(self, x, w):
        return x


duplicators = pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]
)


@duplicators
def test_a_subclass_keeps_its_hooks_and_its_references_to_itself(duplicate):
    model = fit(Locked(power=3))
    other = duplicate(model)
    assert (type(other), other.power, other.lock.locked()) == (Locked, 3, False)
    assert other.terms[0].function.__self__ is other
    assert (answers(other) == answers(model)).all()


@duplicators
def test_attributes_and_owners_come_along(duplicate):
    model = fit(Analysis().model)
    model.note = {"model": model}
    other = duplicate(model)
    assert other.note["model"] is other.terms[0].function.__self__.model is other
    assert (answers(other) == answers(model)).all()


def test_a_shallow_copy_shares_its_parameters_and_refits_alone():
    model = fit(ParametricCAPCE(["x", "w"]))
    before, other = answers(model), copy.copy(model)
    assert other.terms is model.terms
    assert (answers(fit(other, base_data(seed=1))) != before).all()
    assert (answers(model) == before).all()


def test_a_newer_or_damaged_pickle_says_so(monkeypatch):
    content = pickle.dumps(fit(SieveCAPCE()))
    with pytest.raises(
        ValueError, match="the pickle is not a saved fastcapce model, or is damaged"
    ):
        pickle.loads(content.replace(b'"records"', b'"recorsd"'))
    with monkeypatch.context() as later:
        later.setattr("fastcapce._storage.archive.VERSION", 99)
        content = pickle.dumps(SieveCAPCE())
    with pytest.raises(ValueError, match="the pickle has format version 99, which is newer"):
        pickle.loads(content)
