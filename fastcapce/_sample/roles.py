"""Naming the variables of a fit, and finding each one's column in each sample."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastcapce._sample.tables import column_names, find_sources, look_up, require_table
from fastcapce._sample.variables import Variable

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


class Part(NamedTuple):
    """The unread columns of one sample by label, and the labels of its weights and clusters."""

    columns: dict[str, Any]
    weights: str | None
    clusters: str | None


def resolve(roles: Roles, equation: str) -> tuple[list[Variable], list[Part], bool]:
    """Return the variables in column order, the samples, and whether the fit is conditional."""
    require_table("data", roles.data)
    require_table("outcome_data", roles.outcome_data)
    found = _variables(roles)
    variables = [variable for variable, _ in found]
    columns = {variable.label: column for variable, column in found}
    if roles.outcome_data is None:
        return variables, [_part(roles, columns, None)], equation != "marginal"

    present = set(map(str, column_names(roles.outcome_data) or []))
    covariates = [variable for variable in variables if variable.role == "covariate"]
    # Having only some of the covariates is more likely a slip than a wish for the marginal form.
    lacks_covariates = bool(covariates) and not any(c.name in present for c in covariates)
    conditional = equation == "conditional" or (equation == "auto" and not lacks_covariates)
    second = {variables[-1].label: columns.pop(variables[-1].label)}
    for variable in variables[1:-1]:
        if conditional or variable.role != "covariate":
            source = look_up(roles.outcome_data, "outcome_data", variable.role, variable.name)
            second[f"{variable.label} in outcome_data"] = source.column
    return variables, [_part(roles, columns, 0), _part(roles, second, 1)], conditional


def _variables(roles: Roles) -> list[tuple[Variable, Any]]:
    given = {
        "treatment": roles.treatment,
        "covariate": roles.covariates,
        "instrument": roles.instrument,
        "control": roles.controls,
        "outcome": roles.outcome,
    }
    found = []
    for role, value in given.items():
        apart = role == "outcome" and roles.outcome_data is not None
        table, argument = (roles.outcome_data, "outcome_data") if apart else (roles.data, "data")
        sources = find_sources(table, argument, role, value)
        if role in ("treatment", "outcome") and len(sources) != 1:
            raise ValueError(f"{role} must be one column, not {len(sources)}.")
        if role == "instrument" and not sources:
            raise ValueError("instrument must be at least one column, not 0.")
        for position, source in enumerate(sources, 1):
            alias = _LETTERS[role] + (str(position) if len(sources) > 1 else "")
            found.append((role, None if source.by_name else alias, source))

    # A series keeps its name through arithmetic, so a name that two values share means nothing.
    counts = Counter(source.name or alias for _, alias, source in found)
    name: str | None
    variables, taken = [], set()
    for role, default, source in found:
        name = (
            source.name
            if default is None or (source.name and counts[source.name] == 1)
            else default
        )
        while (role, name) in taken:
            name = f"{name} (again)"
        taken.add((role, name))
        variables.append((Variable(role, str(name), default), source.column))
    return variables


def _part(roles: Roles, columns: dict[str, Any], sample: int | None) -> Part:
    table, argument = (roles.outcome_data, "outcome_data") if sample else (roles.data, "data")
    labels: list[str | None] = []
    for role, value in (("weights", roles.weights), ("clusters", roles.clusters)):
        if sample is not None and isinstance(value, tuple) and len(value) == 2:
            value = value[sample]
        elif sample is not None and not (value is None or isinstance(value, str)):
            raise ValueError(
                f"with two samples, {role} must be a column name that both tables have, or a "
                "pair: (one for data, one for outcome_data)."
            )
        sources = find_sources(table, argument, role, value)
        if len(sources) > 1:
            raise ValueError(f"{role} must be one column, not {len(sources)}.")
        labels.append(None)
        for source in sources:
            label = f"{role} {source.name!r}" if source.name else role
            labels[-1] = label = f"{label} in outcome_data" if sample else label
            columns[label] = source.column
    return Part(columns, *labels)
