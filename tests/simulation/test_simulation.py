"""Studies: their rows, their engines, their stores and the command."""

import json
import os
import shutil
import signal
import subprocess
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from fastcapce import ParametricCAPCE, SieveCAPCE
from fastcapce._command import main
from fastcapce.simulation import Draw, Study, paper_design, paper_estimators, read_store, summarize
from fastcapce.simulation._runner import seed_for
from tests.helpers import FIXTURES, environment, python_command, two_stage
from tests.panels import PLAIN, panel


class Slope:
    """A peer with no intervals, which may be slow, log its fits, warn, fail or kill its process."""

    def __init__(self, log=None, delay=0.0, moody=False, fuse=None):
        self.log, self.delay, self.moody, self.fuse = log, delay, moody, fuse

    def fit(self, *, outcome, treatment, instrument, **others):
        time.sleep(self.delay)
        if self.log:
            with open(self.log, "a") as file:
                file.write(".")
            if self.fuse and os.path.getsize(self.log) > 10 and os.path.exists(self.fuse):
                os.remove(self.fuse)
                os.kill(os.getpid(), signal.SIGKILL)
        if self.moody:
            for _ in range(2):
                warnings.warn("careful", stacklevel=1)
            if instrument[0] > 0:
                raise RuntimeError('no, "never"\nagain')
        self.slope = np.cov(outcome, instrument)[0, 1] / np.cov(treatment, instrument)[0, 1]
        treatment[:] = 0  # Must not reach the next estimator.

    def marginal_effect(self, treatment, covariates):
        return np.full(len(treatment), self.slope)


def study(**changes):
    designs = {"A": paper_design("A"), "NA": paper_design("D", two_samples=True)}
    estimators = {
        "peer": Slope(moody=True),
        "boot": ParametricCAPCE(inference="bootstrap", n_bootstrap=10),
        "sieve": SieveCAPCE(),
    }
    return replace(
        Study(designs, estimators, sizes=[300, 500], runs=4, seed=3, test_size=200), **changes
    )


def slow_study(log=None, **options):
    return study(estimators={"peer": Slope(log, 0.02 * bool(log), **options)}, runs=25)


def assert_same_rows(first, second):
    keys = ["design", "estimator", "n", "run"]
    tables = [
        rows.drop(columns="seconds").sort_values(keys, ignore_index=True)
        for rows in (first, second)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.fixture(scope="module")
def serial():
    return study().run(n_jobs=1)


@pytest.fixture(scope="module")
def client():
    # Without an address the scheduler still takes port 8787, which a parallel test may hold.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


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


def test_a_killed_dask_worker_loses_nothing(client, tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()
    rows = slow_study(str(tmp_path / "log"), fuse=str(fuse)).run(client=client)
    assert not fuse.exists()
    assert_same_rows(rows, slow_study().run(1))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_killed_study_resumes_and_repeats_no_stored_work(tmp_path, n_jobs):
    log, store = tmp_path / "log", tmp_path / "store"
    code = f"""
        from tests.simulation.test_simulation import slow_study
        slow_study({str(log)!r}).run({n_jobs}, store={str(store)!r})
    """
    with subprocess.Popen(
        python_command(code), env=environment(), start_new_session=True
    ) as process:
        while len(list(store.glob("*.csv"))) < 3 and process.poll() is None:
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGKILL)
    stored = len(read_store(store))
    assert 0 < stored < 100
    log.unlink()
    assert_same_rows(slow_study(str(log)).run(1, store=store), slow_study().run(1))
    assert len(log.read_text()) == 100 - stored


def test_more_runs_extend_a_store_that_pandas_reads(serial, tmp_path):
    first = study(runs=2).run(1, store=tmp_path)
    assert_same_rows(study().run(1, store=tmp_path), serial)
    pd.testing.assert_frame_equal(study(runs=2).run(1, store=tmp_path), first)
    table = pd.concat(map(pd.read_csv, tmp_path.glob("*.csv")))
    assert (list(table), len(table)) == (list(serial), len(serial))
    assert table["mse"].sum() == pytest.approx(serial["mse"].sum())


def linear(slope):
    def design(n, rng):
        z = rng.normal(size=n)
        return {"outcome": slope * z, "treatment": z, "instrument": z, "truth": slope}

    return design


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


def test_the_released_store_format_opens_and_resumes(tmp_path):
    store = shutil.copytree(FIXTURES / "study-v1", tmp_path / "store")
    stored = read_store(store)
    assert stored["run"].tolist() == [0, 1]
    rows = Study(
        {"E": paper_design("E")}, {"p": ParametricCAPCE(weighting="none")}, [200], runs=3
    ).run(1, store=store)
    pd.testing.assert_frame_equal(rows[:2], stored)


def test_damaged_and_newer_stores_are_refused(tmp_path):
    store = shutil.copytree(FIXTURES / "study-v1", tmp_path / "store")
    batch, manifest = next(store.glob("*.csv")), store / "study.json"
    batch.write_bytes(batch.read_bytes()[:-9])
    with pytest.raises(ValueError, match=f"{batch.name} was changed or cut short"):
        read_store(store)
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "version": 2}))
    with pytest.raises(ValueError, match="newer format"):
        read_store(store)
    manifest.unlink()
    with pytest.raises(ValueError, match="missing or damaged"):
        study().run(1, store=store)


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


def test_the_command_runs_and_stores_a_study(tmp_path, capsys, client):
    arguments = [
        "study",
        "--designs",
        "A",
        "C",
        "--estimators",
        "sieve",
        "paper-ptsls",
        "--sizes",
        "300",
        "--runs",
        "2",
    ]
    assert main([*arguments, "--jobs", "1", "--out", str(tmp_path / "local")]) == 0
    assert "paper-ptsls" in capsys.readouterr().out
    assert (
        main([*arguments, "--scheduler", client.scheduler.address, "--out", str(tmp_path / "dask")])
        == 0
    )
    assert_same_rows(read_store(tmp_path / "local"), read_store(tmp_path / "dask"))
    assert main(["study", "--sizes", "3", "--runs", "1", "--jobs", "1"]) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--designs", "G"], "unknown setting 'G'"),
        (["--estimators", "seive"], "Did you mean 'sieve'"),
        (["--runs", "many"], "invalid int value"),
        (["--runs", "0"], "runs must be at least 1"),
        (["--out", __file__], "must be a directory"),
        (["--scheduler", "nonsense://127.0.0.1:1"], "cannot reach the scheduler"),
    ],
)
def test_a_bad_argument_gets_one_line(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["study", *arguments])
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
