"""Threads, processes, caches and global state."""

import json
import shutil
import signal
import subprocess
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fastcapce import NotFittedError, ParametricCAPCE, SieveCAPCE
from fastcapce._threads import for_each, threads
from tests.helpers import (
    ALL,
    ROOT,
    W,
    X,
    answers,
    assert_close,
    base_data,
    both_equations,
    environment,
    every_estimator,
    fit,
    python_command,
    repaired,
    run_python,
    setting,
    unidentified,
)
from tests.panels import panel

SMALL_FITS = """
import json, numpy as np, fastcapce
z, w, u, e = np.random.default_rng(0).normal(size=(4, 200))
x = z + w / 2 + u
roles = dict(outcome=x**2 + x * w + u + e, treatment=x, instrument=z, covariates=w)
models = [getattr(fastcapce, name)().fit(**roles) for name in {}]
print(json.dumps([model.marginal_effect(0.5, 0.0)[0] for model in models]))
"""


def small_fits(classes):
    expected = [fit(cls(), base_data(200)).marginal_effect(0.5, 0.0)[0] for cls in classes]
    return SMALL_FITS.format([cls.__name__ for cls in classes]), expected


@unidentified
@both_equations
@every_estimator
def test_any_thread_count_gives_the_same_bits(cls, equation):
    def run(count, n, **options):
        model = fit(
            cls(equation=equation, n_threads=count, **options),
            setting("E", n),
            clusters=np.arange(n) // 9 if options else None,
        )
        return answers(model)

    for count in (2, 4):
        np.testing.assert_array_equal(run(count, 70_000), run(1, 70_000))
    np.testing.assert_array_equal(
        *(run(count, 4000, inference="bootstrap", n_bootstrap=70) for count in (1, 4))
    )


@pytest.mark.slow
@repaired
@pytest.mark.parametrize("cls", [ParametricCAPCE, SieveCAPCE])
def test_any_thread_count_gives_a_panel_the_same_bits(cls):
    d = panel(n=40_000, units=3000, years=30, firms=1100)
    roles = {"covariates": "c", "absorb": ["unit", "firm"], "clusters": ["unit", "year"]}
    np.testing.assert_array_equal(*(answers(fit(cls(n_threads=n), d, **roles)) for n in (1, 3)))


def test_user_threads_fit_at_once_and_leave_blas_as_it_was():
    data = setting("E", 40_000)
    with threadpool_limits(2):
        before, serial = threadpool_info(), [answers(fit(cls(), data)) for cls in ALL]
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(lambda cls: answers(fit(cls(), data)), ALL * 2))
        assert threadpool_info() == before
    np.testing.assert_array_equal(together, serial * 2)


def fit_in_worker(cls):
    return answers(fit(cls(), setting("E", 40_000))).tolist()


@pytest.mark.slow
def test_workers_of_every_kind_after_a_fit():
    output = run_python("""
        import multiprocessing, joblib
        from tests.estimators.test_process import fit_in_worker
        from tests.helpers import ALL
        expected = list(map(fit_in_worker, ALL))
        for method in ("fork", "spawn"):
            with multiprocessing.get_context(method).Pool(2) as pool:
                print(pool.map(fit_in_worker, ALL) == expected)
        print(joblib.Parallel(2)(map(joblib.delayed(fit_in_worker), ALL)) == expected)
    """)
    assert output.split() == ["True"] * 3


@unidentified
@both_equations
@every_estimator
def test_a_seed_decides_everything_and_no_global_state_changes(cls, equation):
    def run(seed):
        model = fit(
            cls(equation=equation, inference="bootstrap", n_bootstrap=20, random_state=seed)
        )
        return model.marginal_effect_interval(X, W, uniform=True)

    first = run(1)
    np.random.random()  # noqa: NPY002
    before = np.random.get_state(), list(warnings.filters), np.geterr()  # noqa: NPY002
    np.testing.assert_array_equal(run(1), first)
    np.testing.assert_equal((np.random.get_state(), warnings.filters, np.geterr()), before)  # noqa: NPY002
    assert not np.array_equal(run(2), first)
    assert not np.array_equal(run(None), run(None))


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK"])
def test_debugging_modes_give_the_same_results(flag, tmp_path):
    code, expected = small_fits(ALL)
    assert_close(
        json.loads(run_python(code, NUMBA_CACHE_DIR=str(tmp_path), **{flag: "1"})), expected, 1e-6
    )


@pytest.mark.slow
def test_a_fit_works_where_no_cache_can_be_written(tmp_path):
    # Permissions do not stop root, but a file where each cache directory should be stops anyone.
    package = shutil.copytree(
        ROOT / "fastcapce", tmp_path / "fastcapce", ignore=shutil.ignore_patterns("__pycache__")
    )
    home = package / "kernels" / "__pycache__"
    home.touch()
    code, expected = small_fits([ParametricCAPCE])
    blocked = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": str(home)}
    assert_close(
        json.loads(run_python(code, cwd=tmp_path, PYTHONPATH="", **blocked)), expected, 1e-12
    )
    assert not list(tmp_path.rglob("*.nbi"))


def test_importing_compiles_nothing_and_loads_no_heavy_library():
    output = run_python("""
        import sys, fastcapce, fastcapce.econml, fastcapce.plots, fastcapce.simulation
        from fastcapce.kernels import _fused
        heavy = {"pandas", "econml", "matplotlib", "sklearn"}
        print(_fused.accumulate.signatures, heavy & set(sys.modules))
    """)
    assert output.strip() == "[] set()"


@every_estimator
def test_nothing_stale_survives_a_second_fit(cls):
    model = fit(cls(inference="bootstrap", n_bootstrap=10), base_data(seed=1))
    fit(model.set_params(inference="analytic"), covariates=None)
    assert model.bootstrap_coef_ is None
    assert model.summary() == fit(cls(), covariates=None).summary()
    with pytest.raises(ValueError, match="constant"):
        fit(model, treatment=np.ones(500))
    with pytest.raises(NotFittedError):
        model.marginal_effect(X)


@pytest.mark.parametrize("cls", [ParametricCAPCE, SieveCAPCE])
def test_no_array_grows_with_the_rows(cls):
    peaks = []
    for n in (300_000, 300_000, 3_000_000):
        data = setting("A", n)
        tracemalloc.start()
        fit(cls(n_threads=1), data)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 2_000_000


def test_other_threads_work_on_while_one_collects_and_the_order_holds():
    reached, collected = threading.Event(), []

    def task(item):
        if item == 3:
            reached.set()
        return item

    def collect(item):
        assert reached.wait(60)
        collected.append(item)

    with threads(2):
        for_each(task, range(50), collect)
    assert collected == list(range(50))


def test_an_error_in_any_thread_stops_the_loop():
    started = []

    def task(item):
        started.append(item)
        return 1 / (item - 5)

    with threads(3), pytest.raises(ZeroDivisionError):
        for_each(task, range(10_000))
    assert len(started) < 20


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        'fit(SieveCAPCE(inference="bootstrap", n_bootstrap=10**6))',
        'fit(KernelIV(solver="dense", inference="bootstrap"), base_data(3000))',
    ],
)
def test_ctrl_c_stops_a_long_fit(call):
    code = f"""
        import signal, warnings
        signal.signal(signal.SIGINT, signal.default_int_handler)
        warnings.simplefilter("ignore")
        from tests.helpers import *
        fit(SieveCAPCE())
        print("started", flush=True)
        {call}
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(python_command(code), env=environment(), **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(1.5)
            process.send_signal(signal.SIGINT)
            # Either fit would take many minutes, so this limit is no measure of speed.
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_progress_is_shown_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr("fastcapce._progress._DELAY_SECONDS", 0)
    model = ParametricCAPCE(inference="bootstrap", n_bootstrap=20)
    fit(model)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fit(model)
    assert "bootstrap" in capsys.readouterr().err
