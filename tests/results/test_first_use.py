"""What a fit leaves until it is wanted comes from its own sums, whoever asks and whenever."""

import copy
import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pytest

from fastcapce import ParametricCAPCE, SieveCAPCE
from fastcapce._caching import remembered
from tests.helpers import X, answers, base_data, every_estimator, fit

ROLES = [{}, {"weights": "weight"}, {"clusters": "unit"}, {"absorb": "unit"}]
every_design = pytest.mark.parametrize("roles", ROLES, ids=lambda roles: "".join(roles) or "plain")


def labelled(n=600):
    rng = np.random.default_rng(1)
    columns = base_data(n) | {"weight": rng.uniform(1, 2, n), "unit": rng.integers(40, size=n)}
    return {name: values.copy() for name, values in columns.items()}


def everything(model):
    levels = model.predict(X, X).tolist()
    return model.summary(), repr(model.diagnostics_), answers(model).tolist(), levels


@every_estimator
@every_design
def test_no_answer_reads_the_callers_arrays_again(cls, roles):
    expected = everything(fit(cls(), labelled(), **roles))
    model = fit(cls(), data := labelled(), **roles)
    for values in data.values():
        values[:] = 0
    assert everything(model) == expected


@every_estimator
@every_design
def test_a_model_lets_the_callers_arrays_go(cls, roles):
    model = fit(cls(), data := labelled(), **roles)
    held = [weakref.ref(values) for values in data.values()]
    del data
    gc.collect()
    assert all(own() is None for own in held)
    assert np.isfinite(model.average_effect_).all()


@pytest.mark.parametrize("cls", [ParametricCAPCE, SieveCAPCE])
@every_design
def test_a_model_that_nobody_has_asked_keeps_no_copy_of_its_rows(cls, roles):
    n = 16_001  # A prime, so that only an array of the rows has a multiple of it as its size.
    fit(cls(), data := labelled(n), **roles)
    tracemalloc.start()
    model = fit(cls(), data, **roles)
    gc.collect()
    sizes = {own.size for own in tracemalloc.take_snapshot().traces}
    tracemalloc.stop()
    assert model.n_obs_ == n
    assert [size for size in sizes if size % n == 0] == []


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
@every_estimator
def test_a_copy_made_before_any_question_is_whole(cls, clone):
    assert everything(clone(fit(cls()))) == everything(fit(cls()))


def test_a_fit_is_the_same_after_others_of_its_shape_and_of_other_shapes():
    first = everything(fit(SieveCAPCE()))
    for seed, n in enumerate([500, 500, 900, 3000], 1):
        fit(SieveCAPCE(), base_data(n, seed)).summary()
    assert everything(fit(SieveCAPCE())) == first


@pytest.mark.quick
def test_only_small_structures_are_remembered_and_none_can_be_changed():
    zeros = remembered(lambda size: (np.zeros(size), "label"))
    assert zeros(3) is zeros(3)
    assert zeros(10**6) is not zeros(10**6)
    with pytest.raises(ValueError, match="read-only"):
        zeros(3)[0][0] = 1
