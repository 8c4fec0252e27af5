"""A fit needs nothing of its rows but a source's methods."""

import io
import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest

from fastcapce import NTSLS, RKHSCAPCE, GaussianKernel, KernelIV, ParametricCAPCE, SieveCAPCE
from fastcapce._moments.rows import Rows
from fastcapce._moments.source import PILOT_ROWS, InMemory
from tests.helpers import (
    W,
    X,
    answers,
    assert_close,
    base_data,
    both_equations,
    every_estimator,
    fit,
    repaired,
    unidentified,
)

N = 2 * PILOT_ROWS + 1


class RowlessPickler(pickle.Pickler):
    def reducer_override(self, value):
        assert not isinstance(value, Rows | InMemory | Remote), "a pass holds rows"
        assert not isinstance(value, np.ndarray) or max(value.shape, default=0) < PILOT_ROWS
        return NotImplemented


class Remote:
    """Keeps its rows in uneven shards, and sends each pass to them as a cluster would."""

    streamed = by_cluster = False

    def __init__(self, rows, chosen, dealt=None):
        self._chosen = chosen
        self._rows, self._dealt, self.count = rows, dealt, rows.count

    def pilot(self, size):
        assert size <= PILOT_ROWS
        return InMemory(self._rows, self._chosen).pilot(size)

    def run(self, task):
        RowlessPickler(file := io.BytesIO()).dump(task)
        edges, sums = [0, 1, self.count // 3, self.count], None
        for start, stop in itertools.pairwise(edges):
            sent = pickle.loads(file.getvalue())
            for span in sent.cut(stop - start):
                place = slice(start + span.start, start + span.stop)
                rows = self._rows.take(place)
                if self._dealt is not None:
                    rows = replace(rows, multipliers=self._dealt(place))
                part = pickle.loads(pickle.dumps(sent(rows)))
                if sums is None:
                    sums = part
                else:
                    sums += part
        return sums

    def with_multipliers(self, sampler):
        return Remote(self._rows, self._chosen, sampler(self.count))

    def every_row(self):
        raise LookupError("the rows are too many to fetch")


def table(n, seed):
    rng, data = np.random.default_rng([seed, 1]), base_data(n, seed)
    return data | {
        "y": data["y"] + np.exp(data["w"]) * rng.normal(size=n),
        "rare": np.arange(n) == 1,  # No pilot has this row.
        "weight": rng.uniform(0.5, 2, n),
        "site": rng.integers(0, 300, n),
        "unit": rng.integers(0, 1500, n),
        "firm": rng.integers(0, 1100, n),
    }


def fit_both_ways(monkeypatch, model, **roles):
    expected = answers(fit(model, table(N, 0), **roles))
    monkeypatch.setattr("fastcapce._data.coding.InMemory", Remote)
    return answers(fit(model, table(N, 0), **roles)), expected


@unidentified
@pytest.mark.parametrize("two_samples", [False, True])
@both_equations
@every_estimator
def test_another_source_gives_the_same_fit(cls, equation, two_samples, monkeypatch):
    roles = {"weights": "weight", "clusters": "site", "controls": "rare"}
    roles["outcome_data"] = table(N + 9, 1) if two_samples else None
    assert_close(*fit_both_ways(monkeypatch, cls(equation=equation), **roles), 1e-6)


@pytest.mark.slow
@repaired
@pytest.mark.parametrize(
    ("cls", "absorb"),
    [(SieveCAPCE, ["site", "unit"]), (ParametricCAPCE, ["unit", "firm"]), (NTSLS, ["unit"])],
)
def test_another_source_gives_the_same_panel(cls, absorb, monkeypatch):
    roles = {"weights": "weight", "clusters": ["site", "firm"], "absorb": absorb}
    assert_close(*fit_both_ways(monkeypatch, cls(), **roles), 1e-6)


@pytest.mark.slow
@unidentified
@pytest.mark.parametrize("clusters", [None, "site"])
@every_estimator
def test_another_source_gives_the_same_bootstrap(cls, clusters, monkeypatch):
    model = cls(penalty=1, inference="bootstrap", n_bootstrap=3)
    if cls is KernelIV:  # Folds of rows depend on the source, so leave nothing to choose.
        model.set_params(kernel=GaussianKernel(4.0), tolerance=1e-3)
    assert_close(*fit_both_ways(monkeypatch, model, clusters=clusters), 1e-6)


@pytest.mark.parametrize("cls", [RKHSCAPCE, KernelIV])
def test_the_dense_solver_asks_for_every_row(cls, monkeypatch):
    monkeypatch.setattr("fastcapce._data.coding.InMemory", Remote)
    assert_close(fit(cls(GaussianKernel(4.0))).marginal_effect(X, W), 2 * X + W, 0.25)
    with pytest.raises(LookupError, match="too many to fetch"):
        fit(cls(GaussianKernel(4.0), solver="dense"))


def test_a_zero_of_either_sign_is_one_value():
    assert Rows((np.round([-0.1, 0.1, 0.9]), np.ones(3)), 3).distinct == 2


@pytest.mark.parametrize("period", [2, 5, 10, 20])
def test_a_pilot_sees_every_period_of_a_panel(period):
    count = 20 * PILOT_ROWS
    pilot = InMemory(Rows((np.arange(count),), count)).pilot(PILOT_ROWS).column(0)
    assert (pilot // 20 == np.arange(PILOT_ROWS)).all()
    assert_close(np.bincount(pilot % period), np.full(period, PILOT_ROWS / period), 0.01)
