"""EconML's estimators and pynpiv behind this library's interface, for comparison."""

import math
import warnings

import numpy as np
from econml.grf import CausalIVForest
from econml.iv.dml import NonParamDMLIV
from econml.iv.dr import ForestDRIV
from econml.iv.sieve import DPolynomialFeatures, SieveTSLS
from lightgbm import LGBMRegressor
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

MOST_INSTRUMENTS = 1600


def sieve_tsls(degree, instruments=None, covariates=None):
    degrees = {"t": degree, "x": covariates or degree, "z": instruments or degree}
    featurizers = {f"{name}_featurizer": PolynomialFeatures(own) for name, own in degrees.items()}
    return SieveTSLS(**featurizers, dt_featurizer=DPolynomialFeatures(degree))


def _matrix(values, n):
    return np.zeros((n, 1)) if values is None else np.reshape(values, (n, -1))


class Sieve:
    """`SieveTSLS` on standardised columns, without which awkward units would defeat it."""

    def __init__(self, degree):
        self.degree = degree

    def fit(self, *, outcome, treatment, instrument, covariates=None, clusters=None):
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


def _index(instrument, treatment):
    """Return the first-stage fit, for a peer that takes one instrument."""
    z = _matrix(instrument, len(treatment))
    z = z - z.mean(axis=0)
    return z @ np.linalg.lstsq(z, treatment)[0]


class Forest:
    """`CausalIVForest`."""

    def fit(self, *, outcome, treatment, instrument, covariates=None, clusters=None):
        self.model, w = CausalIVForest(n_jobs=1, random_state=0), _matrix(covariates, len(outcome))
        self.model.fit(w, treatment, outcome, Z=_index(instrument, treatment))

    def marginal_effect(self, treatment, covariates):
        return self.model.predict(_matrix(covariates, len(treatment)))


def _boosted(leaves=8, rows=20):
    """Return small trees: LightGBM's own defaults overfit a few thousand noisy rows."""
    shape = {"num_leaves": leaves, "min_child_samples": rows, "learning_rate": 0.07}
    return LGBMRegressor(**shape, n_jobs=1, verbose=-1, random_state=0)


class _Orthogonal:
    """An estimator whose nuisances are cross-fitted by LightGBM, with clusters kept whole."""

    def fit(self, *, outcome, treatment, instrument, covariates=None, clusters=None):
        self.model, w = self.build(len(outcome)), _matrix(covariates, len(outcome))
        self.model.fit(outcome, treatment, Z=_index(instrument, treatment), X=w, groups=clusters)

    def marginal_effect(self, treatment, covariates):
        return self.model.marginal_effect(treatment, _matrix(covariates, len(treatment)))


class BoostedDML(_Orthogonal):
    """`NonParamDMLIV`."""

    def build(self, n):
        nuisances = {f"model_{name}": _boosted() for name in ("y_xw", "t_xw", "t_xwz")}
        return NonParamDMLIV(**nuisances, model_final=_boosted(4, n // 20), random_state=0)


class DoublyRobustForest(_Orthogonal):
    """`ForestDRIV`, with leaves large enough to average its noisy targets."""

    def build(self, n):
        return ForestDRIV(
            **{f"model_{name}": _boosted() for name in ("y_xw", "t_xw", "z_xw")},
            model_tz_xw=_boosted(4, n // 20),
            flexible_model_effect=_boosted(4, n // 20),
            n_estimators=100,
            min_samples_leaf=n // 50,
            cov_clip=0.01,
            n_jobs=1,
            random_state=0,
        )


class Npiv:
    """pynpiv. Its own choice of dimension runs out of memory with covariates, so is set."""

    def fit(self, *, outcome, treatment, instrument, covariates=None, clusters=None):
        w = np.empty((len(outcome), 0)) if covariates is None else _matrix(covariates, len(outcome))
        if w.shape[1] > 2:
            raise ValueError("too many covariates")
        if len(np.unique(instrument, axis=0)) < 10:
            raise ValueError("too few values of the instrument for its splines")
        self.data = outcome, np.c_[treatment, w], np.c_[_index(instrument, treatment), w]

    def marginal_effect(self, treatment, covariates):
        with warnings.catch_warnings():  # Importing it would silence every warning for good.
            import npiv

            _, seen, _ = self.data
            points = np.c_[treatment] if covariates is None else np.c_[treatment, covariates]
            points = points.clip(seen.min(axis=0), seen.max(axis=0))
            options = {"knots": "quantiles", "progress": False, "ucb_h": False, "ucb_deriv": False}
            if covariates is not None:
                options |= {"J_x_segments": 1, "K_w_segments": 2}
            return npiv.npiv(*self.data, X_eval=points, **options)["deriv"]
