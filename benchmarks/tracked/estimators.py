"""Whole fits and predictions: their time, their memory and their error."""

from functools import partial

import numpy as np

import fastcapce
from fastcapce import GaussianKernel, PolynomialKernel

from .common import FULL, Timed, average_of, draw

CAPCE = ["ParametricCAPCE", "SieveCAPCE", "RKHSCAPCE"]
BASELINES = ["PTSLS", "NTSLS", "KernelIV"]


class Fit(Timed):
    param_names = ["estimator", "equation", "rows"]
    params = [
        CAPCE + BASELINES,
        ["conditional", "marginal"] if FULL else ["conditional"],
        [10**3, 10**4, 10**5, 10**6] if FULL else [10**3, 10**5],
    ]

    def prepare(self, name, equation, rows):
        model = getattr(fastcapce, name)(equation=equation)
        return partial(average_of, model, **draw(rows).roles())


class Bootstrap(Timed):
    def prepare(self):
        model = fastcapce.ParametricCAPCE(equation="marginal", penalty=0.1, inference="bootstrap")
        return partial(model.fit, **draw(1000).roles())


class SieveBootstrap(Timed):
    def prepare(self):
        model = fastcapce.SieveCAPCE(inference="bootstrap", n_bootstrap=1000 if FULL else 100)
        return partial(model.fit, **draw(10**4).roles())


class Predict(Timed):
    def prepare(self):
        model, fresh = fastcapce.SieveCAPCE().fit(**draw(10**4).roles()), draw(10**5, 1)
        return partial(model.marginal_effect_interval, fresh.treatment, fresh.covariates)


def solver_fit(name, solver, rows):
    kernel = GaussianKernel() if solver == "low-rank" else PolynomialKernel()
    model = getattr(fastcapce, name)(kernel, kernel, solver, equation="marginal", penalty=1.0)
    return partial(model.fit, **draw(rows).roles())


class KernelSolvers(Timed):
    param_names = ["estimator", "solver", "rows"]
    params = [
        ["RKHSCAPCE", "KernelIV"] if FULL else ["RKHSCAPCE"],
        ["features", "low-rank"],
        [500, 2000, 10_000] if FULL else [500],
    ]

    def prepare(self, name, solver, rows):
        return solver_fit(name, solver, rows)


class Error:
    param_names = ["estimator"]
    params = [CAPCE + BASELINES]
    unit = "mean squared error"
    version = "1"

    def track_setting_a(self, name):
        fresh, errors = draw(10**4, 999), []
        for seed in range(30 if FULL else 5):
            model = getattr(fastcapce, name)().fit(**draw(10**4, seed).roles())
            errors.append(model.marginal_effect(fresh.treatment, fresh.covariates) - fresh.truth)
        return float(np.mean(np.square(errors)))
