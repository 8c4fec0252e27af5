"""What least squares and linear two-stage least squares give on a fit's rows."""

from typing import NamedTuple

import numpy as np

from fastcapce._features.products import Features
from fastcapce._rows.columns import TREATMENT
from fastcapce._sample.linear import moments
from fastcapce._systems.layout import X, Y
from fastcapce._systems.system import System
from fastcapce._types import Floats
from fastcapce.kernels._linalg import NEGLIGIBLE, whitener


class Comparison(NamedTuple):
    """The treatment's coefficient, with the covariates as linear controls; None if it has none."""

    least_squares: float | None
    two_stage: float | None


def compare(system: System) -> Comparison:
    """Estimate both, under the user's weights and within any effects."""
    of_x, *others = (_partialled(system, number) for number in range(len(system.grams)))
    of_y, z = others[0] if others else of_x, slice(X)
    whiten = whitener(of_x[z, z])
    slopes = whiten.T @ (whiten @ of_x[z, X])
    explained = float(slopes @ of_y[z, z] @ slopes)
    moved = slopes @ of_x[z, X] > NEGLIGIBLE * of_x[X, X] and explained > 0
    return Comparison(
        None if others or not of_x[X, X] > 0 else float(of_x[X, Y] / of_x[X, X]),
        float(slopes @ of_y[z, Y] / explained) if moved else None,
    )


def _partialled(system: System, number: int) -> Floats:
    """Return one sample's covariance of the instruments, x and y, given the other columns."""
    sample, part = system.layout.sample, system.noise.parts[number]
    shared = sample.conditional or not system.noise.two_samples
    held = [*sample.covariates, *sample.controls] if shared else sample.controls
    used, count = [*held, *sample.instruments, TREATMENT, sample.outcome], len(held)
    if part.within_pilot:
        covariance = sample.variation[number].covariance[np.ix_(used, used)]
    elif system.precision is None and not sample.covariates:  # The fit's own sums are just those.
        index = [*range(len(sample.instruments)), X, Y]
        return np.asarray(system.regressions[number].partialled[np.ix_(index, index)])
    else:
        scales = np.array([sample.linear.columns[j].scale for j in used])
        features = part.within(Features(tuple(sample.linear.features(used))))
        covariance = moments(part, features.items)[1] * scales * scales[:, None]
    projected = whitener(covariance[:count, :count]) @ covariance[:count, count:]
    return np.asarray(covariance[count:, count:] - projected.T @ projected)
