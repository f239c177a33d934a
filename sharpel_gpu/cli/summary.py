"""What the commands print: how the file was read, and the results as text or as JSON."""

import math
import textwrap
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np

from sharpel_gpu._support.messages import listed, printable, quoted
from sharpel_gpu.cli.reading import Table
from sharpel_gpu.cli.scoring import Findings
from sharpel_gpu.cli.wording import component_names, counted, rounded
from sharpel_gpu.plot import _model
from sharpel_gpu.plot._model import Model, is_robust

_MOST_COMPONENTS = 8
_MOST_ROWS = 5
MOST_LISTED_OUTLIERS = 20


def how_it_was_read(table: Table) -> list[str]:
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
    component: np.ndarray, columns: list[str], most: int
) -> list[tuple[str, float]]:
    """Return the columns with the largest loadings by size, without negligible ones."""
    order = np.argsort(-np.abs(component), kind="stable")[:most]
    least = 0.01 * abs(component[order[0]])
    return [(columns[j], float(component[j])) for j in order if abs(component[j]) >= least]


def components_text(model: Model, table: Table) -> list[str]:
    """Return a line for each of the first components."""
    lines = ["       Share  Largest loadings"]
    names = component_names(min(model.n_components_, _MOST_COMPONENTS))
    shares = _model.shares(model)
    for name, share, component in zip(names, shares, model.components_, strict=False):
        leading = leading_columns(component, table.columns, 3)
        loadings = ", ".join(f"{printable(column, 24)} {value:+#.2g}" for column, value in leading)
        lines.append(f"{name:<5}{share:7.1%}  {loadings}")
    if model.n_components_ > len(names):
        lines.append(f"and {model.n_components_ - len(names)} more; together {shares.sum():.1%}")
    return [*lines, ""]


def caution_about_order(model: Model, table: Table) -> None:
    """Explain a component whose share is clearly larger than that of one before it."""
    shares = _model.shares(model)[:_MOST_COMPONENTS]
    is_late = (shares > 1.25 * np.minimum.accumulate(shares)) & (shares > 0.1)
    if is_late.any():
        late = int(is_late.argmax())
        early = int(shares[:late].argmin())
        column = leading_columns(model.components_[late], table.columns, 1)[0][0]
        warnings.warn(
            f"PC{late + 1} ({shares[late]:.0%}, led by column {quoted(column)}) is larger than "
            f"PC{early + 1} ({shares[early]:.0%}). SharpEl lists components as it finds them, by "
            "the sum of absolute errors, so a pattern shared by many columns can come before a "
            "larger one in few.",
            stacklevel=1,
        )


def outliers_text(table: Table, findings: Findings) -> list[str]:
    """Return the count of outlying rows, and of flagged cells, with a line for the worst."""
    cells = [] if findings.n_cells is None else ["", *_cells_text(table, findings)]
    return _rows_text(table, findings) + cells


def _cells_text(table: Table, findings: Findings) -> list[str]:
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


def _rows_text(table: Table, findings: Findings) -> list[str]:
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


def as_json(model: Model, table: Table, findings: Findings) -> dict[str, Any]:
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
            for outlier in findings.worst[:MOST_LISTED_OUTLIERS]
        ],
    }
    if findings.n_cells is not None:
        cells = map(asdict, findings.worst_cells[:MOST_LISTED_OUTLIERS])
        record["n_flagged_cells"] = findings.n_cells
        record["most_outlying_cells"] = list(cells)
    return _finite(record)


def _finite(value: Any) -> Any:
    """Put null for each infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
