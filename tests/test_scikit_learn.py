"""scikit-learn's conventions."""

import inspect
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError as Unfitted
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from fastcapce import SieveCAPCE
from fastcapce.econml import as_econml
from tests.helpers import (
    answers,
    base_data,
    every_estimator,
    fit,
)


@every_estimator
def test_scikit_learn_conventions(cls):
    model = fit(cls(n_threads=1))
    assert repr(model) == f"{cls.__name__}(n_threads=1)"
    assert set(model.get_params()) == set(inspect.signature(cls).parameters)
    twin = clone(model)
    assert twin.get_params() == model.get_params()
    assert not hasattr(twin, "coef_")
    np.testing.assert_array_equal(answers(fit(twin)), answers(model))
    assert twin.set_params(missing="drop") is twin
    assert twin.missing == "drop"
    with pytest.raises(ValueError, match="Did you mean 'missing'"):
        twin.set_params(mising="drop")


@every_estimator
@pytest.mark.parametrize("adapted", [False, True])
def test_scikit_learn_can_tell_whether_it_is_fitted(cls, adapted):
    model, d = as_econml(cls()) if adapted else cls(), base_data()
    assert get_tags(model).requires_fit
    with pytest.raises(Unfitted):
        check_is_fitted(model)
    check_is_fitted(model.fit(d["y"], d["x"], Z=d["z"]) if adapted else fit(model))
    with pytest.raises(Unfitted):
        check_is_fitted(clone(model))


def test_the_adapter_clones_with_its_estimators_arguments():
    adapter = as_econml(SieveCAPCE(2))
    twin = clone(adapter).set_params(estimator__basis="hermite")
    assert repr(twin) == "as_econml(SieveCAPCE(degree=2, basis='hermite'))"
    assert (adapter.estimator.basis, twin.get_params()["estimator__degree"]) == ("auto", 2)
    with pytest.raises(ValueError, match="Did you mean 'estimator__degree'"):
        twin.set_params(estimator__degre=1)


@dataclass(eq=False, repr=False)
class WithField(SieveCAPCE):
    label: str = ""


class PassingOn(SieveCAPCE):
    def __init__(self, label="", **kwargs):
        super().__init__(**kwargs)
        self.label = label


class Narrower(SieveCAPCE):
    def __init__(self, degree=None, *, label=""):
        super().__init__(degree)
        self.label = label


class Renaming(SieveCAPCE):
    def __init__(self, top):
        super().__init__(top)


@pytest.mark.parametrize("cls", [WithField, PassingOn, Narrower])
def test_a_subclass_with_an_argument_of_its_own_clones_and_pickles(cls):
    model = fit(cls(degree=2, label="mine").set_params(missing="drop"))
    for twin in (fit(clone(model)), pickle.loads(pickle.dumps(model))):
        assert (type(twin), twin.get_params()["label"], twin.missing) == (cls, "mine", "drop")
        np.testing.assert_array_equal(answers(twin), answers(model))
    assert "label='mine'" in repr(model)
    assert model.set_params(label="yours").label == "yours"
    with pytest.raises(TypeError, match="labl"):
        cls(labl="mine")


def test_a_subclass_need_not_keep_its_argument():
    assert repr(Renaming(top=2)) == "Renaming(degree=2)"
