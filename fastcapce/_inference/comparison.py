"""The linear estimates that a fit is set beside, and the steps that lead from them to it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fastcapce._data.frame import ModelFrame
from fastcapce._data.screening import mean_and_covariance
from fastcapce._features.basis import CONSTANT
from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import Computed
from fastcapce._features.features import ONE, Features
from fastcapce._inference.diagnostics import PERCENTS
from fastcapce._moments.moments import Moments
from fastcapce._solvers.solution import Solution
from fastcapce._types import Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, whitener


class Comparison(NamedTuple):
    """The treatment's coefficient in ever less plain models; None where it has none.

    Attributes
    ----------
    least_squares, two_stage : float
        With the covariates as linear controls, and the instruments as named.
    weighted, adjusted, instrumented : float
        The second of those once it has taken, in turn, the fit's efficient weights, its
        adjustment for the covariates, and all its instruments.
    compliers : float
        If the treatment and the instrument have two values, the share whom the one moves.
    """

    least_squares: float | None
    two_stage: float | None
    weighted: float | None = None
    adjusted: float | None = None
    instrumented: float | None = None
    compliers: float | None = None


def compare(frame: ModelFrame, solution: Solution) -> Callable[[], Comparison]:
    """Sum what they need, under the user's weights and within any effects, to estimate later."""
    moments, covariates, scale = solution.moments, frame.roles.covariates, None
    sums = [_covariance(frame, moments, number) for number in range(len(moments.grams))]
    weighted = () if moments.precision is None else covariates
    points = {j: frame.profiles[j].quantiles(PERCENTS) for j in weighted}
    if not frame.profiles[TREATMENT].can_bend and frame.binary_instrument:
        z, x = (frame.columns[j] for j in (*frame.roles.instruments, TREATMENT))
        scale = (z.high - z.low) / (x.high - x.low)
    return partial(_compared, sums, moments, solution.as_constant, points, scale)


class _Columns(NamedTuple):
    """A `covariance`, and the places in it of the columns that are `held`, and of z, x and y."""

    covariance: Floats
    held: Sequence[int]
    compared: Sequence[int]

    def partialled(self) -> Floats:
        """Return the covariance of z, x and y, given the others."""
        covariance, held, compared = self
        whiten = whitener(covariance[np.ix_(held, held)])
        projected = whiten @ covariance[np.ix_(held, compared)]
        return np.asarray(covariance[np.ix_(compared, compared)] - projected.T @ projected)


def _compared(
    sums: Sequence[_Columns],
    moments: Moments,
    as_constant: Callable[[], float] | None,
    points: dict[int, Floats],
    scale: float | None,
) -> Comparison:
    count = len(moments.layout.roles.instruments)
    least_squares, two_stage, slopes = _linear(sums, count)
    compliers = None if scale is None else min(abs(slopes.item()) * scale, 1.0)
    if as_constant is None or two_stage is None:
        return Comparison(least_squares, two_stage, compliers=compliers)
    index = moments.layout.with_targets(count, outcome=True)
    adjusted = _linear([_Columns(own.partialled, [], index) for own in moments.regressions], count)[
        1
    ]
    weighted: float | None = two_stage
    if moments.precision is not None:
        weighted = _linear(_with_lines(moments, points), count)[1]
    return Comparison(least_squares, two_stage, weighted, adjusted, as_constant(), compliers)


def _linear(sums: Sequence[_Columns], count: int) -> tuple[float | None, float | None, Floats]:
    """Return both estimates, and the first stage's slopes on so many instruments."""
    of_x, *others = map(_Columns.partialled, sums)
    of_y, z, x, y = others[0] if others else of_x, slice(count), count, count + 1
    whiten = whitener(of_x[z, z])
    slopes = whiten.T @ (whiten @ of_x[z, x])
    explained = float(slopes @ of_y[z, z] @ slopes)
    moved = slopes @ of_x[z, x] > NEGLIGIBLE * of_x[x, x] and explained > 0
    return (
        None if others or not of_x[x, x] > 0 else float(of_x[x, y] / of_x[x, x]),
        float(slopes @ of_y[z, y] / explained) if moved else None,
        slopes,
    )


def _with_lines(moments: Moments, points: dict[int, Floats]) -> list[_Columns]:
    """Take the fit's own sums to those with linear controls, given `points` along each covariate.

    A covariate's splines add up to a line, so no pass is needed.
    """
    layout, own = moments.layout, dict[int, list[int]]()
    every, at = np.eye(len(layout.features)), layout.at
    for place, (atoms, _) in enumerate(layout.stage.nuisance[at.covariates], at.covariates.start):
        if len(atoms) == 1 and not isinstance(family := atoms[0][0], Computed):
            own.setdefault(family.column, []).append(place)
    held = list(every[: CONSTANT + 1 + len(layout.roles.controls)])
    for j, places in own.items():
        values = np.r_[points[j], layout.roles.columns[j].bounds]
        features = Features((ONE, *(layout.stage.nuisance[place] for place in places)))
        design = features.evaluate(np.tile(values, (j + 1, 1))).T
        held.append(np.linalg.lstsq(design, values)[0][1:] @ every[places])
    index = layout.with_targets(len(layout.roles.instruments), outcome=True)
    used = np.concatenate([held, every[layout.n_nuisance :][index]])
    places, compared = list(range(len(held))), range(len(held), len(used))
    return [_Columns(used @ gram @ used.T, places, compared) for gram in moments.grams]


def _covariance(frame: ModelFrame, moments: Moments, number: int) -> _Columns:
    sample, roles = frame.design.samples[number], frame.roles
    shared = frame.conditional or not moments.two_samples
    held = [*roles.covariates, *roles.controls] if shared else roles.controls
    compared = [*roles.instruments, TREATMENT, roles.outcome]
    if sample.within_pilot:
        return _Columns(frame.variation[number].covariance, held, compared)
    if moments.precision is None and not roles.covariates:
        # The fit has already partialled out the same columns, under the same weights.
        index = moments.layout.with_targets(len(roles.instruments), outcome=True)
        return _Columns(moments.regressions[number].partialled, [], index)
    used = [*held, *compared]
    scales = np.array([frame.linear.columns[j].scale for j in used])
    features = sample.within(Features(tuple(frame.linear.features(used))))
    covariance = mean_and_covariance(sample, features.items)[1] * scales * scales[:, None]
    return _Columns(covariance, range(len(held)), range(len(held), len(used)))
