"""Studies: their rows and their engines."""

import hashlib

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fastcapce import ParametricCAPCE, SieveCAPCE
from fastcapce.simulation import Draw, Study, paper_design, paper_estimators, summarize, two_samples
from fastcapce.simulation._runner import seed_for
from tests.simulation.studies import Slope, assert_same_rows, linear, study, targeted


@pytest.fixture(scope="module")
def serial():
    return study().run(n_jobs=1)


@pytest.mark.parametrize(
    ("name", "k"), [("A", 50), ("B", 25), ("C", 50), ("D", 50), ("E", 10), ("F", 5)]
)
def test_paper_designs_follow_their_equations(name, k):
    z, h, e1, e2, e3 = np.random.default_rng(0).uniform(-1, 1, (5, 50))
    w = h + e1
    x, f = z + w + h + e2, 1 if name in "CD" else w**5 + w**4 + w**3 + w**2

    def mean(x):
        return 10 * x**2 + w * x + x + w if name in "ACE" else np.exp(x) * np.exp(w)

    draw = paper_design(name)(50, np.random.default_rng(0))
    expected = [mean(x) + k * f * h + e3, x, z, w, mean(x + 1e-20j).imag * 1e20]
    np.testing.assert_allclose(
        [draw.outcome, draw.treatment, draw.instrument, draw.covariates, draw.truth], expected
    )


def test_a_row_is_the_score_of_a_fit(serial):
    training, test = map(np.random.default_rng, seed_for(3, "A", 500, 2).spawn(2))
    model, fresh = (
        SieveCAPCE().fit(**paper_design("A")(500, training).roles()),
        paper_design("A")(200, test),
    )
    lower, upper = model.marginal_effect_interval(fresh.treatment, fresh.covariates)
    row = serial.query("design == 'A' and estimator == 'sieve' and n == 500 and run == 2").iloc[0]
    assert row["mse"] == np.mean(
        (model.marginal_effect(fresh.treatment, fresh.covariates) - fresh.truth) ** 2
    )
    assert row["coverage"] == np.mean((lower <= fresh.truth) & (fresh.truth <= upper))
    assert len(serial) == 2 * 3 * 2 * 4


@pytest.mark.parametrize("seed", [0, 3, 2**40])
def test_seeds_are_those_that_every_release_derived(seed):
    number = int.from_bytes(hashlib.sha256(b"A\x00500").digest()[:16], "little")
    expected = np.random.SeedSequence([seed, number]).spawn(2)[1].generate_state(4)
    np.testing.assert_array_equal(seed_for(seed, "A", 500, stream=(1,)).generate_state(4), expected)


def test_failures_become_rows_and_warnings_are_counted():
    rows = study(
        designs={"A": paper_design("A")}, estimators={"peer": Slope(moody=True)}, runs=10
    ).run(1)
    failed = rows["error"].notna()
    assert 0 < failed.sum() < 20
    assert set(rows["error"][failed]) == {'RuntimeError: no, "never" again'}
    assert (rows["mse"].isna() == failed).all()
    assert rows["coverage"].isna().all()
    assert (rows["warnings"] == 2).all()


def test_rows_do_not_depend_on_order_or_company(serial):
    whole = study()
    part = study(
        designs={"NA": whole.designs["NA"]},
        estimators=dict(reversed(whole.estimators.items())),
        sizes=[500],
        runs=2,
    )
    assert_same_rows(part.run(1), serial.query("design == 'NA' and n == 500 and run < 2"))


def test_joblib_gives_the_serial_rows(serial):
    assert_same_rows(study().run(n_jobs=2), serial)


def test_dask_gives_the_serial_rows(serial, client):
    assert_same_rows(study().run(client=client), serial)


def test_every_engine_gives_the_same_targets_and_parameters(client):
    rows = targeted().run(1)
    assert_same_rows(targeted().run(2), rows)
    assert_same_rows(targeted().run(client=client), rows)


def test_more_runs_extend_a_store_that_pandas_reads(serial, tmp_path):
    first = study(runs=2).run(1, store=tmp_path)
    assert_same_rows(study().run(1, store=tmp_path), serial)
    pd.testing.assert_frame_equal(study(runs=2).run(1, store=tmp_path), first)
    table = pd.concat(map(pd.read_csv, tmp_path.glob("*.csv")))
    assert (list(table), len(table)) == (list(serial), len(serial))
    assert table["mse"].sum() == pytest.approx(serial["mse"].sum())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sizes": 100}, "sizes must be a list"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"designs": {"A": "A"}}, "design 'A' must be a function"),
        ({"estimators": {"s": SieveCAPCE}}, "estimator 's' must be an object"),
        ({"designs": {"A": lambda n, rng: (1, 2)}}, "must return a Draw or a dict"),
        (
            {"designs": {"A": lambda n, rng: linear(2)(n, np.random.default_rng())}},
            "different data from one seed",
        ),
    ],
)
def test_bad_studies(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(**changes).run(1)


def test_summarize():
    values = np.random.default_rng(0).normal(10, 2, 40_000)
    rows = pd.DataFrame(
        {
            "design": "d",
            "estimator": "e",
            "n": 5,
            "mse": values,
            "coverage": 0.5,
            "seconds": 2.0,
            "error": None,
        }
    )
    rows.loc[:9, "error"] = "failed"
    [summary] = summarize(rows).to_dict("records")
    assert (summary["runs"], summary["failures"], summary["coverage"], summary["seconds"]) == (
        40_000,
        10,
        0.5,
        2,
    )
    assert (summary["mse_mean"], summary["mse_median"]) == pytest.approx(
        (values[10:].mean(), np.median(values[10:]))
    )
    assert summary["mse_mean_se"] == pytest.approx(0.01, rel=0.02)
    assert summary["mse_median_se"] == pytest.approx(0.01 * np.sqrt(np.pi / 2), rel=0.15)


def test_the_papers_estimators_all_run():
    rows = study(estimators=paper_estimators(), runs=1).run(1)
    assert rows["error"].isna().all()
    assert (rows["warnings"] > 0).all()


def by_region(make):
    def design(n, rng):
        z, w, u = rng.normal(size=(3, n))
        region = rng.integers(0, 3, n)
        slope = np.array([1.0, 4.0, 2.0])[region] + w
        table = make({"region": pd.Categorical(region), "age": w})
        x = pd.Series(z + u / 2, name="dose")
        return Draw(
            outcome=x.to_numpy() * slope + u,
            treatment=x,
            instrument=z,
            covariates=table,
            truth=slope,
        )

    return design


@pytest.mark.parametrize("samples", [1, 2])
@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        dict,
        lambda d: [pd.Series(column, name=name) for name, column in d.items()],
        lambda d: pa.table(pd.DataFrame(d)),
        lambda d: pl.DataFrame(
            {"region": np.array(["0", "1", "2"])[d["region"].codes], "age": d["age"]}
        ).cast({"region": pl.Categorical}),
    ],
    ids=["pandas", "dict", "list", "arrow", "polars"],
)
def test_a_table_keeps_its_names_and_categories(make, samples):
    design = by_region(make) if samples == 1 else two_samples(by_region(make))
    model = ParametricCAPCE(["1", "region", "age", "dose"])
    [row] = Study({"d": design}, {"p": model}, [3000], 1, test_size=50).run(1).to_dict("records")
    training, test = map(np.random.default_rng, seed_for(0, "d", 3000, 0).spawn(2))
    draws = [by_region(pd.DataFrame)(3000, rng) for rng in [training] * samples]
    first, *second = (
        d.covariates.assign(y=d.outcome, dose=d.treatment, z=d.instrument) for d in draws
    )
    roles = {
        "outcome": "y",
        "treatment": "dose",
        "instrument": "z",
        "covariates": ["region", "age"],
    }
    model.fit(first, **roles, outcome_data=second[0] if second else None)
    fresh = by_region(pd.DataFrame)(50, test)
    errors = model.marginal_effect(fresh.treatment, fresh.covariates) - fresh.truth
    assert row["mse"] == pytest.approx(np.mean(errors**2), rel=1e-9)


def test_a_peer_gets_numbers_as_arrays_and_categories_as_tables():
    class Spy(Slope):
        def fit(self, *, covariates, **roles):
            raise RuntimeError(type(covariates).__name__)

    designs = {
        "numbers": by_region(lambda d: pd.DataFrame(d).astype(float)),
        "labels": by_region(pd.DataFrame),
    }
    rows = Study(designs, {"spy": Spy()}, [50], 1).run(1)
    assert rows["error"].tolist() == ["RuntimeError: ndarray", "RuntimeError: DataFrame"]


class Heavy:
    """A design that holds 16 MB, and counts how often this process sends it."""

    sent = 0

    def __init__(self):
        self.table = np.zeros(2**21)

    def __call__(self, n, rng):
        return linear(2)(n, rng)

    def __getstate__(self):
        Heavy.sent += 1
        return vars(self)


def test_a_large_design_is_sent_to_a_cluster_once(client, tmp_path):
    rows = study(designs={"heavy": Heavy()}, estimators={"peer": Slope(delay=0.05)}, runs=15).run(
        client=client, store=tmp_path
    )
    assert rows["error"].isna().all()
    assert len(list(tmp_path.glob("*.csv"))) > 5
    assert Heavy.sent == 1
