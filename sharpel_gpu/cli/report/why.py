"""Say why a row is an outlier."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sharpel_gpu._charts.axis import written
from sharpel_gpu._charts.cells import JudgedCells
from sharpel_gpu._charts.columns import SpectralAxis, only_peaks
from sharpel_gpu._charts.model import Model, is_robust
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.scoring import Findings, Outlier

_MOST_FAULTS = 3
# A cell whose part is less than this share of the largest is not named.
MINOR = 0.3


class Fault(NamedTuple):
    """A cell, and what it is compared with, as text."""

    column: str
    value: str
    expected: str
    is_typical: bool  # `expected` is the column's centre, not what the row predicts.


@dataclass
class Why:
    """What is odd about one flagged row."""

    outlier: Outlier
    is_extreme: bool
    is_off: bool
    faults: list[Fault]
    n_more: int  # flagged cells beyond `faults`
    gaps: list[str]


def explain(
    model: Model,
    findings: Findings,
    outlier: Outlier,
    cells: JudgedCells,
    i: int,
    table: NamedTable,
    spectrum: SpectralAxis | None,
) -> Why:
    """Name the cells that do most to make `outlier` one. It is row `i` of `cells`."""
    values, expected, flagged = cells.values[i], cells.expected[i], cells.is_outlier[i]
    is_extreme = outlier.score_distance > findings.score_cutoff
    is_off = outlier.orthogonal_distance > findings.orthogonal_cutoff
    errors, deviations = _in_model_units(model, values, expected)
    pull, reach = (
        np.abs(model.components_ @ each).max() for each in (errors * flagged, deviations)
    )
    # The score distance counts a wrong cell, so one can be all that makes a row extreme.
    is_pulled = is_extreme and pull > reach / 2
    is_apart = outlier.group >= 0  # What its whole group shares is said there.
    if is_robust(model):
        parts = np.abs(errors) * (flagged if flagged.any() or is_apart else is_off)
    elif not flagged.any():
        # With no wrong cell to follow, SharpEl's own projection says what the row lacks.
        fitted = (model.components_ @ deviations) @ model.components_
        expected = model.center_ + model.scale_ * fitted
        parts = np.abs(deviations - fitted) * (is_off & ~np.isnan(values))
    else:
        off = _parts_off_the_pattern(model.components_, errors, deviations, flagged)
        parts = np.maximum(np.abs(errors) * flagged * is_pulled, off * is_off)
    # Beside a cell that is plainly wrong, errors of the usual size explain nothing.
    is_plain = flagged[parts.argmax()]
    wrong = largest(parts * (flagged | ~is_plain), spectrum, 0 if is_plain else MINOR)
    is_far = is_extreme and not is_pulled and not is_apart
    wrong = wrong[: _MOST_FAULTS - is_far]
    faults = [fault(table, j, values[j], expected[j]) for j in wrong]
    if is_far:
        deviations[wrong] = 0
        sizes = np.where(flagged | np.isnan(values), 0, np.abs(deviations))
        far = largest(sizes, spectrum, MINOR)[: _MOST_FAULTS - len(wrong)]
        extremes = [fault(table, j, values[j], model.center_[j], is_typical=True) for j in far]
        faults = faults + extremes if is_off else extremes + faults
    n_more = int(flagged.sum() - flagged[wrong].sum())
    gaps = [table.columns[j] for j in np.flatnonzero(np.isnan(values))]
    return Why(outlier, is_extreme, is_off, faults, n_more, gaps)


def _in_model_units(
    model: Model, values: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row less what is expected, and less the centre, scaled as the distances are."""
    filled = np.where(np.isnan(values), expected, values)
    with np.errstate(over="ignore"):
        errors, deviations = (
            np.clip(np.nan_to_num((filled - each) / model.scale_), -1e300, 1e300)
            for each in (expected, model.center_)
        )
    return errors, deviations


def _parts_off_the_pattern(
    components: np.ndarray, errors: np.ndarray, deviations: np.ndarray, flagged: np.ndarray
) -> np.ndarray:
    """Return about how much of a row's orthogonal distance each cell causes."""
    # A column that a component fits by itself cannot put a row off the pattern.
    freedom = np.sqrt(np.maximum(1 - (components**2).sum(axis=0), 0))
    residuals = deviations - (components @ deviations) @ components
    return np.where(
        flagged, np.abs(errors) * freedom, np.minimum(np.abs(residuals), np.abs(errors))
    )


def largest(sizes: np.ndarray, spectrum: SpectralAxis | None, least: float) -> list[int]:
    """Return the few columns of largest size, if they reach the share `least` of the first."""
    sizes = only_peaks(sizes, spectrum)
    order = np.argsort(-sizes, kind="stable")[:_MOST_FAULTS]
    return [j for j in order.tolist() if sizes[j] > least * sizes[order[0]]]


def fault(
    table: NamedTable, j: int, value: float, expected: float, is_typical: bool = False
) -> Fault:
    """Write two numbers of column `j` with enough digits to show how they differ."""
    column = table.columns[j]
    value, expected = table.as_in_file(np.array([value, expected], dtype=float)).tolist()
    closeness = abs(expected / (value - expected)) if value != expected else 1
    digits = 3 + math.floor(math.log10(min(closeness, 1e12))) if closeness > 1 else 3
    whole = len(f"{abs(value):.0f}") if abs(value) < 1e15 else 0
    return Fault(
        column, written(value, max(digits, whole, 5)), written(expected, digits), is_typical
    )
