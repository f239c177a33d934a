"""Gather what the page shows, and fill in its template."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sharpel_gpu._charts.cells import CELL_KEY, JudgedCells, cell_grid, judged_cells
from sharpel_gpu._charts.columns import SpectralAxis, find_spectrum, shortened
from sharpel_gpu._charts.component_charts import MOST_PEAKS
from sharpel_gpu._charts.model import Model, is_robust, measure, shares
from sharpel_gpu.cli import summary
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.report import apart, why
from sharpel_gpu.cli.report.comparison import compare
from sharpel_gpu.cli.report.figures import choose_charts
from sharpel_gpu.cli.report.markup import chart_html
from sharpel_gpu.cli.report.render import render
from sharpel_gpu.cli.report.sample import Shown, draw_sample, shown_rows
from sharpel_gpu.cli.scoring import Findings

if TYPE_CHECKING:
    from sharpel_gpu.cli.demo import Experiment

_MOST_COMPONENTS = 12
_CELL_MAP_SHAPE = (20, 20)  # as many columns as a phone has room to name


def write_report(
    path: Path,
    model: Model,
    table: NamedTable,
    findings: Findings,
    cautions: list[str],
    experiment: "Experiment | None",
    color: str | None = None,
) -> None:
    """Write the page. Its size does not grow with the number of rows.

    `color` is the label column that colours the rows; by default, the one with the fewest groups.
    """
    # The rows have been scored once already, and any cautions about them shown.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        content = _content(model, table, findings, color)
    page = render(
        "page.html.jinja",
        model=model,
        table=table,
        findings=findings,
        cautions=cautions,
        experiment=experiment,
        **content,
    )
    path.write_text(page, encoding="utf-8")


def _content(
    model: Model, table: NamedTable, findings: Findings, color: str | None
) -> dict[str, Any]:
    robust = is_robust(model)
    method = "RobustPCA" if robust else "SharpEl"
    shown = shown_rows(model, table, findings, color)
    spectrum = find_spectrum(model)
    compared = draw_sample(table, findings)
    comparison = compare(model, compared)

    listed = findings.listed
    first = np.searchsorted(shown.sample.positions, [outlier.position for outlier in listed])
    others = shown.rows.worst_first()
    # The cell map also looks among the other rows, whose wrong cells need not make them outliers.
    judged = np.concatenate([first, others[~np.isin(others, first)]]) if robust else first
    cells = judged_cells(model, shown.sample.values[judged], compared.values)
    return {
        "robust": robust,
        "method": method,
        "measure": measure(model),
        "shares": shares(model),
        "shown": shown,
        "n_unscored": int(np.isnan(shown.scores).any(axis=1).sum()),
        "whys": [
            why.explain(model, findings, outlier, cells, i, table, spectrum)
            for i, outlier in enumerate(listed)
        ],
        "differences": {
            group: apart.differences(model, table, shown, group, spectrum)
            for group in findings.groups
        },
        "cell_map": _cell_map(shown, judged, cells, table, spectrum) if robust else None,
        "leading": [
            summary.leading_columns(component, table.columns, spectrum, MOST_PEAKS)
            for component in model.components_[:_MOST_COMPONENTS]
        ],
        "larger": summary.larger_later(model, table.columns),
        "comparison": comparison,
        "n_compared": len(compared.positions),
        "charts": choose_charts(model, method, shown, table.columns, spectrum, comparison),
        "draw": lambda chart, summary: chart_html(chart, summary, shown.descriptions),
        "reading": summary.how_it_was_read(table),
    }


def _cell_map(
    shown: Shown,
    judged: np.ndarray,
    cells: JudgedCells,
    table: NamedTable,
    spectrum: SpectralAxis | None,
) -> dict[str, Any] | None:
    """Return the map's column titles, and each row's name and squares; None if it is blank."""
    is_outlier = shown.rows.is_outlier[judged]
    n_flagged = int((is_outlier | cells.is_outlier.any(axis=1)).sum())
    if not n_flagged:
        return None
    shape = min(n_flagged, _CELL_MAP_SHAPE[0]), _CELL_MAP_SHAPE[1]
    grid = cell_grid(cells, is_outlier, table.columns, spectrum, shape)
    rows = []
    for i, shown_columns, colours in zip(grid.rows, grid.columns, grid.colours, strict=True):
        faults = (
            why.fault(table, j, cells.values[i, j], cells.expected[i, j]) for j in shown_columns
        )
        squares = zip(faults, (bytes(colour).hex() for colour in colours), strict=True)
        rows.append(list(squares))
    names = shortened([shown.names[i] for i in judged[grid.rows]], 24)
    return {
        "titles": shortened(grid.titles, 22),
        "rows": list(zip(names, rows, strict=True)),
        "key": CELL_KEY,
    }
