"""A row's columns: treatment, covariates, instruments, controls, codes of effects, outcome."""

from typing import NamedTuple

TREATMENT, OUTCOME = 0, -1
# A query supplies the treatment and the covariates alone. These are the two among its columns.
QUERIED_TREATMENT, QUERIED_COVARIATES = slice(TREATMENT + 1), slice(TREATMENT + 1, None)


class Column(NamedTuple):
    """A numeric column's name, standardisation and range."""

    name: str
    center: float
    scale: float
    low: float
    high: float

    @property
    def bounds(self) -> tuple[float, float]:
        """The least value and the greatest."""
        return self.low, self.high
