"""Performance measures and their Monte Carlo errors, from one target's values over the runs.

References
----------
Morris, White and Crowther (2019), "Using simulation studies to evaluate statistical methods",
Statistics in Medicine 38, 2074–2102.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastcapce._types import Floats


class WithError(NamedTuple):
    """A measure's `value`, its Monte Carlo `error`, and each run's `influence` on it."""

    value: float
    error: float
    influence: Floats

    def less(self, other: "WithError") -> "WithError":
        """Return the difference from the same measure of another estimator, on the same draws."""
        return _mean(self.influence - other.influence)._replace(value=self.value - other.value)


class Measure(NamedTuple):
    """A `function` of the quantities that it `needs`, each with a value for every run."""

    needs: tuple[str, ...]
    function: Callable[..., WithError]


def median_error(values: Floats) -> float:
    """Scale a distribution-free interval for the median, whose rank has a variance of n/4."""
    if len(values) < 2:
        return math.nan
    reach = min(len(values) ** -0.5, 0.5)
    low, high = _quantiles(values, 0.5 - reach, 0.5 + reach)
    return math.inf if math.isinf(high) else (high - low) / (4 * reach * len(values) ** 0.5)


def _quantiles(values: Floats, *levels: float) -> list[float]:
    """Interpolate as NumPy does, but give infinity and not NaN beside an infinite value."""
    with np.errstate(invalid="ignore"):
        found = np.quantile(values, levels)
    return [
        *np.where(np.isnan(found), np.quantile(values, levels, method="higher"), found).tolist()
    ]


def _spread(values: Floats) -> float:
    if len(values) < 2:
        return math.nan
    return float(values.std(ddof=1)) if np.isfinite(values).all() else math.inf


def _ratio(above: Floats | float, below: float) -> Floats:
    """Divide a deviation by a scale, which is zero or infinite only if the deviation is too."""
    return np.asarray(above / below if 0 < below < math.inf else above)


def _mean(values: Floats) -> WithError:
    return WithError(float(values.mean()), _spread(values) / len(values) ** 0.5, values)


def _share(hits: Floats) -> WithError:
    share = float(hits.mean())
    return WithError(share, math.sqrt(share * (1 - share) / len(hits)), hits)


def _median(values: Floats) -> WithError:
    [middle], error = _quantiles(values, 0.5), median_error(values)
    sides = 1.0 * (values > middle) - (values < middle)
    return WithError(middle, error, sides * error * len(values) ** 0.5)


def _root_mean(squares: Floats) -> WithError:
    mean, error, _ = _mean(squares)
    root = math.sqrt(mean)
    return WithError(root, float(_ratio(error, 2 * root)), _ratio(squares, 2 * root))


def _empirical_se(deviations: Floats) -> WithError:
    spread, squares = _spread(deviations), (deviations - deviations.mean()) ** 2
    error = spread / math.sqrt(2 * max(len(deviations) - 1, 1))
    return WithError(spread, error, _ratio(squares, 2 * spread))


def _se_ratio(deviations: Floats, errors: Floats) -> WithError:
    model, empirical = _root_mean(errors**2), _empirical_se(deviations)
    ratio = float(np.divide(model.value, empirical.value))
    relative = math.hypot(*(float(_ratio(own.error, own.value)) for own in (model, empirical)))
    influence = _ratio(model.influence, model.value) - _ratio(empirical.influence, empirical.value)
    return WithError(ratio, ratio * relative, ratio * influence)


def _covers(lower: Floats, upper: Floats, truth: Floats) -> WithError:
    return _share(((lower <= truth) & (truth <= upper)).astype(np.float64))


def _covers_without_bias(lower: Floats, upper: Floats, truth: Floats, error: Floats) -> WithError:
    return _covers(lower, upper, truth + error.mean())


# An `error` is the estimate less the truth. A `deviation` is that, or without a truth the estimate.
OF_A_TARGET = {
    "mean": Measure(("estimate",), _mean),
    "bias": Measure(("error",), _mean),
    "median_bias": Measure(("error",), _median),
    "empirical_se": Measure(("deviation",), _empirical_se),
    "model_se": Measure(("std_error",), lambda errors: _root_mean(errors**2)),
    "se_ratio": Measure(("deviation", "std_error"), _se_ratio),
    "mse": Measure(("error",), lambda error: _mean(error**2)),
    "rmse": Measure(("error",), lambda error: _root_mean(error**2)),
    "coverage": Measure(("lower", "upper", "truth"), _covers),
    "bias_eliminated_coverage": Measure(("lower", "upper", "truth", "error"), _covers_without_bias),
    "width": Measure(("width",), _mean),
    "median_width": Measure(("width",), _median),
    "rejection": Measure(("rejects",), _share),
}
# Each run's value is already a mean over fresh rows.
OF_FRESH_ROWS = {
    "mse": Measure(("mse",), _mean),
    "rmse": Measure(("mse",), _root_mean),
    "coverage": Measure(("coverage",), _mean),
    "width": Measure(("width",), _mean),
    "median_width": Measure(("width",), _median),
}
