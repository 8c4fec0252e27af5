"""The marks that plots are made of. Only this file imports matplotlib, and only when it must."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fastcapce._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHARACTERS_PER_INCH, _HANDLE_WIDTH = 13, 8  # A legend's mark takes the room of so many.
_MOST_COLUMNS = 4
_CONTOURS = 15
_DODGE = 0.5  # The share of the gap between two places over which their points are spread.
_LEVEL_LABELS = 60  # With more characters than this in all, the ticks' labels are slanted.

Bounds: TypeAlias = tuple[Floats, Floats]


def axes(ax: "Axes | None") -> "Axes":
    """Return the given axes, or new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: install fastcapce with its plot extra.") from None
    return pyplot.subplots(layout="constrained")[1]


def curve(ax: "Axes", x: Floats, y: Floats, bounds: Bounds | None, label: str) -> None:
    """Draw a line and its band, which fills the whole height where it is unbounded."""
    (line,) = ax.plot(x, y, label=label)
    if bounds is None:
        return
    style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0}
    ax.fill_between(x, *bounds, **style)
    if (unbounded := np.isinf(bounds).any(axis=0)).any():
        ax.fill_between(x, 0, 1, where=unbounded, transform=ax.get_xaxis_transform(), **style)


def points(ax: "Axes", x: Floats, y: Floats, bounds: Bounds | None, label: str) -> None:
    """Draw points and their bars, likewise."""
    (line,) = ax.plot(x, y, "o", label=label)
    if bounds is None:
        return
    unbounded, color = np.isinf(bounds).any(axis=0), line.get_color()
    lower, upper = (own[~unbounded] for own in bounds)
    ax.vlines(x[~unbounded], lower, upper, color=color)
    if unbounded.any():
        ax.vlines(x[unbounded], 0, 1, color, "dotted", transform=ax.get_xaxis_transform())


def round_levels(low: float, high: float) -> Floats:
    """Return round values that span a range, for contours."""
    from matplotlib.ticker import MaxNLocator

    return np.asarray(MaxNLocator(_CONTOURS).tick_values(low, high))


def hatch(ax: "Axes", x: Floats, y: Floats, marked: Floats, label: str) -> None:
    """Hatch the part of a grid that is `marked` with ones, and say why in the legend."""
    ax.contourf(x, y, marked, [0.5, 1.5], colors="none", hatches=["//"])
    ax.fill([], [], fill=False, hatch="//", label=label)
    legend(ax)


def dodged(places: Floats, number: int, count: int) -> Floats:
    """Shift the places of one of `count` sets of points, so that their bars stand apart."""
    gap = np.diff(places).min() if len(places) > 1 else 1.0
    return np.asarray(places + _DODGE * gap * (number - (count - 1) / 2) / count)


def ticks(ax: "Axes", places: Floats, values: Sequence[Any]) -> None:
    """Name the few values of the horizontal axis."""
    labels = [plain(_spelled(value)) for value in values]
    slanted = sum(map(len, labels)) > _LEVEL_LABELS
    ax.set_xticks(places, labels, rotation=40 * slanted, ha="right" if slanted else "center")
    ax.margins(x=0.5 / len(places))


def strip(ax: "Axes", percentiles: Floats) -> None:
    """Mark each percentile along the bottom; tied ones stack into a taller mark."""
    values, counts = np.unique(percentiles[1:-1], return_counts=True)
    heights = 0.025 + 0.075 * (counts - 1) / max(counts.max() - 1, 10)
    # Room is made as if for data, since setting the limits would hide a later plot on these axes.
    low, high = ax.dataLim.intervaly
    ax.update_datalim([(values[0], low - heights.max() * (high - low))], updatex=False)
    ax.vlines(values, 0, heights, transform=ax.get_xaxis_transform(), color="0.35", linewidth=1)


def zero_line(ax: "Axes") -> None:
    """Mark zero, if it is in view."""
    if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
        ax.axhline(0, color="0.5", linewidth=0.8, zorder=0)


def legend(ax: "Axes", least_columns: int = 1) -> None:
    """Name the curves above the axes, where the names can hide none of them."""
    _, labels = ax.get_legend_handles_labels()
    if labels:
        width = _CHARACTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
        room = int(width // (max(map(len, labels)) + _HANDLE_WIDTH))
        columns = min(max(room, least_columns), _MOST_COLUMNS)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False)


def spell(values: Mapping[str, Any]) -> str:
    """Return a curve's label."""
    return plain(", ".join(f"{name} = {_spelled(value)}" for name, value in values.items()))


def plain(text: str) -> str:
    """Keep matplotlib from reading a name's dollar signs as maths, or hiding it for a first _."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _spelled(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
