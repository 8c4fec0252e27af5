"""Sums by bin, against the same sums over the rows, and the fits that rest on them."""

import numpy as np
import polars as pl
import pytest

from benchmarks.accuracy.binning import answers, gaps
from benchmarks.designs.large import noisy_roles
from fastcapce import RKHSCAPCE, ParametricCAPCE, SieveCAPCE
from fastcapce._moments.moments import accumulate
from fastcapce._selection import conditional
from fastcapce._selection.pilot_fits import Pilot
from fastcapce.kernels._grouping import locate
from tests.helpers import ROLES, assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fastcapce.CAPCEWarning")

ROWS = 140_000


def drawn(kind, seed=0):
    rng = np.random.default_rng(seed)
    z, w, hidden, own = rng.normal(size=(4, ROWS))
    z = 1.0 * (z > 0) if kind == "binary z" else z
    w = {"few w": np.clip(w.round(), -2, 2), "heaped w": w.round(1)}.get(kind, w)
    x = z + w / 2 + hidden
    x = x.round() if kind == "whole x" else x
    noise = (hidden + own) * (np.exp(w / 2) if kind == "uneven noise" else 1)
    y = np.sin(x) + x * w / 2 + np.cos(w) + noise + (1e6 if kind == "far from zero" else 0)
    roles = {"outcome": y, "treatment": x, "instrument": z, "covariates": w}
    if kind == "float32":
        return {role: column.astype(np.float32) for role, column in roles.items()}
    further = {"weights": rng.uniform(0, 2, ROWS), "clusters": rng.integers(5000, size=ROWS)}
    return roles | ({kind: further[kind]} if kind in further else {})


KINDS = ["plain", "binary z", "few w", "heaped w", "whole x", "uneven noise", "far from zero"]
KINDS += ["float32", "weights", "clusters"]


@pytest.mark.quick
def test_a_place_is_linear_between_the_nodes_and_negative_outside():
    rng = np.random.default_rng(0)
    nodes = np.sort(np.r_[rng.normal(size=40), 1e-9 * rng.normal(size=5)])
    values = np.r_[2 * rng.normal(size=500), nodes, np.nextafter(nodes, -np.inf)]
    locate(nodes, values, places := np.empty(len(values)))
    inside = (nodes[0] <= values) & (values < nodes[-1])
    assert (places[~inside] == -1).all()
    assert (np.floor(places[inside]) == nodes.searchsorted(values[inside], "right") - 1).all()
    assert_close(places[inside], np.interp(values[inside], nodes, np.arange(45)), 1e-9)


@pytest.mark.parametrize("kind", ["uneven noise", "few w", "whole x", "weights"])
def test_the_sums_are_those_of_the_rows(kind, monkeypatch):
    seen = []

    class Recording(Pilot):
        def accumulate(self, design, weights):
            seen.append((design, moments := super().accumulate(design, weights)))
            return moments

    monkeypatch.setattr(conditional, "Pilot", Recording)
    roles = drawn(kind)
    SieveCAPCE().fit(**roles)
    design, binned = [own for own in seen if own[1].binned][-1]
    layout, [found] = binned.layout, binned.grams
    [exact] = accumulate(design, layout, binned.precision).grams
    sizes = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    regressors, x_and_y = layout.at.regressors, slice(-2, None)
    assert (abs(found - exact)[regressors] <= 1e-3 * sizes[regressors]).all()
    assert_close(found[x_and_y, x_and_y], exact[x_and_y, x_and_y], 1e-3)
    slopes = layout.terms.derivative.evaluate(design.samples.outcome.source.every_row().read())
    missed = binned.binned.mean_slopes - np.average(slopes, 1, roles.get("weights"))
    assert (abs(missed) <= 1e-10 + 0.05 * slopes.std(axis=1) / ROWS**0.5).all()


@pytest.mark.parametrize("cls", [SieveCAPCE, pytest.param(RKHSCAPCE, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_no_answer_moves_by_a_tenth_of_its_standard_error(cls, kind):
    *moved, binned = gaps(cls, drawn(kind))
    assert binned
    assert max(moved) < 0.1


def test_bins_that_are_coarse_beside_the_noise_give_way_to_the_rows():
    *moved, binned = gaps(SieveCAPCE, noisy_roles("linear", ROWS, 1e-3, np.random.default_rng(0)))
    assert not binned
    assert max(moved) == 0


@pytest.mark.parametrize(
    "make", [ParametricCAPCE, lambda: SieveCAPCE(equation="marginal")], ids=["named", "marginal"]
)
def test_named_terms_and_the_papers_form_are_exact(make):
    _, binned = answers(make, drawn("plain"))
    assert not binned


def test_a_table_of_too_many_bins_gives_way_to_the_rows(monkeypatch):
    monkeypatch.setattr("fastcapce._selection.bins._MOST_BINS", 1000)
    assert not answers(SieveCAPCE, drawn("plain"))[1]


def test_a_stream_gives_the_same_fit_as_the_table():
    roles = drawn("uneven noise")
    table = pl.DataFrame({ROLES[role]: column for role, column in roles.items()})
    streamed, held = (SieveCAPCE().fit(own, **ROLES) for own in (table.lazy(), table))
    assert_close(streamed.average_effect_, held.average_effect_, 1e-7)


@pytest.mark.parametrize("role", ["treatment", "covariates"])
def test_a_column_that_is_nearly_all_one_value_gives_the_exact_fit(role):
    rng = np.random.default_rng(0)
    z, w, hidden = rng.normal(size=(3, ROWS))
    columns = {"treatment": z + hidden, "covariates": w}
    columns[role] = np.maximum(columns[role] - np.quantile(columns[role], 0.995), 0)
    y = columns["treatment"] + columns["covariates"] + hidden
    *moved, _ = gaps(SieveCAPCE, columns | {"outcome": y, "instrument": z})
    assert max(moved) < 0.1
