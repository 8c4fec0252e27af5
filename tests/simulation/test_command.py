"""The command: what it prints, and its status."""

import errno
import runpy
import subprocess
import sys
import time

import pytest

from fastcapce._command import main
from fastcapce.simulation import read_store
from tests.helpers import environment, python_command
from tests.simulation.studies import assert_same_rows, local_cluster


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


LONG = ["study", "--estimators", "parametric", "--sizes", "100", "--runs", "100000"]


FILE = """
from dataclasses import dataclass
from fastcapce import ParametricCAPCE
from fastcapce.simulation import Average, Study, grid
from tests.simulation.studies import sloped

@dataclass(eq=False, repr=False)
class Own(ParametricCAPCE):
    label: "str" = "mine"

models = {"own": Own(), "plain": ParametricCAPCE(["1"])}
mine = Study(grid(sloped, effect=[0, 2]), models, [200], 3, targets={"ate": Average()})
if __name__ == "__main__":
    raise SystemExit("the command runs it")
"""


def test_the_command_runs_a_users_file(tmp_path, capsys, client, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    (file := tmp_path / "mine.py").write_text(FILE)
    arguments = ["study", str(file), "--out", str(tmp_path / "rows")]
    assert main([*arguments, "--jobs", "1", "--estimators", "own", "--runs", "2"]) == 0
    assert len(read_store(tmp_path / "rows")) == 4
    capsys.readouterr()
    assert main([*arguments, "--scheduler", client.scheduler.address]) == 0
    study = runpy.run_path(str(file))["mine"]
    assert_same_rows(rows := study.run(1), read_store(tmp_path / "rows"))
    assert_same_rows(study.run(1, store=tmp_path / "rows"), rows)
    errors = rows["ate_estimate"][:3]
    first = capsys.readouterr().out.splitlines()[1]
    assert first.split()[:4] == ["ate", "sloped(effect=0)", "own", "200"]
    assert f"{errors.mean():.3g} ({errors.sem():.2g})" in first
    assert main([*arguments, "--jobs", "1", "--redo", "own", "--versus", "plain"]) == 0
    assert "plain" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("source", "suffix", "message"),
    [
        (None, "", "cannot read"),
        ("x = 1", "", "defines no Study"),
        ("x = 1\nx / 0", "", "line 2: ZeroDivisionError"),
        ("def", "", "SyntaxError"),
        (FILE, ":min", "Did you mean 'mine'"),
        (FILE + "other = Study(mine.designs, models, [9])", "", "Name one"),
    ],
)
def test_a_bad_file_gets_one_line(source, suffix, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    if source:
        (tmp_path / "own.py").write_text(source)
    with pytest.raises(SystemExit, match="2"):
        main(["study", f"{tmp_path / 'own.py'}{suffix}"])
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_cluster_without_workers_gets_one_line(capsys):
    with local_cluster(0, protocol="tcp://") as cluster:
        assert main([*LONG, "--scheduler", cluster.scheduler_address, "--wait", "0.5"]) == 4
    [line] = capsys.readouterr().err.splitlines()
    assert "has had no workers for 0.5 seconds" in line


CLUSTER = """
    import time
    from tests.simulation.studies import local_cluster
    cluster = local_cluster(1, processes=False, protocol="tcp://")
    print(cluster.scheduler_address, flush=True)
    time.sleep(600)
"""


@pytest.mark.slow
def test_a_lost_scheduler_gets_one_line_and_the_rows_are_kept(tmp_path):
    pipes = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "env": environment(),
    }
    with subprocess.Popen(python_command(CLUSTER), **pipes) as cluster:
        address = cluster.stdout.readline().strip()
        arguments = [*LONG, "--scheduler", address, "--out", str(tmp_path)]
        with subprocess.Popen([sys.executable, "-m", "fastcapce", *arguments], **pipes) as command:
            try:
                while not list(tmp_path.glob("*.csv")) and command.poll() is None:
                    time.sleep(0.05)
                cluster.kill()
                [line] = command.communicate(timeout=120)[1].splitlines()
            finally:
                command.kill()
    assert command.returncode == 3
    assert f"lost the scheduler {address}" in line
    assert len(read_store(tmp_path)) > 0


def test_a_store_that_cannot_be_written_gets_one_line(tmp_path, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert main([*LONG, "--jobs", "1", "--out", str(tmp_path)]) == 5
    [line] = capsys.readouterr().err.splitlines()
    assert f"cannot write {tmp_path / 'study.json'}: No space left on device" in line
