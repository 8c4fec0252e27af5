"""What a summary says: the average effect, how it varies, whether to trust it, and the data."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fastcapce._inference.diagnostics import ChiSquaredTest, Diagnostics
from fastcapce._inference.intervals import t_ratios
from fastcapce._inference.strength import WEAK_F
from fastcapce._results.estimands import Estimands
from fastcapce._results.fitted import Fitted
from fastcapce._results.sketch import Support, older
from fastcapce._results.summary import Summary, Table
from fastcapce._types import Floats
from fastcapce._warnings import listed

# A low, a typical and a high value, all well within the data.
_LOW, _TYPICAL, _HIGH = 10, 50, 90
_SHOWN_COVARIATES = 4  # Those along which the effect moves most. More would crowd out the rest.
_SHOWN_ENTRIES = 4  # Of the models' weights: as many as fit on a line or two.
_SHOWN_NAMES = 12  # Of a role's columns.

# Montiel Olea and Pflueger's critical value for one instrument and a bias of at most a tenth.
_STRONG_F = 23.1
_LEAST_SHOWN_P = 0.001


def summarise(estimator: str, fitted: Fitted, alpha: float) -> Summary:
    """Put the answers first, and the means by which they were found last."""
    support, report = fitted.sketch.support(), fitted.diagnostics
    named = fitted.basis.directions is not None
    return Summary._of(
        [
            _average(f"{estimator}: average effect", fitted, support, alpha),
            on_variation(fitted, support, alpha),
            _coefficients(fitted, alpha) if named else _some_effects(fitted, support, alpha),
            on_trust(report, support, alpha),
            *(f"Warning: {message}" for message in report.warnings),
            Table.of_facts("Data and method", _data(fitted, support) | _method(fitted)),
        ]
    )


def term_table(fitted: Fitted, alpha: float) -> dict[str, Any]:
    """Return the columns of `tidy`."""
    report, uncertainty = fitted.basis.report, fitted.uncertainty
    columns = {"term": list(fitted.basis.names), "estimate": fitted.in_terms(fitted.coef)}
    if uncertainty is None:
        return columns
    gradients = np.eye(len(fitted.coef)) if report is None else report.T
    estimate, error = fitted.coef @ gradients, uncertainty.errors(gradients)
    p_value, (low, high) = uncertainty.p_values(gradients), uncertainty.interval(gradients, alpha)
    return columns | {
        "estimate": estimate,
        "std_error": error,
        "statistic": np.where(np.isnan(p_value), np.nan, t_ratios(estimate, error)),
        "p_value": p_value,
        "conf_low": low,
        "conf_high": high,
    }


def _average(lead: str, fitted: Fitted, support: Support, alpha: float) -> Table | str:
    title = f"{lead} of one more unit of {support.treatment} on {support.outcome}"
    if fitted.average is None or fitted.comparison is None:
        return f"{title}: {older('such average')}."
    found = ["none"] if isinstance(fitted.average, str) else Estimands(fitted).average_effect(alpha)
    own = [_number(value) for value in found if value is not None]
    least_squares, two_stage = fitted.comparison
    others = {"Linear two-stage least squares": two_stage, "Least squares": least_squares}
    blank = [""] * (len(own) - 1)
    rows = [[name, _number(value), *blank] for name, value in others.items() if value is not None]
    header = ["", "estimate", "std. error", *_ends(alpha)][: len(own) + 1]
    return Table(title, header, [["This fit", *own], *rows])


def _coefficients(fitted: Fitted, alpha: float) -> Table:
    columns = term_table(fitted, alpha)
    header = ["term", "estimate", "std. error", "t", "p", *_ends(alpha)][: len(columns)]
    cells = [columns.pop("term")]
    for name, values in columns.items():
        cells.append([f"{value:.3f}" if name == "p_value" else _number(value) for value in values])
    return Table("Coefficients", header, list(zip(*cells, strict=True)))


def _some_effects(fitted: Fitted, support: Support, alpha: float) -> Table:
    """Show the effect along the treatment, and at the extremes of the covariates that matter."""
    treatments = support.percentiles[support.treatment]

    def rows(name: str, values: Sequence[Any], x: Any, w: Mapping[str, Any]) -> list[list[Any]]:
        functional = Estimands(fitted).slope(x, {**support.typical, **w})
        columns = [functional.values()]
        if fitted.uncertainty is not None:
            columns += [functional.errors(), *functional.bounds(alpha)]
        labels = (f"{name} = {_number(value)}" for value in values)
        return [list(row) for row in zip(labels, *columns, strict=True)]

    def extremes() -> Iterator[list[list[Any]]]:
        for name in support.covariates:
            values = support.categories.get(name) or _spread(support.percentiles[name], _LOW, _HIGH)
            found = rows(name, values, treatments[_TYPICAL], {name: np.array(values)})
            least, *others = sorted(found, key=_estimate)
            yield [row for row in found if row is least or row in others[-1:]]

    points = _spread(treatments, _LOW, _TYPICAL, _HIGH)
    shown = rows(support.treatment, points, points, {})
    if len(set(map(_estimate, shown))) == 1:
        shown = [[f"any {support.treatment}", *shown[0][1:]]]
    by_gap = sorted(extremes(), key=lambda pair: -abs(_estimate(pair[0]) - _estimate(pair[-1])))
    shown += [row for pair in by_gap[:_SHOWN_COVARIATES] for row in pair]
    header = ["", "estimate", "std. error", *_ends(alpha)][: len(shown[0])]
    title = "The effect at some values" + ", with all else typical" * bool(support.covariates)
    return Table(title, header, [list(map(_number, row)) for row in shown])


def _estimate(row: Sequence[Any]) -> float:
    return float(row[1])


def _spread(percentiles: Floats, *places: int) -> list[float]:
    """Return the distinct values at some percentiles, or the two ends if those are all one."""
    values = np.unique(percentiles[list(places)])
    return list(values if len(values) > 1 else np.unique(percentiles[[0, -1]]))


def _data(fitted: Fitted, support: Support) -> dict[str, str | None]:
    report, weights = fitted.report, [own.weights for own in fitted.groups]
    return {
        "Rows": _counts(fitted.n_obs),
        "Dropped as missing": _counts(report.n_dropped),
        "Dropped as singletons": _counts(report.n_singletons),
        "Instruments": listed(support.instruments, _SHOWN_NAMES),
        "Covariates": listed(support.covariates, _SHOWN_NAMES),
        "Controls": listed(fitted.sketch.controls, _SHOWN_NAMES),
        "Absorbed effects": _groups([own.absorbed for own in fitted.groups], " levels"),
        "Weights": " and ".join(name or "none" for name in weights) if any(weights) else None,
        "Clusters": _groups([own.ways for own in fitted.groups], ""),
    }


def _method(fitted: Fitted) -> dict[str, str | None]:
    settings: dict[str, Any] = fitted.settings
    likeliest = list(settings.get("models", {}).items())[:_SHOWN_ENTRIES]
    marginal = "marginal, as in the paper: the first stage leaves out any covariates"
    return {
        "Equation": marginal if settings["equation"] == "marginal" else None,
        "Likeliest forms": "; ".join(f"{name} ({weight:.0%})" for name, weight in likeliest),
        "Uneven noise": "quieter rows count for more" * bool(settings.get("efficient_weights")),
        "Standard errors": settings.get("covariance"),
        "Failed resamples": _counts([fitted.report.bootstrap_failures or 0]),
        "More": "see diagnostics_ and settings_",
    }


def _ends(alpha: float) -> list[str]:
    return [f"{100 * tail:.6g}%" for tail in (alpha / 2, 1 - alpha / 2)]


def _counts(counts: Sequence[int]) -> str | None:
    return " and ".join(f"{count:,}" for count in counts) if any(counts) else None


def _groups(samples: Sequence[Sequence[tuple[str, int]]], unit: str) -> str | None:
    texts = (", ".join(f"{name} ({count:,}{unit})" for name, count in own) for own in samples)
    return " and ".join(text or "none" for text in texts) if any(samples) else None


def _number(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def on_variation(fitted: Fitted, support: Support, alpha: float) -> Table:
    """Say whether the effect varies with the treatment, and with the covariates."""
    report = fitted.diagnostics

    def verdict(name: str) -> str:
        if isinstance(test := getattr(report, name), ChiSquaredTest):
            found = "Yes" if test.p_value < alpha else "The data do not show that it does"
            return f"{found} ({_p(test)})."
        if fitted.uncertainty is None:
            return "Not tested, as the fit has no intervals."
        return _why_not(report, name, "Not tested") or "This model takes it to be the same."

    facts = {f"With {support.treatment}": verdict("constant_in_treatment")}
    if names := support.covariates:
        label = "the covariates" if len(names) > 1 or support.treatment in names else names[0]
        facts[f"With {label}"] = verdict("constant_in_covariates")
    return Table.of_facts("Does the effect vary?", facts)


def on_trust(report: Diagnostics, support: Support, alpha: float) -> Table:
    """Say whether the checks pass, and what none of them can show."""
    test, count = report.overidentification, len(report.warnings)
    misfit = test is not None and test.p_value < alpha
    if count:
        overall = f"Take care, and read the warning{'s' * (count > 1)} below."
    else:
        overall = "Take care: the data contradict the model." if misfit else "No check failed."
    agreement = _why_not(report, "overidentification", "Not tested")
    if test is not None:
        agreement = f"The data do not contradict the model ({_p(test)})."
        if misfit:
            agreement = f"Rejects ({_p(test)}). An instrument is invalid, or the form is wrong."
    robust = _why_not(report, "anderson_rubin", "None")
    if report.anderson_rubin is not None:
        pieces = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in report.anderson_rubin)
        robust = f"{pieces or 'Empty'}. This 95% set holds even if the instrument is weak."
    several = len(support.instruments) > 1
    assumed = (
        f"That {listed(support.instruments)} {'are' if several else 'is'} as good as random, and "
        f"move{'s' * (not several)} {support.outcome} only through {support.treatment}. No test "
        "can prove that."
    )
    facts = {
        "Overall": overall,
        "First-stage F": _strength(report),
        "Over-identification": agreement,
        "Anderson–Rubin set": robust,
        "Assumed": assumed,
    }
    return Table.of_facts("Can it be trusted?", facts)


def _strength(report: Diagnostics) -> str:
    f = report.first_stage_f if report.effective_f is None else report.effective_f
    word = "weak" if f < WEAK_F else "moderate" if f < _STRONG_F else "strong"
    shown = f"{f:,.1f}" if f < 1e6 else f"{f:.2g}"
    return f"{shown}, which is {word}. Under {WEAK_F:g} is weak, and over {_STRONG_F:.0f} strong."


def _why_not(report: Diagnostics, name: str, lead: str) -> str | None:
    reason = dict(report.undefined).get(name)
    return reason and f"{lead}: {reason}."


def _p(test: ChiSquaredTest) -> str:
    return f"p < {_LEAST_SHOWN_P}" if test.p_value < _LEAST_SHOWN_P else f"p = {test.p_value:.3f}"
