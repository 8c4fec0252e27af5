"""From the arguments of `fit` to named variables, and each one's column in each sample."""

import itertools
import numbers
import sys
from collections import Counter
from collections.abc import Hashable, KeysView, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastcapce import _checks
from fastcapce._data.lazy import LazyColumn, engine_of, is_dask, is_lazy, refuse_other_lazy_tables
from fastcapce._data.products import Product
from fastcapce._data.values import as_array
from fastcapce._data.variables import Variable
from fastcapce._types import OUTCOME_SAMPLE, TREATMENT_SAMPLE

_TAKE_TERMS = ("instrument", "control")

IN_OUTCOME_DATA = " in outcome_data"  # Ends the label of a column that both samples have.
_LETTERS = {"treatment": "x", "covariate": "w", "instrument": "z", "control": "c", "outcome": "y"}


class Given(NamedTuple):
    """One column as the user gave it, or a `Product` of a table's."""

    name: str | None
    column: Any
    by_name: bool = False  # It was looked up in a table.


def column_names(table: Any) -> list[Any] | None:
    """Return a table's column names, or None for anything that is not a table."""
    if isinstance(table, np.ndarray):
        return list(table.dtype.names) if table.dtype.names else None
    if isinstance(table, Mapping):
        return list(table)
    if engine := engine_of(table):
        return engine.names(table)
    refuse_other_lazy_tables(table)
    if is_dask(table):  # Dask gives a series its own name as its columns.
        return None
    # Looking on the type keeps a pandas row with the label "columns" from passing as a table.
    for attribute in ("column_names", "columns"):
        if hasattr(type(table), attribute):
            return list(getattr(table, attribute))
    return None


def names_in(table: Any) -> list[Any]:
    """Return the names that a role may use: a table's columns, and then a pandas index's levels."""
    names = column_names(table) or []
    if not hasattr(table, "iloc") or not names or is_dask(table):
        return names
    return names + [own for own in table.index.names if own is not None and own not in names]


def as_table(value: Any) -> Any:
    """Return a list of rows, each a dict, as a dict of columns; and anything else as it is."""
    if not (isinstance(value, list | tuple) and value and isinstance(value[0], Mapping)):
        return value
    if not all(isinstance(row, Mapping) for row in value):
        raise TypeError("a list of rows must hold only dicts.")
    return {
        name: [row.get(name) for row in value] for name in dict.fromkeys(itertools.chain(*value))
    }


def require_table(argument: str, table: Any) -> None:
    """Require `table` to be None or a table."""
    if table is not None and column_names(table) is None:
        raise TypeError(
            f"{argument} must be a pandas, Polars, Arrow, DuckDB or Dask table or a dict of "
            f"arrays, not {type(table).__name__}. Pass arrays by role, as in "
            "fit(outcome=y, treatment=x, instrument=z)."
        )


def look_up(table: Any, argument: str, role: str, name: Any) -> Given:
    """Take the column `name` from `table`, which the user passed as `argument`."""
    if table is None:
        raise ValueError(f"{role} names the column {name!r}, but no {argument} table was given.")
    names = names_in(table)
    keys = [key for key in names if _written(key) == _written(name)]
    if not keys:
        raise ValueError(f"{role} is not in {argument}: {_checks.unknown('column', name, names)}")
    if len(keys) > 1:
        raise ValueError(f"{argument} has {len(keys)} columns named {name!r}. Rename them.")
    if engine_of(table):
        column = LazyColumn(table, keys[0])
    elif hasattr(table, "iloc") and keys[0] not in table.columns:
        column = table.index.get_level_values(keys[0]).to_series(index=table.index)
    else:
        column = table[keys[0]]
    return Given(_written(name), column, by_name=True)


def find_columns(table: Any, argument: str, role: str, value: Any) -> list[Given]:
    """Resolve a role: names in `table`, a table of its own, a list of columns, or an array."""
    if value is None:
        return []
    if isinstance(value, str) and role in _TAKE_TERMS and table is not None:
        names = list(map(str, names_in(table)))
        if product := Product.parse(role, str(value), names):
            return [Given(product.name, product, by_name=True)]
    if is_name(table, value):
        return [look_up(table, argument, role, value)]
    if lists_names(table, value) or lists_columns(value):
        return [found for item in value for found in find_columns(table, argument, role, item)]
    return split_columns(role, value)


def split_columns(role: str, value: Any) -> list[Given]:
    """Split a table, a series or an array of one or two dimensions into its columns."""
    if not isinstance(value, np.ndarray) or value.dtype.names:
        if (names := column_names(value)) is not None:
            return [look_up(value, role, role, name)._replace(by_name=False) for name in names]
        if hasattr(value, "to_numpy") or is_lazy(value):
            name = getattr(value, "name", None)
            return [Given(name if isinstance(name, str) and name else None, value)]
        if isinstance(value, set | frozenset) or callable(value) or hasattr(value, "__next__"):
            raise TypeError(f"{role} must be column names or an array, not {type(value).__name__}.")
    array = as_array(role, value)
    if array.ndim > 2:
        raise ValueError(f"{role} must have one or two dimensions, but has shape {array.shape}.")
    if array.ndim < 2:
        return [Given(None, array)]
    if array.shape[1] > _checks.MAX_TERMS:
        raise ValueError(f"{role} has shape {array.shape}, but needs a row for each observation.")
    return [Given(None, column) for column in array.T]


def require_one_index(labelled: list[tuple[str, Any]]) -> None:
    """Refuse pandas columns whose indexes differ: rows are paired by position, not by label."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return
    indexed = [(label, item.index) for label, item in labelled if isinstance(item, pandas.Series)]
    for (first, own), (label, index) in itertools.product(indexed[:1], indexed):
        if not index.equals(own):
            raise ValueError(
                f"{first} ({len(own)} rows) and {label} ({len(index)} rows) have different "
                "indexes, so their rows may not match. Align them, or pass arrays."
            )


def is_name(table: Any, value: Any) -> bool:
    """Tell one column's name: text, a whole number, or anything else that a table has as one."""
    if isinstance(value, str) or table is None:
        return isinstance(value, str)
    if isinstance(value, numbers.Integral):
        return True
    try:
        return value in set(names_in(table))
    except TypeError:  # It cannot be hashed, or has no one truth.
        return False


def lists_names(table: Any, value: Any) -> bool:
    """Tell a list of column names from a list that holds a column's values."""
    if not _is_listing(table, value) or len(value) > _checks.MAX_TERMS:
        return False
    if not len(value):
        return True
    first = next(iter(value))
    if not (names := names_in(table)):
        textual = isinstance(first, str) and all(isinstance(item, str | int) for item in value)
        return textual and len(set(value)) == len(value) < _checks.FEWEST_ROWS
    known = set(map(_written, names))

    def is_known(item: Any) -> bool:
        return isinstance(item, Hashable) and not is_lazy(item) and _written(item) in known

    if not isinstance(first, numbers.Real) and all(map(is_known, value)):
        return True
    if not is_lazy(table) and len(value) == len(table[names[0]]):
        return False
    return (isinstance(first, str) or is_known(first)) and not lists_columns(value)


def _is_listing(table: Any, value: Any) -> bool:
    if isinstance(value, np.ndarray):
        kinds = "OUiuf" if table is not None and value.size else "OU"
        return value.ndim == 1 and value.dtype.kind in kinds
    is_index = any(kind.__name__ == "Index" for kind in type(value).__mro__) and not is_lazy(value)
    return is_index or isinstance(value, list | tuple | range | KeysView)


def _written(name: Any) -> str:
    """Return a name as text, with NumPy's numbers in a tuple written as Python's are."""
    if isinstance(name, tuple):
        name = tuple(own.item() if isinstance(own, np.generic) else own for own in name)
    return str(name)


def lists_columns(value: Any) -> bool:
    """Tell a list of a few long columns, or of names and columns, from a list of many rows."""
    if not isinstance(value, list | tuple) or len(value) > _checks.MAX_TERMS:
        return False
    columns = [item for item in value if not isinstance(item, str)]
    return bool(columns) and all(
        is_lazy(item)
        or (hasattr(item, "__array__") and np.ndim(item) > 0 and len(item) > len(value))
        for item in columns
    )


@dataclass(frozen=True)
class RoleArguments:
    """The arguments of `fit`, as the user gave them."""

    data: Any
    outcome: Any
    treatment: Any
    instrument: Any
    covariates: Any
    controls: Any
    weights: Any
    clusters: Any
    outcome_data: Any
    absorb: Any = None


class Unread(NamedTuple):
    """The unread columns of one sample by label, and the names of its weights and groups."""

    columns: dict[str, Any]
    weights: dict[str, str]
    clusters: dict[str, str]
    absorb: dict[str, str]


def resolve(
    roles: RoleArguments, equation: str
) -> tuple[list[Variable | Product], list[Unread], bool]:
    """Return the variables in column order, the samples, and whether the fit is conditional."""
    if isinstance(roles.data, list | tuple) or isinstance(roles.outcome_data, list | tuple):
        roles = replace(roles, data=as_table(roles.data), outcome_data=as_table(roles.outcome_data))
    require_table("data", roles.data)
    require_table("outcome_data", roles.outcome_data)
    found = _variables(roles)
    variables = [column if isinstance(column, Product) else own for own, column in found]
    _require_exogenous_terms(variables)
    columns = {own.label: column for own, column in found if not isinstance(column, Product)}
    for product in variables:
        if isinstance(product, Product):
            columns |= _looked_up(roles.data, "data", product)
    if roles.outcome_data is None:
        return variables, [_unread(roles, columns, None)], equation != "marginal"
    present = set(map(str, names_in(roles.outcome_data)))
    covariates = [variable for variable in variables if variable.role == "covariate"]
    # Having only some of the covariates is more likely a slip than a wish for the marginal form.
    lacks_covariates = bool(covariates) and not any(c.name in present for c in covariates)
    conditional = equation == "conditional" or (equation == "auto" and not lacks_covariates)
    second = {v.label: columns.pop(v.label) for v, _ in found if v.role == "outcome"}
    shared = ["instrument", "control", "covariate"] if conditional else ["instrument", "control"]
    for variable in variables:
        if variable.role in shared:
            own = _looked_up(roles.outcome_data, "outcome_data", variable)
            second |= {label + IN_OUTCOME_DATA: column for label, column in own.items()}
    samples = [_unread(roles, columns, TREATMENT_SAMPLE), _unread(roles, second, OUTCOME_SAMPLE)]
    counts = [len(sample.absorb) for sample in samples]
    if min(counts) != max(counts):
        raise ValueError("absorb has {} effects for data, but {} for outcome_data.".format(*counts))
    return variables, samples, conditional


def _looked_up(table: Any, argument: str, variable: Variable | Product) -> dict[str, Any]:
    """Return the columns that a variable is made of, by label."""
    own = variable.variables if isinstance(variable, Product) else [variable]
    return {v.label: look_up(table, argument, variable.role, v.name).column for v in own}


def _require_exogenous_terms(variables: list[Variable | Product]) -> None:
    """Refuse a term in the outcome, or in a treatment that is not its own instrument."""
    instruments = {v.name for v in variables if v.role == "instrument"}
    endogenous = [v for v in variables if v.role in ("treatment", "outcome")]
    products = [v for v in variables if isinstance(v, Product)]
    for product, variable in itertools.product(products, endogenous):
        allowed = product.role == "instrument" and variable.name in instruments
        if not allowed and any(v.name == variable.name for v in product.variables):
            raise ValueError(
                f"{product.role} {product.name!r} uses the {variable.role} {variable.name!r}, so "
                "it is not exogenous. To let the effect vary, use covariates and terms."
            )


def _variables(roles: RoleArguments) -> list[tuple[Variable, Any]]:
    by_role = {
        "treatment": roles.treatment,
        "covariate": roles.covariates,
        "instrument": roles.instrument,
        "control": roles.controls,
        "outcome": roles.outcome,
    }
    found = []
    for role, value in by_role.items():
        apart = role == "outcome" and roles.outcome_data is not None
        table, argument = (roles.outcome_data, "outcome_data") if apart else (roles.data, "data")
        listed = find_columns(table, argument, role, value)
        if role in ("treatment", "outcome") and len(listed) != 1:
            raise ValueError(f"{role} must be one column, not {len(listed)}.")
        if role == "instrument" and not listed:
            raise ValueError("instrument must be at least one column, not 0.")
        for position, given in enumerate(listed, 1):
            alias = _LETTERS[role] + (str(position) if len(listed) > 1 else "")
            found.append((role, None if given.by_name else alias, given))

    # A series keeps its name through arithmetic, so a name that two values share means nothing.
    counts = Counter(given.name or alias for _, alias, given in found)
    name: str | None
    variables, taken = [], set()
    for role, default, given in found:
        name = (
            given.name if default is None or (given.name and counts[given.name] == 1) else default
        )
        while (role, name) in taken:
            name = f"{name} (again)"
        taken.add((role, name))
        variables.append((Variable(role, str(name), default), given.column))
    return variables


def _unread(roles: RoleArguments, columns: dict[str, Any], sample: int | None) -> Unread:
    """Add the weights and groups of one of two samples, or if that is None, of the only one."""
    apart = sample == OUTCOME_SAMPLE
    table, argument = (roles.outcome_data, "outcome_data") if apart else (roles.data, "data")
    names, by_name = dict[str, dict[str, str]](), dict[str | None, Any]()
    for role, stem in (("weights", "weights"), ("clusters", "cluster"), ("absorb", "effect")):
        value = getattr(roles, role)
        value = value if sample is None else _of_sample(table, role, value, sample)
        found, names[role] = find_columns(table, argument, role, value), {}
        _require_few(role, found, two_samples=sample is not None)
        for position, given in enumerate(found, 1):
            name = given.name if [own.name for own in found].count(given.name) == 1 else None
            number = str(position) * (len(found) > 1)
            label = f"{role} {name!r}" if name else f"{role} (column {number})" if number else role
            label += IN_OUTCOME_DATA * apart
            # A table may give a new object at each look-up, which would then be read twice.
            column = by_name.setdefault(given.name, given.column) if given.by_name else given.column
            columns[label], names[role][label] = column, name or stem + number
    return Unread(columns, names["weights"], names["clusters"], names["absorb"])


def _of_sample(table: Any, role: str, value: Any, sample: int) -> Any:
    """Return one of two samples' share of an argument. Several names to absorb are in both."""
    if value is None or is_name(table, value):
        return value
    if lists_names(table, value) and (role == "absorb" or len(value) < 2):
        return value
    if isinstance(value, tuple) and len(value) == 2:
        return value[sample]
    names = "column names" if role == "absorb" else "a column name"
    raise ValueError(
        f"with two samples, {role} must be {names} that both tables have, or a pair: (one for "
        "data, one for outcome_data)."
    )


def _require_few(role: str, found: list[Given], *, two_samples: bool) -> None:
    if role == "clusters" and not two_samples:
        most, allowed = 2, "one column, or two for two-way clusters"
    elif role == "absorb":
        most, allowed = _checks.MAX_EFFECTS, f"at most {_checks.MAX_EFFECTS} columns"
    else:
        most, allowed = 1, "one column"
    if len(found) > most:
        raise ValueError(f"{role} must be {allowed}, not {len(found)}.")
