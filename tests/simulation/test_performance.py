"""Each measure and its Monte Carlo error, against a hand calculation and against repetition."""

from math import inf, sqrt

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from fastcapce.simulation import performance, plot_intervals, plot_performance, summarize
from tests.simulation.studies import study, targeted


def rows_of(estimate, estimator="a", **fields):
    cell = {"design": "d", "estimator": estimator, "n": 10, "run": range(len(estimate))}
    fields = {"estimate": estimate, "truth": 2.0} | fields
    return pd.DataFrame(cell | {f"t_{name}": own for name, own in fields.items()})


def measures(rows, **options):
    table = performance(rows, **options)
    return {name: (value, error) for *_, name, value, error in table.to_numpy()}


def assert_measures(found, expected):
    for name, pair in expected.items():
        assert found[name] == pytest.approx(pair, rel=1e-12), name


A = rows_of([1, 2, 4, 5], std_error=[1, 1, 2, 2], lower=[-1, 1, 2.5, 3.5], upper=[3, 3, 6.5, 9.5])


def test_every_measure_equals_a_hand_calculation():
    # The errors are −1, 0, 2 and 3. Their variance is 10/3, and that of their squares is 49/3.
    expected = {
        "runs": (4, 0),
        "failures": (0, 0),
        "unbounded": (0, 0),
        "mean": (3, sqrt(10 / 3 / 4)),
        "bias": (1, sqrt(10 / 3 / 4)),
        "median_bias": (1, (3 + 1) / 4),
        "empirical_se": (sqrt(10 / 3), sqrt(10 / 3) / sqrt(2 * 3)),
        "model_se": (sqrt(2.5), sqrt(3 / (4 * 4 * 2.5))),
        "se_ratio": (sqrt(0.75), sqrt(0.75) * sqrt(3 / (4 * 4 * 2.5**2) + 1 / (2 * 3))),
        "mse": (3.5, sqrt(49 / 3 / 4)),
        "rmse": (sqrt(3.5), sqrt(49 / 3 / 4) / (2 * sqrt(3.5))),
        "coverage": (0.5, sqrt(0.5 * 0.5 / 4)),
        "bias_eliminated_coverage": (0.75, sqrt(0.75 * 0.25 / 4)),
        "width": (4, sqrt(8 / 3 / 4)),
        "median_width": (4, (6 - 2) / 4),
        "rejection": (0.75, sqrt(0.75 * 0.25 / 4)),
    }
    assert list(measures(A)) == list(expected)
    assert_measures(measures(A), expected)


def test_a_truth_that_varies_is_taken_out_of_each_run():
    moved = A.assign(
        **{c: A[c] + [0, 10, 20, 30] for c in A.filter(regex="estimate|truth|lower|upper")}
    )
    assert_measures(
        measures(moved), {k: v for k, v in measures(A).items() if k not in ("mean", "rejection")}
    )


def test_tests_reject_at_their_own_level():
    rows = rows_of([0] * 4, p_value=[0.01, 0.05, 0.07, 0.5]).drop(columns=["t_estimate", "t_truth"])
    assert measures(rows) == {"runs": (4, 0), "failures": (0, 0), "rejection": (0.5, 0.25)}
    assert measures(rows.assign(t_alpha=0.1))["rejection"][0] == 0.75


def test_failures_and_unbounded_intervals_are_counted():
    more = rows_of([9, np.nan, inf, 3], lower=-inf, upper=inf).assign(run=range(4, 8))
    found = measures(pd.concat([A, more.assign(error=["lost", None, None, "target 'u': no"])]))
    assert found["failures"] == (3, sqrt(8 * 3 / 8 * 5 / 8))
    names = "runs", "unbounded", "incomplete", "bias", "coverage", "width", "median_width"
    assert [found[name][0] for name in names] == [8, 1, 1, 1, 0.6, inf, 4]
    assert measures(A.assign(error="lost")) == {"runs": (4, 0), "failures": (4, 0)}


def test_differences_are_paired_by_run():
    other = rows_of([0, 2, 2, 2, 7], "b", std_error=1, lower=0, upper=4).assign(run=[3, 2, 1, 0, 9])
    found = measures(pd.concat([A, other]), versus="b")
    # Run by run, the errors differ by −1, 0, 2 and 5, and their squares by 1, 0, 4 and 5.
    expected = {
        "runs": (4, 0),
        "bias": (1.5, sqrt(21 / 3 / 4)),
        "mse": (2.5, sqrt(17 / 3 / 4)),
        "coverage": (-0.5, sqrt(1 / 3 / 4)),
        "width": (0, sqrt(8 / 3 / 4)),
        "rmse": (sqrt(3.5) - 1, np.std([1, 0, 4, 9] / np.sqrt(3.5) - [0, 0, 0, 4], ddof=1) / 4),
    }
    assert_measures(found, expected)
    same = measures(pd.concat([A, A.assign(estimator="b")]), versus="b")
    assert {pair for name, pair in same.items() if name != "runs"} == {(0, 0)}
    with pytest.raises(ValueError, match="unknown estimator 'c'"):
        performance(A, versus="c")


@pytest.mark.parametrize("versus", [None, "b"])
def test_each_error_is_the_spread_over_repeated_studies(versus):
    rng, repeats, runs = np.random.default_rng(0), 300, 300
    shared, own, wobble = rng.normal(size=(3, repeats * runs))
    tables = []
    for name, estimate in (("a", 2.2 + shared), ("b", 2 + 0.7 * shared + 0.4 * own)):
        error = np.exp(0.2 * (wobble := wobble[::-1]))
        bounds = {"lower": estimate - 1.5 * error, "upper": estimate + 1.5 * error}
        rows = rows_of(estimate, name, std_error=error, **bounds)
        tables.append(rows.assign(design=rows["run"] // runs))
    table = performance(pd.concat(tables), versus=versus).query("estimator == 'a'")
    found = table.groupby("measure").agg({"value": "std", "mc_error": "mean"})
    found = found.drop(["runs", "failures", "unbounded"])
    np.testing.assert_allclose(found["mc_error"], found["value"], rtol=0.15)


def test_rows_that_are_given_twice_are_an_error():
    rows = study(runs=2).run(1)
    for function in (performance, summarize):
        for again in (rows[-3:], study(runs=1).run(1)):
            with pytest.raises(ValueError, match="rows are given twice"):
                function(pd.concat([rows, again]))
    pooled = summarize(rows.assign(design="all"))
    assert set(pooled["runs"]) == {4}
    found = performance(rows).set_index(["design", "estimator", "n", "measure"])
    expected = summarize(rows).set_index(["design", "estimator", "n"]).loc["A", "sieve", 300]
    assert found.loc[("A", "sieve", 300, "mse"), ["value", "mc_error"]].tolist() == pytest.approx(
        expected[["mse_mean", "mse_mean_se"]].tolist()
    )


@pytest.fixture(scope="module")
def rows():
    yield targeted(runs=6).run(1)
    pyplot.close("all")


def test_the_table_has_the_parameters_even_from_a_csv_file(rows, tmp_path):
    table = performance(rows)
    assert list(table) == [
        *("design", "effect", "strength", "tilt", "estimator", "n"),
        *("target", "measure", "value", "mc_error"),
    ]
    assert (set(table["strength"]), table["effect"].isna().all()) == ({0.5, 1}, True)
    assert set(table.query("measure == 'runs'")["value"]) == {6}
    assert set(table.query("estimator == 'peer' and target == 'varies'")["value"]) == {6}
    rows.to_csv(tmp_path / "rows.csv", index=False)
    pd.testing.assert_frame_equal(performance(pd.read_csv(tmp_path / "rows.csv")), table)


def test_a_measure_is_plotted_with_its_errors(rows):
    table = performance(rows)
    ax = plot_performance(table, "bias", along="strength", target="ate")
    keys = [text.get_text() for text in ax.get_legend().get_texts()]
    assert (keys, len(ax.containers)) == (["p", "peer", "n = 200", "n = 300"], 4)
    own = table.query("measure == 'bias' and target == 'ate' and estimator == 'p' and n == 300")
    line, _, [bars] = ax.containers[1]
    np.testing.assert_array_equal(line.get_xydata(), own[["strength", "value"]])
    lengths = np.ptp(np.array(bars.get_segments())[..., 1], axis=1)
    np.testing.assert_allclose(lengths, 2 * 1.96 * own["mc_error"], rtol=1e-4)
    assert len(plot_performance(table, "mean", along="design", target="first").containers) == 4
    for options, message in (
        ({}, "name one of the targets"),
        ({"target": "ate", "along": "effect"}, "is drawn"),
    ):
        with pytest.raises(ValueError, match=message):
            plot_performance(table, "bias", **options)


def test_intervals_are_plotted_less_their_truth_with_the_misses_on_top(rows):
    unbounded = rows_of([3], lower=-inf, upper=inf).assign(run=4)
    ax = plot_intervals(pd.concat([A, unbounded]))
    drawn = {own.get_label(): np.array(own.get_segments()) for own in ax.collections}
    assert list(drawn) == ["covers (2)", "unbounded (1)", "misses (2)"]
    assert drawn["covers (2)"][..., 0].tolist() == [[-1, 1], [-3, 1]]
    assert drawn["misses (2)"][:, 0].tolist() == [[0.5, 70], [1.5, 90]]
    assert tuple(drawn["unbounded (1)"][0, :, 0]) == ax.get_xlim()
    with pytest.raises(ValueError, match="one design, estimator and size"):
        plot_intervals(rows, "ate")
