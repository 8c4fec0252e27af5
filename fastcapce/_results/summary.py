"""Tables of a fit, as plain text and as HTML."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from fastcapce._inference.report import ChiSquaredTest
from fastcapce._results.fitted import Fitted
from fastcapce._types import Floats

_WIDTH = 88  # Characters: a little less than a narrow terminal's.
# A low, a typical and a high treatment, all well within the data.
_SHOWN_PERCENTILES = [10, 50, 90]
_SHOWN_ENTRIES = 4  # Of a setting such as the models' weights: as many as fit on a line.
_DIAGNOSTICS = {
    "first_stage_f": "First-stage F",
    "cragg_donald_f": "Cragg–Donald F",
    "kleibergen_paap_f": "Kleibergen–Paap F",
    "n_instruments": "Instruments",
    "rank": "Directions identified",
    "effective_df": "Effective degrees of freedom",
    "overidentification": "Over-identification",
    "constant_in_treatment": "Effect constant in the treatment",
    "constant_in_covariates": "Effect constant in the covariates",
    "anderson_rubin": "Anderson–Rubin 95% set",
    "bootstrap_failures": "Failed resamples",
}


class _Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        lines = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        rest = str.rjust if self.header else str.ljust
        body = [
            "  ".join([line[0].ljust(widths[0]), *map(rest, line[1:], widths[1:])]).rstrip()
            for line in lines
        ]
        return "\n".join([self.title, *("  " + line for line in body)])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        head = f"<thead>{row(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f"<table>{caption}{head}<tbody>{body}</tbody></table>"


class Summary(str):
    """A fit's summary: a string that prints as it reads, and that a notebook shows as HTML."""

    _html: str

    @classmethod
    def _of(cls, tables: Sequence[_Table], notes: Sequence[str]) -> Self:
        notes = [f"Warning: {note}" for note in notes]
        blocks = [table.text() for table in tables] + [textwrap.fill(n, _WIDTH) for n in notes]
        summary = cls("\n\n".join(blocks))
        paragraphs = (f"<p>{html.escape(note)}</p>" for note in notes)
        summary._html = "\n".join([*(table.html() for table in tables), *paragraphs])
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self._html


def term_table(fitted: Fitted, alpha: float) -> dict[str, Any]:
    """Return the columns of `tidy`."""
    report = fitted.basis.report
    if fitted.uncertainty is None:
        return {"term": list(fitted.basis.names), "estimate": fitted.in_terms(fitted.coef)}
    gradients = np.eye(len(fitted.coef)) if report is None else report.T
    return {"term": list(fitted.basis.names), **_estimates(fitted, gradients, alpha)}


def summarise(estimator: str, fitted: Fitted, alpha: float) -> Summary:
    """Show named terms' coefficients; for other bases, the effect at a few typical points."""
    support, diagnostics = fitted.sketch.support(), fitted.diagnostics
    facts = {
        "Covariates": ", ".join(support.covariates) or None,
        "Instruments": ", ".join(support.instruments),
        "Absorbed effects": _groups([own.absorbed for own in fitted.groups], " levels"),
        "Clusters": _groups([own.ways for own in fitted.groups], ""),
        "Rows": _counts(fitted.n_obs),
        "Dropped as missing": _counts(diagnostics.n_dropped),
        "Dropped as singletons": _counts(diagnostics.n_singletons),
    }
    facts |= {name.replace("_", " ").capitalize(): _show(v) for name, v in fitted.settings.items()}
    checks = {label: _show(getattr(diagnostics, name)) for name, label in _DIAGNOSTICS.items()}
    if diagnostics.rank is not None:
        checks[_DIAGNOSTICS["rank"]] = f"{diagnostics.rank} of {diagnostics.n_terms}"
    checks |= {_DIAGNOSTICS[name]: f"none: {reason}" for name, reason in diagnostics.undefined}

    if fitted.basis.directions is None:
        points = np.unique(support.percentiles[support.treatment][_SHOWN_PERCENTILES])
        question, everything = fitted.slope_at(points, support.typical), slice(None)
        doubts = fitted.doubts(question, everything)
        estimates = _estimates(fitted, question.gradients(everything), alpha, doubts)
        columns = {"treatment": points, **estimates}
        held = ", ".join(f"{name} = {_show(value)}" for name, value in support.typical.items())
        title, first = "Marginal effect" + (f" at {held}" if held else ""), support.treatment
    else:
        columns, title, first = term_table(fitted, alpha), "Coefficients", "term"
    header = [first, "estimate", "std. error", "t", "p", f"{alpha / 2:.1%}", f"{1 - alpha / 2:.1%}"]
    cells = [
        [f"{value:.3f}" if name == "p_value" else str(_show(value)) for value in values]
        for name, values in columns.items()
    ]
    tables = [
        _Table(
            f"{estimator}: effect of {support.treatment} on {support.outcome}", (), _pairs(facts)
        ),
        _Table(title, header[: len(cells)], list(zip(*cells, strict=True))),
        _Table("Diagnostics", (), _pairs(checks)),
    ]
    return Summary._of(tables, diagnostics.warnings)


def _estimates(
    fitted: Fitted, gradients: Floats, alpha: float, doubts: Floats | None = None
) -> dict[str, Floats]:
    estimate = fitted.coef @ gradients
    if fitted.uncertainty is None:
        return {"estimate": estimate}
    error = fitted.uncertainty.errors(gradients)
    with np.errstate(divide="ignore"):
        statistic = np.divide(estimate, error, out=np.zeros_like(error), where=estimate != 0)
    p_value = fitted.uncertainty.p_values(gradients, doubts)
    low, high = fitted.uncertainty.interval(gradients, alpha, doubts=doubts)
    return {
        "estimate": estimate,
        "std_error": error,
        "statistic": np.where(np.isnan(p_value), np.nan, statistic),
        "p_value": p_value,
        "conf_low": low,
        "conf_high": high,
    }


def _counts(counts: Sequence[int]) -> str | None:
    return " and ".join(f"{count:,}" for count in counts) if any(counts) else None


def _groups(samples: Sequence[Sequence[tuple[str, int]]], unit: str) -> str | None:
    listed = (", ".join(f"{name} ({count:,}{unit})" for name, count in own) for own in samples)
    return " and ".join(text or "none" for text in listed) if any(samples) else None


def _pairs(values: Mapping[str, str | None]) -> list[tuple[str, str]]:
    return [(label, text) for label, text in values.items() if text is not None]


def _show(value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.5g}"
    if isinstance(value, ChiSquaredTest):
        return f"χ²({value.df:.3g}) = {value.statistic:.4g}, p = {value.p_value:.3f}"
    if isinstance(value, dict):
        return "; ".join(
            f"{name}: {item:.2g}" for name, item in list(value.items())[:_SHOWN_ENTRIES]
        )
    if isinstance(value, tuple) and all(isinstance(piece, tuple) for piece in value):
        return " and ".join(f"[{low:.5g}, {high:.5g}]" for low, high in value) or "empty"
    return ", ".join(str(_show(v)) for v in value) if isinstance(value, tuple) else str(value)
