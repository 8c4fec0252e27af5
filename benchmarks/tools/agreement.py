"""The same fits by another commit and by this tree, side by side: `make agreement BASE=main`.

A change that is meant to leave the statistics alone must pass it. Each side runs in a process of
its own, so this file uses only the public interface.
"""

import contextlib
import itertools
import sys
import warnings
from dataclasses import asdict, is_dataclass

import numpy as np

import fastcapce as fc
from benchmarks.tools.commits import here_and_at

TOLERANCE = 1e-10
EQUATIONS = ["conditional", "marginal"]
TRAITS = ["weights", "clusters", "categories", "two samples"]
PANELS = [
    {"absorb": "site", "weights": "weight"},
    {"absorb": ["site", "year"], "clusters": ["site", "year"], "controls": "c"},
]
BOOTSTRAP = {"inference": "bootstrap", "n_bootstrap": 12}
SMALL, LARGE = 900, 70_000  # Within the pilot; and past it, in several chunks.
X = np.linspace(-1.5, 1.5, 5)
QUERY = {"w": X[::-1] / 2, "v": X / 3, "u": 0.1, "k": 2, "region": "north"}


def classes():
    """Return the estimators. A constant would reach the other commit under its private names."""
    return [fc.ParametricCAPCE, fc.SieveCAPCE, fc.RKHSCAPCE, fc.PTSLS, fc.NTSLS, fc.KernelIV]


def table(n, seed, uneven):
    rng = np.random.default_rng(seed)
    z, z2, w, v, u, c, hidden, noise = rng.normal(size=(8, n))
    site, region = rng.integers(0, n // 15, n), rng.choice(["east", "north", "west"], n)
    x = z + z2 / 2 + w / 3 + hidden / 2
    noise = (hidden + noise + np.sin(site)) * np.exp(uneven * w)
    y = np.sin(x) + x * (w + (region == "north")) + c + noise
    return {"y": y, "x": x, "z": z, "z2": z2, "w": w, "v": v, "u": u, "c": c} | {
        "k": rng.integers(0, 6, n),
        "offer": z > 0,
        "band": np.array(["low", "mid", "top"])[np.digitize(z, [-0.5, 0.5])],
        "rare": np.arange(n) == 1,
        "region": region,
        "shift": rng.choice(["day", "night"], n),
        "site": site,
        "weight": rng.lognormal(0, 0.5, n),
        "year": rng.integers(0, 12, n),
    }


def arguments(n, traits=(), uneven=True, **roles):
    found = {"outcome": "y", "treatment": "x", "instrument": "z", "covariates": ["w"]}
    found["data"] = table(n, 0, uneven)
    if "weights" in traits:
        found["weights"] = "weight"
    if "clusters" in traits:
        found["clusters"] = "site"
    if "categories" in traits:
        found |= {"covariates": ["w", "region"], "controls": ["c", "shift"]}
    if "two samples" in traits:
        found["outcome_data"] = table(2 * n // 3, 1, uneven)
    return found | roles


def unusual_models():
    wave = fc.Term(lambda x, w: np.cos(x), lambda x, w: np.sin(x))
    yield fc.ParametricCAPCE(["1"], instrument_degree=1, weighting="none")
    yield fc.SieveCAPCE((2, 3), "bspline")
    yield fc.SieveCAPCE(equation="marginal", integration="quadrature", sobolev="full")
    for equation in EQUATIONS:
        yield fc.ParametricCAPCE(["w", wave, fc.Term(lambda x, w: x * w)], equation=equation)
        yield fc.RKHSCAPCE(fc.GaussianKernel(), fc.GaussianKernel(), equation=equation)
        yield fc.KernelIV(solver="low-rank", max_rank=60, equation=equation)
        for cls in classes():
            yield cls(equation=equation, penalty=0.5, inference=None)


def cases():
    """Yield a model, the number of rows, the data's traits, and other arguments of `arguments`."""
    mixes = [mix for count in range(5) for mix in itertools.combinations(TRAITS, count)]
    shapes = [
        {"uneven": False},
        {"covariates": None},
        {"covariates": ["w", "v"]},
        {"covariates": ["w", "v", "u", "k"]},
        {"instrument": ["z", "z2"]},
        {"instrument": "offer", "controls": "rare"},
        {"instrument": "band"},
        {"instrument": "u"},
    ]
    for cls, equation in itertools.product(classes(), EQUATIONS):
        for n, mix in itertools.product([SMALL, LARGE], mixes):
            yield cls(equation=equation), n, mix, {}
            if n == SMALL or len(mix) in (0, 4):
                yield cls(equation=equation, **BOOTSTRAP), n, mix, {}
        for n, shape in itertools.product([200, 20_000], shapes):
            yield cls(equation=equation), n, (), shape
            yield cls(equation=equation), n, ("weights", "clusters"), shape
        yield cls(equation=equation, **BOOTSTRAP), 20_000, ("two samples",), {"uneven": False}
    for cls, n, panel in itertools.product(classes(), [SMALL, 20_000], PANELS):
        for options in ({}, {"covariance": "corrected"}, {"covariance": "classical"}, BOOTSTRAP):
            yield cls(**options), n, (), panel
    for mix in [(), ("weights", "clusters"), ("two samples",)]:
        for model, n in itertools.product(unusual_models(), [SMALL, 20_000]):
            yield model, n, mix, {}
        for cls, equation in itertools.product([fc.RKHSCAPCE, fc.KernelIV], EQUATIONS):
            for kernel in (None, fc.GaussianKernel(), fc.PolynomialKernel(2)):
                yield cls(kernel, solver="dense", equation=equation, **BOOTSTRAP), 300, mix, {}


def answers(model, roles):
    model.fit(**roles)
    query = {name: QUERY[name] for name in model.support_.covariates} or None
    found = [model.coef_, model.cov_, model.bootstrap_coef_, model.term_names_.tolist()]
    found += [model.diagnostics_, model.settings_, model.support_, model.first_stage()]
    found += [model.marginal_effect(X, query), model.effect(query, t0=0, t1=X), model.n_obs_]
    if model.cov_ is not None:
        found += [model.marginal_effect_interval(X, query, uniform=u) for u in (False, True)]
        found += [model.effect_interval(query, t0=0, t1=X), model.marginal_ate_interval(X, query)]
    found += [str(model.summary()), model.first_stage(binned=True)]
    with contextlib.suppress(ValueError):  # Not every fit has a level or an interval.
        found += [model.average_effect_, model.predict(X, query)]
        found += [model.predict_interval(X, query)]
    return found


def leaves(value, path=()):
    """Flatten results into arrays and plain values by their paths, which either side can read."""
    if is_dataclass(value):
        value = asdict(value)
    if isinstance(value, list | tuple):
        value = {"length": len(value), **dict(enumerate(value))}
    if isinstance(value, dict):
        nested = (leaves(item, (*path, key)) for key, item in value.items())
        return {key: leaf for own in nested for key, leaf in own.items()}
    return {path: np.asarray(value) if isinstance(value, float) else value}


def record():
    results = []
    for model, n, mix, shape in cases():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = answers(model, arguments(n, mix, **shape))
            except ValueError as error:
                found = ["refused", str(error)]
        said = sorted(f"{warning.category.__name__}: {warning.message}" for warning in caught)
        results.append((f"{model!r}, {n:,} rows, {mix}, {shape}", leaves([found, said])))
    return results


def gap(ours, theirs):
    """Return the largest difference, relative to each array's largest entry.

    A field that only this tree has is no difference.
    """
    if not theirs.keys() <= ours.keys():
        return np.inf
    worst = 0.0
    for path, b in theirs.items():
        if not np.array_equal(a := ours[path], b):
            comparable = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
            if not (comparable and a.shape == b.shape and np.isfinite([a, b]).all()):
                return np.inf
            worst = max(worst, abs(a - b).max() / max(abs(a).max(), abs(b).max()))
    return worst


def compare(ours, theirs):
    """Print each fit that differs, and a tally. Return whether all agree."""
    gaps = [gap(a, b) for (_, a), (_, b) in zip(ours, theirs, strict=True)]
    for (name, _), size in zip(ours, gaps, strict=True):
        if size > TOLERANCE:
            print(f"differs by {size:.2g}: {name}")
    refused = sum(isinstance(found[0, 0], str) for _, found in ours)
    print(
        f"{len(gaps)} fits, {refused} of them refused. {gaps.count(0)} agree to the bit, and "
        f"{sum(size > TOLERANCE for size in gaps)} differ by more than {TOLERANCE:g}. "
        f"The largest difference is {max(gaps):.2g}."
    )
    return max(gaps) <= TOLERANCE


if __name__ == "__main__":
    sys.exit(not compare(*here_and_at(sys.argv[1], record)))
