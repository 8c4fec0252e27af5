"""Plots of a study. Each takes a matplotlib axes, or makes one, and returns it."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from fastcapce import _checks, _drawing
from fastcapce._drawing import plain
from fastcapce._types import Floats
from fastcapce.simulation._performance import cells_of, results_in
from fastcapce.simulation._rows import require_columns

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_REACH = float(ndtri(0.975))  # Monte Carlo errors, on each side of a measure.
_DASHES, _MARKERS = ("-", "--", ":", "-."), "osDPX"
_MOST_LINES = 24
_WIDE_RANGE = 8  # An axis whose values span this factor is logarithmic.
_FEW_TICKS = 8
_MEDIAN_REACHES = 2.5  # The axis holds this many times the median interval's far end.


def plot_performance(
    table: "pandas.DataFrame",
    measure: str,
    *,
    along: str = "n",
    target: str | None = None,
    reference: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a measure against the size or a parameter, with bars of 1.96 Monte Carlo errors.

    Each estimator has a colour, and each combination of what else varies a line. An infinite
    value is a triangle at the edge.

    Parameters
    ----------
    table : pandas.DataFrame
        What `performance` returns, or some of its rows.
    measure : str
    along : str
        ``"n"``, ``"design"`` or a parameter.
    target : str, optional
        Needed if several have the measure.
    reference : float, optional
        A value to mark, such as 0.95 for coverage.
    ax : matplotlib.axes.Axes, optional
    """
    if "measure" not in getattr(table, "columns", ()):
        raise ValueError("table must be what performance(rows) returns.")
    require_columns(table, ["design", "estimator", "n", "target", "value", "mc_error"])
    _checks.choice("measure", measure, tuple(table["measure"].unique()))
    table = table[table["measure"] == measure]
    table = table[table["target"] == (target := _one_target(target, table["target"].unique()))]
    settings = [
        name for name in table.columns[: table.columns.get_loc("n") + 1] if name != "estimator"
    ]
    _checks.choice("column", along, tuple(settings))
    if (table := table[table[along].notna()]).empty:
        raise ValueError(f"{along!r} is drawn for each run, so it has no fixed values.")
    table, others = _by_line(table, along, [own for own in settings[1:] if own != along])
    lines = table.groupby(["estimator", *others], sort=False, observed=True, dropna=False)
    if lines.ngroups > _MOST_LINES:
        raise ValueError(f"this would draw {lines.ngroups} lines. Select some values of {others}.")

    ax, numeric = _drawing.axes(ax), table[along].dtype.kind in "iuf"
    values = np.sort(table[along].unique()).tolist() if numeric else list(table[along].unique())
    places = dict(zip(values, values if numeric else itertools.count(), strict=False))
    # The legend has a key for each colour and for each style, and not for each line.
    names = table["estimator"].unique()
    colors = {name: ax.plot([], label=plain(str(name)))[0].get_color() for name in names}
    styles: dict[str, dict[str, Any]] = {}
    for number, ((name, *rest), own) in enumerate(lines):
        if (label := _drawing.spell(dict(zip(others, rest, strict=True)))) not in styles:
            dashes, marker = (kinds[len(styles) % len(kinds)] for kinds in (_DASHES, _MARKERS))
            styles[label] = {"linestyle": dashes * numeric, "marker": marker, "markersize": 4}
            ax.plot([], color="0.3", label=label, **styles[label])
        x = np.array([places[value] for value in own[along]], np.float64)
        x = x if numeric else x + _drawing.dodged(np.zeros(1), number, lines.ngroups)
        points = np.array([x, own["value"], own["mc_error"]])[:, np.argsort(x)]
        _with_errors(ax, *points, color=colors[name], **styles[label])
    _horizontal_axis(ax, values, numeric)
    if reference is not None:
        ax.axhline(_checks.number("reference", reference), color="0.5", linewidth=0.8, zorder=0)
    elif measure.endswith("bias"):
        _drawing.zero_line(ax)
    ax.set(
        xlabel="N" if along == "n" else plain(along),
        ylabel=plain(f"{measure.replace('_', ' ')} of {target}"),
    )
    _drawing.legend(ax)
    return ax


def plot_intervals(
    rows: "pandas.DataFrame", target: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot each run's interval less its truth, with those that come nearest to missing on top.

    The misses begin at the height of the coverage, whose Monte Carlo interval is shaded. This is
    the zip plot of Morris, White and Crowther (2019). An unbounded interval spans the axes.

    Parameters
    ----------
    rows : pandas.DataFrame
        A study's rows for one design, estimator and size.
    target : str, optional
        Needed if several have intervals and a truth.
    ax : matplotlib.axes.Axes, optional
    """
    results = results_in(rows)
    if (count := len(cells_of(rows))) != 1:
        raise ValueError(
            f"rows must be of one design, estimator and size, but have {count} combinations. "
            "Select one, as in rows.query(\"estimator == 'sieve' and n == 1000\")."
        )
    found = {}
    for name, (own, gave, _) in results.items():
        if "truth" in own:
            parts = (
                np.array([own[field] for field in ("lower", "estimate", "upper")]) - own["truth"]
            )
            if (kept := gave & ~np.isnan(parts).any(axis=0)).any():
                found[name] = parts[:, kept]
    lower, error, upper = found[target := _one_target(target, list(found))]
    misses = (lower > 0) | (upper < 0)
    with np.errstate(all="ignore"):
        nearness = error / (error - np.where(error > 0, lower, upper))
    order = np.lexsort((np.nan_to_num(nearness), misses))
    lower, upper, misses, count = lower[order], upper[order], misses[order], len(order)

    ax, heights = _drawing.axes(ax), 100 * (np.arange(count) + 0.5) / count
    ends = np.maximum(-lower, upper)
    reach = (
        _MEDIAN_REACHES
        * np.median(ends[bounded] if (bounded := np.isfinite(ends)).any() else abs(error))
        or 1.0
    )
    kinds = {
        "covers": ~misses & bounded,
        "unbounded": ~misses & ~bounded,
        "misses": misses,
    }
    for (label, chosen), color in zip(kinds.items(), ("C0", "0.7", "C3"), strict=True):
        if chosen.any():
            # A miss beyond the axis keeps a stub at its edge.
            left, right = lower.clip(-reach, 0.97 * reach), upper.clip(-0.97 * reach, reach)
            look: dict[str, Any] = {"color": color, "label": f"{label} ({chosen.sum():,})"}
            ax.hlines(
                heights[chosen],
                left[chosen],
                right[chosen],
                linewidth=min(250 / count + 0.2, 2),
                **look,
            )
    share = 1 - misses.mean()
    margin = _REACH * np.sqrt(share * (1 - share) / count)
    ax.axhspan(100 * (share - margin), 100 * (share + margin), color="0.3", alpha=0.2, linewidth=0)
    ax.axvline(0, color="k", linewidth=0.8)
    lost = f", without {len(rows) - count:,} that failed" * (count < len(rows))
    ax.set(xlim=(-reach, reach), ylim=(0, 100), ylabel=f"Percent of runs{lost}")
    ax.set_xlabel(plain(f"Interval for {target}, less the truth; {share:.1%} cover"))
    _drawing.legend(ax)
    return ax


def _with_errors(ax: "Axes", x: Floats, y: Floats, errors: Floats, **style: Any) -> None:
    finite = np.isfinite(y)
    reach = np.where(finite & np.isfinite(errors), _REACH * errors, 0.0)
    ax.errorbar(x, np.where(finite, y, np.nan), reach, **style)
    at_edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    for edge, marker, beyond in ((1, "^", y == np.inf), (0, "v", y == -np.inf)):
        if beyond.any():
            ax.plot(x[beyond], [edge] * beyond.sum(), marker, color=style["color"], **at_edge)


def _one_target(target: str | None, present: Sequence[str]) -> str:
    if not len(present):
        raise ValueError("no target has an interval and a truth.")
    if target is None and len(present) > 1:
        raise ValueError(f"name one of the targets {list(present)}.")
    _checks.choice("target", target := present[0] if target is None else target, tuple(present))
    return target


def _by_line(
    table: "pandas.DataFrame", along: str, settings: list[str]
) -> tuple["pandas.DataFrame", list[str]]:
    """Return the table, and the columns that tell apart an estimator's points at one place."""
    varying = [name for name in settings if table[name].nunique(dropna=False) > 1]
    sizes = [name for name in varying if name == "n"]
    if along == "design":
        return table, sizes
    # Two grids may share their parameters, and are then told apart by their functions' names.
    by_function = table.assign(design=table["design"].astype(str).str.partition("(")[0])
    for own, names in ((table, varying), (by_function, ["design", *varying])):
        if not own.duplicated(["estimator", along, *names]).any():
            return own, names
    return table, ["design", *sizes]


def _horizontal_axis(ax: "Axes", values: list[Any], numeric: bool) -> None:
    if not numeric:
        _drawing.ticks(ax, np.arange(len(values), dtype=np.float64), values)
        return
    if values[0] > 0 and values[-1] >= _WIDE_RANGE * values[0]:
        ax.set_xscale("log")
    if len(values) <= _FEW_TICKS:
        ax.set_xticks(
            values, [f"{value:,g}" if value < 1e6 else f"{value:,.0f}" for value in values]
        )
        ax.set_xticks([], minor=True)
