"""Plots of a fitted model. Each takes a matplotlib axes, or makes one, and returns it."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri, ndtri

from fastcapce import Estimator, _checks
from fastcapce._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_effect", "plot_first_stage", "plot_surface"]

_POINTS = 121
_FEW_VALUES = 12
_LONG_LABEL = 40


def plot_effect(
    model: Estimator,
    covariates: Mapping[str, Any] | None = None,
    *,
    alpha: float = 0.05,
    uniform: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the effect against the treatment, with its band, over a strip that shows the data.

    An unbounded band fills the whole height of the axes.

    Parameters
    ----------
    model : Estimator
    covariates : dict, optional
        A value, or a list of values, for any of the covariates; each combination gets a curve.
        The others stand at their medians or most common categories.
    alpha : float
    uniform : bool
        Whether each band is to hold along its whole curve at once.
    ax : matplotlib.axes.Axes, optional
    """
    support = model.support_
    chosen = {name: np.ravel(values).tolist() for name, values in _known(model, covariates).items()}
    percentiles = support.percentiles[support.treatment]
    x, ax = _grid(percentiles), _axes(ax)
    for values in itertools.product(*chosen.values()):
        named = dict(zip(chosen, values, strict=True))
        point = {**support.typical, **named}
        (line,) = ax.plot(x, model.marginal_effect(x, point), label=_spell(named))
        if model.cov_ is not None:
            band = model.marginal_effect_interval(x, point, alpha=alpha, uniform=uniform)
            _band(ax, x, band, line.get_color())
    if chosen:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
        ax.axhline(0, color="0.5", linewidth=0.8, zorder=0)
    _strip(ax, percentiles)
    ax.set(xlabel=_plain(support.treatment), ylabel=_effect_label(model))
    return ax


def plot_surface(
    model: Estimator,
    covariate: str | None = None,
    covariates: Mapping[str, Any] | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the effect over the treatment and one numeric covariate, by default the first.

    The corners that the data rarely reach are left blank: those outside the ellipse that would hold
    99% of the rows if the two variables were normal scores with their observed correlation.

    Parameters
    ----------
    model : Estimator
    covariate : str, optional
    covariates : dict, optional
        Values for the other covariates; by default, their medians or most common categories.
    ax : matplotlib.axes.Axes, optional
    """
    support = model.support_
    numeric = tuple(key for key in support.correlations if len(set(support.percentiles[key])) > 2)
    if not numeric:
        raise ValueError("a surface needs a covariate with more than two values. Use plot_effect.")
    name = numeric[0] if covariate is None else covariate
    _checks.choice("numeric covariate", name, numeric)
    percentiles = [support.percentiles[key] for key in (support.treatment, name)]
    x, w = np.meshgrid(*map(_grid, percentiles))
    point = {**support.typical, **_known(model, covariates), name: w.ravel()}
    effect = model.marginal_effect(x.ravel(), point).reshape(x.shape)
    a, b = map(_normal_scores, (x, w), percentiles)
    r = support.correlations[name]
    rare = a * a - 2 * r * a * b + b * b > chdtri(2, 0.01) * max(1 - r * r, 0.01)
    ax = _axes(ax)
    filled = ax.contourf(x, w, np.ma.masked_array(effect, rare), levels=14)
    ax.figure.colorbar(filled, ax=ax, label=_effect_label(model))
    ax.set(xlabel=_plain(support.treatment), ylabel=_plain(name))
    return ax


def plot_first_stage(
    model: Estimator,
    instrument: str | None = None,
    *,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the treatment's fitted mean against an instrument, with a homoskedastic band.

    Parameters
    ----------
    model : Estimator
    instrument : str, optional
        By default, the first.
    alpha : float
    ax : matplotlib.axes.Axes, optional
    """
    name, z, mean, error = model.first_stage(instrument)
    reach, ax = -ndtri(_checks.fraction("alpha", alpha) / 2) * error, _axes(ax)
    if len(z) <= _FEW_VALUES:
        ax.errorbar(z, mean, reach, marker="o", capsize=3)
        ax.set_xticks(z)
    else:
        (line,) = ax.plot(z, mean)
        ax.fill_between(
            z, mean - reach, mean + reach, color=line.get_color(), alpha=0.18, linewidth=0
        )
        _strip(ax, model.support_.percentiles[name])
    title = f"First stage, F = {model.diagnostics_.first_stage_f:,.1f}"
    ax.set(xlabel=_plain(name), ylabel=_plain(f"Mean {model.support_.treatment}"), title=title)
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: install fastcapce with its plot extra.") from None
    return pyplot.subplots(layout="constrained")[1]


def _known(model: Estimator, covariates: Mapping[str, Any] | None) -> Mapping[str, Any]:
    names = model.support_.covariates
    if covariates is not None and not isinstance(covariates, Mapping):
        if len(names) != 1:
            raise TypeError(f"covariates must be a dict, with keys from {list(names)}.")
        return {names[0]: covariates}
    for name in covariates or {}:
        _checks.choice("covariate", name, names)
    return covariates or {}


def _grid(percentiles: Floats) -> Floats:
    """Span the 1st to the 99th percentile, or everything if those are one value."""
    low, high = percentiles[[1, -2] if percentiles[1] < percentiles[-2] else [0, -1]]
    return np.linspace(low, high, _POINTS)


def _normal_scores(values: Floats, percentiles: Floats) -> Floats:
    distinct, group = np.unique(percentiles, return_inverse=True)
    middle = np.bincount(group, (np.arange(101) + 0.5) / 101) / np.bincount(group)
    return np.asarray(np.interp(values, distinct, ndtri(middle)))


def _band(ax: "Axes", x: Floats, bounds: tuple[Floats, Floats], color: Any) -> None:
    style: dict[str, Any] = {"color": color, "alpha": 0.18, "linewidth": 0}
    ax.fill_between(x, *bounds, **style)
    if (unbounded := np.isinf(bounds).any(axis=0)).any():
        ax.fill_between(x, 0, 1, where=unbounded, transform=ax.get_xaxis_transform(), **style)


def _strip(ax: "Axes", percentiles: Floats) -> None:
    """Mark each percentile along the bottom; tied ones stack into a taller mark."""
    values, counts = np.unique(percentiles[1:-1], return_counts=True)
    heights = 0.025 + 0.075 * (counts - 1) / max(counts.max() - 1, 10)
    low, high = ax.get_ylim()
    ax.set_ylim(low - heights.max() * (high - low), high)
    ax.vlines(values, 0, heights, transform=ax.get_xaxis_transform(), color="0.35", linewidth=1)


def _effect_label(model: Estimator) -> str:
    parts = f"Effect on {model.support_.outcome}", f"per unit of {model.support_.treatment}"
    return _plain((" " if sum(map(len, parts)) < _LONG_LABEL else "\n").join(parts))


def _spell(values: Mapping[str, Any]) -> str:
    shown = (
        f"{name} = {v:g}" if isinstance(v, float) else f"{name} = {v}" for name, v in values.items()
    )
    return _plain(", ".join(shown))


def _plain(text: str) -> str:
    """Keep matplotlib from reading a name's dollar signs as maths, or hiding it for a first _."""
    return " " * text.startswith("_") + text.replace("$", r"\$")
