"""Draw charts with matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sharpel_gpu._charts.axis import Axis
from sharpel_gpu._charts.cells import CELL_KEY, CellGrid
from sharpel_gpu._charts.chart import (
    GREY,
    INK,
    NOTE_LETTERS,
    Arrow,
    Bars,
    Chart,
    Curve,
    Dots,
    Layer,
    Note,
    Rule,
)
from sharpel_gpu._charts.columns import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VECTOR_POINTS = 1000
_MARKERS = {"circle": "o", "triangle": "^", "diamond": "D"}


def draw(chart: Chart, ax: Axes | None) -> Axes:
    """Draw a chart on `ax`, or on new axes."""
    ax = _axes(ax)
    _set_axis(ax, "x", chart.x)
    _set_axis(ax, "y", chart.y)
    many = sum(len(each.x) for each in chart.layers if isinstance(each, Dots)) > _MOST_VECTOR_POINTS
    keys = []
    for layer in chart.layers:
        artist = _draw_layer(ax, layer, many)
        if label := getattr(layer, "label", ""):
            artist.set_label(label)
            keys.append((artist, label))
    _legend_above(ax, keys)
    return ax


def draw_grid(grid: CellGrid, names: Sequence[str], ax: Axes | None) -> Axes:
    """Draw a cell map, whose rows have these names."""
    from matplotlib.patches import Patch

    ax = _axes(ax)
    ax.imshow(grid.colours, aspect="auto", interpolation="nearest")
    style: dict[str, Any] = {"parse_math": False, "fontsize": "small"}
    titles = shortened(grid.titles, NOTE_LETTERS)
    ax.set_xticks(range(len(titles)), titles, rotation=90, **style)
    ax.set_yticks(range(len(names)), shortened(names, NOTE_LETTERS), **style)
    ax.vlines(np.arange(len(titles) - 1) + 0.5, -0.5, len(names) - 0.5, color="white")
    ax.hlines(np.arange(len(names) - 1) + 0.5, -0.5, len(titles) - 0.5, color="white")
    _legend_above(ax, [(Patch(color=colour), label) for label, colour in CELL_KEY.items()])
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _set_axis(ax: Axes, name: str, axis: Axis) -> None:
    if axis.compressions:
        getattr(ax, f"set_{name}scale")("function", functions=(axis.forward, axis.inverse))
    if axis.compressions or axis.ticks is not None:
        texts = [text for _, text in axis.marks()]
        is_long = name == "x" and sum(map(len, texts)) > 45
        slant = {"rotation": 30, "ha": "right"} if is_long else {}
        places = [value for value, _ in axis.marks()]
        getattr(ax, f"set_{name}ticks")(places, texts, parse_math=False, **slant)
    getattr(ax, f"set_{name}label")(axis.title, parse_math=False)
    # Left on automatic, so that what the caller draws next still comes into view.
    ends = [(axis.low, axis.low), (axis.high, axis.high)]
    ax.update_datalim(ends, updatex=name == "x", updatey=name == "y")
    getattr(ax, f"set_{name}margin")(0)
    getattr(ax, f"set_{name}lim")(axis.low, axis.high, auto=None)
    ax.use_sticky_edges = False


def _draw_layer(ax: Axes, layer: Layer, many: bool) -> Any:
    match layer:
        case Dots(x, y, colour, _, shape):
            size, alpha = (8, 0.55) if many else (26, 0.8)
            style: dict[str, Any] = {"marker": _MARKERS[shape], "linewidths": 0, "rasterized": many}
            return ax.scatter(x, y, s=size, alpha=alpha, color=colour, **style)
        case Curve(x, y, colour, _, width):
            is_long = len(x) > _MOST_VECTOR_POINTS
            return ax.plot(x, y, color=colour, linewidth=width, rasterized=is_long)[0]
        case Bars(positions, lengths, colour, _, upright):
            return (ax.bar if upright else ax.barh)(positions, lengths, 0.7, color=colour)
        case Rule(value, upright, dashed):
            rule = ax.axvline if upright else ax.axhline
            return rule(value, color=GREY, linestyle="--" if dashed else "-", linewidth=0.9)
        case Arrow(x, y):
            head = {"arrowstyle": "->", "color": INK, "shrinkA": 0, "shrinkB": 0}
            return ax.annotate("", (x, y), (0, 0), arrowprops=head)
        case Note(x, y, text, side, lift):
            thread = {"arrowstyle": "-", "color": GREY, "linestyle": ":", "linewidth": 0.8}
            return ax.annotate(
                text,
                (x, y),
                xytext=(5 * side, 11 * lift),
                textcoords="offset points",
                ha=("right", "center", "left")[side + 1],
                va="center",
                fontsize="small",
                parse_math=False,
                arrowprops=thread if lift else None,
                bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            )


def _legend_above(ax: Axes, keys: list[tuple[Any, str]]) -> None:
    """Put the legend where it hides no data."""
    if not keys:
        return
    longest = max(len(label) for _, label in keys)
    legend = ax.legend(
        [artist for artist, _ in keys],
        ["-"] * len(keys),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=max(2, 64 // (longest + 6)),
        frameon=False,
        borderaxespad=0,
        handletextpad=0.4,
        columnspacing=1,
    )
    # Set afterwards, since matplotlib drops labels that start with "_" and typesets those with "$".
    for text, (_, label) in zip(legend.get_texts(), keys, strict=True):
        text.set(text=label, parse_math=False)
