"""How far summing by bins moves a large fit from the exact one: `make accuracy-binning`."""

import warnings
from unittest import mock

import numpy as np

from benchmarks.designs.large import SHAPES, noisy_roles
from benchmarks.tools.reporting import publish, table
from fastcapce import RKHSCAPCE, SieveCAPCE
from fastcapce._estimators import base
from fastcapce._selection.plan import Rules
from fastcapce.simulation import paper_design

ESTIMATORS = {
    200_000: (SieveCAPCE, RKHSCAPCE),
    10**6: (SieveCAPCE, RKHSCAPCE),
    10**7: (SieveCAPCE,),
}
NOISES = (1, 0.1, 0.01)
_PAPER = "A–F"


def answers(cls, roles):
    """Return the average effect and 1,000 effects with their bounds, and whether bins were used."""
    with mock.patch.object(base, "assess", wraps=base.assess) as assess:
        model = cls().fit(**roles)
    w = roles["covariates"]
    points = roles["treatment"][:1000], None if w is None else w[:1000]
    estimate, _, *bounds = model.average_effect_
    effects = [model.marginal_effect(*points), *model.marginal_effect_interval(*points)]
    binned = assess.call_args.args[1].moments.binned is not None
    return np.column_stack([[estimate, *bounds], effects]), binned


def gaps(cls, roles):
    """Return how far bins move those answers, in the exact fit's standard errors."""
    found, binned = answers(cls, roles)
    exact, _ = answers(type("Exact", (cls,), {"_rules": Rules(binning=False)}), roles)
    _, lower, upper = exact
    moved = abs(found - exact) / ((upper - lower) / (2 * 1.96))
    effects, *bounds = np.sqrt(np.mean(moved[:, 1:] ** 2, axis=1))
    return moved[:, 0].max(), effects, max(bounds), binned


def samples(n, noise, rng):
    if noise == _PAPER:
        return (paper_design(name)(n, rng).roles() for name in "ABCDEF")
    return (noisy_roles(shape, n, noise, rng) for shape in SHAPES)


def main():
    warnings.simplefilter("ignore")
    rows, rng = [], np.random.default_rng(10_000)
    for n, classes in ESTIMATORS.items():
        for noise in (*NOISES, _PAPER):
            found = np.array([gaps(cls, own) for own in samples(n, noise, rng) for cls in classes])
            worst = (f"{gap:.2f}" for gap in found[:, :-1].max(axis=0))
            rows.append([f"{n:,}", noise, f"{found[:, -1].sum():.0f} of {len(found)}", *worst])
    header = ["Rows", "Noise", "Fits by bins", "Average", "Effects", "Bounds"]
    publish("accuracy.md", "binning", table(header, rows))


if __name__ == "__main__":
    main()
