"""Comparisons on the shapes that data come in, for `make bench`."""

from functools import partial

import numpy as np
import polars
import polars_reg

from benchmarks.tools.commits import Worker, exported
from benchmarks.tools.peers import sieve_tsls
from benchmarks.tools.reporting import setting
from benchmarks.tracked.common import least_seconds
from benchmarks.tracked.shapes import labelled, textbook_fit, wide
from fastcapce import RKHSCAPCE, ParametricCAPCE, SieveCAPCE

FIRST_RELEASE = "61f67d9"


def size_of(roles):
    return sum(column.nbytes for column in roles.values() if column is not None)


def textbook_forms():
    data = polars.DataFrame(labelled(10**6))
    cases = {
        "plain": ("Textbook form, 10⁶ rows of Polars", "", None, 8),
        "clusters": ("The same, 10⁵ clusters", "", "unit", 2),
        "effects": ("The same, absorbing 10⁵ units and 10 years", " unit + year ", "unit", 4),
        "categories": ("Unclustered, controls of 50 and 10 levels", " state + sector ", None, 4),
    }
    for shape, (label, effects, clusters, target) in cases.items():
        formula = f"y ~ 1 |{effects}| x ~ z"
        peer = partial(polars_reg.iv2sls, formula, data, vcov="HC0", cluster=clusters)
        ours = textbook_fit(data, shape)
        np.testing.assert_allclose(ours().coef_, peer().coefficients[-1:], rtol=1e-5)
        used = data.select(*{*"yxz", *effects.replace("+", "").split(), clusters or "y"})
        yield label, ours, "polars-reg `iv2sls`", peer, target, used.estimated_size()


def many_covariates():
    cases = [(1, 1, 12), (2, 1, 6), (3, 1, 3), (5, 1, 4), (10, 1, 8), (10, 10, None)]
    for count, needed, target in cases:
        roles = wide(200_000, count, needed)
        (y, x, z, w), size = roles.values(), size_of(roles)
        rival = sieve_tsls(4, instruments=5, covariates=4 if count <= 2 else 2)
        label = f"{count} covariate{'s' * (count > 1)}" + ", all needed" * (needed > 1)
        sieve, kernel = (partial(cls().fit, **roles) for cls in (SieveCAPCE, RKHSCAPCE))
        peer = partial(rival.fit, y, x, Z=z[:, None], X=w)
        yield f"`SieveCAPCE()`, {label}", sieve, "EconML `SieveTSLS`", peer, target, size
        yield f"`RKHSCAPCE()`, {label}", kernel, "our sieve", sieve, target and 1 / 3, size


def sieve_bootstraps():
    roles = setting(10**4).roles()
    ours, peer = (partial(SieveCAPCE(inference=i).fit, **roles) for i in ("bootstrap", "analytic"))
    yield "1,000 bootstraps of a sieve, 10⁴ rows", ours, "one fit", peer, 1 / 15, size_of(roles)


def default_fit(cls, n):
    return partial(cls().fit, **setting(n).roles())


def beside_the_first_release():
    """Yield a label, the times of the working tree and of that release, and the target."""
    with Worker(exported(None)) as new, Worker(exported(FIRST_RELEASE)) as old:
        for cls in (ParametricCAPCE, SieveCAPCE, RKHSCAPCE):
            for n in (1000, 10_000):
                for worker in (new, old):
                    worker.hold(default_fit, cls, n)
                times = [[own.ask(least_seconds, 0.3) for own in (new, old)] for _ in range(5)]
                own, theirs = np.min(times, axis=0)
                label, size = f"`{cls()}`, {n:,} rows", size_of(setting(n).roles())
                yield label, own, f"commit {FIRST_RELEASE}", theirs, 1.5, size


def comparisons():
    yield from textbook_forms()
    yield from many_covariates()
    yield from sieve_bootstraps()
