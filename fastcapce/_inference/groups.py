"""Groups whose effect the data can hardly show: rare ones, and those the instruments miss."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastcapce._features.basis import Basis
from fastcapce._features.families import Computed
from fastcapce._first_stage.stage import CONSTANT
from fastcapce._inference.effective_f import WEAK_F
from fastcapce._inference.strength import Strength
from fastcapce._noise.part import Part
from fastcapce._passes.cells import Cell, CountsByCell, GramsByCell
from fastcapce._passes.reading import Reader
from fastcapce._sample.profile import Profile
from fastcapce._sample.sample import Sample
from fastcapce._systems.layout import combination
from fastcapce._types import Flags

_FEW_ROWS = 15  # With fewer, a level's own first stage is weak even where the instrument is strong.
_MAY_BE_FEW = 200  # A level is counted only if the pilot leaves it fewer rows than this.
_HALF = 0.5  # Lies between an indicator's two values.
_REGIONS = 5  # Of equal mass. Each then has the rows to show a first stage of its own.
# A group is unmoved if its first stage is weak, and its t statistic is also this far below the one
# that an evenly strong instrument would give it. Chance does that once in several thousand groups.
_SHORTFALL = 3.5
_USUAL_SLOPE = 1 / 3  # A group that follows a strong linear first stage so far is moved by it.


class Group(NamedTuple):
    """A cell of the covariates, what messages call it, and about what share of the rows it has."""

    name: str
    cell: Cell
    share: float


def rare_levels(sample: Sample, basis: Basis) -> dict[Group, int]:
    """Return the levels that have an effect of their own and few rows, with their counts."""
    part = sample.noise.parts.treatment
    doubtful = [
        group
        for group in _levels(sample, basis)
        if part.weighted or group.share * min(sample.noise.counts) < _MAY_BE_FEW
    ]
    if not doubtful:
        return {}
    task = CountsByCell([group.cell for group in doubtful])
    counts = np.min(sample.noise.run(task), axis=0) if sample.conditional else part.source.run(task)
    pairs = zip(doubtful, counts.tolist(), strict=True)
    return {group: int(count) for group, count in pairs if count < _FEW_ROWS}


def lone_levels(sample: Sample, basis: Basis) -> list[Group]:
    """Return the levels that have an effect of their own, and lie within one cluster."""
    dependent = [part for part in sample.noise.parts if part.dependent]
    if not (dependent and sample.conditional and (levels := list(_levels(sample, basis)))):
        return []
    flags = [part.confines([level.cell for level in levels]) for part in dependent]
    return list(itertools.compress(levels, np.any(flags, axis=0)))


def unmoved_groups(strength: Strength, inflation: float) -> list[Group]:
    """Return the levels, and for a flexible basis the regions, where x ignores the instruments.

    `inflation` is the first stage's real variance over its plain one.
    """
    sample, basis = strength.system.layout.sample, strength.basis
    if not (sample.conditional and sample.covariates and _varies(strength)):
        return []
    levels = list(_levels(sample, basis))
    profiles = [sample.profiles[j] for j in sample.covariates if basis.directions is None]
    ordered = [_regions(profile) for profile in profiles if profile.can_bend]
    groups = [*levels, *itertools.chain(*ordered)]
    part = strength.part
    if not groups or not (weak := _weak(strength, part.on_pilot(), groups, inflation)).any():
        return []
    if not part.within_pilot:
        weak = _weak(strength, part, groups, inflation)
    unmoved = {group.cell for group in itertools.compress(groups, weak)}
    found = [group for group in levels if group.cell in unmoved]
    for regions in ordered:
        found += _stretches(sample, regions, unmoved)
    return found


def _varies(strength: Strength) -> bool:
    """Tell from sums whether the first stage, or the instruments' spread, may vary with w."""
    stage, (*_, whole) = strength.system.layout.stage, strength.nested
    if strength.n_instruments < len(stage.excluded):
        return True
    main = [own for own in strength.nested if len(own.fit) <= stage.n_main][-1].fit
    gained = (whole.fit @ whole.fit - main @ main) / whole.variance
    return bool(gained > len(whole.fit) - len(main) + _SHORTFALL**2)


def _weak(strength: Strength, part: Part, groups: Sequence[Group], inflation: float) -> Flags:
    """Flag the groups in which the first stage's predictions explain far too little of x."""
    system, regression = strength.system, strength.regression
    layout, (given, *_), (*_, whole) = system.layout, strength.nested, strength.nested
    forms = np.zeros((4, len(layout.features)))
    constant, treatment, *predictions = range(len(forms))
    forms[constant, CONSTANT] = 1.0
    forms[treatment] = regression.residual(
        combination(np.zeros(len(layout.terms)), x=1.0), reduced=False
    )
    # An outlier can turn the whole first stage to noise, and leave its linear part sound.
    fits = np.array([own.fit @ own.basis for own in (whole, given)])
    forms[predictions, layout.at.regressors] = fits @ regression.instruments
    cells = [Cell((), -math.inf, math.inf), *(group.cell for group in groups)]
    read = Reader(layout.grouping, system.precision)
    sums = part.source.run(GramsByCell(cells, system.features(part), forms, read))
    cross, squares = sums[:, predictions, treatment].T, sums[:, predictions, predictions].T
    (of_whole, of_linear), (whole_squares, linear_squares) = np.maximum(cross, 0), squares
    noise = whole.variance * inflation * np.where(whole_squares > 0, whole_squares, np.inf)
    t, shares = of_whole / np.sqrt(noise), sums[:, constant, constant] / sums[0, constant, constant]
    # Each of a group's share of the instruments fits one unit of noise, give or take.
    fitted = strength.n_instruments * shares
    weak = (t * t < WEAK_F + fitted + np.sqrt(2 * fitted)) & (
        t[0] * np.sqrt(shares) - t > _SHORTFALL
    )
    if given.plain_f > WEAK_F:
        weak &= of_linear <= _USUAL_SLOPE * linear_squares
    return np.asarray(weak[1:])


def _levels(sample: Sample, basis: Basis) -> Iterator[Group]:
    """List the levels of the categorical and two-valued covariates that the effect depends on."""
    discrete = {j for j in sample.covariates if not sample.profiles[j].can_bend}
    if not discrete:
        return
    families = {family for feature in basis.features for family, _ in feature.atoms}
    if not any(isinstance(family, Computed) for family in families):
        discrete &= {family.column for family in families if not isinstance(family, Computed)}
    start = 0
    for variable in sample.variables:
        columns = tuple(range(start, start := start + len(variable.column_names)))
        if discrete.isdisjoint(columns):
            continue
        if variable.levels is None:
            [(name, center, _, low, high)] = (sample.columns[j] for j in columns)
            middle, share = (low + high) / 2, (center - low) / (high - low)
            yield Group(f"{name} = {low:g}", Cell(columns, -math.inf, middle), 1 - share)
            yield Group(f"{name} = {high:g}", Cell(columns, middle, math.inf), share)
            continue
        names = [sample.columns[j].name for j in columns]
        [base] = {f"{variable.name}[{level}]" for level in variable.levels}.difference(names)
        shares = [sample.columns[j].center for j in columns]
        yield Group(base, Cell(columns, -math.inf, _HALF), 1 - sum(shares))
        for name, j, share in zip(names, columns, shares, strict=True):
            yield Group(name, Cell((j,), _HALF, math.inf), share)


def _regions(profile: Profile) -> list[Group]:
    inner = np.unique(profile.quantiles(np.arange(1, _REGIONS) / _REGIONS))
    edges = [-math.inf, *inner[inner < profile.column.high].tolist(), math.inf]
    cells = (Cell((profile.index,), *ends) for ends in itertools.pairwise(edges))
    return [Group(profile.column.name, cell, 1 / (len(edges) - 1)) for cell in cells]


def _stretches(sample: Sample, regions: Sequence[Group], unmoved: set[Cell]) -> Iterator[Group]:
    """Join adjacent unmoved regions. One alone between two others is bridged by smoothness."""
    for is_unmoved, adjacent in itertools.groupby(regions, lambda group: group.cell in unmoved):
        (name, (columns, low, _), share), *others = run = list(adjacent)
        high = run[-1].cell.high
        if is_unmoved and (others or math.isinf(high - low)):
            [(least, most)] = (sample.columns[j].bounds for j in columns)
            name += f" from {max(low, least):.3g} to {min(high, most):.3g}"
            yield Group(name, Cell(columns, low, high), share * len(run))
