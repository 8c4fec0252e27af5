"""A sketch of the data: enough to check queries, label plots and show the first stage."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastcapce import _checks
from fastcapce._data.base_levels import Swap
from fastcapce._data.frame import ModelFrame
from fastcapce._data.variables import Variable
from fastcapce._features.basis import CONSTANT
from fastcapce._features.columns import TREATMENT, Column
from fastcapce._features.features import Features
from fastcapce._inference.diagnostics import GREATEST, LEAST, MEDIAN, PERCENTS
from fastcapce._moments.layout import total_weight
from fastcapce._moments.moments import Moments
from fastcapce._moments.source import PILOT_ROWS
from fastcapce._types import Floats
from fastcapce._warnings import listed
from fastcapce.kernels._cells import describe_bins
from fastcapce.kernels._grouping import count_below
from fastcapce.kernels._jit import frozen
from fastcapce.kernels._linalg import NEGLIGIBLE, TINY, whitener

_MAIN, _X = slice(-1), -1  # The places in a sketch's sums.

_MOST_BINS, _ROWS_PER_BIN = 20, 10  # As in a usual binned scatter plot.
_FEWEST_ROWS = 3  # A smaller bin has no spread to show, and would give its rows away.


def older(lacking: str, since: str = "0.5.0") -> str:
    """Say that a model lacks something, because an earlier release fitted it."""
    return f"this model is from a release before {since}, which kept no {lacking}. Fit it again"


class FirstStageCurve(NamedTuple):
    """The treatment's fitted mean at some `values` of an `instrument`, and its standard error."""

    instrument: str
    values: Floats
    treatment: Floats
    std_error: Floats


@dataclass(frozen=True)
class Support:
    """Where the data lay.

    Attributes
    ----------
    outcome, treatment : str
    covariates, instruments : tuple of str
        Names.
    percentiles : dict of ndarray, shape (101,)
        The 0th to 100th percentiles of the treatment, numeric covariates and instruments.
    typical : dict
        Each covariate's median, or its most common category.
    correlations : dict of float
        Each numeric covariate's correlation with the treatment.
    categories : dict of tuple of str
        Each categorical covariate's levels, in their own order if they have one.
    """

    outcome: str
    treatment: str
    covariates: tuple[str, ...]
    instruments: tuple[str, ...]
    percentiles: dict[str, Floats]
    typical: dict[str, float | str]
    correlations: dict[str, float]
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"categories": {}} | state)  # Pickles from before 0.5.0 have none.


@dataclass(frozen=True, eq=False)
class Sketch:
    """Summaries of the sample's columns, and the sums of x's regression on the instruments."""

    variables: tuple[Variable, ...]
    columns: tuple[Column, ...]
    instruments: tuple[int, ...]
    percentiles: Floats  # Of the queried columns, then of the instruments in use.
    covariances: Floats  # Of the queried columns with the treatment.
    main: Features  # The functions of the instruments alone.
    means: Floats  # The means of those functions, and of the centred treatment.
    partialled: Floats  # Their Gram matrix, given the nuisance.
    dof: int
    bins: tuple[Floats, ...] = ()  # Of each instrument, as from `binned_residuals`.
    controls: tuple[str, ...] = ()
    # Changes of base level. The other fields describe the columns once those are made.
    swaps: tuple[Swap, ...] = ()
    total_weight: float | None = None
    whole_outcome: bool = False  # Whether it has zeros or ones, and looks to be all whole numbers.

    @classmethod
    def of(cls, frame: ModelFrame, moments: Moments) -> "Sketch":
        """Sketch the sample of a fit."""
        layout, gram = moments.layout, moments.grams.treatment
        regression = moments.regressions.treatment.plain
        count = layout.stage.n_main
        sketched = [*range(frame.n_queried), *frame.roles.instruments]
        percentiles = np.array([frame.profiles[j].quantiles(PERCENTS) for j in sketched])
        percentiles[:, [LEAST, GREATEST]] = [frame.columns[j].bounds for j in sketched]
        index, contrast = layout.with_targets(count), _residual(moments)
        find = partial(binned_residuals, frame, moments, contrast)
        residual = layout.stage.features, layout.grouping, contrast[layout.at.regressors]
        return cls(
            frame.variables,
            frame.columns,
            frame.roles.instruments,
            percentiles,
            frame.covariance[TREATMENT, : frame.n_queried],
            Features(tuple(layout.stage.excluded[:count])),
            gram[CONSTANT, layout.n_nuisance :].take(index) / total_weight(gram),
            regression.partialled.take(index, 0).take(index, 1),
            moments.counts.treatment.residual_df(regression.n_nuisance + count),
            frame.design.under(moments.precision).once(find, "sketch", residual),
            frame.control_names,
            frame.swaps,
            total_weight(gram),
            _is_whole(frame),
        )

    @property
    def n_queried(self) -> int:
        """The number of columns that a query supplies."""
        return len(self.covariances)

    def support(self) -> Support:
        """Describe the data by the user's names."""
        if self.swaps:
            return self._unswapped().support()
        percentiles, correlations, start = {}, {}, 0
        typical: dict[str, float | str] = {}
        for variable in self.variables:
            name, width = variable.name, len(variable.column_names)
            if variable.levels is None:
                percentiles[name] = self.percentiles[start].copy()
                typical[name] = float(self.percentiles[start, MEDIAN])
                spread = self.columns[start].scale * self.columns[TREATMENT].scale
                correlations[name] = float(self.covariances[start] / spread)
            else:
                shares = [column.center for column in self.columns[start : start + width]]
                typical[name] = variable.levels[int(np.argmax([1 - sum(shares), *shares]))]
            start += width
        treatment, *covariates = (variable.name for variable in self.variables)
        del typical[treatment], correlations[treatment]
        instruments = tuple(self.columns[j].name for j in self.instruments)
        percentiles.update(zip(instruments, self.percentiles[start:].copy(), strict=True))
        *_, outcome = (column.name for column in self.columns)
        categories = {own.name: own.order or own.levels for own in self.variables if own.levels}
        names = outcome, treatment, tuple(covariates), instruments
        return Support(*names, percentiles, typical, correlations, categories)

    def fitting_link(self) -> str | None:
        """Name the link that suits a binary outcome or a count, if the outcome is either."""
        if not self.whole_outcome or self.columns[-1].low < 0:
            return None
        return "logit" if self.columns[-1].high == 1 else "log"

    def instrument_number(self, instrument: str | None) -> int:
        """Return an instrument's place among them all. It needs no name if it is the only one."""
        names = [self.columns[j].name for j in self.instruments]
        if instrument is None and len(names) > 1:
            raise ValueError(
                f"the model has {len(names)} instruments, so name one as instrument=: "
                f"{listed(map(repr, names))}."
            )
        if instrument is not None and instrument not in names:
            raise ValueError(_checks.unknown("instrument", instrument, names))
        return 0 if instrument is None else names.index(instrument)

    def first_stage(self, instrument: str | None, binned: bool) -> FirstStageCurve:
        """Trace the first stage over one instrument's values, with the others at their medians."""
        number = 0 if instrument is None else self.instrument_number(instrument)
        name = self.columns[self.instruments[number]].name
        if not binned:
            percentiles = self.percentiles[self.n_queried + number]
            values = np.unique(percentiles[LEAST + 1 : GREATEST])
            curve = self._fit_at(number, values if len(values) > 1 else np.unique(percentiles))
            return curve._replace(std_error=self._errors_of_means(curve))
        if not self.bins:
            raise ValueError(f"{older('binned data')}.")
        values, spreads, residuals, errors = self.bins[number].copy()
        # The fit's mean in a bin is that at two points, exactly so if it is a parabola there.
        left, right = (self._fit_at(number, values + side * spreads).treatment for side in (-1, 1))
        return FirstStageCurve(name, values, (left + right) / 2 + residuals, errors)

    def _errors_of_means(self, curve: FirstStageCurve) -> Floats:
        """Where the fit is only each value's own mean, its error is that mean's, however uneven."""
        if self.total_weight and len(self.bins) == 1 and len(self.main) >= len(curve.values) - 1:
            values, _, _, errors = self.bins[0]
            share = min(PILOT_ROWS / self.dof, 1.0)  # The bins hold only the pilot's rows.
            alike = len(values) == len(curve.values)
            if alike and abs(values - curve.values).max() <= NEGLIGIBLE * abs(values).max():
                return np.asarray(errors * share**0.5)
        return curve.std_error

    def _unswapped(self) -> "Sketch":
        columns = list(self.columns)
        percentiles = self.percentiles.copy()
        covariances = self.covariances.copy()
        for j, indicators in self.swaps:
            share = max(1 - sum(self.columns[k].center for k in indicators), TINY)
            columns[j] = columns[j]._replace(center=share, scale=(share * (1 - share)) ** 0.5)
            percentiles[j] = 1 - share < PERCENTS
            covariances[j] = -self.covariances[list(indicators)].sum()
        return replace(
            self, columns=tuple(columns), percentiles=percentiles, covariances=covariances, swaps=()
        )

    def _fit_at(self, number: int, values: Floats) -> FirstStageCurve:
        column, percentiles = self.instruments[number], self.percentiles[self.n_queried :]
        data = np.zeros((len(self.columns), len(values)))
        data[list(self.instruments)] = percentiles[:, MEDIAN, None]
        data[column] = values
        whiten = whitener(self.partialled[_MAIN, _MAIN])
        coef = whiten @ self.partialled[_MAIN, _X]
        points = whiten @ (self.main.evaluate(data) - self.means[_MAIN, None])
        variance = max(self.partialled[_X, _X] - coef @ coef, 0.0) / self.dof
        level = self.columns[TREATMENT].center + self.means[_X]
        of_mean = 1 / self.total_weight if self.total_weight else 0.0  # Older models lack it.
        errors = np.sqrt(variance * (of_mean + (points * points).sum(axis=0)))
        if not np.isfinite(fitted := level + coef @ points).all():
            raise ValueError("the first stage overflows in these units. Rescale the columns.")
        return FirstStageCurve(self.columns[column].name, values, fitted, errors)


def _is_whole(frame: ModelFrame) -> bool:
    if frame.columns[frame.roles.outcome].low not in (0, 1):
        return False
    return not (frame.design.samples.outcome.pilot.column(frame.roles.outcome) % 1).any()


def binned_residuals(frame: ModelFrame, moments: Moments, contrast: Floats) -> tuple[Floats, ...]:
    """Return, for each instrument, an array of shape (4, bins).

    It has the instrument's mean and spread, and the mean residual with its standard error. They are
    of the pilot rows, and of the residual that has some `contrast`.
    """
    sample = frame.design.samples.treatment
    data, [weights], _ = moments.reader(sample.pilot)
    features, weights = moments.features(sample), frozen(weights / sample.mean_weight)
    if features.computed:  # A kernel's landmarks would cost more than all the rest.
        used = np.flatnonzero(contrast)
        features, contrast = Features(tuple(features.items[j] for j in used)), contrast[used]
    chunks = features.chunks(len(weights), sums=1)
    residuals = np.concatenate([features.values(data[:, span], contrast) for span in chunks])
    spans = min(max(len(weights) // _ROWS_PER_BIN, 2), _MOST_BINS)

    def binned(column: int) -> Floats:
        edges = np.array(frame.profiles[column].cells(spans)[1:-1])
        values, bins = frozen(data[column]), np.zeros((len(edges) + 1, 6))
        describe_bins(count_below(edges, values), values, residuals, weights, bins)
        return bins[bins[:, 4] >= _FEWEST_ROWS, :4].T.copy()

    return tuple(map(binned, frame.roles.instruments))


def _residual(moments: Moments) -> Floats:
    """Return the contrast of x less its fit on the nuisance and the functions of z alone."""
    regression = moments.regressions.treatment.plain
    basis = regression.leading(moments.layout.stage.n_main)
    coef = basis @ regression.first_stage @ basis @ regression.whiten
    contrast = np.concatenate([-coef, regression.at.combination(treatment=1.0)])
    return np.concatenate([-regression.on_nuisance @ contrast, contrast])
