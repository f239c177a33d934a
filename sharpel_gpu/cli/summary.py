"""What the commands print: how the file was read, and the results as text or as JSON."""

import math
import textwrap
import warnings
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from sharpel_gpu._charts.columns import SpectralAxis, find_spectrum, only_peaks
from sharpel_gpu._charts.model import Model, is_robust, shares
from sharpel_gpu._support.messages import listed, printable, quoted
from sharpel_gpu.cli.cleaning.log import CLEAR_RESIDUAL, FIELDS, ChangeLog
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.scoring import MOST_LISTED, Findings
from sharpel_gpu.cli.wording import component_names, counted, rounded

_MOST_COMPONENTS = 8
_MOST_ROWS = 5
# Less than this between two shares is not worth a paragraph.
_NOTABLY_LARGER = 0.005


class LargerLater(NamedTuple):
    """Two components, counted from 1, and the column that the later one mostly is, if any."""

    later: int
    earlier: int
    column: str | None


def how_it_was_read(table: NamedTable) -> list[str]:
    """Return a line or two on the rows and columns used, and on what was guessed or set aside."""
    guesses = f" ({'; '.join(table.notes)})" if table.notes else ""
    lines = [
        f"Read {printable(table.source)}{guesses}: {counted(table.n_rows, 'row')}, "
        f"{counted(len(table.columns), 'column')} used, {counted(table.n_empty, 'empty cell')}."
    ]
    by_reason: dict[str, list[str]] = {}
    for name, reason in table.set_aside.items():
        by_reason.setdefault(reason, []).append(name)
    if by_reason:
        groups = (f"{listed(names, 8)} ({reason})" for reason, names in by_reason.items())
        lines.append(f"Set aside: {'; '.join(groups)}.")
    return lines


def leading_columns(
    component: np.ndarray, columns: list[str], spectrum: SpectralAxis | None, most: int
) -> list[tuple[str, float]]:
    """Return the columns with the largest loadings by size, or a spectrum's peaks."""
    component = only_peaks(component, spectrum)
    order = np.argsort(-np.abs(component), kind="stable")[:most]
    least = 0.01 * abs(component[order[0]])
    return [(columns[j], float(component[j])) for j in order if abs(component[j]) >= least]


def components_text(model: Model, table: NamedTable) -> list[str]:
    """Return a line for each of the first components."""
    names = component_names(min(model.n_components_, _MOST_COMPONENTS))
    parts, spectrum = shares(model), find_spectrum(model)
    lines = [f"       Share  {'Peaks of the' if spectrum else 'Largest'} loadings"]
    for name, share, component in zip(names, parts, model.components_, strict=False):
        leading = leading_columns(component, table.columns, spectrum, 3)
        loadings = ", ".join(f"{printable(column, 24)} {value:+#.2g}" for column, value in leading)
        lines.append(f"{name:<5}{share:7.1%}  {loadings}")
    if model.n_components_ > len(names):
        lines.append(f"and {model.n_components_ - len(names)} more; together {parts.sum():.1%}")
    return [*lines, ""]


def larger_later(model: Model, columns: list[str]) -> LargerLater | None:
    """Return the component whose share most exceeds that of an earlier one, if any does."""
    parts = shares(model)
    excess = parts - np.minimum.accumulate(parts)
    later = int(excess.argmax())
    if excess[later] < _NOTABLY_LARGER:
        return None
    squares = model.components_[later] ** 2
    column = columns[squares.argmax()] if squares.max() > 0.6 else None
    return LargerLater(later + 1, int(parts[:later].argmin()) + 1, column)


def caution_about_order(model: Model, table: NamedTable) -> None:
    """Warn of a component whose share is clearly larger than that of one before it."""
    if (found := larger_later(model, table.columns)) is None:
        return
    late, early = shares(model)[[found.later - 1, found.earlier - 1]]
    if late > max(1.25 * early, 0.1):
        mostly = "" if found.column is None else f", mostly column {quoted(found.column)}"
        warnings.warn(
            f"PC{found.later} ({late:.0%}{mostly}) is larger than PC{found.earlier} ({early:.0%}). "
            "SharpEl lists components as it finds them, by the sum of absolute errors, so a "
            "pattern shared by many columns can come before a larger one in few.",
            stacklevel=1,
        )


def outliers_text(table: NamedTable, findings: Findings) -> list[str]:
    """Return the count of outlying rows, and of flagged cells, with a line for the worst."""
    cells = [] if findings.n_cells is None else ["", *_cells_text(table, findings)]
    groups = [
        f"Group {number + 1}, of {counted(group.n_rows, 'row')}, lies apart and was left out; "
        "scores.csv marks its rows."
        for number, group in findings.groups.items()
    ]
    return _rows_text(table, findings) + groups + cells


def _cells_text(table: NamedTable, findings: Findings) -> list[str]:
    n_observed = table.n_rows * len(table.columns) - table.n_empty
    if not findings.n_cells:
        return [f"None of {counted(n_observed, 'cell')} is flagged."]
    return [
        f"{counted(findings.n_cells, 'flagged cell')} among {n_observed:,} "
        f"({findings.n_cells / n_observed:.1%}). Furthest out:",
        *(
            f"  row {cell.row}, {printable(cell.column, 30)}: {cell.value:.6g}, where "
            f"{cell.expected:.4g} was expected"
            for cell in findings.worst_cells[:_MOST_ROWS]
        ),
    ]


def _rows_text(table: NamedTable, findings: Findings) -> list[str]:
    if not findings.n_outliers:
        return [f"No outliers among {counted(table.n_rows, 'row')}."]
    lines = [
        f"{counted(findings.n_outliers, 'outlier')} among {counted(table.n_rows, 'row')} "
        f"({findings.n_outliers / table.n_rows:.1%}). Furthest out:"
    ]
    worst = findings.worst[:_MOST_ROWS]
    digits = max(len(str(outlier.row)) for outlier in worst)
    return lines + [
        f"  row {outlier.row:<{digits}}  {rounded(outlier.times_cutoff):>6} times the cut-off  "
        f"{printable(outlier.label, 40)}".rstrip()
        for outlier in worst
    ]


def changes_text(table: NamedTable, log: ChangeLog) -> list[str]:
    """Return the count of the changes, with a line for the worst."""
    among = f"among {counted(table.n_rows * len(table.columns), 'cell')}"
    if not log.n_replaced and not log.n_filled:
        return [f"Nothing to change {among}."]
    doubt = (
        f"{counted(log.n_doubtful, 'replaced cell')} had a residual within {CLEAR_RESIDUAL}, as "
        "rare but real values often do. Check changes.csv, or leave such cells alone with "
        f"--cutoff {CLEAR_RESIDUAL}."
    )
    return [
        f"Replaced {counted(log.n_replaced, 'cell')} and filled {counted(log.n_filled, 'gap')}, "
        f"{among}.{' Furthest out:' if log.worst else ''}",
        *(
            f"  row {each.row}, {printable(each.column, 30)}: {printable(each.old, 24)} became "
            f"{printable(each.new, 24)}"
            for each in log.worst[:_MOST_ROWS]
        ),
        *(["", *textwrap.wrap(doubt, 80)] if log.n_doubtful else []),
    ]


def changes_json(table: NamedTable, log: ChangeLog) -> dict[str, Any]:
    """Return what `clean --json` prints."""
    worst = log.worst[:MOST_LISTED]
    record = {
        "n_rows": table.n_rows,
        "columns": table.columns,
        "set_aside": table.set_aside,
        "n_replaced": log.n_replaced,
        "n_filled": log.n_filled,
        "largest_changes": [{name: getattr(each, name) for name in FIELDS} for each in worst],
    }
    return _finite(record)


def paragraph(text: str) -> list[str]:
    """Return text wrapped for a terminal, and a blank line."""
    return [*textwrap.wrap(text, 80), ""]


def own_results(model: Model) -> dict[str, Any]:
    """Return the attributes that only this kind of estimator has, as --json names them."""
    names = (
        ("explained_variance", "explained_variance_ratio", "n_iter")
        if is_robust(model)
        else ("objectives", "pivots", "explained_dispersion_ratio")
    )
    return {name: np.asarray(getattr(model, f"{name}_")).tolist() for name in names}


def as_json(model: Model, table: NamedTable, findings: Findings) -> dict[str, Any]:
    """Return what --json prints."""
    fields = ("row", "label", "score_distance", "orthogonal_distance")
    record = {
        "estimator": type(model).__name__,
        "n_rows": table.n_rows,
        "columns": table.columns,
        "set_aside": table.set_aside,
        "n_imputed": table.n_empty,
        "components": model.components_.tolist(),
        **own_results(model),
        "center": model.center_.tolist(),
        "scale": model.scale_.tolist(),
        "score_cutoff": findings.score_cutoff,
        "orthogonal_cutoff": findings.orthogonal_cutoff,
        "n_outliers": findings.n_outliers,
        "most_outlying": [
            {name: getattr(outlier, name) for name in fields}
            for outlier in findings.worst[:MOST_LISTED]
        ],
    }
    if findings.n_cells is not None:
        cells = map(asdict, findings.worst_cells[:MOST_LISTED])
        record["n_flagged_cells"] = findings.n_cells
        record["most_outlying_cells"] = list(cells)
        record["left_out_groups"] = [
            {"n_rows": group.n_rows, "first_rows": [int(table.row_numbers[i]) for i in group.first]}
            for group in findings.groups.values()
        ]
    return _finite(record)


def _finite(value: Any) -> Any:
    """Put null for each infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
