"""One fit for each outcome and group, from a table that is read once."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from fastcapce._data.formula import for_each_outcome
from fastcapce._data.lazy import is_lazy
from fastcapce._data.partition import Piece, in_memory, pieces, read_once
from fastcapce._data.roles import Resolved, RoleArguments, resolve
from fastcapce._data.tables import as_table, find_columns, is_name, lists_names, require_table
from fastcapce._data.values import missing_rows
from fastcapce._data.variables import Variable
from fastcapce._inference.linear_batch import slopes_by_group
from fastcapce._moments.shared_sums import SharedSums
from fastcapce._moments.source import PILOT_ROWS
from fastcapce._progress import progress
from fastcapce._results.fitted import Fitted
from fastcapce._results.fitted_models import EvenEffect, FittedModels, OneFit, column_for
from fastcapce._threads import for_each, thread_count, threads
from fastcapce._warnings import gathered

_BATCH_ROWS = 2**17  # Groups that are fitted at once then stay in the processor's cache.


class Fittable(Protocol):
    """What is needed of an estimator."""

    equation: Any
    missing: Any
    covariance: Any
    inference: Any
    n_threads: int | None
    _state: Fitted | None

    @property
    def _is_linear(self) -> bool: ...

    def _fit_resolved(
        self, resolved: Resolved, formula: str | None, seed: int, shared: SharedSums | None = None
    ) -> Self: ...


_Model = TypeVar("_Model", bound=Fittable)


class _OutcomeModel(NamedTuple):
    """The model of one outcome, and its `formula` if it has one."""

    resolved: Resolved
    formula: str | None

    @property
    def variable(self) -> Variable:
        last = self.resolved.variables[-1]
        assert isinstance(last, Variable)
        return last

    def on(self, columns: Mapping[str, Any]) -> Resolved:
        """Put some columns in place of its own."""
        [unread] = self.resolved.samples
        own = {label: columns[label] for label in unread.columns}
        return self.resolved._replace(samples=[unread._replace(columns=own)])


@dataclass(frozen=True)
class EachFit(Generic[_Model]):
    """Fits copies of a `template`, all with one `seed`."""

    template: _Model
    seed: int

    def run(self, roles: RoleArguments, formula: Any, by: Any) -> FittedModels[_Model]:
        """Fit every outcome in every group."""
        require_table("data", (roles := replace(roles, data=as_table(roles.data))).data)
        outcomes, several = self._outcomes(roles, formula)
        groups = find_columns(roles.data, "data", "by", by)
        columns = {k: v for own in outcomes for k, v in own.resolved.samples[0].columns.items()}
        found: list[tuple[int, Any, OneFit[_Model]]] = []
        for turn, (values, labels) in enumerate(in_memory(columns, groups)):
            read, unreadable = _read(outcomes, dict(zip(columns, values, strict=True)))
            drop = self.template.missing == "drop"
            parts = pieces(read, labels, drop=drop) if groups else [Piece(None, read)]
            found += self._fits(outcomes, parts, unreadable)
            if turn:  # A lazy table's labels are all of one type.
                found.sort(key=lambda entry: entry[:2])
        names = {"outcome": [outcomes[number].variable.name for number, _, _ in found]}
        keys: list[Hashable] = list(names["outcome"])
        if groups:
            labels = [label for _, label, _ in found]
            keys = list(zip(keys, labels, strict=True)) if several else labels
            for j, given in enumerate(groups):
                name = column_for(given.name or "group" + str(j + 1) * (len(groups) > 1))
                names[name] = [label[j] for label in labels] if len(groups) > 1 else labels
        return FittedModels({key: own for key, (*_, own) in zip(keys, found, strict=True)}, names)

    def _outcomes(self, roles: RoleArguments, formula: Any) -> tuple[list[_OutcomeModel], bool]:
        """Return each one's model, and whether they were given as several."""
        given = roles.outcome
        models: list[tuple[RoleArguments, str | None]]
        if formula is not None:
            formulas = for_each_outcome(formula)
            models, several = [(roles.under(own), own) for own in formulas], len(formulas) > 1
        elif is_name(roles.data, given) or lists_names(roles.data, given):
            several = not is_name(roles.data, given)
            models = [
                (replace(roles, outcome=own), None) for own in (given if several else [given])
            ]
        else:
            raise TypeError("outcome must be the name of a column of data, or a list of names.")
        found = [_OutcomeModel(resolve(own, self.template.equation), text) for own, text in models]
        names = [own.variable.name for own in found]
        if not names or len(set(names)) < len(names):
            raise ValueError(f"outcome must name some different columns, not {names}.")
        return found, several

    def _fits(
        self,
        outcomes: Sequence[_OutcomeModel],
        parts: Sequence[Piece],
        unreadable: Mapping[str, str],
    ) -> Iterator[tuple[int, Any, OneFit[_Model]]]:
        done: dict[tuple[int, int], OneFit[_Model]] = {}
        for number, outcome in enumerate(outcomes):
            if error := unreadable.get(outcome.variable.label):
                done |= {(number, j): OneFit(error=error) for j in range(len(parts))}
            elif len(parts) > 1:
                done |= {(number, j): own for j, own in self._at_once(outcome, parts)}
        waiting: dict[tuple[int, int], Callable[[], OneFit[_Model]]] = {}
        for j, (_, columns) in enumerate(parts):
            shared = SharedSums() if len(outcomes) > 1 else None
            for number, outcome in enumerate(outcomes):
                if (number, j) not in done:
                    own = shared if _has_every_row(columns[outcome.variable.label]) else None
                    waiting[number, j] = partial(self._one, outcome, columns, own)
        n_threads = max(thread_count() // max(len(waiting), 1), 1)  # Fits may be few.

        def fit(key: tuple[int, int]) -> tuple[tuple[int, int], OneFit[_Model]]:
            # Each is taken off the list, so a group's shared sums go with its last fit.
            with threads(n_threads):
                return key, waiting.pop(key)()

        with progress("fits", len(waiting), "fit") as advance:

            def collect(entry: tuple[tuple[int, int], OneFit[_Model]]) -> None:
                done.update([entry])
                advance(1)

            for_each(fit, list(waiting), collect)
        return ((number, parts[j].label, done[number, j]) for number, j in sorted(done))

    def _one(
        self, outcome: _OutcomeModel, columns: Mapping[str, Any], shared: SharedSums | None
    ) -> OneFit[_Model]:
        found: OneFit[_Model] = OneFit()
        with gathered() as found.warnings:
            try:
                found.model = self._fitted(outcome, columns, shared)
                found.measure(found.model._state)
            except (ValueError, TypeError) as error:
                found.error = str(error)
        return found

    def _fitted(
        self, outcome: _OutcomeModel, columns: Mapping[str, Any], shared: SharedSums | None = None
    ) -> _Model:
        with threads(None):
            model = copy.copy(self.template)
            return model._fit_resolved(outcome.on(columns), outcome.formula, self.seed, shared)

    def _at_once(
        self, outcome: _OutcomeModel, parts: Sequence[Piece]
    ) -> Iterator[tuple[int, OneFit[_Model]]]:
        """Find the effects of small, plain linear fits. Their models wait until they are wanted."""
        model, (variables, [unread], _) = self.template, outcome.resolved
        if not model._is_linear or model.inference != "analytic" or model.covariance == "classical":
            return
        roles = "control", "instrument", "treatment", "outcome"
        plain = [own for own in variables if isinstance(own, Variable)]
        labels = [own.label for role in roles for own in plain if own.role == role]
        if len(plain) < len(variables) or set(labels) != set(unread.columns):
            return
        if not all(isinstance(parts[0].columns[label], np.ndarray) for label in labels):
            return
        n_controls = sum(own.role == "control" for own in variables)
        sizes = {j: len(own.columns[labels[0]]) for j, own in enumerate(parts)}
        small = np.array([j for j, size in sizes.items() if size <= PILOT_ROWS], np.int64)
        counts = np.array([sizes[j] for j in small], np.int64)
        batches = np.cumsum(counts) // _BATCH_ROWS
        for batch in np.unique(batches):
            used, own = small[batches == batch].tolist(), counts[batches == batch]
            columns = [np.concatenate([parts[j].columns[label] for j in used]) for label in labels]
            found = (values.tolist() for values in slopes_by_group(columns, n_controls, own))
            for j, estimate, error, corrected, ordinary in zip(used, *found, strict=True):
                if not ordinary:
                    continue
                average = EvenEffect(estimate, error, corrected, sizes[j] - 1)
                if model.covariance == "corrected":
                    average = EvenEffect(estimate, corrected, corrected, sizes[j] - n_controls - 2)
                build = partial(self._fitted, outcome, parts[j].columns)
                yield j, OneFit(build=build, average=average, n_rows=sizes[j])


def _read(
    outcomes: Sequence[_OutcomeModel], columns: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Read each column. An outcome that cannot be read fails only its own fits, with some error."""
    [unread], own = outcomes[0].resolved.samples, {own.variable.label for own in outcomes}
    read, errors, done = dict[str, Any](), dict[str, str](), dict[tuple[int, bool], Any]()
    for label, column in columns.items():
        key = id(column), unread.identifies(label)
        try:
            if key not in done:
                done[key] = (
                    column if is_lazy(column) else read_once(label, column, identifies=key[1])
                )
            read[label] = done[key]
        except (ValueError, TypeError) as error:
            if label not in own:
                raise
            errors[label] = str(error)
    return read, errors


def _has_every_row(outcome: Any) -> bool:
    """Tell a long outcome for which no row is dropped, so that its sums are those of the others."""
    return not is_lazy(outcome) and len(outcome) > PILOT_ROWS and not missing_rows(outcome).any()
