"""Judge each cell by the rest of its row, and choose what a cell map shows."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sharpel_gpu._support.arrays import or_one
from sharpel_gpu.plot._chart import BLUE, PALE, RED
from sharpel_gpu.plot._columns import Spectrum
from sharpel_gpu.plot._model import Model, for_plain_arrays, host, is_robust

_CUTOFF = 3.5
_MOST_COMPONENTS = 12
# Each round distrusts a row's cells that are at least this share of its worst. A wrong cell makes
# its neighbours look wrong too, so at first only the very worst goes.
_ROUNDS = (1, 1, 0.8, 0.6, 0.4, 0.2, 0, 0)
_LEAST_NOISE = 0.02  # of a column's spread

GAP, ORDINARY = PALE, "#f4f1e8"
CELL_KEY = {"too high": RED, "too low": BLUE, "empty": GAP}


@dataclass
class Cells:
    """Some rows' cells, each field (r, m)."""

    values: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray  # standardised; NaN in gaps
    is_outlier: np.ndarray


@dataclass
class CellGrid:
    """The squares of a cell map."""

    rows: np.ndarray  # (r,), positions in the `Cells`
    titles: list[str]  # (c,)
    columns: np.ndarray  # (r, c), the column that each square shows
    colours: np.ndarray  # (r, c, 3), red, green and blue from 0 to 255


def judged_cells(model: Any, values: np.ndarray, reference: np.ndarray) -> Cells:
    """Return what the model expects in each cell of `values`, (r, m).

    `SharpElPCA` has no such notion, and its projection can fit a wrong cell and blame the others.
    So its components get the spreads that they have in `reference`, typical rows of the table.
    """
    if is_robust(model):
        found = for_plain_arrays(model).cell_map(values)
        return Cells(values, host(found.expected), host(found.residuals), host(found.is_outlier))
    # Columns without any number, and cells at the limits of floating point, are ordinary here.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        center, noise, loadings = _factor_model(model, reference)
        expected, residuals = _by_the_rest(
            np.clip((values - center) / noise, -1e150, 1e150), loadings
        )
        return Cells(values, center + noise * expected, residuals, np.abs(residuals) > _CUTOFF)


def _factor_model(model: Model, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return centres (m,), noise levels (m,), and loadings (k, m) in units of that noise."""
    scale, components = host(model.scale_), host(model.components_)[:_MOST_COMPONENTS]
    center = np.nanmedian(rows, axis=0)
    center = np.where(np.isnan(center), host(model.center_), center)
    centred = (rows - center) / scale
    scores = np.nan_to_num(centred) @ components.T
    spreads = _spread(centred)
    unexplained = np.sqrt(np.maximum(1 - (components**2).sum(axis=0), 0.05))
    noise = np.fmax(_spread(centred - scores @ components) / unexplained, _LEAST_NOISE * spreads)
    noise = np.where(noise > 0, noise, _LEAST_NOISE * or_one(np.nan_to_num(spreads).max()[None]))
    # L1 components leave their scores correlated, which helps to predict a cell.
    score_spreads = _spread(scores)
    tamed = np.clip(scores / or_one(score_spreads), -3, 3)
    root = np.linalg.qr(tamed - tamed.mean(axis=0), mode="r") / np.sqrt(len(rows))
    loadings = (root * score_spreads) @ components / noise
    return center, noise * scale, np.clip(loadings, -1e4, 1e4)


def _spread(values: np.ndarray) -> np.ndarray:
    """Return each column's normal-consistent MAD, or its mean deviation if most values tie."""
    deviations = np.abs(values - np.nanmedian(values, axis=0))
    mad = 1.4826 * np.nanmedian(deviations, axis=0)
    return np.where(mad > 0, mad, 1.2533 * np.nanmean(deviations, axis=0))


def _by_the_rest(rows: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Predict each cell from its row's other trusted cells; return that and the residuals."""
    k = len(loadings)
    products = (loadings[:, None] * loadings).reshape(k * k, -1)
    trusted = ~np.isnan(rows)
    for share in (*_ROUNDS, np.inf):
        covariance = np.linalg.inv(np.eye(k) + (trusted @ products.T).reshape(-1, k, k))
        scores = np.einsum("rkl,rl->rk", covariance, np.where(trusted, rows, 0) @ loadings.T)
        fitted, leverage = scores @ loadings, covariance.reshape(-1, k * k) @ products
        variance = np.maximum(np.where(trusted, 1 - leverage, 1 + leverage), 1e-12)
        residuals = (rows - fitted) / np.sqrt(variance)
        sizes = np.where(trusted, np.abs(residuals), 0)
        is_wrong = (sizes > _CUTOFF) & (sizes >= share * sizes.max(axis=1, keepdims=True))
        if not is_wrong.any():
            break
        trusted &= ~is_wrong
    return np.where(trusted, rows - (rows - fitted) / variance, fitted), residuals


def cell_grid(
    cells: Cells,
    is_outlier: np.ndarray,
    names: Sequence[str],
    spectrum: Spectrum | None,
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
    excess = np.clip(np.nan_to_num(np.abs(residuals)) / _CUTOFF, 1, 10)
    depth = np.where(flagged, 0.45 + 0.55 * np.log10(excess), 0)[..., None]
    shades = ordinary + depth * (np.where(residuals[..., None] > 0, red, blue) - ordinary)
    return np.where(np.isnan(residuals)[..., None], gap, shades).round().astype(np.uint8)
