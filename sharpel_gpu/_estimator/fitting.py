"""Run a PCA fit for the estimator: check the data, call the core, and warn of what it found."""

from collections.abc import Sequence

from sharpel_gpu._input.source import Data
from sharpel_gpu._support.arrays import Array, full, namespace, to_numpy, widest_float
from sharpel_gpu._support.errors import warn
from sharpel_gpu._support.messages import column_labels
from sharpel_gpu.core.model import SharpElModel
from sharpel_gpu.core.sharpel import missing
from sharpel_gpu.core.sharpel.pca import Fit, Recipe, fit_model, fit_model_with_gaps


def _labels_where(mask: Array, names: Sequence[str] | None) -> str:
    """Name the columns at which `mask` is true; empty if there are none."""
    return column_labels(to_numpy(namespace(mask).nonzero(mask)[0]).tolist(), names)


def _fit_with_gaps(data: Data, recipe: Recipe, names: Sequence[str] | None) -> Fit:
    rows, weights = data._rows_at(None), data._weights()
    rows = namespace(rows).astype(rows, widest_float(rows), copy=False)
    weights = full((rows.shape[0],), 1.0, rows) if weights is None else weights
    support = missing.column_support(rows, weights)
    if empty := _labels_where(support.weight == 0, names):
        raise ValueError(f"Column {empty} has no observed cell. Drop it before the fit.")
    if thin := _labels_where(support.nearly_empty, names):
        warn(
            f"Column {thin} is nearly empty, so its loadings stay near zero and its fills near "
            "the centre. Consider dropping it."
        )
    return fit_model_with_gaps(rows, weights, recipe, data.dtype)


def _warn_of(fit: Fit, recipe: Recipe, names: Sequence[str] | None) -> None:
    n_components, n_columns = fit.model.components.shape
    if flat := _labels_where(fit.flat_columns, names):
        warn(
            f"The MAD of column {flat} is zero, as over half of the values are the same. Scaled "
            "by the mean absolute deviation instead, or not at all if constant."
        )
    if fit.rank == 0:
        warn(
            f"The data ran out after 0 of {n_components} components: it is all zero, after any "
            "centring. The components are an arbitrary orthonormal basis. Check the input."
        )
    elif fit.rank < n_components:
        warn(
            f"The data ran out after {fit.rank} of {n_components} components: that is its rank, "
            f"up to rounding. The rest show no new direction in it, so ask for fewer."
        )
    if recipe.refine == "trim" and n_components == n_columns:
        warn(
            'With as many components as columns no row lies off the fit, so refine="trim" drops '
            "none and gives ordinary PCA. Use fewer components."
        )


def fit_sharpel(recipe: Recipe, names: Sequence[str] | None, data: Data) -> SharpElModel:
    """Fit the paper's method, and warn of what the fit found."""
    if recipe.impute and data.load_with_gaps()[1]:
        fit = _fit_with_gaps(data, recipe, names)
    else:
        fit = fit_model(data.load, recipe, data.dtype)
    _warn_of(fit, recipe, names)
    return fit.model
