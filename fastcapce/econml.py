"""An adapter with EconML's method signatures and shapes. It does not import EconML."""

import copy
from typing import Any, Self

import numpy as np

from fastcapce import Estimator, NotFittedError, _checks
from fastcapce._types import Floats

__all__ = ["EconMLAdapter", "as_econml"]


class EconMLAdapter:
    """An estimator under EconML's names: T the treatment, X the covariates, W the controls.

    As there, results gain an axis of length one for each of Y and T that was fitted as a column.

    Attributes
    ----------
    estimator_ : Estimator
        The fitted copy of the estimator, for its summary, diagnostics and plots.
    """

    estimator_: Estimator

    def __init__(self, estimator: Estimator) -> None:
        if not isinstance(estimator, Estimator):
            raise TypeError(f"expected an estimator such as SieveCAPCE(), not {estimator!r}.")
        self.estimator = estimator

    def __repr__(self) -> str:
        return f"as_econml({self.estimator!r})"

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        Z: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        absorb: Any = None,
        inference: str | None = "auto",
    ) -> Self:
        """Fit a copy of the estimator.

        `groups` are clusters, in one column or two, and `absorb` the labels of fixed effects.
        `inference` may be "bootstrap".
        """
        vars(self).pop("estimator_", None)
        _checks.choice("inference", inference, ("auto", "bootstrap", None))
        model = copy.deepcopy(self.estimator)
        if inference == "bootstrap":
            model.set_params(inference=inference)
        self.estimator_ = model.fit(
            outcome=Y,
            treatment=T,
            instrument=Z,
            covariates=X,
            controls=W,
            weights=sample_weight,
            clusters=groups,
            **({} if absorb is None else {"absorb": absorb}),  # A subclass's fit may not take it.
        )
        self._y_shape = np.shape(Y)[1:]
        self._slope_shape = self._y_shape + np.shape(T)[1:]
        return self

    def effect(self, X: Any = None, T0: Any = 0, T1: Any = 1) -> Floats:
        """Estimate the effect of moving the treatment from T0 to T1, for each row of X."""
        return self._model.effect(X, t0=T0, t1=T1).reshape(-1, *self._y_shape)

    def effect_interval(
        self, X: Any = None, *, T0: Any = 0, T1: Any = 1, alpha: float = 0.05
    ) -> tuple[Floats, Floats]:
        """Bound `effect`."""
        lower, upper = self._model.effect_interval(X, t0=T0, t1=T1, alpha=alpha)
        return lower.reshape(-1, *self._y_shape), upper.reshape(-1, *self._y_shape)

    def ate(self, X: Any = None, *, T0: Any = 0, T1: Any = 1) -> Any:
        """Average `effect` over the rows."""
        return self.effect(X, T0, T1).mean(axis=0)

    def marginal_effect(self, T: Any, X: Any = None) -> Floats:
        """Estimate the CAPCE at each row."""
        return self._model.marginal_effect(T, X).reshape(-1, *self._slope_shape)

    def marginal_effect_interval(
        self, T: Any, X: Any = None, *, alpha: float = 0.05
    ) -> tuple[Floats, Floats]:
        """Bound `marginal_effect`."""
        lower, upper = self._model.marginal_effect_interval(T, X, alpha=alpha)
        return lower.reshape(-1, *self._slope_shape), upper.reshape(-1, *self._slope_shape)

    def marginal_ate(self, T: Any, X: Any = None) -> Any:
        """Average `marginal_effect` over the rows."""
        return self._shaped(self._model.marginal_ate(T, X))

    def marginal_ate_interval(
        self, T: Any, X: Any = None, *, alpha: float = 0.05
    ) -> tuple[Any, Any]:
        """Bound `marginal_ate`."""
        lower, upper = self._model.marginal_ate_interval(T, X, alpha=alpha)
        return self._shaped(lower), self._shaped(upper)

    @property
    def _model(self) -> Estimator:
        if "estimator_" not in vars(self):
            raise NotFittedError(f"{self!r} is not fitted. Call fit first.")
        return self.estimator_

    def _shaped(self, value: float) -> Any:
        return np.full(self._slope_shape, value)[()]


def as_econml(estimator: Estimator) -> EconMLAdapter:
    """Wrap an estimator so that it can stand in for EconML's `SieveTSLS`.

    Examples
    --------
    >>> import numpy as np
    >>> from fastcapce import SieveCAPCE
    >>> Z, X, u = np.random.default_rng(0).normal(size=(3, 20_000, 1))
    >>> T = Z + u
    >>> est = as_econml(SieveCAPCE()).fit(T * (2 + X) + u, T, Z=Z, X=X)
    >>> est.effect([[1.0]], T0=0, T1=1).round(1)
    array([[3.]])
    """
    return EconMLAdapter(estimator)
