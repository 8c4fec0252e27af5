"""A checked sample: its noise, and what is known about each column."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcapce._features.monomials import Monomial
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.noise import Noise
from fastcapce._rows.columns import OUTCOME, TREATMENT, Column
from fastcapce._rows.keys import RowKeys
from fastcapce._rules import Rules
from fastcapce._sample.base_levels import Swap
from fastcapce._sample.linear import Linear
from fastcapce._sample.profile import Profile
from fastcapce._sample.row_keys import row_keys
from fastcapce._sample.variation import Variation
from fastcapce._tables.groups import Groups
from fastcapce._tables.variables import Variable
from fastcapce._types import Floats
from fastcapce._warnings import listed
from fastcapce.kernels._linalg import NEGLIGIBLE


class Adjusted(NamedTuple):
    """The distributions of what the controls and the effects leave of two columns."""

    treatment: Profile
    outcome: Profile


@dataclass(frozen=True, eq=False)
class Sample:
    """One sample or two. Its rows are reached through its `noise` alone.

    `covariates`, `instruments` and `controls` list the columns in use, without redundant ones.
    """

    noise: Noise
    columns: tuple[Column, ...]
    profiles: tuple[Profile, ...]  # Of the columns, in the treatment's sample.
    covariance: Floats  # Likewise.
    variation: BySample[Variation]
    variables: tuple[Variable, ...]  # The treatment, then the covariates: what a query supplies.
    covariates: tuple[int, ...]
    instruments: tuple[int, ...]
    controls: tuple[int, ...]
    conditional: bool
    n_dropped: tuple[int, ...]
    n_singletons: tuple[int, ...]
    groups: tuple[Groups, ...]  # Of each sample.
    control_names: tuple[str, ...]  # As the user gave them, without those wholly dropped.
    least_squares: bool  # The instruments leave nothing of the treatment.
    swaps: tuple[Swap, ...]
    rules: Rules = Rules()  # noqa: RUF009

    @property
    def outcome(self) -> int:
        """The outcome's column, counted from the start as the kernels count."""
        return len(self.columns) - 1

    @property
    def arguments(self) -> tuple[int, ...]:
        """The columns that the effect depends on."""
        return (TREATMENT, *self.covariates)

    @cached_property
    def n_queried(self) -> int:
        """The number of leading columns that a query supplies."""
        return sum(len(variable.column_names) for variable in self.variables)

    @cached_property
    def size(self) -> int:
        """The different rows of the smaller sample, less what controls and effects take."""
        rows = min(part.distinct - part.n_absorbed for part in self.noise.parts)
        return max(rows - len(self.controls), 1)

    @property
    def linear(self) -> Linear:
        """The columns, and then the indicators of coded categories, which may be controls."""
        return self.variation.treatment.linear

    @property
    def within(self) -> Floats:
        """The `linear` columns' covariance within any effects, in the treatment's sample."""
        return self.variation.treatment.covariance

    @cached_property
    def adjusted(self) -> Adjusted:
        """The treatment and the outcome, as they size a prior."""
        return Adjusted(
            self.variation.treatment.adjusted(self.profiles[TREATMENT], self.controls),
            self.variation.outcome.adjusted(self.outcome_profile, self.controls),
        )

    @property
    def outcome_scale(self) -> float:
        """The outcome's adjusted spread, carried to the whole spread of the treatment."""
        x, y = self.adjusted
        return y.column.scale * (self.columns[TREATMENT].scale / x.column.scale)

    @cached_property
    def covariate_pairs(self) -> list[tuple[int, int]]:
        """The pairs of covariates that have a product, as two levels of one category do not."""
        above = np.array([column.center - column.low for column in self.columns])
        apart = np.outer(above, above)  # The mean product of the excesses, if they are independent.
        joint = self.covariance + apart > NEGLIGIBLE * apart
        return [pair for pair in itertools.combinations(self.covariates, 2) if joint[pair]]

    @cached_property
    def outcome_profile(self) -> Profile:
        """The outcome's distribution, in its own sample."""
        return Profile(self.noise.parts.outcome, self.outcome, self.columns[OUTCOME])

    @cached_property
    def keys(self) -> BySample[RowKeys]:
        """What tells each sample's rows apart, in any order."""
        ranked = [TREATMENT, *self._by_relevance((*self.instruments, *self.covariates))]
        with_treatment = self.covariance[TREATMENT]
        return self.noise.parts.map(lambda own: row_keys(own, self.columns, with_treatment, ranked))

    @cached_property
    def ranked(self) -> list[int]:
        """The covariates, in an order that does not depend on the one that they were given in."""
        return self._by_relevance(self.covariates)

    def simplest_first(self, monomials: Iterable[Monomial]) -> list[Monomial]:
        """Put monomials in such an order too, as a first look at the residuals takes just a few."""
        ranks = {j: rank for rank, j in enumerate([TREATMENT, *self.ranked])}

        def simplicity(monomial: Monomial) -> tuple[int, int, list[int]]:
            factors = sorted(ranks[j] for j, power in monomial for _ in range(power))
            return len(factors), len(monomial), factors

        return sorted(monomials, key=simplicity)

    def _by_relevance(self, columns: tuple[int, ...]) -> list[int]:
        """Order columns by their correlation with the treatment, which no name or unit changes."""
        return sorted(
            columns, key=lambda j: -abs(self.covariance[TREATMENT, j]) / self.columns[j].scale
        )

    @property
    def lone_instrument(self) -> Profile | None:
        """The instrument, if there is only one."""
        first, *others = self.instruments
        return None if others else self.profiles[first]

    @property
    def binary_instrument(self) -> bool:
        """Whether the instruments take only two values, and so cannot trace a curve."""
        instrument = self.lone_instrument
        return instrument is not None and instrument.cap(2) == 1

    @property
    def instrument_names(self) -> str:
        """The instruments, as a message lists them."""
        return listed(repr(self.columns[j].name) for j in self.instruments)

    @cached_property
    def given_columns(self) -> list[Column]:
        """The queried columns under the user's names, which are those before any swap."""
        names = (name for variable in self.variables for name in variable.column_names)
        return [own._replace(name=name) for own, name in zip(self.columns, names, strict=False)]

    def listed(self, columns: tuple[int, ...]) -> str:
        """Join some columns' names."""
        return ", ".join(self.columns[j].name for j in columns)

    def caps(self, columns: tuple[int, ...], degree: int) -> dict[int, int]:
        """Lower `degree`, for each of `columns`, to what its distinct values can carry."""
        return {j: self.profiles[j].cap(degree) for j in columns}

    def few_rows(self, count: int) -> Floats:
        """Return at most `count` rows from all over the treatment's sample, as (columns, rows)."""
        return self.noise.parts.treatment.source.pilot(count).read()
