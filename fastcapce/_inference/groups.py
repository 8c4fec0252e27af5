"""Groups whose effect the data can hardly show, and what that adds to an answer's variance.

Those are the rare levels, and the cells of the covariates that the instruments miss.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._data.profile import Profile
from fastcapce._features.basis import CONSTANT, Basis
from fastcapce._features.families import Computed
from fastcapce._inference.strength import WEAK_F, InstrumentStrength
from fastcapce._moments.design import Sample
from fastcapce._moments.gram_passes import Cell, CountsByCell, GramsByCell
from fastcapce._types import Flags, Floats

_MOST_UNMOVED = 0.05  # A smaller share of the rows can move their mean effect but little.
_MOST_IN_ONE = 0.4  # A mean that leans further than this on one cluster rests on it.

_FEW_ROWS = 15  # With fewer, a level's own first stage is weak even where the instrument is strong.
_MAY_BE_FEW = 200  # A level is counted only if the pilot leaves it fewer rows than this.
_HALF = 0.5  # Lies between an indicator's two values.
_REGIONS = 5  # Of equal mass. Each then has the rows to show a first stage of its own.
# A group is unmoved if its first stage is weak, and its t statistic is also this far below the one
# that an evenly strong instrument would give it. Chance does that once in several thousand groups.
_SHORTFALL = 3.5
_USUAL_SLOPE = 1 / 3  # A group that follows a strong linear first stage so far is moved by it.


class Borrowed(NamedTuple):
    """A level with a `share` of the rows, to which a prior lends the other levels' effect.

    Its own rows could not show a difference of less than the root of `variance`, which is infinite
    if they are all in one cluster.
    """

    cell: Cell
    share: float
    variance: float


@dataclass(frozen=True)
class Caveats:
    """The cells whose treatment is `unmoved` by the instruments, and those of `borrowed` levels."""

    unmoved: tuple[Cell, ...] = ()
    borrowed: tuple[Borrowed, ...] = ()

    @property
    def cells(self) -> list[Cell]:
        """All the cells."""
        return [*self.unmoved, *(level.cell for level in self.borrowed)]

    def of_rows(self, data: Floats) -> Floats:
        """Return what to add to the variance of the slope at each row of `data` (columns, rows)."""
        found = np.zeros(data.shape[1])
        for cell in self.unmoved:
            found[cell.holds(data)] = math.inf
        for cell, _, variance in self.borrowed:
            found[cell.holds(data)] += variance
        return found

    def count(self, data: Floats, shares: Floats) -> Floats:
        """Add up the `shares` of the unmoved rows, and then of those of each borrowed level."""
        unmoved = np.zeros(data.shape[1], bool)
        for cell in self.unmoved:
            unmoved |= cell.holds(data)
        flags = [unmoved, *(level.cell.holds(data) for level in self.borrowed)]
        return np.array([shares @ own for own in flags])

    def of_mean(self, shares: Floats) -> float:
        """Return what to add to a mean slope's variance, given the `count` of its rows.

        Shrinking levels toward each other leaves the mean of the whole sample unbiased. So a level
        adds variance only where the query gives it more than its share of the sample.
        """
        unmoved, *of_levels = shares.tolist()
        found = math.inf if unmoved > _MOST_UNMOVED else 0.0
        for (_, share, variance), asked in zip(self.borrowed, of_levels, strict=True):
            if asked - share > (_MOST_IN_ONE if math.isinf(variance) else 0.0):
                found += (asked - share) ** 2 * variance
        return found


class Group(NamedTuple):
    """A cell of the covariates, what messages call it, and about what share of the rows it has."""

    name: str
    cell: Cell
    share: float


def rare_levels(frame: ModelFrame, basis: Basis) -> dict[Group, int]:
    """Return the levels that have an effect of their own and few rows, with their counts."""
    sample = frame.design.samples.treatment
    doubtful = [
        group
        for group in _levels(frame, basis)
        if sample.weighted or group.share * min(frame.design.n_rows) < _MAY_BE_FEW
    ]
    if not doubtful:
        return {}
    task = CountsByCell([group.cell for group in doubtful])
    counts = (
        np.min(frame.design.run(task), axis=0) if frame.conditional else sample.source.run(task)
    )
    pairs = zip(doubtful, counts.tolist(), strict=True)
    return {group: int(count) for group, count in pairs if count < _FEW_ROWS}


def lone_levels(frame: ModelFrame, basis: Basis) -> list[Group]:
    """Return the levels that have an effect of their own, and lie within one cluster."""
    dependent = [sample for sample in frame.design.samples if sample.dependent]
    if not (dependent and frame.conditional and (levels := list(_levels(frame, basis)))):
        return []
    flags = [sample.confines([level.cell for level in levels]) for sample in dependent]
    return list(itertools.compress(levels, np.any(flags, axis=0)))


def unmoved_groups(
    frame: ModelFrame, strength: InstrumentStrength, inflation: float
) -> list[Group]:
    """Return the levels, and for a flexible basis the regions, where x ignores the instruments.

    `inflation` is the first stage's real variance over its plain one.
    """
    basis = strength.basis
    if not (frame.conditional and frame.roles.covariates and _varies(strength)):
        return []
    levels = list(_levels(frame, basis))
    profiles = [frame.profiles[j] for j in frame.roles.covariates if not basis.parametric]
    ordered = [_regions(profile) for profile in profiles if profile.can_bend]
    groups = [*levels, *itertools.chain(*ordered)]
    sample = frame.design.samples.treatment
    if not groups or not (weak := _weak(strength, sample.on_pilot(), groups, inflation)).any():
        return []
    if not sample.within_pilot:
        weak = _weak(strength, sample, groups, inflation)
    unmoved = {group.cell for group in itertools.compress(groups, weak)}
    found = [group for group in levels if group.cell in unmoved]
    for regions in ordered:
        found += _stretches(frame, regions, unmoved)
    return found


def _varies(strength: InstrumentStrength) -> bool:
    """Tell from sums whether the first stage, or the instruments' spread, may vary with w."""
    stage, (*_, whole) = strength.moments.layout.stage, strength.nested
    if strength.n_instruments < len(stage.excluded):
        return True
    main = [own for own in strength.nested if len(own.fit) <= stage.n_main][-1].fit
    gained = (whole.fit @ whole.fit - main @ main) / whole.variance
    return bool(gained > len(whole.fit) - len(main) + _SHORTFALL**2)


def _weak(
    strength: InstrumentStrength, sample: Sample, groups: Sequence[Group], inflation: float
) -> Flags:
    """Flag the groups in which the first stage's predictions explain far too little of x."""
    moments, regression = strength.moments, strength.regression
    layout, (given, *_), (*_, whole) = moments.layout, strength.nested, strength.nested
    contrasts = np.zeros((4, len(layout.features)))
    constant, treatment, *predictions = range(len(contrasts))
    contrasts[constant, CONSTANT] = 1.0
    contrasts[treatment] = regression.treatment_given_nuisance
    # An outlier can turn the whole first stage to noise, and leave its linear part sound.
    fits = np.array([own.fit @ own.basis for own in (whole, given)])
    contrasts[predictions, layout.at.regressors] = fits @ regression.instruments
    cells = [Cell((), -math.inf, math.inf), *(group.cell for group in groups)]
    read = moments.reader
    sums = sample.source.run(GramsByCell(cells, moments.features(sample), contrasts, read))
    cross, squares = sums[:, predictions, treatment].T, sums[:, predictions, predictions].T
    (of_whole, of_linear), (whole_squares, linear_squares) = np.maximum(cross, 0), squares
    noise = whole.variance * inflation * np.where(whole_squares > 0, whole_squares, np.inf)
    t, shares = of_whole / np.sqrt(noise), sums[:, constant, constant] / sums[0, constant, constant]
    # By chance alone, each instrument adds about one to t², shared among the groups by size.
    fitted = strength.n_instruments * shares
    weak = (t * t < WEAK_F + fitted + np.sqrt(2 * fitted)) & (
        t[0] * np.sqrt(shares) - t > _SHORTFALL
    )
    if given.plain_f > WEAK_F:
        weak &= of_linear <= _USUAL_SLOPE * linear_squares
    return np.asarray(weak[1:])


def _levels(frame: ModelFrame, basis: Basis) -> Iterator[Group]:
    """List the levels of the categorical and two-valued covariates that the effect depends on."""
    discrete = {j for j in frame.roles.covariates if not frame.profiles[j].can_bend}
    if not discrete:
        return
    families = {family for feature in basis.features for family, _ in feature.atoms}
    if not any(isinstance(family, Computed) for family in families):
        discrete &= {family.column for family in families if not isinstance(family, Computed)}
    start = 0
    for variable in frame.variables:
        columns = tuple(range(start, start := start + len(variable.column_names)))
        if discrete.isdisjoint(columns):
            continue
        if variable.levels is None:
            [(name, center, _, low, high)] = (frame.columns[j] for j in columns)
            middle, share = (low + high) / 2, (center - low) / (high - low)
            yield Group(f"{name} = {low:g}", Cell(columns, -math.inf, middle), 1 - share)
            yield Group(f"{name} = {high:g}", Cell(columns, middle, math.inf), share)
            continue
        names = [frame.columns[j].name for j in columns]
        [base] = {f"{variable.name}[{level}]" for level in variable.levels}.difference(names)
        shares = [frame.columns[j].center for j in columns]
        yield Group(base, Cell(columns, -math.inf, _HALF), 1 - sum(shares))
        for name, j, share in zip(names, columns, shares, strict=True):
            yield Group(name, Cell((j,), _HALF, math.inf), share)


def _regions(profile: Profile) -> list[Group]:
    inner = np.unique(profile.quantiles(np.arange(1, _REGIONS) / _REGIONS))
    edges = [-math.inf, *inner[inner < profile.column.high].tolist(), math.inf]
    cells = (Cell((profile.index,), *ends) for ends in itertools.pairwise(edges))
    return [Group(profile.column.name, cell, 1 / (len(edges) - 1)) for cell in cells]


def _stretches(frame: ModelFrame, regions: Sequence[Group], unmoved: set[Cell]) -> Iterator[Group]:
    """Join adjacent unmoved regions. One alone between two others is bridged by smoothness."""
    for is_unmoved, adjacent in itertools.groupby(regions, lambda group: group.cell in unmoved):
        (name, (columns, low, _), share), *others = run = list(adjacent)
        high = run[-1].cell.high
        if is_unmoved and (others or math.isinf(high - low)):
            [(least, most)] = (frame.columns[j].bounds for j in columns)
            name += f" from {max(low, least):.3g} to {min(high, most):.3g}"
            yield Group(name, Cell(columns, low, high), share * len(run))
