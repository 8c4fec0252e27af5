"""The table of performance measures, for each design, estimator, size and target."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastcapce import _checks
from fastcapce._types import Flags, Floats, Integers
from fastcapce.simulation._measures import OF_A_TARGET, OF_FRESH_ROWS, Measure
from fastcapce.simulation._rows import (
    CELL,
    COLUMNS,
    FIELDS,
    failed_fits,
    require_columns,
    require_once,
    targets_in,
)

if TYPE_CHECKING:
    import pandas

POINTWISE = "pointwise"  # The target that stands for the scores on fresh rows.
_USUAL_ALPHA = 0.05


class TargetValues(NamedTuple):
    """One target's `quantities` in every row, which rows `gave` it, and its `measures`."""

    quantities: Mapping[str, Floats]
    gave: Flags
    measures: Mapping[str, Measure]


def performance(rows: "pandas.DataFrame", *, versus: str | None = None) -> "pandas.DataFrame":
    """Measure how each estimator does on each target, with Monte Carlo errors.

    Parameters
    ----------
    rows : pandas.DataFrame
        From `Study.run` or `read_store`.
    versus : str, optional
        An estimator's name. Each other one's measures are then differences from that one's, over
        the runs in which both gave the target.

    Returns
    -------
    pandas.DataFrame
        With the columns `design`, its parameters, `estimator`, `n`, `target`, `measure`, `value`
        and `mc_error`. The first measures count the `runs`, the `failures` that gave no value, and
        the `unbounded` intervals, which make the mean `width` infinite. The others are those of
        Morris, White and Crowther (2019), over the runs that did not fail. A parameter that is
        drawn for each run is missing, and so is an error that rests on one run.

    Examples
    --------
    >>> import pandas
    >>> fits = {"design": "d", "estimator": "e", "n": 100, "run": [0, 1, 2, 3]}
    >>> rows = pandas.DataFrame(fits | {"ate_estimate": [1.0, 3.0, 1.0, 3.0], "ate_truth": 1.5})
    >>> table = performance(rows).set_index("measure")
    >>> table[["value", "mc_error"]].loc["bias"].round(3).tolist()
    [0.5, 0.577]
    """
    import pandas

    results, cells = results_in(rows), cells_of(rows)
    if versus is not None:
        _checks.choice("estimator", versus, tuple(dict.fromkeys(name for _, name, _ in cells)))
    runs, found = rows["run"].to_numpy(), list[tuple[Any, ...]]()
    for (design, name, n), index in cells.items():
        sides = [index]
        if versus is not None:
            if name == versus or (other := cells.get((design, versus, n))) is None:
                continue
            _, ours, theirs = np.intersect1d(runs[index], runs[other], return_indices=True)
            sides = [index[ours], other[theirs]]
        for target, own in results.items():
            found += [(design, name, n, target, *line) for line in _measured(own, sides)]
    table = pandas.DataFrame(found, columns=[*CELL, "target", "measure", "value", "mc_error"])
    for place, (name, values) in enumerate(_parameters(rows).items(), 1):
        table.insert(place, name, [values[design] for design in table["design"]])
    return table


def cells_of(rows: "pandas.DataFrame") -> dict[tuple[Any, ...], Integers]:
    """Return the places of each cell's rows, with the cells in the order in which they come."""
    found = rows.groupby(CELL, sort=False, observed=True, dropna=False).indices
    return dict(sorted(found.items(), key=lambda cell: cell[1][0]))


def results_in(rows: "pandas.DataFrame") -> dict[str, TargetValues]:
    """Check a study's rows, and read each target from them."""
    require_columns(rows, [*CELL, "run"])
    require_once(rows)
    fitted = ~failed_fits(rows)

    def column(name: str) -> Floats:
        found = rows[name].to_numpy(np.float64, na_value=np.nan) if name in rows else np.nan
        return np.where(fitted, found, np.nan)

    results = {
        name: _of_target({field: column(f"{name}_{field}") for field in FIELDS})
        for name in targets_in(rows.columns)
    }
    scores = {name: column(name) for name in ("mse", "coverage", "width")}
    if (scored := ~np.isnan(scores["mse"])).any() or (not results and "mse" in rows):
        results.setdefault(POINTWISE, TargetValues(scores, scored, OF_FRESH_ROWS))
    if not results:
        raise ValueError("rows must be a study's table, but has no column such as 'ate_estimate'.")
    return results


def _of_target(fields: Mapping[str, Floats]) -> TargetValues:
    estimate, lower, upper, truth, p_value = (
        fields[name] for name in ("estimate", "lower", "upper", "truth", "p_value")
    )
    with np.errstate(invalid="ignore"):
        error, width = estimate - truth, upper - lower
    by_test = p_value <= np.nan_to_num(fields["alpha"], nan=_USUAL_ALPHA)
    by_interval = np.where(np.isnan(width), np.nan, (lower > 0) | (upper < 0))
    derived = {
        "error": error,
        "deviation": np.where(np.isnan(truth), estimate, error),
        "width": width,
        "rejects": np.where(np.isnan(p_value), by_interval, by_test),
    }
    gave = np.isfinite(estimate) | (np.isnan(estimate) & ~np.isnan(p_value))
    return TargetValues({**fields, **derived}, gave, OF_A_TARGET)


def _measured(results: TargetValues, sides: list[Integers]) -> Iterator[tuple[str, float, float]]:
    """Yield the counts and the measures of some rows, or their differences from a second side's."""
    quantities, runs = results.quantities, len(sides[0])
    gave = np.all([results.gave[index] for index in sides], axis=0)
    kept = np.array(sides)[:, gave]
    lacking = {name: np.isnan(own[kept]).any(axis=0) for name, own in quantities.items()}
    yield "runs", runs, 0.0
    yield "failures", *_count(runs - kept.shape[1], runs)
    if not lacking["width"].all():
        yield "unbounded", *_count(np.isinf(quantities["width"][kept]).any(axis=0).sum(), runs)
    partly = [own for own in lacking.values() if own.any() and not own.all()]
    if partly:
        yield "incomplete", *_count(np.any(partly, axis=0).sum(), runs)
    for name, (needs, function) in results.measures.items():
        whole = kept[:, ~np.any([lacking[need] for need in needs], axis=0)]
        if whole.size:
            with np.errstate(all="ignore"):
                own, *other = (function(*(quantities[k][index] for k in needs)) for index in whole)
                value, error, _ = own.less(*other) if other else own
            yield name, value, error


def _count(count: int, runs: int) -> tuple[float, float]:
    return count, math.sqrt(count * (1 - count / max(runs, 1)))


def parameters_in(rows: "pandas.DataFrame") -> list[Any]:
    """Return the names of the columns that are neither a fit's own nor a target's."""
    taken = {*COLUMNS, *(f"{name}_{own}" for name in targets_in(rows.columns) for own in FIELDS)}
    return [name for name in rows.columns if name not in taken]


def _parameters(rows: "pandas.DataFrame") -> dict[Any, dict[str, Any]]:
    """Return each parameter's value by design, which is missing where its runs differ."""
    found = {}
    for name in parameters_in(rows):
        pairs = rows[["design", name]].drop_duplicates()
        single = pairs[~pairs["design"].duplicated(keep=False).to_numpy()]
        values = dict(zip(single["design"], single[name], strict=True))
        found[name] = dict.fromkeys(pairs["design"], math.nan) | values
    return found
