"""Run a PCA fit for the estimator: check the data, call the core, and warn of what it found."""

import warnings
from collections.abc import Sequence
from typing import Any

from sharpel_gpu._execution.table import LocalTable, Table
from sharpel_gpu._input import checks
from sharpel_gpu._input.sources import Source
from sharpel_gpu._support.arrays import (
    Array,
    device_of,
    full,
    indices,
    move,
    namespace,
    to_numpy,
    widest_float,
)
from sharpel_gpu.core.outliers import score_cutoff
from sharpel_gpu.core.sharpel import missing
from sharpel_gpu.core.sharpel.pca import Model, Recipe, fit_model, fit_model_with_gaps


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=5)


def _labels_where(mask: Array, names: Sequence[str] | None) -> str:
    """Name the columns at which `mask` is true; empty if there are none."""
    return checks.column_labels(to_numpy(namespace(mask).nonzero(mask)[0]).tolist(), names)


def _fit_with_gaps(source: Source, recipe: Recipe, names: Sequence[str] | None) -> Model:
    xp = namespace(source.rows)
    rows = xp.astype(source.rows, widest_float(source.rows), copy=False)
    weights = full((rows.shape[0],), 1.0, rows) if source.weights is None else source.weights
    known = missing.split_gaps(rows)[0]
    checks.checked_norms(LocalTable.from_rows(known, weights), known)
    del known
    support = missing.column_support(rows, weights)
    if empty := _labels_where(support.weight == 0, names):
        raise ValueError(f"Column {empty} has no observed cell. Drop it before the fit.")
    if thin := _labels_where(support.nearly_empty, names):
        _warn(
            f"Column {thin} is nearly empty, so its loadings stay near zero and its fills near "
            "the centre. Consider dropping it."
        )
    return fit_model_with_gaps(rows, weights, recipe)


def _warn_of(model: Model, recipe: Recipe, names: Sequence[str] | None) -> None:
    n_components, n_columns = model.components.shape
    if flat := _labels_where(model.flat_columns, names):
        _warn(
            f"The MAD of column {flat} is zero, as over half of the values are the same. Scaled "
            "by the mean absolute deviation instead, or not at all if constant."
        )
    if model.rank == 0:
        _warn(
            f"The data ran out after 0 of {n_components} components: it is all zero, after any "
            "centring. The components are an arbitrary orthonormal basis. Check the input."
        )
    elif model.rank < n_components:
        _warn(
            f"The data ran out after {model.rank} of {n_components} components: that is its rank, "
            f"up to rounding. The rest show no new direction in it, so ask for fewer."
        )
    if recipe.refine == "trim" and n_components == n_columns:
        _warn(
            'With as many components as columns no row lies off the fit, so refine="trim" drops '
            "none and gives ordinary PCA. Use fewer components."
        )


def fitted_attributes(
    source: Source, recipe: Recipe, *, impute: bool, names: Sequence[str] | None
) -> dict[str, Any]:
    """Fit, and return the estimator's fitted attributes, beside the user's data."""

    def load() -> Table:
        table = source.load()
        checks.checked_norms(table, source.rows, names)
        return table

    if impute and checks.check_cells(source.rows, "X", allow_nan=True, names=names):
        model = _fit_with_gaps(source, recipe, names)
    else:
        model = fit_model(load, recipe)
    _warn_of(model, recipe, names)

    like, calibration = model.components, model.calibration
    xp = namespace(like)
    arrays = {
        "components_": xp.astype(model.components, source.dtype),
        "center_": xp.astype(model.center, source.dtype),
        "scale_": xp.astype(model.scale, source.dtype),
        "explained_dispersion_ratio_": xp.astype(model.shares, source.dtype),
        "pivots_": indices(model.pivots, like),
        "objectives_": xp.asarray(model.objectives, dtype=like.dtype, device=device_of(like)),
        "_typical_deviation": model.typical,
        "_rounding_offsets": calibration.rounding.offsets,
        "_score_center": calibration.score_center,
        "_score_scale": calibration.score_scale,
    }
    if not all(bool(xp.all(xp.isfinite(array))) for array in arrays.values()):
        raise ValueError(
            "The fit overflows the floats of X. Divide X by a constant, or pass it as float64 if "
            "it is narrower."
        )
    return {name: move(array, source.home) for name, array in arrays.items()} | {
        "n_components_": len(model.pivots),
        "_score_cutoff": score_cutoff(len(model.pivots)),
        "_orthogonal_cutoff": calibration.orthogonal_cutoff,
        "_rounding_share": calibration.rounding.share,
    }
