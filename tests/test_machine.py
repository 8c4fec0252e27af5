"""The limits on cores and memory, a thread that outlives the main one, and a broken cache."""

import ctypes
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace
from unittest import mock

import joblib
import pytest
from threadpoolctl import threadpool_limits

from fastcapce import ParametricCAPCE, _machine, _threads
from fastcapce._threads import thread_count, threads
from tests import installs
from tests.helpers import ROOT, fit, run_python

V2, V1 = "0::/jobs/mine\n", "5:cpu,cpuacct:/jobs/mine\n4:memory:/jobs/mine\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that makes this a machine of 16 cores with some cgroups."""

    def make(membership="", files=None):
        own = {f"sys/fs/cgroup/{name}": text for name, text in (files or {}).items()}
        for name, text in {"proc/self/cgroup": membership, **own}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(_machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    for name in _threads._LIMIT_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(16):
        yield make


def count_for(n_threads):
    with threads(n_threads):
        return thread_count()


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("", {}, 16),
        ("0::/\n", {"cpu.max": "150000 100000\n"}, 2),
        (V2, {"jobs/cpu.max": "300000 100000\n", "jobs/mine/cpu.max": "max 100000\n"}, 3),
        (V1, {"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        (V1, {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 16),
        (
            V1,
            {f"cpu,cpuacct/jobs/cpu.cfs_{k}_us": v for k, v in [("quota", "8"), ("period", "2")]},
            4,
        ),
    ],
)
def test_a_cpu_quota_limits_the_threads(machine, membership, files, cores):
    machine(membership, files)
    assert [count_for(n) for n in (None, -1, -2, 7)] == [cores, cores, max(cores - 1, 1), 7]


def test_the_smallest_limit_holds_unless_a_count_is_given(machine, monkeypatch):
    machine()
    for value, expected in (("", 16), ("3,2", 3), ("5", 5)):
        monkeypatch.setenv("OMP_NUM_THREADS", value)
        assert thread_count() == count_for(None) == expected
    with threadpool_limits(2):
        assert [count_for(n) for n in (None, 9, -1)] == [2, 9, 16]
    assert fit(ParametricCAPCE(n_threads=-1)).marginal_effect(0, 0).shape == (1,)


def test_joblib_workers_share_the_cores():
    counts = joblib.Parallel(2)(joblib.delayed(count_for)(None) for _ in range(2))
    assert max(counts) <= max(joblib.cpu_count() // 2, 1)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/\n", {"memory.max": "400000000\n"}),
        (V2, {"jobs/memory.max": "400000000\n", "jobs/mine/memory.max": "max\n"}),
        (V1, {"memory/memory.limit_in_bytes": "400000000\n"}),
        (V1, {"memory/jobs/mine/memory.limit_in_bytes": "400000000\n"}),
    ],
)
def test_a_memory_limit_refuses_a_fit(machine, membership, files):
    machine(membership, files)
    with pytest.raises(ValueError, match=r"at most 0\.3 GB can be used here"):
        fit(ParametricCAPCE(inference="bootstrap", n_bootstrap=10**7))


def test_windows_is_asked_for_its_memory(monkeypatch):
    def status(pointer):
        words = ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))
        assert words[0] == 64  # The structure's length, and then ullTotalPhys.
        words[1] = 3 * 2**30

    system = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "windll", system, raising=False)
        patch.setattr(sys, "platform", "win32")
        found = _machine.memory()
    assert found == 3 * 2**30


@pytest.mark.slow
@pytest.mark.parametrize("early", ["run()", "pass"], ids=["after a fit", "before any import"])
def test_a_fit_runs_in_a_thread_that_outlives_the_main_one(early):
    output = run_python(f"""
        import threading

        def run():
            import fastcapce, numpy as np
            z, u = np.random.default_rng(0).normal(size=(2, 200_000))
            model = fastcapce.SieveCAPCE(n_threads=2)
            model.fit(outcome=2 * z + 3 * u, treatment=z + u, instrument=z)
            return model.average_effect_.estimate

        def late():
            threading.main_thread().join()
            print(run())

        {early}
        threading.Thread(target=late).start()
    """)
    assert float(output) == pytest.approx(2, abs=0.02)


@pytest.fixture
def beside_a_kernel(tmp_path):
    """Runs code that can import a kernel, `own.twice`, whose cache starts empty."""
    (tmp_path / "own.py").write_text(
        "from fastcapce.kernels._jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    return partial(run_python, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))


def test_a_damaged_full_or_outdated_cache_only_costs_a_compilation(beside_a_kernel):
    output = beside_a_kernel(
        """
        import importlib, pathlib, resource, signal, own
        from fastcapce.kernels import _jit

        def call():
            twice = importlib.reload(own).twice
            print(twice(21), len(twice.stats.cache_hits))

        call()
        for pattern in ("*.nbi", "*.nbc"):
            [path] = pathlib.Path("cache").rglob(pattern)
            path.write_bytes(b"")
            call()
            call()
        _jit._FLAGS["fastmath"] = False
        call()
        for path in pathlib.Path("cache").rglob("*.nbc"):
            path.unlink()
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
        call()
        """
    )
    assert output.splitlines() == ["42 0", "42 0", "42 1", "42 0", "42 1", "42 0", "42 0"]


@pytest.mark.slow
def test_a_terminal_is_told_once_of_a_compilation_and_never_of_a_cached_one(beside_a_kernel):
    def said(calls, terminal):
        code = f"""
            import sys, own
            sys.stderr = sys.stdout
            sys.stderr.isatty = lambda: {terminal}
            {calls}
        """
        return beside_a_kernel(code)

    assert said("own.twice(1), own.twice(1.0)", True).count("compiling") == 1
    assert said("own.twice(1)", True) == said("own.twice(1j)", False) == ""


class PerThreadBlas(threading.local):
    """Stands for an OpenBLAS that was built on OpenMP."""

    internal_api, threading_layer, count = "openblas", "openmp", 4

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_overlapping_fits_restore_a_limit_that_is_each_threads_own(monkeypatch):
    blas, both_in, first_out = PerThreadBlas(), threading.Barrier(2, timeout=60), threading.Event()
    monkeypatch.setattr(_threads, "_blas", lambda: [blas])
    monkeypatch.setattr(_threads, "_blas_by_thread", _threads._blas_by_thread.__wrapped__)

    def overlap(own):
        blas.count = own
        with _threads.threads(1):
            both_in.wait()
            inside = blas.count
            if own == 3:
                first_out.wait(60)
        first_out.set()
        return inside, blas.count

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(overlap, [2, 3])) == [(1, 2), (1, 3)]


def test_the_install_check_refuses_a_shallow_checkout_before_it_starts_anything(monkeypatch):
    run = mock.Mock(return_value=mock.Mock(stdout="true\n"))
    monkeypatch.setattr(installs.subprocess, "run", run)
    with pytest.raises(SystemExit, match="shallow"):
        installs.main()
    assert [call.args[0][:2] for call in run.call_args_list] == [["git", "rev-parse"]]


def test_every_job_has_a_time_limit_and_the_lowest_versions_are_stated():
    for path in (ROOT / ".github" / "workflows").iterdir():
        text = path.read_text(encoding="utf-8")
        assert text.count("runs-on") == text.count("timeout-minutes")
    assert {"polars==1.34", "duckdb==1.1", "numba==0.61"} < set(installs.lowest_versions())
