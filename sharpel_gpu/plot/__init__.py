"""Plots of a fitted `SharpElPCA`. Each draws on the axes given, or new ones, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sharpel_gpu._support.arrays import Array
from sharpel_gpu._support.messages import printable
from sharpel_gpu.plot._drawing import BLUE, GREY, MOST_BARS, curve, draw_rows, host, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sharpel_gpu import SharpElPCA

__all__ = ["loadings", "outlier_map", "scores", "scree"]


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
    ax.axvline(float(found.score_cutoff), color=GREY, linestyle="--", linewidth=1)
    ax.axhline(float(found.orthogonal_cutoff), color=GREY, linestyle="--", linewidth=1)
    x, y = host(found.score_distance), host(found.orthogonal_distance)
    draw_rows(ax, x, y, found, labels, host(found.is_outlier))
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
    table = host(model.transform(X))
    columns = [table[:, component] for component in shown]
    if len(columns) == 1:
        names, columns = ["Rows in order", *names], [np.arange(len(table)), *columns]
    found = model.outlier_map(X)
    ax = _axes(ax)
    # The other outliers lie amid the regular rows here, which their names would hide.
    is_extreme = host(found.score_distance) > float(found.score_cutoff)
    draw_rows(ax, columns[0], columns[1], found, labels, is_extreme)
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
    values = host(model.components_)[component]
    positions = np.arange(len(values))
    names = getattr(model, "feature_names_in_", positions)
    ax = _axes(ax)
    if len(values) <= MOST_BARS:
        ax.barh(positions, values, color=BLUE)
        ax.axvline(0, color=GREY, linewidth=0.8)
        ax.set_yticks(positions, [printable(str(name), 30) for name in names], parse_math=False)
        ax.set(xlabel=title, ylim=(len(values) - 0.4, -0.6))
    else:
        curve(ax, values, BLUE)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ticks = np.linspace(0, len(values) - 1, 6).round().astype(int)
        shown = [printable(str(names[tick]), 18) for tick in ticks]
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
    shares = 100 * host(model.explained_dispersion_ratio_)
    numbers = np.arange(1, len(shares) + 1)
    ax = _axes(ax)
    ax.bar(numbers, shares, width=0.6, color=BLUE, label="each")
    ax.plot(numbers, np.cumsum(shares), color=GREY, marker=".", label="running total")
    ax.set_xticks(numbers[:: -(-len(numbers) // 12)])
    ax.set(xlabel="Component", ylabel="Share of dispersion (%)")
    ax.set(xlim=(0.2, len(shares) + 0.8), ylim=(0, 104))
    legend_above(ax)
    return ax


def _require_fitted(model: SharpElPCA) -> None:
    from sklearn.utils.validation import check_is_fitted

    check_is_fitted(model)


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
