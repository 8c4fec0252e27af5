"""The script that keeps benchmarks' results loses none, here with a stand-in for asv."""

import os
import subprocess

import pytest

from tests.helpers import ROOT

ASV = """#!/bin/sh
case $1 in
  run) mkdir -p .asv/results/$3
       touch .asv/results/benchmarks.json ".asv/results/$3/$(git rev-parse --short=8 HEAD)-env.json"
       exit "${STATUS:-0}";;
  publish) ls .asv/results/ci > .asv/html;;
esac
"""


@pytest.fixture
def shell(tmp_path):
    def run(command, check=True):
        done = subprocess.run(
            command, shell=True, cwd=tmp_path, env=variables, capture_output=True, text=True
        )
        assert not (check and done.returncode), done.stderr
        return done

    (tmp_path / "asv").write_text(ASV)
    (tmp_path / "asv").chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{ROOT / '.ci'}:{os.environ['PATH']}", "HOME": str(tmp_path)}
    variables["CI"] = "true"
    run("git config --global user.name test && git config --global user.email test@example.com")
    run("git init --bare remote")
    for name in "ab":
        run(f"git clone remote {name} && git -C {name} commit --allow-empty -m {name}")
    return run


def stored(shell):
    return set(shell("git -C remote ls-tree --name-only benchmark-results:ci").stdout.split())


def results_of(shell, clones):
    return {f"{shell(f'git -C {own} rev-parse HEAD').stdout[:8]}-env.json" for own in clones}


def test_a_run_that_loses_a_race_adds_to_the_winners(shell, tmp_path):
    hook = tmp_path / "a" / ".git" / "hooks" / "pre-push"
    rival = f'cd "{tmp_path}/b" && env -u GIT_INDEX_FILE benchmark-history'
    hook.write_text(f'#!/bin/sh\nrm "$0"\n{rival}\n')
    hook.chmod(0o755)
    shell("cd a && benchmark-history")
    published = set(shell("cat a/.asv/html").stdout.split())
    assert stored(shell) == published == results_of(shell, "ab")
    assert shell("git -C a status --short").stdout == "?? .asv/\n"


def test_a_failed_benchmark_keeps_the_others_and_fails(shell):
    assert shell("cd a && STATUS=2 benchmark-history", check=False).returncode == 2
    assert stored(shell) == results_of(shell, "a")


def test_a_run_outside_ci_shows_the_history_and_leaves_it_alone(shell):
    shell("cd a && benchmark-history")
    before = shell("git -C remote rev-parse benchmark-results").stdout
    shell("cd b && env -u CI benchmark-history")
    assert shell("git -C remote rev-parse benchmark-results").stdout == before
    assert set(shell("cat b/.asv/html").stdout.split()) == results_of(shell, "a")
    assert set(shell("ls b/.asv/results/local").stdout.split()) == results_of(shell, "b")
