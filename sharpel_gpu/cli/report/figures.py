"""Choose the page's charts."""

from dataclasses import replace
from typing import Any

import numpy as np

from sharpel_gpu._charts import component_charts, row_charts
from sharpel_gpu._charts.axis import fitted_axis
from sharpel_gpu._charts.chart import RED, Bars, Chart, Curve, Dots
from sharpel_gpu._charts.columns import MOST_BARS, SpectralAxis
from sharpel_gpu._charts.model import Model, shares
from sharpel_gpu.cli.report.comparison import Comparison
from sharpel_gpu.cli.report.sample import Shown

_MOST_LOADING_CHARTS = 6
_MOST_BIPLOT_COLUMNS = 20
_LARGEST_LOADINGS = 15
_MOST_REGULAR_CURVES = 40


def choose_charts(
    model: Model,
    method: str,
    shown: Shown,
    columns: list[str],
    spectrum: SpectralAxis | None,
    comparison: Comparison | None,
) -> dict[str, Any]:
    """Return each chart by name; None for those that do not suit this table."""
    count = model.n_components_
    titles = [f"PC{number} ({share:.1%})" for number, share in enumerate(shares(model), 1)]
    about = shown.rows, shown.names, shown.groups

    def scores(pair: tuple[int, int]) -> Chart:
        return row_charts.scores(shown.scores[:, pair], [titles[j] for j in pair], *about)

    charts: dict[str, Any] = dict.fromkeys(["biplot", "spectra", "comparison"])
    if count == 1:
        in_order = np.column_stack([shown.numbers, shown.scores])
        charts["scores"] = row_charts.scores(in_order, ["Row in file", *titles], *about)
    else:
        charts["scores"] = scores((0, 1))
    charts["pairs"] = [scores(pair) for pair in _further_pairs(count)]
    charts["outlier_map"] = row_charts.outlier_map(*about)
    charts["scree"] = component_charts.scree(model)
    charts["loadings"] = [
        _loadings(f"Loading on PC{number}", component[None], columns, spectrum)
        for number, component in enumerate(model.components_[:_MOST_LOADING_CHARTS], 1)
    ]
    if spectrum is not None:
        charts["spectra"] = _spectra(shown, columns, spectrum)
    elif count > 1 and len(columns) <= _MOST_BIPLOT_COLUMNS:
        # The scores chart has the extreme rows, which here would only dwarf the arrows.
        is_extreme = shown.rows.score_distance > shown.rows.score_cutoff
        rows = (
            np.where(is_extreme[:, None], np.nan, shown.scores[:, :2]),
            titles[:2],
            shown.rows,
            None,
            shown.groups,
        )
        charts["biplot"] = row_charts.biplot(*rows, model.components_[:2], columns)
    if comparison is not None:
        both = np.stack([model.components_[0], comparison.components[0]])
        charts["comparison"] = _loadings("Loading on PC1", both, columns, spectrum, method)
    return charts


def _further_pairs(count: int) -> list[tuple[int, int]]:
    """Return up to four pairs that between them show each of the first six components."""
    last = (3, 4) if count == 5 else (4, 5)
    return [pair for pair in [(0, 2), (1, 2), (2, 3), last] if pair[1] < count]


def _loadings(
    title: str,
    components: np.ndarray,
    columns: list[str],
    spectrum: SpectralAxis | None,
    method: str = "",
) -> Chart:
    """Chart the first of `components`, and ordinary PCA's with it if that is the second."""
    if spectrum is not None:
        chart = component_charts.loading_curve(title, components[0], columns, spectrum)
        if len(components) == 1:
            return chart
        own = next(layer for layer in chart.layers if isinstance(layer, Curve))
        axis = fitted_axis(title, components, also=(0,), bulk=components[:, spectrum.columns])
        lines = [Curve(own.x, components[1], RED, "ordinary PCA"), replace(own, label=method)]
        return Chart(chart.x, axis, [*lines])
    if len(columns) > MOST_BARS:
        # Unordered columns make no curve worth seeing, so name the largest.
        largest = np.argsort(-np.abs(components).max(axis=0), kind="stable")[:_LARGEST_LOADINGS]
        components, columns = components[:, largest], [columns[j] for j in largest]
        title += f", largest {_LARGEST_LOADINGS}"
    chart = component_charts.loading_bars(title, components[0], columns)
    if len(components) > 1:
        bars = next(layer for layer in chart.layers if isinstance(layer, Bars))
        bars.label = method
        chart.x = fitted_axis(title, components, also=(0,), bulk=components)
        chart.layers.append(Dots(components[1], bars.positions, RED, "ordinary PCA", "diamond"))
    return chart


def _spectra(shown: Shown, columns: list[str], spectrum: SpectralAxis) -> Chart:
    worst, flagged = shown.rows.worst_first(), shown.rows.is_outlier
    regular = np.flatnonzero(~flagged)
    regular = regular[:: max(1, -(-len(regular) // _MOST_REGULAR_CURVES))]
    rows = shown.sample.values, regular, worst[flagged[worst]], shown.names
    return row_charts.spectra(*rows, columns, spectrum)
