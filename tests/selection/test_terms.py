"""Term strings, and terms given as functions."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

from fastcapce import PTSLS, CAPCEWarning, IdentificationWarning, ParametricCAPCE, Term
from fastcapce._data.products import parse_factors
from fastcapce._features.user_functions import integrate
from tests.helpers import (
    W,
    X,
    answers,
    assert_close,
    base_data,
    both_equations,
    examples,
    fit,
    unidentified,
)

NAMES = ["x", "x2", "x 2", "a*b", "log(income)", "größe", "w^2"]
spaces = st.sampled_from(["", " ", "  "])


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.sampled_from(NAMES), st.integers(0, 40), spaces, st.sampled_from(["^", "**"])),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from(["*", " * ", ":"]),
)
def test_the_parser_reads_what_is_spelled(factors, times):
    text = times.join(
        name + (f"{gap}{sign}{gap}{power}" if power != 1 else gap)
        for name, power, gap, sign in factors
    )
    assert parse_factors(text, NAMES) == [factor[:2] for factor in factors]


@settings(max_examples=1500)
@given(
    st.text()
    | st.lists(st.sampled_from([*NAMES, *"*^:1209 -+.()", "**", "²", "9" * 5000])).map("".join)
)
def test_the_parser_gives_known_names_or_a_value_error(text):
    try:
        factors, message = parse_factors(text, NAMES), None
    except ValueError as error:
        factors, message = [], str(error)
    assert message is None or "term" in message
    assert all(name in NAMES and name in text and power >= 0 for name, power in factors)
    assert factors or message or text.strip() == "1"


@pytest.mark.parametrize("text", ["x^-1", "x^1.5", "x*", "x + w", "", "2*x", "exit()"])
def test_terms_are_never_evaluated(text):
    with pytest.raises(ValueError, match="product of names"):
        fit(ParametricCAPCE([text]))


def test_values_answer_to_their_own_names_and_to_their_positions():
    d = pd.DataFrame(base_data()).rename(columns={"x": "educ", "w": "IQ"})
    roles = {
        "outcome": d["y"],
        "treatment": d["educ"],
        "instrument": d["z"],
        "covariates": d[["IQ"]],
    }
    assert ParametricCAPCE().fit(**roles).term_names_.tolist() == ["1", "educ", "IQ"]
    np.testing.assert_array_equal(
        *(ParametricCAPCE(t).fit(**roles).coef_ for t in (["x", "w"], ["educ", "IQ"]))
    )


def test_a_categorical_name_stands_for_all_its_indicators():
    d, group = base_data(30_000), np.arange(30_000) % 3
    d |= {"region": np.array(["east", "north", "west"])[group], "y": d["x"] * (1 + group)}
    model = fit(ParametricCAPCE(["1", "region"]), d, covariates="region")
    assert model.term_names_.tolist() == ["1", "region[north]", "region[west]"]
    assert_close(model.coef_, [1, 1, 2])


@pytest.mark.quick
@unidentified
@both_equations
@pytest.mark.parametrize(
    "terms",
    [
        [Term(lambda x, w: 1), Term(lambda x, w: x), Term(lambda x, w: w)],
        [
            "1",
            Term(lambda x, w: x, lambda x, w: x**2 / 2),
            Term(lambda x, w: w[:, 0], lambda x, w: x * w[:, 0]),
        ],
        [Term(lambda x, w: x**0 + 0 * w), "x", "w"],
    ],
)
def test_functions_equal_the_monomials_that_they_spell(terms, equation):
    options = {"equation": equation, "penalty": 0.1}
    ours, named = fit(ParametricCAPCE(terms, **options)), fit(ParametricCAPCE(**options))
    assert_close(ours.coef_, named.coef_)
    assert_close(answers(ours), answers(named))
    assert_close(ours.effect(W, t0=X, t1=2), named.effect(W, t0=X, t1=2))


def test_a_function_that_is_singular_at_zero():
    d = base_data(5000)
    x = np.exp(d["x"] / 3)
    for equation in ("conditional", "marginal"):
        model = ParametricCAPCE(
            [Term(lambda x, w: 1 / x, name="1/x")], equation=equation, penalty=0
        )
        model.fit(outcome=3 * np.log(x), treatment=x, instrument=d["z"])
        assert model.term_names_.tolist() == ["1/x"]
        assert_close(model.coef_, [3])


@pytest.mark.parametrize(
    ("function", "antiderivative"),
    [
        (np.exp, np.exp),
        (lambda x: np.cos(20 * x), lambda x: np.sin(20 * x) / 20),
        (np.abs, lambda x: x * abs(x) / 2),
        (lambda x: 1.0 * (x > 0.7), lambda x: np.maximum(x - 0.7, 0)),
        (lambda x: np.exp(-25 * x**2), lambda x: np.sqrt(np.pi) / 10 * erf(5 * x)),
    ],
)
def test_numerical_integration(function, antiderivative):
    stops = np.random.default_rng(0).uniform(-4, 4, 500)
    actual = integrate(lambda x, rows: function(x), 0.3, stops, "term")
    assert_close(actual, antiderivative(stops) - antiderivative(0.3), 1e-7)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Term(lambda x, w: np.log(x)), "'term1' is not finite at the treatment -"),
        (Term(lambda x, w: x[:2]), "one real number for each row"),
        (Term(lambda x, w: x, lambda x, w: x**2), "does not have the term as its derivative"),
        (Term(lambda x, w: np.sin(1e9 * x)), "too rough"),
    ],
)
def test_bad_functions(term, message):
    with pytest.raises(ValueError, match=message):
        fit(ParametricCAPCE([term]))


REGIONS = np.array(["east", "north", "west"])


def regional(n=3000):
    d, group = base_data(n), np.arange(n) % 3
    return d | {"g": REGIONS[group], "y": d["x"] * (1 + group) + d["x"] ** 2 * (group == 0)}


@pytest.mark.parametrize(
    ("model", "missing"),
    [
        (ParametricCAPCE(["g"]), r"'1' for differences from that level, or 'g\[east\]'"),
        (ParametricCAPCE(["1", "g", "x*g"]), r"'x' for .* or 'x\*g\[east\]'"),
        (PTSLS(["g", "x*g"]), r"'x' for .* or 'x\*g\[east\]'"),
    ],
)
def test_terms_that_leave_out_a_base_level_warn(model, missing):
    with pytest.warns(IdentificationWarning, match=missing) as caught:
        fit(model, regional(), covariates="g")
    assert len(caught) == 1


def test_any_level_can_be_named():
    model = fit(ParametricCAPCE(["g[east]", "g", "x*g[east]"]), regional(), covariates="g")
    assert model.term_names_.tolist() == ["g[east]", "g[north]", "g[west]", "x*g[east]"]
    assert_close(model.coef_, [1, 2, 3, 2])
    assert_close(model.marginal_effect(1, REGIONS), [3, 2, 3])
    for terms in (
        ["1", "x*g", "x*g[east]", "x^2*g[east]"],
        ["x*g", "x*g[east]", "x^2*g[east]", "g[east]"],
    ):
        coef = dict(
            zip(
                *(lambda m: (m.term_names_, m.coef_))(
                    fit(PTSLS(terms), regional(), covariates="g")
                ),
                strict=True,
            )
        )
        assert coef == pytest.approx(
            dict.fromkeys(coef, 0)
            | {"x*g[north]": 2, "x*g[west]": 3, "x*g[east]": 1, "x^2*g[east]": 1}
        )
    with pytest.raises(ValueError, match="repeat each other"):
        fit(ParametricCAPCE(["1", "g", "g[east]"]), regional(), covariates="g")


@unidentified
@both_equations
@pytest.mark.parametrize("penalty", [0.5, 300.0])
def test_a_base_level_is_like_any_other(equation, penalty):
    d, model = (
        regional(),
        ParametricCAPCE(
            ["g[east]", "g[west]", "x"], equation=equation, penalty=penalty, weighting="none"
        ),
    )
    renamed = d | {"g": np.where(d["g"] == "north", "central", d["g"])}
    assert_close(
        *(fit(model, own, covariates="g").tidy()["estimate"] for own in (d, renamed)), 1e-7
    )


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (ParametricCAPCE(), ["1", "w"]),
        (ParametricCAPCE(equation="marginal"), ["1"]),
        (PTSLS(), ["1", "w", "x", "x*w"]),
    ],
)
def test_default_terms_are_those_that_a_binary_instrument_identifies(model, names):
    d = base_data(2000)
    assert fit(model, d, instrument=d["z"] > 0).term_names_.tolist() == names


PIECES = [
    "x",
    "w",
    "g",
    "g[east]",
    "g[west]",
    "g[",
    "]",
    "z",
    "y",
    "1",
    "*",
    "**",
    ":",
    "^",
    "2",
    "0",
    "31",
    " ",
    "é",
    "^999999999",
    "\n",
]


@settings(max_examples=examples(150))
@given(
    texts=st.lists(
        st.lists(st.sampled_from(PIECES), max_size=5).map("".join)
        | st.from_regex(r"\A(x|w|g|g\[east\])(\^[0-3])?(\*(x|w|z|g|g\[east\])(\^[0-3])?){0,2}\Z"),
        min_size=1,
        max_size=3,
    ),
    role=st.sampled_from(["terms", "levels", "controls", "instrument"]),
)
def test_any_text_as_a_term_gives_a_fit_or_a_value_error(texts, role):
    model = {"terms": ParametricCAPCE(texts), "levels": PTSLS(texts)}.get(
        role, ParametricCAPCE(["1"])
    )
    roles = {role: texts} if role in ("controls", "instrument") else {}
    with warnings.catch_warnings(action="ignore", category=CAPCEWarning):
        try:
            fit(model, regional(300), covariates=["w", "g"], **roles)
        except ValueError as error:
            assert type(error) is ValueError  # noqa: PT017
            assert re.search(r"term|column|instrument|control|rows", str(error))  # noqa: PT017
            return
    assert np.isfinite(model.marginal_effect(0, {"w": 0, "g": REGIONS})).all()
