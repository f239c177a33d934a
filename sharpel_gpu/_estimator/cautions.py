"""Word what a fit found that its user should know."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from sharpel_gpu._support.arrays import Array, namespace, to_numpy
from sharpel_gpu._support.errors import RowWarning, warn, warn_not_converged
from sharpel_gpu._support.messages import column_labels
from sharpel_gpu.core.diagnostics.outliers import LEVEL, MANY_FLAGGED
from sharpel_gpu.core.gaps import Support
from sharpel_gpu.core.model import Model
from sharpel_gpu.core.sharpel.capture import Capture
from sharpel_gpu.core.sharpel.pca import Fit, Recipe

Names = Sequence[str] | None

_REMEDY = "Use RobustPCA (--robust on the command line)"
# Of fewer rows, a quarter is flagged by chance.
_LEAST_ROWS_TO_COUNT = 20
# Fewer are strays, which the outlier map flags.
_LEAST_GROUP_ROWS = 3
# A map that flags this much more than its level and chance explain may itself be at fault.
_EXCESS_RATE, _CHANCE_DEVIATIONS = 0.07, 2.5


@contextmanager
def about_cells_alone() -> Iterator[None]:
    """Hide the warnings about components and rows, from a fit that serves only to repair cells."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data ran out|The outlier map flags|A group of")
        yield


def _labels_where(mask: Array, names: Names) -> str:
    """Name the columns at which `mask` is true; empty if there are none."""
    return column_labels(np.flatnonzero(to_numpy(mask)).tolist(), names)


def of_gaps(support: Support, names: Names, *, allow_empty: bool = False) -> None:
    """Warn of nearly empty columns, and of empty ones, or refuse those."""
    if support.is_ample:
        return
    if empty := _labels_where(support.empty, names):
        if not allow_empty or not _labels_where(~support.empty, names):
            raise ValueError(f"Column {empty} has no observed cell. Drop it before the fit.")
        warn(
            f"Column {empty} has no observed cell, so it takes no part in the fit. Later values in "
            "it are not judged, and a repaired array or frame has 0 in its gaps."
        )
    if thin := _labels_where(support.nearly_empty & ~support.empty, names):
        warn(
            f"Column {thin} is nearly empty, so its loadings and its fills rest on few "
            "cells. Consider dropping it."
        )


def of_cut_off(columns: Array, names: Names) -> None:
    """Warn of columns whose relation to the others no row shows."""
    if labels := _labels_where(columns, names):
        warn(
            f"Column {labels} is never observed in a row with the other columns, so the fit "
            "cannot know how they go together. Its fills and components are guesses: fit the "
            "groups of columns apart."
        )


def of_mixed_units(columns: Array, names: Names) -> None:
    """Warn of columns of which too much is odd for the fit to say which part is right."""
    if labels := _labels_where(columns, names):
        warn(
            f"Column {labels} falls into two parts that the other columns do not explain, as it "
            "would if some of it were in other units. Neither part is flagged: check the units."
        )


def of_left_out_groups(numbers: Array) -> None:
    """Warn of each group that was left out. `numbers`, shape (n,), is −1 for the other rows."""
    numbers = to_numpy(numbers)
    found, sizes = np.unique(numbers[numbers >= 0], return_counts=True)
    for number in found[sizes >= _LEAST_GROUP_ROWS]:
        rows = np.flatnonzero(numbers == number).tolist()
        text = (
            f"A group of {len(rows):,} rows lies apart from the rest: {{rows}}. The components "
            "leave it out, and its cells are judged among its own. To keep it in, pass "
            "keep_groups=True (--keep-groups on the command line)."
        )
        warn(RowWarning(text, rows))


def of_convergence(converged: bool) -> None:
    """Warn if the robust iterations ended at their cap."""
    if not converged:
        warn_not_converged(
            "The robust fit",
            "Some rows or cells lie on the border of those that it keeps. Check that another "
            "n_components gives much the same answer.",
        )


def of_few_rows() -> None:
    """Warn that too few rows decided what is wrong."""
    warn(
        "The table is worth fewer than 10 different rows of equal weight, which is too few to "
        "tell wrong cells from chance. Some were left out: check them, or give more rows."
    )


def of_rank(
    rank: int, n_components: int, later_share: float = 0.0, *, cleaned: bool = False
) -> None:
    """Warn of more components than the data has directions."""
    start = f"The data ran out after {rank} of {n_components} components"
    start += ", once its odd cells and rows were left out" if cleaned else ""
    if rank == 0:
        warn(
            f"{start}: it is all zero, after any centring. The components are an arbitrary "
            "orthonormal basis. Check the input."
        )
    elif rank < n_components and later_share < 0.0005:
        warn(
            f"{start}: that is its rank, up to rounding. The rest show no new direction in it, "
            "so ask for fewer."
        )
    elif rank < n_components:
        warn(
            f"{start}: that is its rank, so later scores are combinations of earlier ones. Those "
            f"components still hold {later_share:.1%} of the dispersion, since SharpEl's lines "
            f'leave the space of the rows. With refine="trim" or RobustPCA, {rank} would hold all.'
        )


def of_many_flags(share: float, n_rows: int, advice: str) -> None:
    """Warn if the outlier map flags so many training rows that a flag says little."""
    if share > MANY_FLAGGED and n_rows >= _LEAST_ROWS_TO_COUNT:
        warn(
            f"The outlier map flags {share:.0%} of the training rows, over a quarter. The table "
            f"may hold several groups, many wrong cells, or long tails. {advice}"
        )


def of_capture(capture: Capture, names: Names) -> None:
    """Warn of a component that a few rows decided."""
    start, cell = (
        f"Component {capture.component + 1} is decided by {{rows}}, not by the rest of the table.",
        "",
    )
    if capture.column is not None:
        column = column_labels([capture.column], names)
        cell = f" The furthest cell is {capture.value:.6g}, in column {column}."
    warn(RowWarning(f"{start}{cell} {_REMEDY}, or correct the data.", capture.rows))


def of_collapse(columns: list[int], names: Names) -> None:
    """Warn of components that are single columns because the medians are zero."""
    warn(
        "Most cells are zero, or equal to their column's median, so the medians behind SharpEl "
        f"are zero too: column {column_labels(columns, names)} became a component on its own. "
        f"{_REMEDY}."
    )


def of_sharpel(fit: Fit, recipe: Recipe, names: Names) -> None:
    """Warn of what the paper's method could not do."""
    shares, (n_components, n_columns) = (
        fit.model.explained_dispersion_ratio,
        fit.model.components.shape,
    )
    if flat := _labels_where(fit.flat_columns, names):
        warn(
            f"The MAD of column {flat} is zero, as over half of the values are the same, up to "
            "rounding. Scaled by the mean absolute deviation instead, or not at all if constant."
        )
    of_rank(fit.rank, n_components, sum(to_numpy(shares).tolist()[fit.rank :]))
    if recipe.refine == "trim" and n_components == n_columns:
        warn(
            'With as many components as columns no row lies off the fit, so refine="trim" drops '
            "none and gives ordinary PCA. Use fewer components."
        )
    of_many_flags(
        fit.flagged_share, fit.centered.n_rows, "RobustPCA can tell which cells are wrong."
    )


def of_map(model: Model, distances: Array, cutoff: float, level: float) -> None:
    """Warn where the rate of an outlier map is not that of its `level`."""
    calibration, n_columns = model.calibration, model.components.shape[1]
    if level != LEVEL and calibration.orthogonal_spread is None:
        warn(
            f"This model was saved with cut-offs for the level {LEVEL} alone, so the orthogonal "
            "one is estimated. Fit it again for the exact one."
        )
    n_rows = calibration.in_sample_rows
    if n_rows is None or n_rows > 2 * n_columns:
        return
    xp = namespace(distances)
    share = float(xp.mean(xp.astype(distances > cutoff, distances.dtype)))
    by_chance = _CHANCE_DEVIATIONS * (max(1 - level, _EXCESS_RATE) / distances.shape[0]) ** 0.5
    if share == 1 or share > 1 - level + _EXCESS_RATE + by_chance:
        warn(
            f"{share:.0%} of these rows are beyond the orthogonal cut-off. With {n_rows:,} "
            f"training rows for {n_columns:,} columns, it is low for new rows, and may flag "
            f"clean ones. {_REMEDY}, whose cut-off allows for that."
        )
