"""Term strings, and terms given as functions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

from fastcapce import ParametricCAPCE, Term
from fastcapce._terms.integration import integrate
from fastcapce._terms.parsing import parse_factors
from tests.helpers import W, X, answers, assert_close, base_data, both_equations, fit, unidentified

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
