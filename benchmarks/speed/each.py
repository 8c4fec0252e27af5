"""Many fits in one call, beside a loop and beside pyfixest; and the links, beside statsmodels."""

from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
from scipy.special import expit

from benchmarks.tools.reporting import best_times, duration, figure, publish, quiet, table
from benchmarks.tracked.common import average_of
from benchmarks.tracked.each import OUTCOMES, ROLES, each_group, each_outcome, metrics
from fastcapce import TSLS, ParametricCAPCE, SieveCAPCE

N_ROWS = 300_000
DISCRETE = {"logit": sm.Logit, "probit": sm.Probit, "log": sm.Poisson}
FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "log": sm.families.Poisson(),
}


def loop_over_outcomes(data):
    roles = {"covariates": [name for name in data if name.startswith("w")], **ROLES}
    return [average_of(SieveCAPCE(), data, outcome=name, **roles) for name in OUTCOMES]


def loop_over_groups(data):
    return [average_of(TSLS(), own, outcome="y0", **ROLES) for _, own in data.groupby("product")]


def every_model(data):
    return list(TSLS().fit_each(data, outcome="y0", by="product", **ROLES).values())


def line(label, ours, loop, peer):
    ours, loop, peer = best_times(ours, loop, peer, rounds=5, budget=0)
    return [label, duration(ours), duration(loop), f"**{ours / loop:.2f}**", duration(peer)]


def many_fits():
    rows, in_pyfixest = [], partial(pyfixest.feols, vcov="hetero")
    for count in (1, 2, 3):
        data = pd.DataFrame(metrics(N_ROWS, count))
        controls = " + ".join(f"w{j}" for j in range(count))
        peer = partial(in_pyfixest, f"{' + '.join(OUTCOMES)} ~ {controls} | x ~ z", data)
        label = f"8 outcomes of `SieveCAPCE()`, {count} covariate" + "s" * (count > 1)
        rows.append(
            line(label, partial(each_outcome, data), partial(loop_over_outcomes, data), peer)
        )
    peer, loop = (
        partial(in_pyfixest, "y0 ~ 1 | x ~ z", data, split="product"),
        partial(loop_over_groups, data),
    )
    rows.append(line("300 groups of `TSLS()`: the table", partial(each_group, data), loop, peer))
    rows.append(line("The same: every model", partial(every_model, data), loop, peer))
    return table(["Work", "`fit_each`", "A loop of fits", "Share", "pyfixest, linear"], rows)


def two_steps(second, y, x, z, w):
    residuals = sm.OLS(x, sm.add_constant(np.column_stack([z, w]))).fit().resid
    return second(y, sm.add_constant(np.column_stack([x, residuals, w]))).bse


def links(n=10**6):
    rng, rows = np.random.default_rng(0), []
    (z, v), w = rng.normal(size=(2, n)), rng.normal(size=(n, 2))
    x = z + v + w[:, 0] / 3
    index = 0.2 * x + 0.3 * v + w @ [0.2, 0.1]
    for link, family in FAMILIES.items():
        y = rng.poisson(np.exp(index)) if link == "log" else 1.0 * (rng.random(n) < expit(index))
        roles = {"outcome": y, "treatment": x, "instrument": z, "controls": w}
        textbook = ParametricCAPCE(["1"], link=link, instrument_degree=1, weighting="none")
        ours, tuned, *peers = best_times(
            partial(average_of, textbook, **roles),
            partial(average_of, ParametricCAPCE(["1"], link=link), **roles),
            partial(two_steps, lambda *a, f=family: sm.GLM(*a, f).fit(), y, x, z, w),
            partial(two_steps, lambda *a, c=DISCRETE[link]: c(*a).fit(disp=0), y, x, z, w),
            rounds=3,
        )
        ratios = (f"{duration(own)}, **{figure(own / ours, 2)}×**" for own in peers)
        rows.append([link, duration(ours), *ratios, duration(tuned)])
    return table(
        ["Link", "Textbook form", "`GLM`", "`Logit`, `Probit` or `Poisson`", "Tuned"], rows
    )


if __name__ == "__main__":
    quiet()
    publish("performance.md", "each", many_fits())
    publish("performance.md", "links", links())
