"""What a fit leaves behind: a basis, its coefficients, and a sketch of the data, but no rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastcapce._features.basis import Basis
from fastcapce._features.products import Features
from fastcapce._inference.hypotheses import constant_effect
from fastcapce._inference.report import Diagnostics
from fastcapce._inference.uncertainty import Uncertainty
from fastcapce._results.sketch import Sketch
from fastcapce._rows.columns import QUERIED_COVARIATES, QUERIED_TREATMENT
from fastcapce._rows.rows import Rows
from fastcapce._tables.query import read_query
from fastcapce._threads import for_each, total
from fastcapce._types import Floats


class Question(NamedTuple):
    """Linear functions of the coefficients: `features` on some rows, or less those on others."""

    features: Features
    rows: Rows
    less: Rows | None = None

    def difference(self, function: Callable[[Floats], Floats], span: slice) -> Floats:
        """Apply `function` to a chunk of the rows, less the same of the others, if any."""
        result = function(self.rows.read(span))
        if self.less is not None:
            result -= function(self.less.read(span))
        return result

    def gradients(self, span: slice) -> Floats:
        """Return the linear functions of a chunk, shape (k, rows)."""
        return self.difference(self.features.evaluate, span)

    def chunks(self, stored: int = 0) -> list[slice]:
        """Cut the rows for a caller that holds their gradients, and `stored` more numbers."""
        return self.features.chunks(self.rows.count, stored=len(self.features) + stored)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fitted effect. Its methods work in blocks, so their memory does not grow with the query."""

    basis: Basis
    coef: Floats
    uncertainty: Uncertainty | None
    report: Diagnostics
    sketch: Sketch
    n_obs: tuple[int, ...]
    settings: dict[str, object]

    def slope_at(self, treatment: Any, covariates: Any) -> Question:
        """Ask for the CAPCE."""
        return Question(
            self.basis.features.derivative, *self._read({"treatment": treatment}, covariates)
        )

    def change_between(self, t0: Any, t1: Any, covariates: Any) -> Question:
        """Ask for the CAPCE's integral from t0 to t1."""
        return Question(self.basis.features, *self._read({"t1": t1, "t0": t0}, covariates))

    def values(self, question: Question) -> Floats:
        """Answer for each row."""
        out = np.empty(question.rows.count)

        def combine(data: Floats) -> Floats:
            return question.features.values(data, self.coef)

        def fill(span: slice) -> None:
            out[span] = question.difference(combine, span)

        for_each(fill, question.features.chunks(len(out)))
        return _finite(out)

    def bounds(self, question: Question, alpha: float, uniform: bool) -> tuple[Floats, Floats]:
        """Bound the answer for each row, or for all of them at once."""
        uncertainty, critical = self.measured(), None
        chunks = question.chunks(stored=len(uncertainty.root))
        if uniform:
            critical = uncertainty.critical_value(map(question.gradients, chunks), alpha)
        out = np.empty((2, question.rows.count))

        def fill(span: slice) -> None:
            out[:, span] = uncertainty.interval(_finite(question.gradients(span)), alpha, critical)

        for_each(fill, chunks)
        lower, upper = _finite(out)
        return lower, upper

    def average(self, question: Question) -> Floats:
        """Return the linear function that gives the mean answer, shape (k, 1)."""
        if not question.rows.count:
            raise ValueError("the query has 0 rows, so it has no average effect.")
        sums = total(lambda span: question.gradients(span).sum(axis=1), question.chunks())
        return _finite(sums[:, None] / question.rows.count)

    def measured(self) -> Uncertainty:
        """Return the uncertainty, or say how to get one."""
        if self.uncertainty is None:
            dense = self.settings.get("solver") == "dense" and self.report.effective_df is None
            cause = "the dense solver has no analytic covariance" if dense else "inference is None"
            way = 'inference="bootstrap"' if dense else 'inference="analytic" or "bootstrap"'
            raise ValueError(f"this fit has no intervals, because {cause}. Fit with {way}.")
        return self.uncertainty

    def in_terms(self, values: Floats) -> Floats:
        """Take coefficients (…, k) of the features to a new array (…, J) for the user's terms."""
        return values.copy() if self.basis.report is None else values @ self.basis.report.T

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The report, with the tests that need only the fitted effect, and so can wait."""
        if self.uncertainty is None:
            return self.report
        percentiles = self.sketch.percentiles[: self.sketch.n_queried]
        in_x, in_w = (
            constant_effect(self.basis, self.uncertainty, percentiles, varied)
            for varied in (QUERIED_TREATMENT, QUERIED_COVARIATES)
        )
        return replace(self.report, constant_in_treatment=in_x, constant_in_covariates=in_w)

    def _read(self, treatments: dict[str, Any], covariates: Any) -> list[Rows]:
        return read_query(self.sketch.variables, self.sketch.columns, treatments, covariates)


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise ValueError("the query is so far outside the data that the answer overflows.")
    return values
