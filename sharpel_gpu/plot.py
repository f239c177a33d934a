"""Plots of a fitted `SharpElPCA`. Each draws on the axes given, or new ones, and returns them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sharpel_gpu._arrays import Array, to_numpy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

    from sharpel_gpu import SharpElPCA

__all__ = ["loadings", "outlier_map", "scores", "scree"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_BLUE, _RED, _GREY = "#0072b2", "#d55e00", "#666666"
_MOST_BARS = 40
_MOST_NAMED = 6
_MOST_VECTOR_POINTS = 1000
# Control codes, lone surrogates, non-characters and the marks that reverse the writing direction.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\ud800-\udfff\ufffe\uffff]+")


def outlier_map(
    model: SharpElPCA, X: Array, *, labels: Sequence[object] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each row's orthogonal distance against its score distance, with both cut-offs.

    Parameters
    ----------
    model : SharpElPCA
        A fitted model.
    X : array of shape (n, m)
        The rows to show.
    labels : sequence of length n, optional
        Names of the rows. The most outlying are written beside their points.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    found = model.outlier_map(X)
    ax = _axes(ax)
    ax.axvline(float(found.score_cutoff), color=_GREY, linestyle="--", linewidth=1)
    ax.axhline(float(found.orthogonal_cutoff), color=_GREY, linestyle="--", linewidth=1)
    x, y = _host(found.score_distance), _host(found.orthogonal_distance)
    _draw_rows(ax, x, y, found, labels, _host(found.is_outlier))
    ax.set(xlabel="Score distance", ylabel="Orthogonal distance")
    return ax


def scores(
    model: SharpElPCA,
    X: Array,
    *,
    components: tuple[int, int] | None = None,
    labels: Sequence[object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rows' scores on two components, with outliers marked.

    Parameters
    ----------
    model : SharpElPCA
        A fitted model.
    X : array of shape (n, m)
        The rows to show.
    components : pair of int, optional
        The components across and up, counted from 0. By default the first two; the scores of a
        model with one component are plotted against the rows' order.
    labels : sequence of length n, optional
        Names of the rows. The most outlying are written beside their points.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _require_fitted(model)
    shown = range(min(2, model.n_components_)) if components is None else components
    if components is not None and len(components) != 2:
        raise ValueError(f"components must be a pair such as (0, 1), not {components!r}.")
    names = [_component_name(model, component) for component in shown]
    table = _host(model.transform(X))
    columns = [table[:, component] for component in shown]
    if len(columns) == 1:
        names, columns = ["Rows in order", *names], [np.arange(len(table)), *columns]
    found = model.outlier_map(X)
    ax = _axes(ax)
    # The other outliers lie amid the regular rows here, which their names would hide.
    is_extreme = _host(found.score_distance) > float(found.score_cutoff)
    _draw_rows(ax, columns[0], columns[1], found, labels, is_extreme)
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def loadings(model: SharpElPCA, *, component: int = 0, ax: Axes | None = None) -> Axes:
    """Plot one component: a named bar for each column, or a curve if there are over 40.

    Parameters
    ----------
    model : SharpElPCA
        A fitted model.
    component : int, default 0
        The component to show, counted from 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _require_fitted(model)
    title = f"Loading on {_component_name(model, component)}"
    values = _host(model.components_)[component]
    positions = np.arange(len(values))
    names = getattr(model, "feature_names_in_", positions)
    ax = _axes(ax)
    if len(values) <= _MOST_BARS:
        ax.barh(positions, values, color=_BLUE)
        ax.axvline(0, color=_GREY, linewidth=0.8)
        ax.set_yticks(positions, [_printable(str(name), 30) for name in names], parse_math=False)
        ax.set(xlabel=title, ylim=(len(values) - 0.4, -0.6))
    else:
        _curve(ax, values, _BLUE)
        ax.axhline(0, color=_GREY, linewidth=0.8)
        ticks = np.linspace(0, len(values) - 1, 6).round().astype(int)
        shown = [_printable(str(names[tick]), 18) for tick in ticks]
        ax.set_xticks(ticks, shown, parse_math=False, rotation=30, ha="right")
        ax.set(ylabel=title)
    return ax


def scree(model: SharpElPCA, *, ax: Axes | None = None) -> Axes:
    """Plot each component's share of the dispersion, in percent, and their running total.

    Parameters
    ----------
    model : SharpElPCA
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _require_fitted(model)
    shares = 100 * _host(model.explained_dispersion_ratio_)
    numbers = np.arange(1, len(shares) + 1)
    ax = _axes(ax)
    ax.bar(numbers, shares, width=0.6, color=_BLUE, label="each")
    ax.plot(numbers, np.cumsum(shares), color=_GREY, marker=".", label="running total")
    ax.set_xticks(numbers[:: -(-len(numbers) // 12)])
    ax.set(xlabel="Component", ylabel="Share of dispersion (%)")
    ax.set(xlim=(0.2, len(shares) + 0.8), ylim=(0, 104))
    _legend_above(ax)
    return ax


def _printable(text: str, longest: int | None = None) -> str:
    """Return `text` on one line, with nothing that a terminal or an SVG parser would act on."""
    text = _UNPRINTABLE.sub(" ", text)
    if longest is None or len(text) <= longest:
        return text
    # Long names often differ only in how they end.
    tail = longest // 3
    return f"{text[: longest - tail - 1]}…{text[-tail:]}"


def _outlyingness(found: Any) -> np.ndarray:
    """Return the larger of each row's two distances, as a multiple of its cut-off."""
    pairs = [
        (found.score_distance, found.score_cutoff),
        (found.orthogonal_distance, found.orthogonal_cutoff),
    ]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.fmax(*(_host(distance) / float(cutoff) for distance, cutoff in pairs))


def _require_fitted(model: SharpElPCA) -> None:
    from sklearn.utils.validation import check_is_fitted

    check_is_fitted(model)


def _host(array: Array) -> np.ndarray:
    # Dask arrays and data frames convert themselves; arrays on a device refuse to.
    return to_numpy(array) if hasattr(array, "__dlpack__") else np.asarray(array)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _component_name(model: SharpElPCA, component: int) -> str:
    if not isinstance(component, int | np.integer) or not 0 <= component < model.n_components_:
        raise ValueError(
            f"There is no component {component!r}: this model has 0 to {model.n_components_ - 1}."
        )
    return f"PC{component + 1}"


def _curve(ax: Axes, values: np.ndarray, colour: str) -> Line2D:
    many = len(values) > _MOST_VECTOR_POINTS
    return ax.plot(values, color=colour, linewidth=0.9, rasterized=many)[0]


def _legend_above(ax: Axes) -> None:
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        borderaxespad=0,
        handletextpad=0.4,
    )


def _draw_rows(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    found: Any,
    labels: Sequence[object] | None,
    may_name: np.ndarray,
) -> None:
    if labels is not None and len(labels) != len(x):
        raise ValueError(f"There are {len(labels)} labels for {len(x)} rows; give one for each.")
    is_outlier = _host(found.is_outlier)
    many = len(x) > _MOST_VECTOR_POINTS
    style: dict[str, Any] = {"s": 8 if many else 26, "alpha": 0.55 if many else 0.8}
    style |= {"linewidths": 0, "rasterized": many}
    ax.scatter(x[~is_outlier], y[~is_outlier], color=_BLUE, label="regular", **style)
    ax.scatter(x[is_outlier], y[is_outlier], color=_RED, marker="^", label="outlier", **style)
    _legend_above(ax)
    if labels is not None:
        worst = np.argsort(-_outlyingness(found), kind="stable")
        worst = worst[may_name[worst]][: 5 * _MOST_NAMED]
        names = list(labels)
        _name_points(ax, [(x[i], y[i], str(names[i])) for i in worst])


def _name_points(ax: Axes, points: list[tuple[float, float, str]]) -> None:
    """Write names beside the first few points, leaving out those that would overlap."""
    ax.autoscale_view()
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    taken: list[tuple[float, float, float]] = []
    for x, y, name in points:
        text = _printable(name, 24)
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
