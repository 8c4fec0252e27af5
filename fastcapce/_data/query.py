"""From the points that a user asks about to rows in the fitted model's columns."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastcapce import _checks
from fastcapce._data.flaws import require_values, zero_weights
from fastcapce._data.lazy import computed
from fastcapce._data.roles import (
    Given,
    column_names,
    is_name,
    lists_columns,
    look_up,
    require_one_index,
    split_columns,
)
from fastcapce._data.values import Labels, Values, read_values
from fastcapce._data.variables import Variable
from fastcapce._features.columns import TREATMENT, Column
from fastcapce._moments.rows import Rows
from fastcapce._types import Floats, Integers
from fastcapce._warnings import ExtrapolationWarning, warn

# A point is far outside the data when it is past their range by this share of that range.
_FAR = 0.5
_WEIGHTS = Variable("weights", "")


def read_query(
    variables: Sequence[Variable],
    columns: Sequence[Column],
    treatments: dict[str, Any],
    covariates: Any,
    weights: Any = None,
) -> list[Rows]:
    """Return one set of rows for each of `treatments`, all broadcast to one length.

    Any `weights` are an array, or a column's name in `covariates`. They come back adding up to one.
    """
    treatment, *others = variables
    given = [(label, treatment, _treatment(treatment, v)) for label, v in treatments.items()]
    for variable, column in zip(others, _covariates(others, covariates), strict=True):
        given.append((variable.label, variable, column))
    if weights is not None:
        given.append(
            (
                _WEIGHTS.role,
                _WEIGHTS,
                _one_column("weights", weights, covariates, "covariates").column,
            )
        )
    columns_given = computed([label for label, _, _ in given], [column for _, _, column in given])
    given = [(label, v, own) for (label, v, _), own in zip(given, columns_given, strict=True)]
    coded: list[NDArray[Any]] = []
    count, longest = 1, ""
    for label, variable, column in given:
        values = read_values(label, column, of_levels=variable.levels is not None)
        if len(values) != 1:
            if longest and len(values) != count:
                raise ValueError(f"{label} has {len(values)} rows, but {longest} has {count}.")
            count, longest = len(values), label
        require_values(label, values, "Remove them.")
        coded += [_shares(values, count)] if variable is _WEIGHTS else variable.encode(values)
    require_one_index([(label, item) for label, _, item in given if np.shape(item) == (count,)])
    shares = None if weights is None else coded.pop()
    fitted = [columns[TREATMENT]] * (len(treatments) - 1) + list(columns)
    for values, column in zip(coded, fitted, strict=False):
        _warn_if_far(values, column)
    full = [np.broadcast_to(values, count) for values in coded]
    return [Rows((x, *full[len(treatments) :]), count, shares) for x in full[: len(treatments)]]


def read_groups(table: Any, by: Any, count: int) -> tuple[str | None, Integers, list[Any]]:
    """Return the name of some labels, each of `count` rows' number among them, and the labels.

    They are in a pandas category's own order, or else sorted.
    """
    given = _one_column("by", by, table, "data")
    [column] = computed(["by"], [given.column])
    if (names := column_names(table)) and hasattr(table, "iloc"):
        require_one_index([("data", table.iloc[:, len(names) - 1]), ("by", column)])
    values = read_values("by", column, of_levels=True)
    if len(values) != count:
        raise ValueError(f"by has {len(values)} labels, but data has {count} rows.")
    require_values("by", values, "Remove those rows, or give them a label.")
    if not isinstance(values, Labels):
        distinct, codes = np.unique(values, return_inverse=True)
        return given.name, codes, distinct.tolist()
    levels, declared = values.levels, getattr(getattr(column, "dtype", None), "categories", None)
    places = {level: place for place, level in enumerate(() if declared is None else declared)}
    try:
        order = sorted(range(len(levels)), key=lambda i: places.get(levels[i], levels[i]))
    except TypeError:  # Labels of several types have no order but that of their text.
        order = sorted(range(len(levels)), key=lambda i: str(levels[i]))
    return given.name, np.argsort(order)[values.codes], [levels[i] for i in order]


def _one_column(role: str, value: Any, table: Any, argument: str) -> Given:
    """Take a column that is given, or is named in the `table` passed as some `argument`."""
    table = None if column_names(table) is None else table
    if isinstance(value, str) or (is_name(table, value) and value in (column_names(table) or [])):
        return look_up(table, argument, role, value)
    if len(found := split_columns(role, value)) != 1:
        raise ValueError(f"{role} must be one column, not {len(found)}.")
    return found[0]


def _shares(weights: Values, count: int) -> Floats:
    if not count:
        return np.zeros(0)
    zero = zero_weights("weights", weights)
    if zero is not None and zero.all():
        raise ValueError("weights are all zero, so there is no average.")
    shares = np.broadcast_to(np.asarray(weights, np.float64), count) / np.max(np.asarray(weights))
    return np.asarray(shares / shares.sum())


def _treatment(variable: Variable, value: Any) -> Any:
    if value is None:
        raise TypeError(f"give the values of {variable.label} at which to evaluate the effect.")
    names = column_names(value)
    if names is None:
        return value
    name = variable.name if len(names) > 1 else names[0]
    return look_up(value, "the query", "treatment", name).column


def _covariates(variables: Sequence[Variable], value: Any) -> list[Any]:
    wanted = [variable.name for variable in variables]
    if value is None:
        if wanted:
            raise ValueError(f"the effect depends on the covariates {wanted}. Give their values.")
        return []
    pandas = sys.modules.get("pandas")
    if wanted and pandas and isinstance(value, pandas.Series) and _is_row(value, variables):
        value = value.to_dict()
    if (names := column_names(value)) is not None:
        unnamed = all(variable.name == variable.alias for variable in variables)
        if not (unnamed and len(names) == len(wanted) and not set(wanted) & set(names)):
            if not wanted and names:
                raise ValueError("the model was fitted without covariates, but some were given.")
            return [look_up(value, "the query", "covariate", name).column for name in wanted]
    if lists_columns(value) and len(value) == len(wanted):
        return list(value)
    columns = [given.column for given in split_columns("covariates", value)]
    if len(wanted) > 1 and len(columns) == 1 and np.shape(columns[0]) == (len(wanted),):
        return [[item] for item in columns[0]]
    if len(columns) != len(wanted):
        raise ValueError(
            f"covariates has {len(columns)} columns, but the model was fitted with "
            f"{len(wanted)}: {wanted}."
        )
    return columns


def _is_row(series: Any, variables: Sequence[Variable]) -> bool:
    """Tell one row of a pandas table from a column, whose index may hold numbers too."""
    first = variables[0]
    if first.name in series.index:
        return True
    if series.name is not None and str(series.name) == first.name and len(variables) == 1:
        return False
    labels = set(map(str, series.index[: _checks.MAX_TERMS]))
    typed = len(variables) > 1 or series.index.dtype.kind not in "iu"
    return typed and all(variable.name in labels for variable in variables)


def _warn_if_far(values: NDArray[Any], column: Column) -> None:
    if not len(values):
        return
    margin = _FAR * (column.high - column.low)
    for value in (float(values.min()), float(values.max())):
        if margin > 0 and not column.low - margin <= value <= column.high + margin:
            warn(
                f"{column.name!r} = {value:g} is far outside the data, which run from "
                f"{column.low:g} to {column.high:g}. The answer there rests on the model's form.",
                ExtrapolationWarning,
            )
            return
