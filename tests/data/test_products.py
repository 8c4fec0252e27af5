"""Terms among the controls and instruments are the columns that they spell."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from linearmodels.iv import IV2SLS

from tests.helpers import (
    CARD_CONTROLS,
    answers,
    assert_close,
    base_data,
    every_estimator,
    fit,
    real_data,
    two_stage,
)
from tests.panels import textbook


def table(n=2000, seed=0):
    rng, d = np.random.default_rng([seed, 3]), base_data(n, seed)
    d |= {"c": rng.normal(size=n), "age": rng.integers(20, 100, n).astype(np.int8)}
    d |= {"qob": rng.choice(list("abcd"), n), "yob": rng.choice(["old", "young"], n)}
    return pd.DataFrame(d | {"y": d["y"] + d["c"] ** 2})


@every_estimator
@pytest.mark.parametrize("two_samples", [False, True])
def test_terms_are_the_columns_that_they_spell(cls, two_samples):
    def spelt(d):
        young = d["yob"] == "young"
        return d.assign(a=d["c"] ** 2, b=d["age"] ** 2.0 * d["c"], e=d["z"] * young)

    tables = [table(), table(1500, 1) if two_samples else None]
    roles = {"controls": ["c", "c^2", "age**2 * c"], "instrument": ["z", "z*yob[young]"]}
    model = fit(cls(), tables[0], outcome_data=tables[1], **roles)
    first, second = (None if own is None else spelt(own) for own in tables)
    roles = {"controls": ["c", "a", "b"], "instrument": ["z", "e"]}
    assert_close(answers(model), answers(fit(cls(), first, outcome_data=second, **roles)))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.from_pandas, dict])
def test_products_of_categories_are_those_of_a_formula(make):
    d = table()
    d["x"] += (d["qob"] + d["yob"]).factorize()[0] % 3
    model = textbook(make(d), "robust", instrument=["qob", "qob*yob"], controls=["yob", "c*qob"])
    cells = pd.get_dummies(d["qob"] + d["yob"]).filter(regex="^[^a]") * 1.0
    slopes = pd.get_dummies(d["qob"], drop_first=True).mul(d["c"], axis=0)
    exog = pd.concat([pd.get_dummies(d["yob"]) * 1.0, slopes], axis=1)
    theirs = IV2SLS(d["y"], exog, d["x"], cells).fit()
    assert_close(model.coef_, [theirs.params["x"]])
    assert_close(model.cov_, [[theirs.cov.loc["x", "x"]]])


def test_cards_study_with_experience_squared():
    roles = {"outcome": "lwage", "treatment": "educ", "instrument": "nearc4"}
    controls = [name.replace("expersq", "exper^2") for name in CARD_CONTROLS]
    model = two_stage().fit(real_data("card"), controls=controls, **roles)
    assert model.coef_.item() == pytest.approx(0.131504, abs=1e-6)


def test_a_column_with_the_exact_name_wins():
    d = table()
    named = textbook(d.assign(**{"c^2": d["w"]}), controls="c^2")
    assert named.coef_ == textbook(d, controls="w").coef_ != textbook(d, controls="c^2").coef_


def test_a_missing_factor_follows_missing():
    d = table()
    d.loc[3, "c"] = np.nan
    with pytest.raises(ValueError, match=r"control 'c\^2': column 'c' has 1 missing value"):
        textbook(d, controls="c^2")
    model = fit(two_stage().set_params(missing="drop"), d, controls="c^2")
    assert model.coef_ == fit(two_stage(), d.dropna(), controls="c^2").coef_


@pytest.mark.quick
@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"controls": "agge^2"}, "Did you mean 'age'"),
        ({"controls": "c^"}, r"'c\^'"),
        ({"controls": "c^1000"}, "degree"),
        ({"controls": "c*qob[e]"}, "unknown category 'e'"),
        ({"controls": "x*c"}, "uses the treatment 'x', so it is not exogenous"),
        ({"instrument": "z*y"}, "uses the outcome 'y', so it is not exogenous"),
        ({"controls": "huge^4"}, r"control 'huge\^4' overflows"),
        ({"covariates": "c^2"}, r"unknown column 'c\^2'"),
    ],
)
def test_bad_terms(roles, message):
    d = table(200)
    with pytest.raises(ValueError, match=message):
        textbook(d.assign(huge=1e90 * d["c"]), **roles)
