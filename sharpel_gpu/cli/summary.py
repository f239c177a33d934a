"""What the commands print: how the file was read, and the results as text or as JSON."""

import textwrap
import warnings
from typing import Any

import numpy as np

from sharpel_gpu import SharpElPCA
from sharpel_gpu._support.messages import listed, printable, quoted
from sharpel_gpu.cli.reading import Table
from sharpel_gpu.cli.scoring import Findings
from sharpel_gpu.cli.wording import component_names, counted, rounded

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


def components_text(model: SharpElPCA, table: Table) -> list[str]:
    """Return a line for each of the first components."""
    lines = ["       Share  Largest loadings"]
    names = component_names(min(model.n_components_, _MOST_COMPONENTS))
    shares = model.explained_dispersion_ratio_
    for name, share, component in zip(names, shares, model.components_, strict=False):
        leading = leading_columns(component, table.columns, 3)
        loadings = ", ".join(f"{printable(column, 24)} {value:+#.2g}" for column, value in leading)
        lines.append(f"{name:<5}{share:7.1%}  {loadings}")
    if model.n_components_ > len(names):
        lines.append(f"and {model.n_components_ - len(names)} more; together {shares.sum():.1%}")
    return [*lines, ""]


def caution_about_order(model: SharpElPCA, table: Table) -> None:
    """Explain a component whose share is clearly larger than that of one before it."""
    shares = model.explained_dispersion_ratio_[:_MOST_COMPONENTS]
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
    """Return the count of outliers, and a line for each of the worst."""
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


def as_json(model: SharpElPCA, table: Table, findings: Findings) -> dict[str, Any]:
    """Return what --json prints."""
    fields = ("row", "label", "score_distance", "orthogonal_distance")
    return {
        "n_rows": table.n_rows,
        "columns": table.columns,
        "set_aside": table.set_aside,
        "n_imputed": table.n_empty,
        "components": model.components_.tolist(),
        "objectives": model.objectives_.tolist(),
        "pivots": model.pivots_.tolist(),
        "explained_dispersion_ratio": model.explained_dispersion_ratio_.tolist(),
        "center": model.center_.tolist(),
        "scale": model.scale_.tolist(),
        "score_cutoff": _finite(findings.score_cutoff),
        "orthogonal_cutoff": _finite(findings.orthogonal_cutoff),
        "n_outliers": findings.n_outliers,
        "most_outlying": [
            {name: _finite(getattr(outlier, name)) for name in fields}
            for outlier in findings.worst[:MOST_LISTED_OUTLIERS]
        ],
    }


def _finite(value: Any) -> Any:
    # JSON has no infinity.
    return None if isinstance(value, float) and not np.isfinite(value) else value
