"""A store knows its own study, and no other."""

import functools
import runpy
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
from fastcapce.simulation import Average, Draw, Study, paper_design
from fastcapce.simulation._spelling import spell_estimator
from tests.helpers import FIXTURES, run_python, two_stage
from tests.panels import PLAIN, panel
from tests.simulation.studies import Slope, linear


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 4}, "seed was 0 and is now 4"),
        ({"alpha": 0.1}, "alpha was 0.05 and is now 0.1"),
        ({"targets": {"ate": Average()}}, r"its targets were \[\] and are now \['ate'\]"),
        ({"designs": {"line": linear(2.001)}}, "design 'line' draws other data"),
        ({"designs": {"line": linear(2.001)}, "sizes": [60]}, "design 'line' draws other data"),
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


OWN = """
from functools import cached_property
from tests.simulation.studies import Slope
SCALE, FITS, COUNT = 1, [], {"fits": 0}

class Base(Slope):
    def marginal_effect(self, treatment, covariates):
        return 1 * super().marginal_effect(treatment, covariates)

class Own(Base):
    power, calls = 1, 0
    def fit(self, **roles):  # A comment.
        FITS.append(None)
        COUNT["fits"] += 1
        type(self).calls += 1
        super().fit(**roles)
        self.power, other = self.power, Slope()
        other.power = other.SCALE = None
        self.slope *= SCALE * self.of_class() * self.static() * self.lazy + 0
    def marginal_effect(self, treatment, covariates):
        return super().marginal_effect(treatment, covariates) ** self.power
    of_class = classmethod(lambda cls: 1.0)
    static = staticmethod(lambda: 1.00)
    lazy = cached_property(lambda self: 1.000)
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("+ 0", "+ 1"),
        ("+ 0", "- 0"),
        ("= SCALE *", "= -SCALE *"),
        ("return 1 *", "return 2 *"),
        ("= 1, []", "= 2, []"),
        ("= 1, 0", "= 2, 0"),
        ("1.0)", "2.0)"),
        ("1.00)", "2.00)"),
        ("1.000)", "2.000)"),
    ],
)
def test_a_change_to_the_users_class_is_noticed_but_its_logs_and_comments_are_not(
    old, new, tmp_path
):
    def study_of(source):
        (tmp_path / "own.py").write_text(source)
        model = runpy.run_path(str(tmp_path / "own.py"))["Own"]()
        return Study({"line": linear(2)}, {"own": model}, [50], runs=1, test_size=9)

    store, first = tmp_path / "store", study_of(OWN)
    assert first.run(1, store=store)["error"].isna().all()
    assert len(replace(first, runs=2).run(1, store=store)) == 2
    assert len(study_of("\n" + OWN.replace("A comment", "Another")).run(1, store=store)) == 1
    with pytest.raises(ValueError, match=r"estimator 'own' was .* redo=\['own'\]"):
        study_of(OWN.replace(old, new)).run(1, store=store)


def test_code_is_known_as_it_runs_and_not_as_its_file_now_reads(tmp_path):
    (file := tmp_path / "own.py").write_text(OWN)
    loaded = runpy.run_path(str(file))["Own"]()
    file.write_text(OWN.replace("+ 0", "+ 100"))
    assert spell_estimator(loaded) != spell_estimator(runpy.run_path(str(file))["Own"]())


@pytest.mark.parametrize(
    "other",
    [
        Average(2.5),
        Average(lambda n: 3),
        lambda model, draw: 2,
        lambda model, draw: draw.outcome[0],
    ],
)
def test_a_changed_target_is_noticed(other, tmp_path):
    for number, first in enumerate((Average(lambda n: 2), lambda model, draw: 1)):
        original = Study({"d": linear(2)}, {"peer": Slope()}, [50], 1, targets={"t": first})
        original.run(1, store=tmp_path / str(number))
        with pytest.raises(ValueError, match="target 't' was"):
            replace(original, targets={"t": other}).run(1, store=tmp_path / str(number))
