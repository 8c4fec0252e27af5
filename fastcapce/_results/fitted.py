"""What a fit leaves behind: a basis, its coefficients, and a sketch of the data, but no rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastcapce._features.basis import Basis
from fastcapce._features.products import Features
from fastcapce._inference.anderson_rubin import NullMoments
from fastcapce._inference.caveats import Caveats
from fastcapce._inference.hypotheses import ONE_UNIT, constant_effect
from fastcapce._inference.report import SINGULAR, Diagnostics, Undefined
from fastcapce._inference.uncertainty import OVERFLOW, Uncertainty
from fastcapce._results.sketch import Sketch
from fastcapce._rows.columns import QUERIED_COVARIATES, QUERIED_TREATMENT, TREATMENT
from fastcapce._rows.rows import Rows
from fastcapce._tables.groups import Groups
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
    null_moments: NullMoments | None = None
    caveats: Caveats | None = None
    groups: tuple[Groups, ...] = ()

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
        chunks = question.chunks(stored=len(uncertainty.corrected_root))
        if uniform:
            critical = uncertainty.critical_value(map(question.gradients, chunks), alpha)
        out = np.empty((2, question.rows.count))

        def fill(span: slice) -> None:
            gradients, doubts = _finite(question.gradients(span)), self.doubts(question, span)
            out[:, span] = uncertainty.interval(gradients, alpha, critical, doubts)

        for_each(fill, chunks)
        lower, upper = out
        return lower, upper

    def average_bounds(self, question: Question, alpha: float) -> tuple[float, float]:
        """Bound the mean answer."""
        uncertainty, mean, doubt = self.measured(), self.average(question), None
        if (caveats := self.caveats) is not None:
            counts = total(lambda span: caveats.count(question.rows.read(span)), question.chunks())
            doubt = np.array([caveats.of_mean(counts / question.rows.count)])
        lower, upper = uncertainty.interval(mean, alpha, doubts=doubt).ravel().tolist()
        return lower, upper

    def doubts(self, question: Question, span: slice) -> Floats | None:
        """Return what the caveats add to the variance of each answer in a chunk."""
        if self.caveats is None:
            return None
        doubts = self.caveats.of_rows(question.rows.read(span))
        if question.less is None:
            return doubts
        steps = question.difference(lambda data: data[TREATMENT].copy(), span)
        return np.asarray(np.where(steps == 0, 0.0, doubts) * steps * steps)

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
        report = self.report
        if self.null_moments is not None:
            pieces = self.null_moments.accepted()
            report = report._with(anderson_rubin=SINGULAR if pieces is None else pieces)
        if self.uncertainty is None:
            return report
        percentiles = self.sketch.percentiles[: self.sketch.n_queried]
        in_x, in_w = (
            constant_effect(self.basis, self.uncertainty, percentiles, varied)
            for varied in (QUERIED_TREATMENT, QUERIED_COVARIATES)
        )
        if self.caveats is not None and self.caveats.unmoved:
            in_w = Undefined("the instruments do not move the treatment in every group")
        elif self.caveats is not None and any(
            math.isinf(b.variance) for b in self.caveats.borrowed
        ):
            in_w = ONE_UNIT
        return report._with(constant_in_treatment=in_x, constant_in_covariates=in_w)

    def _read(self, treatments: dict[str, Any], covariates: Any) -> list[Rows]:
        return read_query(self.sketch.variables, self.sketch.columns, treatments, covariates)


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise ValueError(OVERFLOW)
    return values
