"""The results that CI has recorded, and the commit at which each benchmark was at its best."""

import math
import subprocess
from typing import NamedTuple

from asv.results import iter_results_for_machine

from benchmarks.tools.commits import ROOT, extract

_BRANCH, _MACHINE = "benchmark-results", "ci"


class Best(NamedTuple):
    """The `commit` with the least figure, and the latest figure as a multiple of that."""

    commit: str
    lost_since: float


class History:
    """The results in one of asv's folders."""

    def __init__(self, folder):
        found = iter_results_for_machine(str(folder), _MACHINE)
        self._results = sorted(found, key=lambda results: results.date)

    @classmethod
    def fetched(cls, remote, folder):
        """Copy a remote's results into an empty folder. Return None if it has none to give."""
        fetch = ["git", "fetch", "--quiet", remote, f"refs/heads/{_BRANCH}"]
        if subprocess.run(fetch, cwd=ROOT, check=False).returncode:
            return None
        extract("FETCH_HEAD", _MACHINE, folder)
        return cls(folder)

    def best(self, cls, method, params):
        """Return one case's `Best`, if it was ever recorded at its class's present version."""
        name = f"{cls.__module__.rpartition('.')[-1]}.{cls.__name__}.{method}"
        figures = {}
        for results in self._results:
            if results.benchmark_version.get(name) == cls.version:
                [value] = results.get_result_value(name, [[repr(own)] for own in params])
                if value and math.isfinite(value):  # A failed run leaves None, and a skipped NaN.
                    figures[results.commit_hash] = value
        if not figures:
            return None
        commit, (*_, latest) = min(figures, key=figures.get), figures.values()
        return Best(commit, latest / figures[commit])
