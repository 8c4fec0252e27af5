"""EconML's estimators behind this library's interface, so that a study can compare them."""

import math

import numpy as np
from econml.grf import CausalIVForest
from econml.iv.sieve import DPolynomialFeatures, SieveTSLS
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

MOST_INSTRUMENTS = 1600


def sieve_tsls(degree):
    featurizers = {f"{name}_featurizer": PolynomialFeatures(degree) for name in "txz"}
    return SieveTSLS(**featurizers, dt_featurizer=DPolynomialFeatures(degree))


def _matrix(values, n):
    return np.zeros((n, 1)) if values is None else np.reshape(values, (n, -1))


class Sieve:
    """`SieveTSLS` on standardised columns, without which awkward units would defeat it."""

    def __init__(self, degree):
        self.degree = degree

    def fit(self, *, outcome, treatment, instrument, covariates=None):
        columns = [_matrix(values, len(outcome)) for values in (treatment, covariates, instrument)]
        if (
            math.prod(math.comb(c.shape[1] + self.degree, self.degree) for c in columns[1:])
            > MOST_INSTRUMENTS
        ):
            raise ValueError("too many instruments")
        self.scalers = [StandardScaler().fit(values) for values in columns]
        t, x, z = (
            scaler.transform(values) for scaler, values in zip(self.scalers, columns, strict=True)
        )
        self.model = sieve_tsls(self.degree)
        self.model.fit(outcome, t, Z=z, X=x)

    def marginal_effect(self, treatment, covariates):
        t, x = (
            self.scalers[i].transform(_matrix(v, len(treatment)))
            for i, v in enumerate((treatment, covariates))
        )
        return self.model.marginal_effect(t, x) / self.scalers[0].scale_


class Forest:
    """`CausalIVForest`. It takes one instrument, so several become their first-stage fit."""

    def fit(self, *, outcome, treatment, instrument, covariates=None):
        z = _matrix(instrument, len(outcome))
        z = z - z.mean(axis=0)
        index = z @ np.linalg.lstsq(z, treatment)[0]
        self.model = CausalIVForest(n_jobs=1, random_state=0)
        self.model.fit(_matrix(covariates, len(outcome)), treatment, outcome, Z=index)

    def marginal_effect(self, treatment, covariates):
        return self.model.predict(_matrix(covariates, len(treatment)))
