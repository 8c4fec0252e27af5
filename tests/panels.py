"""Simulated panels, and two-stage least squares on them as pyfixest does it."""

import warnings

import numpy as np
import pandas as pd

from fastcapce import ParametricCAPCE

PLAIN = {"outcome": "y", "treatment": "x", "instrument": "z"}


def panel(n=3000, units=300, years=8, firms=40, seed=0):
    """Return an unbalanced panel in random order, whose true effect is 1."""
    rng = np.random.default_rng(seed)
    d = {"unit": rng.integers(units, size=n), "year": 2000 + rng.integers(years, size=n)}
    d |= {"firm": rng.integers(firms, size=n), "weight": rng.uniform(0.5, 3, n)}
    d["state"], d["site"] = d["unit"] % 25, rng.integers(60, size=n)
    shift = sum(rng.normal(size=d[name].max() + 1)[d[name]] for name in ("unit", "year", "firm"))
    z, c, u, e = rng.normal(size=(4, n))
    shocks = rng.normal(size=(2, 25, years))[:, d["state"], d["year"] - 2000] / 2
    z += shift + shocks[0]
    x = z + c / 2 + shift + u
    y = x + c + 3 * shift + shocks[1] + u + e * (1 + abs(c))
    return pd.DataFrame(d | {"y": y, "x": x, "z": z, "c": c})


def chain(firms, seed=0, weights=False):
    """Return workers who each spend two years at one firm and one at the next."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(firms - 1), 3)
    firm = worker + np.tile([0, 0, 1], firms - 1)
    shift = rng.normal(size=firms)[worker] + 10 * rng.normal(size=firms).cumsum()[firm]
    z, u, e = rng.normal(size=(3, len(worker)))
    x = z + shift + u
    d = {"y": x + shift + u + e, "x": x, "z": z + shift, "shift": shift}
    d["weight"] = rng.lognormal(0, 2 * weights, len(worker))
    return pd.DataFrame(d | {"worker": worker, "firm": firm}).sample(frac=1, random_state=seed)


def textbook(data, covariance="corrected", terms=("1",), **roles):
    model = ParametricCAPCE(list(terms), instrument_degree=1, weighting="none")
    return model.set_params(covariance=covariance).fit(data, **PLAIN | roles)


def by_pyfixest(
    data, absorb=(), clusters=(), controls=(), weights=None, vcov="hetero", tolerance=1e-10, **roles
):
    """Return pyfixest's fit, and its row for the treatment."""
    y, x, z = (PLAIN | roles).values()
    parts = [f"{y} ~ {' + '.join(controls) or 1}", " + ".join(absorb), f"{x} ~ {z}"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pyfixest

        fitted = pyfixest.feols(
            " | ".join(filter(None, parts)),
            data,
            vcov={"CRV1": "+".join(clusters)} if clusters else vcov,
            weights=weights,
            fixef_tol=tolerance,
        )
        return fitted, fitted.tidy().loc[x]


def indicators(*columns):
    return np.column_stack([np.equal.outer(np.asarray(c), np.unique(c)) for c in columns]) * 1.0
