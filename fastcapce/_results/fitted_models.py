"""The models that `fit_each` returns, and the table of their average effects."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.special import stdtr, stdtrit

from fastcapce import _checks
from fastcapce._results.estimands import Estimands, MeanEffect
from fastcapce._results.fitted import Fitted
from fastcapce._threads import threads
from fastcapce._types import Floats
from fastcapce._warnings import CAPCEWarning, DataWarning, listed, warn

if TYPE_CHECKING:
    import pandas

_Model = TypeVar("_Model")

_NUMBERS = ["estimate", "std_error", "lower", "upper", "p_value"]
_COLUMNS = [*_NUMBERS, "p_adjusted", "n", "warnings", "error"]
_PARTICULARS = re.compile(r"'[^']*'|[-\d][-+\d.,e]*")  # Warnings of one kind differ in these.
_TELLING_WORDS, _MOST_NAMED = 6, 3


class EvenEffect(NamedTuple):
    """An average effect whose t interval takes a `corrected` standard error."""

    estimate: float
    std_error: float
    corrected: float
    df: int


@dataclass
class OneFit(Generic[_Model]):
    """What came of one fit. Its `model` may be left for a function to `build`."""

    model: _Model | None = None
    build: Callable[[], _Model] | None = None
    average: MeanEffect | EvenEffect | None = None
    n_rows: int | None = None
    warnings: Sequence[tuple[str, type[CAPCEWarning]]] = field(default_factory=list)
    error: str | None = None

    @property
    def failed(self) -> bool:
        """Whether there is no model."""
        return self.model is None and self.build is None

    def measure(self, fitted: Fitted | None) -> None:
        """Take the model's rows and its average effect, or the reason that it has none."""
        assert fitted is not None
        self.n_rows = sum(fitted.n_obs)
        try:
            self.average = Estimands(fitted).average()
        except ValueError as error:
            self.error = str(error)

    def numbers(self, alpha: float) -> list[float | None]:
        """Return the estimate, its error, its bounds and its p-value, as far as it has them."""
        if (own := self.average) is None:
            return [None] * len(_NUMBERS)
        if isinstance(own, MeanEffect):
            return [*own.with_interval(alpha), None if own.uncertainty is None else own.p_value()]
        reach = -stdtrit(own.df, alpha / 2) * own.corrected
        p_value = 2 * stdtr(own.df, -abs(own.estimate) / own.corrected)
        return [own.estimate, own.std_error, own.estimate - reach, own.estimate + reach, p_value]


class FittedModels(Mapping[Any, _Model]):
    """Fitted models by outcome, by a group's label, or by the pair (outcome, label).

    A fit that failed is not among them, but has its row in `tidy`.

    Attributes
    ----------
    errors, warnings : dict
        Why each such fit failed; and the messages of each fit that warned.
    """

    def __init__(
        self, fits: Mapping[Hashable, OneFit[_Model]], names: Mapping[str, Sequence[Any]]
    ) -> None:
        self._fits, self._names = dict(fits), dict(names)
        self.errors = {key: own.error for key, own in fits.items() if own.failed}
        self.warnings = {
            key: tuple(message for message, _ in own.warnings)
            for key, own in fits.items()
            if own.warnings
        }

    def __getitem__(self, key: Hashable) -> _Model:
        own = self._fits[key]
        if own.model is None and (build := own.build) is not None:
            own.model, own.build = build(), None
        if own.model is None:
            raise KeyError(f"the fit of {key!r} failed: {own.error}")
        return own.model

    def __contains__(self, key: object) -> bool:
        return key in self._fits and key not in self.errors

    def __iter__(self) -> Iterator[Any]:
        return filter(self.__contains__, self._fits)

    def __len__(self) -> int:
        return len(self._fits) - len(self.errors)

    def __repr__(self) -> str:
        return f"<{len(self):,} fitted models, and {len(self.errors):,} that failed. See .tidy().>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the models and their messages alone, whose formats every release reads."""
        entries = {
            key: (self.get(key), list(own.warnings), own.error) for key, own in self._fits.items()
        }
        return restore_each, (entries, self._names)

    def tidy(self, alpha: float = 0.05, *, adjust: str = "holm") -> "pandas.DataFrame":
        """Return a row for each fit, with its average effect.

        Parameters
        ----------
        alpha : float
            For each interval on its own.
        adjust : {"holm", "bonferroni", "fdr"}
            How `p_adjusted` allows for the number of tests. The first two bound the chance of any
            false discovery, and the last is Benjamini and Hochberg's bound on their share.

        Returns
        -------
        DataFrame
            With `outcome`, a column for each of `by`, `estimate`, `std_error`, `lower`, `upper`,
            `p_value`, `p_adjusted`, `n`, the number of `warnings`, and any `error`. What a fit
            lacks is missing.
        """
        import pandas

        alpha, fits = _checks.fraction("alpha", alpha), self._fits.values()
        _checks.choice("adjust", adjust, ("holm", "bonferroni", "fdr"))
        with threads(None):
            numbers = np.array([own.numbers(alpha) for own in fits], np.float64)
        table: dict[str, Any] = dict(
            zip(_NUMBERS, numbers.reshape(-1, len(_NUMBERS)).T, strict=True)
        )
        table["p_adjusted"] = adjusted(table["p_value"], adjust)
        table["n"] = pandas.array([own.n_rows for own in fits], "Int64")
        table["warnings"] = [len(own.warnings) for own in fits]
        table["error"] = [own.error for own in fits]
        return pandas.DataFrame(self._names | table)

    def _warn_once_of_each(self) -> None:
        """Raise one warning for each kind, with a count; and one for the failures."""
        kinds: dict[tuple[object, ...], dict[Hashable, str]] = {}
        for key, own in self._fits.items():
            for message, category in own.warnings:
                words = _PARTICULARS.sub("", message).split()[:_TELLING_WORDS]
                kinds.setdefault((category, *words), {}).setdefault(key, message)
        for (kind, *_), found in kinds.items():
            assert isinstance(kind, type)
            warn(self._counted(found, "warned", "warnings"), kind)
        if self.errors:
            warn(self._counted(self.errors, "failed", "errors"), DataWarning)

    def _counted(self, found: Mapping[Hashable, Any], did: str, attribute: str) -> str:
        (first, message), *_ = found.items()
        return (
            f"{len(found):,} of {len(self._fits):,} fits {did}: "
            f"{listed(map(repr, found), _MOST_NAMED)}. See .{attribute}. For {first!r}: {message}"
        )


def restore_each(
    entries: Mapping[Hashable, tuple[Any, ...]], names: Mapping[str, Sequence[Any]]
) -> FittedModels[Any]:
    """Unpickle some fitted models. Pickles name this function, so it may not move."""
    fits = {
        key: OneFit(own, warnings=said, error=error) for key, (own, said, error) in entries.items()
    }
    for own in fits.values():
        if own.model is not None:
            own.measure(own.model._state)
    return FittedModels(fits, names)


def column_for(name: str) -> str:
    """Name the column of a group's labels, so that it is none of the table's own."""
    return f"by_{name}" if name in ("outcome", *_COLUMNS) else name


def adjusted(p_values: Floats, method: str) -> Floats:
    """Adjust the p-values that there are, for their number."""
    order = np.argsort(p_values)[: (count := np.count_nonzero(~np.isnan(p_values)))]
    ranks, found = np.arange(1, count + 1), np.full(len(p_values), np.nan)
    if method == "fdr":
        found[order] = np.minimum.accumulate((p_values[order] * count / ranks)[::-1])[::-1]
    else:
        factors = count + 1 - ranks if method == "holm" else count
        found[order] = np.maximum.accumulate(p_values[order] * factors)
    return np.asarray(np.minimum(found, 1.0))
