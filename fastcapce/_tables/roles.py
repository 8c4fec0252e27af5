"""Naming the variables of a fit, and finding each one's column in each sample."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastcapce._noise.by_sample import OUTCOME_SAMPLE, TREATMENT_SAMPLE
from fastcapce._tables.lookup import column_names, find_columns, look_up, require_table
from fastcapce._tables.variables import Variable

_LETTERS = {"treatment": "x", "covariate": "w", "instrument": "z", "control": "c", "outcome": "y"}


@dataclass(frozen=True)
class Roles:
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


class Unread(NamedTuple):
    """The unread columns of one sample by label, and the labels of its weights and clusters."""

    columns: dict[str, Any]
    weights: str | None
    clusters: str | None


def resolve(roles: Roles, equation: str) -> tuple[list[Variable], list[Unread], bool]:
    """Return the variables in column order, the samples, and whether the fit is conditional."""
    require_table("data", roles.data)
    require_table("outcome_data", roles.outcome_data)
    found = _variables(roles)
    variables = [variable for variable, _ in found]
    columns = {variable.label: column for variable, column in found}
    if roles.outcome_data is None:
        return variables, [_unread(roles, columns, None)], equation != "marginal"

    present = set(map(str, column_names(roles.outcome_data) or []))
    covariates = [variable for variable in variables if variable.role == "covariate"]
    # Having only some of the covariates is more likely a slip than a wish for the marginal form.
    lacks_covariates = bool(covariates) and not any(c.name in present for c in covariates)
    conditional = equation == "conditional" or (equation == "auto" and not lacks_covariates)
    second = {v.label: columns.pop(v.label) for v in variables if v.role == "outcome"}
    shared = ["instrument", "control", "covariate"] if conditional else ["instrument", "control"]
    for variable in variables:
        if variable.role in shared:
            given = look_up(roles.outcome_data, "outcome_data", variable.role, variable.name)
            second[f"{variable.label} in outcome_data"] = given.column
    samples = [_unread(roles, columns, TREATMENT_SAMPLE), _unread(roles, second, OUTCOME_SAMPLE)]
    return variables, samples, conditional


def _variables(roles: Roles) -> list[tuple[Variable, Any]]:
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


def _unread(roles: Roles, columns: dict[str, Any], sample: int | None) -> Unread:
    """Add the weights and clusters of one of two samples, or if that is None, of the only one."""
    apart = sample == OUTCOME_SAMPLE
    table, argument = (roles.outcome_data, "outcome_data") if apart else (roles.data, "data")
    labels: dict[str, str | None] = {"weights": None, "clusters": None}
    for role, value in (("weights", roles.weights), ("clusters", roles.clusters)):
        if sample is not None and isinstance(value, tuple) and len(value) == 2:
            value = value[sample]
        elif sample is not None and not (value is None or isinstance(value, str)):
            raise ValueError(
                f"with two samples, {role} must be a column name that both tables have, or a "
                "pair: (one for data, one for outcome_data)."
            )
        found = find_columns(table, argument, role, value)
        if len(found) > 1:
            raise ValueError(f"{role} must be one column, not {len(found)}.")
        for given in found:
            label = f"{role} {given.name!r}" if given.name else role
            labels[role] = label = f"{label} in outcome_data" if apart else label
            columns[label] = given.column
    return Unread(columns, **labels)
