"""Colours and drawing steps that the public plots and the report share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from array_api_compat import is_dask_array

from sharpel_gpu._support.arrays import Array, to_numpy
from sharpel_gpu._support.messages import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREY = "#0072b2", "#d55e00", "#666666"
MOST_BARS = 40
_MOST_NAMED = 6
_MOST_VECTOR_POINTS = 1000


def host(array: Array) -> np.ndarray:
    """Return any array, lazy or on a device, as a NumPy array."""
    array = array.compute() if is_dask_array(array) else array
    # Data frames convert themselves; arrays on a device refuse to.
    return to_numpy(array) if hasattr(array, "__dlpack__") else np.asarray(array)


def outlyingness(found: Any) -> np.ndarray:
    """Return the larger of each row's two distances, as a multiple of its cut-off."""
    pairs = [
        (found.score_distance, found.score_cutoff),
        (found.orthogonal_distance, found.orthogonal_cutoff),
    ]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.fmax(*(host(distance) / float(cutoff) for distance, cutoff in pairs))


def curve(ax: Axes, values: np.ndarray, colour: str) -> Line2D:
    """Draw values as a thin line."""
    many = len(values) > _MOST_VECTOR_POINTS
    return ax.plot(values, color=colour, linewidth=0.9, rasterized=many)[0]


def legend_above(ax: Axes) -> None:
    """Put the legend where it hides no data."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        borderaxespad=0,
        handletextpad=0.4,
    )


def draw_rows(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    found: Any,
    labels: Sequence[object] | None,
    may_name: np.ndarray,
) -> None:
    """Scatter the rows, mark the outliers, and name the worst of those in `may_name`."""
    if labels is not None and len(labels) != len(x):
        raise ValueError(f"There are {len(labels)} labels for {len(x)} rows; give one for each.")
    is_outlier = host(found.is_outlier)
    many = len(x) > _MOST_VECTOR_POINTS
    style: dict[str, Any] = {"s": 8 if many else 26, "alpha": 0.55 if many else 0.8}
    style |= {"linewidths": 0, "rasterized": many}
    ax.scatter(x[~is_outlier], y[~is_outlier], color=BLUE, label="regular", **style)
    ax.scatter(x[is_outlier], y[is_outlier], color=RED, marker="^", label="outlier", **style)
    legend_above(ax)
    if labels is not None:
        worst = np.argsort(-outlyingness(found), kind="stable")
        worst = worst[may_name[worst]][: 5 * _MOST_NAMED]
        names = list(labels)
        _name_points(ax, [(x[i], y[i], str(names[i])) for i in worst])


def _name_points(ax: Axes, points: list[tuple[float, float, str]]) -> None:
    """Write names beside the first few points, leaving out those that would overlap."""
    ax.autoscale_view()
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    taken: list[tuple[float, float, float]] = []
    for x, y, name in points:
        text = printable(name, 24)
        across, up = (x - left) / (right - left), (y - bottom) / (top - bottom)
        side = -1 if across > 0.5 else 1
        start, end = sorted((across, across + side * 0.022 * (len(text) + 1)))
        if len(taken) == _MOST_NAMED or any(
            abs(up - other_up) < 0.05 and start < other_end and other_start < end
            for other_start, other_end, other_up in taken
        ):
            continue
        taken.append((start, end, up))
        ax.annotate(
            text,
            (x, y),
            xytext=(5 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            parse_math=False,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
        )
