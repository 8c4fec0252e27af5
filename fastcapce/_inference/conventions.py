"""The covariances that other tools print: with a degrees-of-freedom factor, or of one variance."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastcapce._inference.influence import Influence
from fastcapce._inference.leverage import Leverage
from fastcapce._passes.cells import Cell, GramsByCell
from fastcapce._passes.reading import Reader
from fastcapce._systems.scores import Score, joined
from fastcapce._types import Floats

COVARIANCES = ("robust", "corrected", "classical")


def corrected(leverage: Leverage, influence: Influence, covariance: Floats) -> Influence:
    """Turn one sample's HC0 or CR0 into HC1 or CR1, with the t quantiles that go with it."""
    part = leverage.part
    left = part.robust_df(_n_fitted(leverage))
    df = part.n_units - 1 if part.dependent else left
    return replace(influence, covariance=covariance / (part.wald_scale * left), ways=None, df=df)


def classical(leverage: Leverage, scores: Sequence[Score]) -> Influence:
    """Return one sample's share if its errors are independent, of one variance over the weight."""
    system, part = leverage.system, leverage.part
    features, read = system.features(part), Reader(system.layout.grouping, system.precision)
    scores = joined(scores, len(leverage.gram))
    forms = np.array([score.residual for score in scores])
    every_row = [Cell((), -math.inf, math.inf)]
    [products] = part.source.run(GramsByCell(every_row, features, forms, read))
    df = part.residual_df(_n_fitted(leverage))
    effects = np.array([score.effect for score in scores])
    mixed = np.tensordot(products / df, effects @ leverage.gram, 1)
    return Influence.spread_evenly((effects @ mixed.mT).sum(axis=0), df + 1)


def _n_fitted(leverage: Leverage) -> int:
    return round(float(leverage.hat.shares.sum()))
