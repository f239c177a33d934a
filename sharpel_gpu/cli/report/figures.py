"""The report's pictures, as SVG whose text the browser sets in the fonts it has."""

import base64
import io
import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sharpel_gpu import SharpElPCA, plot
from sharpel_gpu.cli.report.comparison import Comparison, Sample
from sharpel_gpu.plot._drawing import MOST_BARS, RED, curve, legend_above

_MOST_LOADING_PLOTS = 6
_WIDTH, _HEIGHT = 5.2, 3.7
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "sharpel",
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 6),
}


def draw_figures(
    model: SharpElPCA, sample: Sample, labels: list[str], comparison: Comparison | None
) -> dict[str, Any]:
    """Return each picture as a data address."""
    n_columns = model.components_.shape[1]
    tall = max(2.2, 0.8 + 0.19 * n_columns) if n_columns <= MOST_BARS else 3.0

    def draw_scores(ax: Any) -> None:
        plot.scores(model, sample.values, labels=labels, ax=ax)
        if model.n_components_ == 1:
            ax.set_xticks([])  # Positions in a sample are not the file's row numbers.

    figures: dict[str, Any] = {
        "scree": _picture(partial(plot.scree, model), 2.9),
        "scores": _picture(draw_scores),
        "outlier_map": _picture(partial(plot.outlier_map, model, sample.values, labels=labels)),
        "loadings": [
            _picture(partial(plot.loadings, model, component=component), tall)
            for component in range(min(model.n_components_, _MOST_LOADING_PLOTS))
        ],
    }
    if comparison is not None:
        figures["comparison"] = _picture(partial(_both_loadings, model, comparison), tall + 0.3)
    return figures


def _both_loadings(model: SharpElPCA, comparison: Comparison, ax: Any) -> None:
    plot.loadings(model, ax=ax)
    ordinary = comparison.components[0]
    if ax.containers:
        robust = ax.containers[0]
        other = ax.scatter(
            ordinary, np.arange(len(ordinary)), color=RED, marker="D", s=20, zorder=3
        )
        ax.use_sticky_edges = False
    else:
        robust = ax.lines[0]
        other = curve(ax, ordinary, RED)
        other.set_zorder(1)
    robust.set_label("SharpEl")
    other.set_label("ordinary PCA")
    legend_above(ax)


def _picture(draw: Callable[..., Any], height: float = _HEIGHT) -> str:
    # With no writable home, matplotlib would log about its cache.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    from matplotlib import style
    from matplotlib.figure import Figure

    svg = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # Fonts only measure the text here. The data's own cautions have been shown already.
        warnings.simplefilter("ignore")
        figure = Figure(figsize=(_WIDTH, height), layout="constrained")
        draw(ax=figure.subplots())
        metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(svg, format="svg", dpi=150, metadata=metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
