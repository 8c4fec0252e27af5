"""The rows of a study, in arrays of a fixed size, whatever order they arrive in."""

import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastcapce.simulation._runner import Row

if TYPE_CHECKING:
    import pandas

_MEASURES = ("mse", "coverage", "width", "seconds", "warnings")


class Ledger:
    """One slot for each design, estimator, size and run."""

    def __init__(
        self, designs: Sequence[str], estimators: Sequence[str], sizes: Sequence[int], runs: int
    ) -> None:
        self.designs, self.estimators, self.sizes = list(designs), list(estimators), list(sizes)
        self.done = np.zeros((len(designs), len(estimators), len(sizes), runs), bool)
        self.measures = np.zeros((*self.done.shape, len(_MEASURES)))
        self.errors = np.full(self.done.shape, None, dtype=object)
        self.releases = self.errors.copy()

    def add(self, rows: Sequence[Row]) -> None:
        """Record rows; those of runs past the study's last are left out."""
        for row in rows:
            if row.run < self.done.shape[-1]:
                design, estimator = (
                    self.designs.index(row.design),
                    self.estimators.index(row.estimator),
                )
                slot = (design, estimator, self.sizes.index(row.n), row.run)
                self.done[slot], self.errors[slot] = True, row.error
                self.releases[slot] = sys.intern(row.release)
                self.measures[slot] = [getattr(row, name) for name in _MEASURES]

    def missing(self, design: str, n: int) -> Iterator[tuple[int, tuple[str, ...]]]:
        """Yield each unfinished run of a design and a size, with the estimators that it lacks."""
        done = self.done[self.designs.index(design), :, self.sizes.index(n)]
        for run in np.flatnonzero(~done.all(axis=0)):
            yield (
                int(run),
                tuple(itertools.compress(self.estimators, ~done[:, run])),
            )

    def table(self) -> "pandas.DataFrame":
        """Return the finished rows, ordered by design, estimator, size and run."""
        import pandas

        design, estimator, size, run = np.nonzero(self.done)
        columns = {
            "design": np.array(self.designs, dtype=object)[design],
            "estimator": np.array(self.estimators, dtype=object)[estimator],
            "n": np.array(self.sizes)[size],
            "run": run,
            **dict(zip(_MEASURES, self.measures[self.done].T, strict=True)),
            "error": pandas.Series(self.errors[self.done], dtype=object),
            "release": self.releases[self.done],
        }
        return pandas.DataFrame(columns).astype({"warnings": np.int64})
