"""The command: what it prints, and its status."""

import errno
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
