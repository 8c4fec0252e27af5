"""A store knows its own study, and no other."""

import functools
import shutil
from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.interpolate import interp1d

from fastcapce import ParametricCAPCE, Term
from fastcapce.simulation import Draw, Study, paper_design
from fastcapce.simulation._spelling import spell_estimator
from tests.helpers import FIXTURES, run_python, two_stage
from tests.panels import PLAIN, panel
from tests.simulation.studies import Slope, linear


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 4}, "seed was 0 and is now 4"),
        ({"sizes": [60]}, r"sizes was \[50\] and is now \[60\]"),
        ({"designs": {"line": linear(2.001)}}, "design 'line' draws other data"),
        ({"designs": {"other": linear(2)}}, r"designs was \['line'\]"),
        (
            {"estimators": {"p": ParametricCAPCE(["1"], penalty=1)}},
            r"estimator 'p' was .* is now .*penalty=1",
        ),
    ],
)
def test_another_studys_store_is_refused(tmp_path, changes, message):
    original = Study({"line": linear(2)}, {"p": ParametricCAPCE(["1"])}, [50], runs=2)
    assert original.run(1, store=tmp_path)["mse"].max() < 1e-20
    with pytest.raises(ValueError, match=message):
        replace(original, **changes).run(1, store=tmp_path)


def panels(absorb):
    def design(n, rng):
        d = panel(n, units=n // 10, seed=rng.integers(2**32))
        labels = [d["unit"].astype(str).to_numpy(), d["year"].to_numpy(), d["firm"].to_numpy()]
        roles = {role: d[name].to_numpy() for role, name in PLAIN.items()}
        return Draw(**roles, truth=1.0, clusters=labels[0], absorb=labels if absorb else None)

    return design


def test_a_draw_passes_its_effects_on_and_a_store_notices_them(tmp_path):
    original = Study({"panel": panels(True)}, {"p": two_stage()}, [2000], runs=3)
    without = replace(original, designs={"panel": panels(False)})
    assert original.run(1, store=tmp_path)["mse"].max() < 0.01 < 1 < without.run(1)["mse"].min()
    with pytest.raises(ValueError, match="design 'panel' draws other data"):
        without.run(1, store=tmp_path)


def test_a_store_from_before_an_argument_notices_when_it_is_used(tmp_path):
    store = shutil.copytree(FIXTURES / "study-v1", tmp_path / "store")
    model = ParametricCAPCE(weighting="none", covariance="corrected")
    with pytest.raises(ValueError, match=r"estimator 'p' was .* is now .*corrected"):
        Study({"E": paper_design("E")}, {"p": model}, [200], runs=3).run(1, store=store)


class Wave:
    def __init__(self, rate):
        self.rate = rate

    def at(self, x, w):
        return np.cos(self.rate * x)

    __call__ = at


class Slotted:
    __slots__ = ("rate",)
    __init__, __call__ = Wave.__init__, Wave.at


def by_keyword(rate):
    return lambda x, w, *, rate=rate: np.cos(rate * x)


def closing_over(make):
    def function_for(rate):
        held = make(np.r_[np.ones(1000), rate, np.ones(1000)])
        return lambda x, w: np.cos(np.asarray(held).ravel()[1000] * x)

    return function_for


def from_source(source):
    def function_for(rate):
        exec(source.format(rate), scope := {"np": np})
        return scope["f"]

    return function_for


def compiled(rate):
    wave = numba.njit(lambda x: np.cos(rate * x))
    return lambda x, w: wave(x)


def vectorised(rate):
    wave = numba.vectorize(lambda x: np.cos(rate * x))
    return lambda x, w: wave(x)


def interpolated(rate):
    curve = interp1d([-99, 99], [0, rate])
    return lambda x, w: curve(x)


def fitted(rate):
    z = np.linspace(-1, 1, 50)
    model = ParametricCAPCE(["1"]).fit(outcome=rate * z + z**4, treatment=z, instrument=z**3)
    return lambda x, w: np.cos(model.coef_[0] * x)


FUNCTIONS = {
    "bound method": lambda rate: Wave(rate).at,
    "callable object": Wave,
    "slots": Slotted,
    "class attribute": lambda rate: type("Own", (), {"rate": rate, "at": Wave.at})().at,
    "keyword default": by_keyword,
    "partial": lambda rate: functools.partial(by_keyword(0), rate=rate),
    "pandas series": closing_over(pd.Series),
    "pandas table": closing_over(pd.DataFrame),
    "polars series": closing_over(pl.Series),
    "arrow array": closing_over(pa.array),
    "global": from_source("RATE = {}\nf = lambda x, w: np.cos(RATE * x)"),
    "helper": from_source("g = lambda x: {} * x\nf = lambda x, w: np.cos(g(x))"),
    "two on a line": lambda rate: [lambda x, w: np.cos(x), lambda x, w: np.sin(x)][rate - 1],
    "numba": compiled,
    "numba ufunc": vectorised,
    "scipy": interpolated,
    "fitted model": fitted,
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_term_resumes_unless_anything_that_it_uses_changes(kind, tmp_path):
    def run(function, runs):
        model = ParametricCAPCE([Term(function)], inference=None)
        return Study({"A": paper_design("A")}, {"p": model}, [60], runs, test_size=9).run(
            1, store=tmp_path
        )

    used = FUNCTIONS[kind](1)
    used(np.ones(3), np.ones(3))
    assert run(used, 1)["error"].isna().all()
    assert (len(run(used, 2)), len(run(FUNCTIONS[kind](1), 3))) == (2, 3)
    with pytest.raises(ValueError, match="estimator 'p' was"):
        run(FUNCTIONS[kind](2), 3)


@pytest.mark.slow
def test_another_process_knows_the_same_terms():
    code = """
        from fastcapce.simulation._spelling import spell_estimator
        from tests.simulation.test_identity import FUNCTIONS, ParametricCAPCE, Term
        print(spell_estimator(ParametricCAPCE([Term(make(1)) for make in FUNCTIONS.values()])))
    """
    model = ParametricCAPCE([Term(make(1)) for make in FUNCTIONS.values()])
    assert run_python(code).strip() == spell_estimator(model)


def labelled(name="g", labels="ab", largest=1.0):
    def design(n, rng):
        draw = linear(largest if n > 50 else 1.0)(n, rng)
        return draw | {"covariates": pd.DataFrame({name: rng.choice(list(labels), n)})}

    return design


@pytest.mark.parametrize("change", [{"name": "h"}, {"labels": "ac"}, {"largest": 2.0}])
def test_names_labels_and_every_size_belong_to_a_design(change, tmp_path):
    original = Study({"d": labelled()}, {"peer": Slope()}, [50, 60], runs=1)
    original.run(1, store=tmp_path)
    with pytest.raises(ValueError, match="design 'd' draws other data"):
        replace(original, designs={"d": labelled(**change)}).run(1, store=tmp_path)
