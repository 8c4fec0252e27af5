"""What the many-instrument correction needs: tiers of instruments, and the covariances of v."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._features.basis import FirstStage
from fastcapce._features.columns import Roles
from fastcapce._features.families import Atom, Computed, Polynomials, Splines
from fastcapce._features.features import Feature
from fastcapce._moments.moments import Moments
from fastcapce._selection.instrument_budget import OfIndex, design_effects
from fastcapce._selection.pilot_fits import PilotRows
from fastcapce._solvers.many_instruments import ManyInstrumentCorrection
from fastcapce._types import Floats
from fastcapce.kernels._linalg import TINY, squared_norms

# The most bias, in standard errors, for which named terms keep two-stage least squares.
_NOTICEABLE = 0.25
_STRONG = 0.01  # Of what is left of x. A weaker tier lends others less than this share of noise.
# Of the noise, in residuals. Where fitting leaves less, restoring it would only amplify luck.
LEAST_LEFT = 0.25
_AT_ONCE = 64  # Directions. Their values on the pilot then take 8 MB.

_ROUGH = 4  # The degree that stands for any higher one.
# Each tier's highest degrees in z and in w. An instrument goes to the first that holds it.
_TIERS = ((1, 0), (2, 0), (3, 0), (_ROUGH, 0), (1, 1), (1, 2), (1, _ROUGH), (_ROUGH, 1))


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


def _strongest_first(moments: Moments, ranked: list[Floats]) -> list[Floats]:
    """Return a basis of each tier, with the strong ones moved up behind the first.

    By chance correlation, a strong tier would lend those before it a signal as large as noise.
    """
    regression = moments.regressions.treatment
    of_x, bases = regression.first_stage, regression.in_order(ranked)
    left = regression.treatment_squares - of_x @ of_x
    strong = [i > 0 and np.sum((b @ of_x) ** 2) > _STRONG * left for i, b in enumerate(bases[:-1])]
    if any(strong):
        order = sorted(range(1, len(strong)), key=lambda i: not strong[i])
        bases = regression.in_order([ranked[i] for i in (0, *order, -1)])
    return [basis for basis in bases if len(basis)]


class FirstStageResiduals:
    """The first stage's residual v on the pilot `rows`, and the `correction` that it calls for.

    Its robust covariances are measured in every direction of the first tier, as a jackknife would
    measure them. The other tiers are measured along their fits, which costs far less.
    """

    def __init__(self, moments: Moments, rows: PilotRows) -> None:
        self.rows, layout, counts = rows, moments.layout, moments.counts.treatment
        bases = _strongest_first(moments, _tiers(layout.roles, layout.stage))
        of_x = moments.regressions.treatment.first_stage
        fits = np.array([of_x @ basis.T @ basis for basis in bases])
        self.features = moments.features(rows.samples.treatment)
        self.regressors = self.features.leading(layout.n_regressors)
        self.regression = regression = moments.regressions.treatment
        self.pilot, self.data = rows.samples.treatment, rows.split(rows.data).treatment
        self.weights, count = self.pilot.pilot_weights(), counts.n_rows
        if moments.precision is not None:
            self.weights *= moments.precision(self.data)
        self.expansion = count / self.pilot.count
        [self.v] = rows.combine(self.features, regression.of_treatment[None], self.data)
        along = self._values(fits / np.sqrt(np.maximum(squared_norms(fits.T), TINY))[:, None])
        self.sides, (given, *later), (first, *_) = along * self.weights, bases, along

        of_given, n_controls = np.zeros(self.pilot.count), len(layout.roles.controls)
        leverage = (regression.n_nuisance - n_controls) / count + counts.absorbed_share(n_controls)
        for start in range(0, len(given), _AT_ONCE):
            sides = self._values(given[start : start + _AT_ONCE]) * self.weights
            of_given += self._pulls(sides, self.v).sum(axis=0) / len(given)
            leverage += self._pulls(sides, first).sum(axis=0) @ first
        leverage += np.array(list(map(len, later))) @ self._pulls(self.sides[1:], first) @ first
        noises = np.r_[[of_given], self._pulls(self.sides[1:], self.v)] @ self.v
        # Fitting takes a share of the noise out of v: most where the instruments are many.
        variances = np.maximum(noises, TINY) / max(1 - leverage, LEAST_LEFT)
        slopes = self._slopes(of_given, noises)
        self.correction = ManyInstrumentCorrection(layout.targets, bases, fits, variances, slopes)

    def _slopes(self, of_given: Floats, noises: Floats) -> Floats:
        """Return each target's coefficient on v, shape (tiers, targets).

        The later tiers rest on a few rows in the tails, so each takes a mix of the first tier's and
        the plain one, by which of those its noise is nearer.
        """
        x = self.regression.at.treatment
        pulls = np.array([of_given, self.weights * self.v / self.pilot.count])
        sums = self.rows.sums(self.features, pulls, self.data)
        first, plain = self.regression.reduced_targets(sums)
        excess = first[x] - plain[x]
        shares = np.clip((noises - plain[x]) / excess, 0, 1) if excess else np.zeros(len(noises))
        mixed = np.r_[[first], plain + np.outer(shares[1:], first - plain)]
        return np.asarray(mixed / np.where(mixed[:, x] > 0, mixed[:, x], np.inf)[:, None])

    def shared_with(self, coef: Floats) -> Floats:
        """Return the share of ε's noise that v explains: by tier, or overall if that is less."""
        contrast = self.regression.residual(self.regression.at.error(coef), reduced=True)
        [errors] = self.rows.combine(self.features, contrast[None], self.data)
        rests = errors - np.outer(self.correction.error_slopes(coef), self.v)
        left = (self._pulls(self.sides, rests) * rests).sum(axis=1)
        whole = self._pulls(self.sides, errors) @ errors
        by_tier = left / np.where(whole > 0, whole, np.inf)  # A pilot's clusters can give less.
        overall = rests**2 @ self.weights / max(float(errors**2 @ self.weights), TINY)
        return np.asarray(1 - np.maximum(by_tier, overall))

    def _values(self, directions: Floats) -> Floats:
        contrasts = directions @ self.regression.instruments
        return self.rows.combine(self.regressors, contrasts, self.data)

    def _pulls(self, sides: Floats, values: Floats) -> Floats:
        """Return p such that p @ f is the covariance of Σ side × `values` with Σ side × f."""
        return sides * self.pilot.cluster_totals(sides * values, self.expansion) * self.expansion


def _tiers(roles: Roles, stage: FirstStage) -> list[Floats]:
    """Return combinations (m, n_A) that span each tier, given the tiers before it.

    The first is the instruments as given, and the last is everything else.
    """
    size = len(stage.excluded)
    found: list[list[Floats]] = [[] for _ in _TIERS]
    for (in_z, in_w), places, combination in _graded(roles, stage.excluded):
        for own, (most_z, most_w) in zip(found, _TIERS, strict=True):
            if in_z <= most_z and in_w <= most_w:
                own.append(row := np.zeros(size))
                row[places] = combination
                break
    return [*(np.array(own) for own in found if own), np.eye(size)]


def _graded(
    roles: Roles, features: Sequence[Feature]
) -> Iterator[tuple[tuple[int, int], list[int], Floats | float]]:
    """Yield each feature with its degrees, and of each run of splines, the two smoothest sums."""
    runs: dict[tuple[object, ...], list[int]] = {}
    for place, feature in enumerate(features):
        factors = [_opened(atom, roles) for atom in feature.atoms]
        yield _degrees(factors, _ROUGH), [place], 1.0
        if sum(isinstance(family, Splines) for _, family, _ in factors) == 1:
            key = tuple((z, f, 0 if isinstance(f, Splines) else i) for z, f, i in factors)
            runs.setdefault(key, []).append(place)
    for places in runs.values():
        factors = [_opened(atom, roles) for atom in features[places[0]].atoms]
        of_z = any(z and isinstance(family, Splines) for z, family, _ in factors)
        # A run lacks its first spline, and one of z its last too, so the sums must vanish there.
        position = np.arange(1, len(places) + 1) / (len(places) + of_z)
        for power in (1, 2):
            yield _degrees(factors, power + of_z), places, position**power * (1 - of_z * position)


def _opened(atom: Atom, roles: Roles) -> tuple[bool, object, int]:
    """Return whether an atom is a function of z, its family and its place in that."""
    family, index = atom
    if isinstance(family, OfIndex):
        [(inner, index)] = family.features.items[index].atoms
        return True, inner, index
    return isinstance(family, Computed) or family.column in roles.instruments, family, index


def _degrees(factors: Sequence[tuple[bool, object, int]], otherwise: int) -> tuple[int, int]:
    """Return a product's degrees in z and in w. Any factor but a polynomial counts `otherwise`."""
    totals = {True: 0, False: 0}
    for of_z, family, index in factors:
        totals[of_z] += index if isinstance(family, Polynomials) else otherwise
    return min(totals[True], _ROUGH), min(totals[False], _ROUGH)
