"""Intervals for linear functions of the coefficients, from a covariance or from resamples."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from fastcapce._linalg import square_root
from fastcapce._types import Floats

_SIMULATIONS = 10_000  # They put a 95% critical value within about a percent.
_POINTS_AT_ONCE = 128  # Their simulated t statistics then take 10 MB.
_ROUNDING = 1e-16  # A far query can magnify the smallest direction, so only rounding error is cut.


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The coefficients' analytic `covariance` (k, k), or their bootstrap `draws` (B, k).

    Methods take `gradients` (k, m): the m linear functions to be bounded.
    """

    coef: Floats
    covariance: Floats | None
    draws: Floats | None
    seed: int

    @cached_property
    def root(self) -> Floats:
        """R with RᵀR equal to the covariance."""
        if self.draws is not None:
            return np.asarray((self.draws - self.draws.mean(axis=0)) / (len(self.draws) - 1) ** 0.5)
        root = square_root(np.asarray(self.covariance), _ROUNDING).root
        return root[root.any(axis=1)]

    def errors(self, gradients: Floats) -> Floats:
        """Return standard errors."""
        loadings = self.root @ gradients
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", loadings, loadings)))

    def interval(self, gradients: Floats, alpha: float, critical: float | None = None) -> Floats:
        """Return (2, m) bounds: normal or percentile ones, or `critical` standard errors wide."""
        if self.draws is not None and critical is None:
            return np.quantile(self.draws @ gradients, [alpha / 2, 1 - alpha / 2], axis=0)
        width = (critical or -ndtri(alpha / 2)) * self.errors(gradients)
        return np.asarray(self.coef @ gradients + np.array([[-1.0], [1.0]]) * width)

    def critical_value(self, gradients: Iterable[Floats], alpha: float) -> float:
        """Return the 1 − alpha quantile of the largest |t| over all the blocks of `gradients`."""
        noise = None
        if self.draws is None:
            noise = np.random.default_rng(self.seed).standard_normal((_SIMULATIONS, len(self.root)))
        largest = np.zeros(_SIMULATIONS if self.draws is None else len(self.draws))
        for block in gradients:
            errors = self.errors(block)
            units = block / np.where(errors > 0, errors, np.inf)
            for start in range(0, units.shape[1], _POINTS_AT_ONCE):
                some = units[:, start : start + _POINTS_AT_ONCE]
                if noise is None:
                    t = np.asarray(self.draws) @ some - self.coef @ some
                else:
                    t = noise @ (self.root @ some)
                np.maximum(largest, abs(t).max(axis=1), out=largest)
        return max(float(np.quantile(largest, 1 - alpha)), float(-ndtri(alpha / 2)))
