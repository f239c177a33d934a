"""Plots of either estimator. Each draws on the axes given, or new ones, and returns them.

An axis on which a few far values would crowd the rest is compressed towards its ends.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from array_api_compat import is_dask_array

from sharpel_gpu._charts import component_charts, row_charts
from sharpel_gpu._charts.cells import cell_grid, judged_cells
from sharpel_gpu._charts.columns import MOST_BARS, find_spectrum
from sharpel_gpu._charts.groups import Group, grouped
from sharpel_gpu._charts.model import Model, column_names, host, mapped_rows
from sharpel_gpu._input.convert import as_real_array
from sharpel_gpu._support.arrays import Array
from sharpel_gpu.plot._matplotlib import draw, draw_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["biplot", "cell_map", "loadings", "outlier_map", "penalty_path", "scores", "scree"]

_MOST_JUDGED_ROWS = 1000


def outlier_map(
    model: Model,
    X: Array,
    *,
    labels: Sequence[object] | None = None,
    groups: Sequence[object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each row's orthogonal distance against its score distance, with both cut-offs.

    Parameters
    ----------
    model : RobustPCA or SharpElPCA
        A fitted model.
    X : array of shape (n, m)
        The rows to show.
    labels : sequence of length n, optional
        Names of the rows. The most outlying are written beside their points.
    groups : sequence of length n, optional
        The group of each row, which sets its colour. Over ten different numbers are split into
        ranges; of over ten names, the rarest share one colour.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    rows = mapped_rows(model, X)
    return draw(row_charts.outlier_map(rows, *_described(len(rows.is_outlier), labels, groups)), ax)


def scores(
    model: Model,
    X: Array,
    *,
    components: tuple[int, int] | None = None,
    labels: Sequence[object] | None = None,
    groups: Sequence[object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rows' scores on two components, with outliers marked.

    Parameters
    ----------
    model : RobustPCA or SharpElPCA
        A fitted model.
    X : array of shape (n, m)
        The rows to show.
    components : pair of int, optional
        The components across and up, counted from 0. By default the first two; the scores of a
        model with one component are plotted against the rows' order.
    labels : sequence of length n, optional
        Names of the rows. The most outlying are written beside their points.
    groups : sequence of length n, optional
        The group of each row, which sets its colour. Over ten different numbers are split into
        ranges; of over ten names, the rarest share one colour.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _require_fitted(model)
    if components is None and model.n_components_ == 1:
        titles, values = ["Rows in order", "PC1"], host(model.transform(X))
        values = np.column_stack([np.arange(len(values)), values])
    else:
        pair = (0, 1) if components is None else components
        titles, values = _pair_names(model, pair), host(model.transform(X))[:, list(pair)]
    described = _described(len(values), labels, groups)
    return draw(row_charts.scores(values, titles, mapped_rows(model, X), *described), ax)


def biplot(
    model: Model,
    X: Array,
    *,
    components: tuple[int, int] = (0, 1),
    labels: Sequence[object] | None = None,
    groups: Sequence[object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the scores on two components, with arrows for up to 12 columns that load most on them.

    The arrows are the loadings, all stretched by one factor.

    Parameters
    ----------
    model : RobustPCA or SharpElPCA
        A fitted model with at least two components.
    X : array of shape (n, m)
        The rows to show.
    components : pair of int, default (0, 1)
        The components across and up, counted from 0.
    labels : sequence of length n, optional
        Names of the rows. The most outlying are written beside their points.
    groups : sequence of length n, optional
        The group of each row, which sets its colour. Over ten different numbers are split into
        ranges; of over ten names, the rarest share one colour.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _require_fitted(model)
    titles = _pair_names(model, components)
    values = host(model.transform(X))[:, list(components)]
    described = _described(len(values), labels, groups)
    arrows = host(model.components_)[list(components)], column_names(model)
    return draw(row_charts.biplot(values, titles, mapped_rows(model, X), *described, *arrows), ax)


def cell_map(
    model: Model,
    X: Array,
    *,
    labels: Sequence[object] | None = None,
    n_rows: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Plot which cells of the most outlying rows are too high, too low or empty.

    Of over 40 columns, those with the most flagged cells are shown; a spectrum is cut into bands.

    Parameters
    ----------
    model : RobustPCA or SharpElPCA
        A fitted model. `SharpElPCA` flags no cells itself, so a `RobustPCA` that is fitted to a
        sample of `X` judges them.
    X : array of shape (n, m)
        The rows to choose from.
    labels : sequence of length n, optional
        Names of the rows. By default their positions.
    n_rows : int, default 20
        How many rows to show, worst first.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(n_rows, int | np.integer) or n_rows < 1:
        raise ValueError(f"n_rows must be a whole number from 1 up, not {n_rows!r}.")
    rows = mapped_rows(model, X)
    count = len(rows.is_outlier)
    names = _one_each(labels, "labels", count)
    worst = rows.worst_first()[: max(n_rows, _MOST_JUDGED_ROWS)]
    typical = np.random.default_rng(0).permutation(count)[:_MOST_JUDGED_ROWS]
    data = as_real_array(X, "X")
    data = data if is_dask_array(data) else host(data)
    cells = judged_cells(model, *(host(data[each]).astype(float) for each in (worst, typical)))
    columns = column_names(model), find_spectrum(model)
    grid = cell_grid(cells, rows.is_outlier[worst], *columns, (n_rows, MOST_BARS))
    return draw_grid(grid, [names[i] if names else str(i) for i in worst[grid.rows]], ax)


def loadings(model: Model, *, component: int = 0, ax: Axes | None = None) -> Axes:
    """Plot one component: a named bar for each column, or a curve if there are over 40.

    Parameters
    ----------
    model : RobustPCA or SharpElPCA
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
    values, names = host(model.components_)[component], column_names(model)
    if len(values) <= MOST_BARS:
        return draw(component_charts.loading_bars(title, values, names), ax)
    return draw(component_charts.loading_curve(title, values, names, find_spectrum(model)), ax)


def scree(model: Model, *, ax: Axes | None = None) -> Axes:
    """Plot each component's share, in percent, and their running total.

    For `RobustPCA` these are shares of variance, and go on a little beyond its last component.
    For `SharpElPCA` they are shares of dispersion.

    Parameters
    ----------
    model : RobustPCA or SharpElPCA
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _require_fitted(model)
    return draw(component_charts.scree(model), ax)


def penalty_path(
    path: Any, names: Sequence[object] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot each column's coefficient against the penalty, naming the nine that last longest.

    Parameters
    ----------
    path : PenaltyPath
        What `sharpel_gpu.penalty_path` returned.
    names : sequence of length m, optional
        Names of the columns. By default their positions.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not hasattr(path, "penalties"):
        raise TypeError(
            f"path must be what sharpel_gpu.penalty_path(X) returns, not a {type(path).__name__}."
        )
    penalties, coefficients = host(path.penalties), host(path.coefficients)
    count = coefficients.shape[1]
    shown = _one_each(names, "names", count, "columns") or list(map(str, range(count)))
    return draw(component_charts.penalty_path(penalties, coefficients, shown), ax)


def _require_fitted(model: Model) -> None:
    from sklearn.utils.validation import check_is_fitted

    check_is_fitted(model)


def _described(
    count: int, labels: Sequence[object] | None, groups: Sequence[object] | None
) -> tuple[list[str] | None, list[Group] | None]:
    members = _one_each(groups, "groups", count)
    return _one_each(labels, "labels", count), None if members is None else grouped(members)


def _one_each(items: Any, name: str, count: int, things: str = "rows") -> list[str] | None:
    if items is None:
        return None
    if isinstance(items, str):
        raise TypeError(f"{name} must have an entry for each of the {things}, not be one string.")
    items = host(items) if hasattr(items, "__dlpack__") or is_dask_array(items) else items
    if len(items) != count:
        raise ValueError(f"There are {len(items)} {name} for {count} {things}; give one for each.")
    return [str(item) for item in items]


def _pair_names(model: Model, components: tuple[int, int]) -> list[str]:
    if np.shape(components) != (2,):
        raise ValueError(f"components must be a pair such as (0, 1), not {components!r}.")
    return [_component_name(model, component) for component in components]


def _component_name(model: Model, component: int) -> str:
    if not isinstance(component, int | np.integer) or not 0 <= component < model.n_components_:
        raise ValueError(
            f"There is no component {component!r}: this model has 0 to {model.n_components_ - 1}."
        )
    return f"PC{component + 1}"
