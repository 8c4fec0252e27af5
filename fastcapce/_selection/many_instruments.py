"""What the many-instrument correction needs: tiers of instruments, and the covariances of v."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from fastcapce._caching import remembered
from fastcapce._data.frame import ModelFrame
from fastcapce._features.columns import Roles
from fastcapce._features.families import Atom, Computed, Polynomials, Splines
from fastcapce._features.features import Feature
from fastcapce._moments.covariances import stacked
from fastcapce._moments.design import Sample
from fastcapce._moments.moments import Moments
from fastcapce._moments.rows import Reader
from fastcapce._selection.instrument_budget import OfIndex, design_effects
from fastcapce._selection.pilot_fits import PilotRows
from fastcapce._solvers.many_instruments import ManyInstrumentCorrection
from fastcapce._types import Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, TINY

# The most bias, in standard errors, for which named terms keep two-stage least squares.
_NOTICEABLE = 0.25
_STRONG = 0.01  # Of what is left of x. A weaker tier lends others less than this share of noise.
# Of the noise, in residuals. Where fitting leaves less, restoring it would only amplify luck.
LEAST_LEFT = 0.25
_AT_ONCE = 64  # Directions. Their values on the pilot then take 8 MB.

_ROUGH = 4  # The degree that stands for any higher one.
# Each tier's highest degrees in z and in w. An instrument goes to the first that holds it.
_TIERS = ((1, 0), (2, 0), (3, 0), (_ROUGH, 0), (1, 1), (1, 2), (1, _ROUGH), (_ROUGH, 1))


def has_noise(moments: Moments) -> bool:
    """Tell whether the first stage leaves more of the treatment than rounding error."""
    regression = moments.regressions.treatment
    left = regression.treatment_squares - regression.first_stage @ regression.first_stage
    return bool(left > NEGLIGIBLE * regression.target_squares[regression.at.treatment])


def bias_matters(frame: ModelFrame, moments: Moments) -> bool:
    """Tell whether the instruments are many enough to bias two-stage least squares noticeably."""
    regression = moments.regressions.treatment
    if (spare := len(moments.c) - len(moments.layout.terms) - 1) <= 0:
        return False
    fit, (_, design_effect) = regression.first_stage, design_effects(frame)
    counts = frame.design.samples.treatment.merged.counts
    design_effect *= counts.kish_factor
    df = counts.residual_df(regression.n_nuisance + len(fit))
    noise = (regression.treatment_squares - fit @ fit) * design_effect / df
    return bool(spare**2 * noise > _NOTICEABLE**2 * (fit @ fit))


class Tiers(NamedTuple):
    """`combinations` (m, n_A) that span each tier given those before it, and where each `ends`."""

    combinations: Floats
    ends: tuple[int, ...]


def _strongest_first(moments: Moments, tiers: Tiers) -> list[Floats]:
    """Return a basis of each tier, with the strong ones moved up behind the first.

    By chance correlation, a strong tier would lend those before it a signal as large as noise.
    """
    regression = moments.regressions.treatment
    ranked = list(itertools.starmap(slice, itertools.pairwise((0, *tiers.ends))))
    of_x, bases = regression.first_stage, regression.in_order(tiers.combinations, ranked)
    least = _STRONG * (regression.treatment_squares - of_x @ of_x)
    fits = [basis @ of_x for basis in bases[1:-1]]
    order = sorted(range(len(fits)), key=lambda i: fits[i] @ fits[i] <= least)
    if order != sorted(order):
        ranked[1:-1] = [ranked[1 + i] for i in order]
        bases = regression.in_order(tiers.combinations, ranked)
    return [basis for basis in bases if len(basis)]


class Sides:
    """Some instruments' weighted `values` (m, rows) on the `pilot` of a sample so much larger."""

    def __init__(self, pilot: Sample, values: Floats, expansion: float) -> None:
        self.values, self._pilot, self._expansion = values, pilot, expansion
        self._squares = None if pilot.dependent else values * values

    def covariances(self, first: Floats, second: Floats) -> Floats:
        """Return that of Σ side × `first` with Σ side × `second`, for each side."""
        if self._squares is None:
            return self._pulls(first) @ second
        return self._squares @ (first * second) * self._expansion

    def pulls(self, first: Floats) -> Floats:
        """Return p such that p @ second is the sum of those."""
        return np.asarray(self._pulls(first).sum(axis=0))

    def _pulls(self, first: Floats) -> Floats:
        totals = self._pilot.cluster_totals(self.values * first, self._expansion)
        return self.values * totals * self._expansion


class _FirstStageNoise:
    """The first stage's residual `v` on the pilot rows, and its noise in each tier of instruments.

    Its robust covariances are measured in every direction of the first tier, as a jackknife would
    measure them. The other tiers are measured along their fits, which costs far less.

    Attributes
    ----------
    along_fits, by_tier, variances : ndarray
        The noise along each tier's fit; the same, but over the whole of the first tier; and that
        with what fitting took out restored.
    pulls : ndarray, shape (2, rows)
        Their products with a column are its covariance with v: in the first tier, and plain.
    """

    def __init__(self, moments: Moments, rows: PilotRows) -> None:
        layout, counts, pilot = moments.layout, moments.counts.treatment, rows.samples.treatment
        regression, features = moments.regressions.treatment, moments.features(pilot)
        tiers = _tiers(_factors(layout.roles, layout.stage.excluded))
        self.bases = given, *later = _strongest_first(moments, tiers)
        self.fits = fits = np.array([own @ regression.first_stage @ own for own in self.bases])
        data, [self.weights], _ = Reader(None, moments.precision)(pilot.pilot)

        def sides_of(values: Floats) -> Sides:
            return Sides(pilot, values * self.weights, counts.n_rows / pilot.count)

        def of_first_tier() -> Iterator[Sides]:
            """Yield every direction of it, a few at a time."""
            if len(given) == 1:
                yield sides_of(first[None])
                return
            for start in range(0, len(given), _AT_ONCE):
                own = given[start : start + _AT_ONCE] @ regression.instruments
                yield sides_of(rows.combine(features.leading(own.shape[1]), own, data))

        directions = fits / np.sqrt(np.maximum(np.vecdot(fits, fits), TINY))[:, None]
        contrasts = [regression.of_treatment[None], directions @ regression.instruments]
        values = rows.combine(features, stacked(contrasts, len(features)), data)
        (self.v, first), self.sides = values[:2], sides_of(values[1:])
        self.along_fits = self.sides.covariances(self.v, self.v)
        leverages = self.sides.covariances(first, first) * [0, *map(len, later)]
        of_given, n_controls = np.zeros(pilot.count), len(layout.roles.controls)
        for sides in of_first_tier():
            of_given += sides.pulls(self.v) / len(given)
            leverages[0] += sides.covariances(first, first).sum()
        self.by_tier = np.array([of_given @ self.v, *self.along_fits[1:]])
        self.pulls = np.array([of_given, self.weights * self.v / pilot.count])
        leverage = (regression.n_nuisance - n_controls) / counts.n_rows + leverages.sum()
        # Fitting takes a share of the noise out of v: most where the instruments are many.
        left = max(1 - leverage - counts.absorbed_share(n_controls), LEAST_LEFT)
        self.variances = np.maximum(self.by_tier, TINY) / left


class FirstStageResiduals:
    """That noise on the pilot `rows`, and the `correction` that it calls for."""

    def __init__(self, moments: Moments, rows: PilotRows) -> None:
        self.rows, self.features = rows, moments.features(rows.samples.treatment)
        self.regression, layout = moments.regressions.treatment, moments.layout
        fitted = layout.without_outcome, self.regression.first_stage
        find = partial(_FirstStageNoise, moments, rows)
        self.noise = noise = rows.design.under(moments.precision).once(find, "v", fitted)
        slopes = self._slopes(rows.sums(moments, noise.pulls))
        self.correction = ManyInstrumentCorrection(
            layout.targets, noise.bases, noise.fits, noise.variances, slopes
        )

    def _slopes(self, sums: Floats) -> Floats:
        """Take the features' `sums` with the pulls to each target's slope on v in each tier.

        The later tiers rest on a few rows in the tails, so each takes a mix of the first tier's and
        the plain one, by which of those its noise is nearer.
        """
        x, noises = self.regression.at.treatment, self.noise.by_tier
        first, plain = self.regression.reduced_targets(sums)
        shares = np.minimum(np.maximum((noises - plain[x]) / (first[x] - plain[x] or np.inf), 0), 1)
        mixed = plain + shares[:, None] * (first - plain)
        mixed[0] = first
        return np.asarray(mixed / np.where(mixed[:, x] > 0, mixed[:, x], np.inf)[:, None])

    def shared_with(self, coef: Floats) -> Floats:
        """Return the share of ε's noise that v explains: by tier, or overall if that is less."""
        v, sides, weights = self.noise.v, self.noise.sides, self.noise.weights
        data = self.rows.split(self.rows.data).treatment
        contrast = self.regression.residual(self.regression.at.error(coef), reduced=True)
        [errors] = self.rows.combine(self.features, contrast[None], data)
        slopes, weighted = self.correction.error_slopes(coef), weights * errors
        whole, shared = sides.covariances(errors, errors), sides.covariances(errors, v)
        explained = slopes * (2 * shared - slopes * self.noise.along_fits)
        by_tier = np.divide(explained, whole, out=np.ones(len(whole)), where=whole > 0)
        overall = slopes * (2 * (weighted @ v) - slopes * ((weights * v) @ v))
        return np.asarray(np.minimum(by_tier, overall / max(float(weighted @ errors), TINY)))


# A factor of an instrument: whether it is a function of z, its family's type and number, and its
# place in that family.
_Factor: TypeAlias = tuple[bool, type, int, int]


def _factors(roles: Roles, features: Sequence[Feature]) -> tuple[tuple[_Factor, ...], ...]:
    """Describe some instruments by all that their tiers depend on."""
    numbers, described = dict[object, int](), dict[Atom, _Factor]()
    for atom in dict.fromkeys([atom for atoms, _ in features for atom in atoms]):
        family, index = atom
        of_z = isinstance(family, Computed) or family.column in roles.instruments
        if isinstance(family, OfIndex):
            [(family, index)] = family.features.items[index].atoms
        described[atom] = of_z, type(family), numbers.setdefault(family, len(numbers)), index
    return tuple([tuple(map(described.__getitem__, atoms)) for atoms, _ in features])


@remembered
def _tiers(instruments: tuple[tuple[_Factor, ...], ...]) -> Tiers:
    """Rank the instruments. The first tier is those as given, and the last is everything else."""
    size = len(instruments)
    found: list[list[Floats]] = [[] for _ in _TIERS]
    for (in_z, in_w), places, combination in _graded(instruments):
        for own, (most_z, most_w) in zip(found, _TIERS, strict=True):
            if in_z <= most_z and in_w <= most_w:
                own.append(row := np.zeros(size))
                row[places] = combination
                break
    tiers = [*(np.array(own) for own in found if own), np.eye(size)]
    return Tiers(np.concatenate(tiers), tuple(itertools.accumulate(map(len, tiers))))


def _graded(
    instruments: Sequence[Sequence[_Factor]],
) -> Iterator[tuple[tuple[int, int], list[int], Floats | float]]:
    """Yield each one with its degrees, and of each run of splines, the two smoothest sums."""
    runs: dict[tuple[object, ...], list[int]] = {}
    for place, factors in enumerate(instruments):
        yield _degrees(factors, _ROUGH), [place], 1.0
        if sum(kind is Splines for _, kind, _, _ in factors) == 1:
            key = tuple((z, own, 0 if kind is Splines else i) for z, kind, own, i in factors)
            runs.setdefault(key, []).append(place)
    for places in runs.values():
        factors = instruments[places[0]]
        of_z = any(z and kind is Splines for z, kind, _, _ in factors)
        # A run lacks its first spline, and one of z its last too, so the sums must vanish there.
        position = np.arange(1, len(places) + 1) / (len(places) + of_z)
        for power in (1, 2):
            yield _degrees(factors, power + of_z), places, position**power * (1 - of_z * position)


def _degrees(factors: Sequence[_Factor], otherwise: int) -> tuple[int, int]:
    """Return a product's degrees in z and in w. Any factor but a polynomial counts `otherwise`."""
    totals = {True: 0, False: 0}
    for of_z, kind, _, index in factors:
        totals[of_z] += index if kind is Polynomials else otherwise
    return min(totals[True], _ROUGH), min(totals[False], _ROUGH)
