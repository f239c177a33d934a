"""Judge each cell by the rest of its row, and choose what a cell map shows."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sharpel_gpu._charts.chart import BLUE, PALE, RED
from sharpel_gpu._charts.columns import SpectralAxis
from sharpel_gpu._charts.model import Model, for_plain_arrays, host, is_robust
from sharpel_gpu.core.robust.maps import CUTOFF

_MOST_COMPONENTS = 12
_MOST_REFERENCE_ROWS = 500

GAP, ORDINARY = PALE, "#f4f1e8"
CELL_KEY = {"too high": RED, "too low": BLUE, "empty": GAP}


@dataclass
class JudgedCells:
    """Some rows' cells, each field (r, m)."""

    values: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray  # standardised; NaN in gaps
    is_outlier: np.ndarray


@dataclass
class CellGrid:
    """The squares of a cell map."""

    rows: np.ndarray  # (r,), positions in the `JudgedCells`
    titles: list[str]  # (c,)
    columns: np.ndarray  # (r, c), the column that each square shows
    colours: np.ndarray  # (r, c, 3), red, green and blue from 0 to 255


def judged_cells(model: Model, values: np.ndarray, reference: np.ndarray) -> JudgedCells:
    """Return what the model expects in each cell of `values`, (r, m).

    `SharpElPCA` has no such notion, and its projection can fit a wrong cell and blame the others.
    So a `RobustPCA` judges for it, fitted to `reference`, typical rows of the table.
    """
    judge: Any = None
    if len(values):
        judge = for_plain_arrays(model) if is_robust(model) else _stand_in(model, reference)
    if judge is None:
        expected = np.broadcast_to(host(model.center_), values.shape)
        return JudgedCells(values, expected, 0 * values, np.zeros(values.shape, dtype=bool))
    found = judge.cell_map(values)
    return JudgedCells(values, host(found.expected), host(found.residuals), host(found.is_outlier))


def _stand_in(model: Model, rows: np.ndarray) -> "Model | None":
    """Fit a `RobustPCA` of about the model's size; None if the rows have no pattern to learn."""
    from sharpel_gpu import RobustPCA

    rows = rows[~np.isnan(rows).all(axis=1)]
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:_MOST_REFERENCE_ROWS]]
    # These rows may have missed every number of a sparse column.
    rows = np.where(np.isnan(rows).all(axis=0), host(model.center_), rows)
    count = min(model.n_components_, _MOST_COMPONENTS, len(rows) - 1)
    # Scaled, since a cell is wrong or not whatever its column's units. The cautions of this fit
    # would speak of a model that the user never asked for.
    with warnings.catch_warnings(action="ignore", category=UserWarning), suppress(ValueError):
        return RobustPCA(count, scale=True, device="cpu").fit(rows)
    return None


def cell_grid(
    cells: JudgedCells,
    is_outlier: np.ndarray,
    names: Sequence[str],
    spectrum: SpectralAxis | None,
    shape: tuple[int, int],
) -> CellGrid:
    """Map up to `shape` of rows that come worst first, preferring those with anything flagged.

    If the columns are too many, a square of a spectrum shows the worst cell of a band, and other
    tables show the columns with the most flagged cells.
    """
    has_flag = is_outlier | cells.is_outlier.any(axis=1)
    rows = np.argsort(~has_flag, kind="stable")[: shape[0]]
    residuals, flagged = cells.residuals[rows], cells.is_outlier[rows]
    sizes = np.where(flagged, np.abs(residuals), np.isnan(residuals))
    if spectrum is not None and len(names) > shape[1]:
        others = np.setdiff1d(np.arange(len(names)), spectrum.columns)[: shape[1] // 4]
        bands = np.array_split(spectrum.columns, min(shape[1] - len(others), len(spectrum.columns)))
        bands = sorted([*bands, *others[:, None]], key=lambda band: band[0])
    else:
        order = np.lexsort((-sizes.max(axis=0), -flagged.sum(axis=0)))
        bands = list(np.sort(order[: shape[1]])[:, None])
    columns = np.stack([band[sizes[:, band].argmax(axis=1)] for band in bands], axis=1)
    titles = ["–".join(names[j] for j in dict.fromkeys(band[[0, -1]])) for band in bands]
    shown = (np.take_along_axis(each, columns, axis=1) for each in (residuals, flagged))
    return CellGrid(rows, titles, columns, _colours(*shown))


def _colours(residuals: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """Shade flagged cells from light, near the cut-off, to full at ten times that."""
    red, blue, gap, ordinary = (
        np.array(list(bytes.fromhex(colour[1:]))) for colour in (RED, BLUE, GAP, ORDINARY)
    )
    excess = np.clip(np.nan_to_num(np.abs(residuals)) / CUTOFF, 1, 10)
    depth = np.where(flagged, 0.45 + 0.55 * np.log10(excess), 0)[..., None]
    shades = ordinary + depth * (np.where(residuals[..., None] > 0, red, blue) - ordinary)
    return np.where(np.isnan(residuals)[..., None], gap, shades).round().astype(np.uint8)
