"""Charts with a dot or a curve for each row."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np

from sharpel_gpu._charts.axis import fitted_axis
from sharpel_gpu._charts.chart import (
    BLUE,
    GREEN,
    INK,
    NOTE_LETTERS,
    PALE,
    PALETTE,
    RED,
    Arrow,
    Chart,
    Curve,
    Dots,
    Note,
    Rule,
)
from sharpel_gpu._charts.columns import SpectralAxis, column_axis, shortened
from sharpel_gpu._charts.groups import Group
from sharpel_gpu._charts.model import MappedRows

_MOST_NAMED = 6
_MOST_ARROWS = 12
_APART_COLOURS = [colour for colour in PALETTE if colour not in (BLUE, RED)]
CURVE_COLOURS = (RED, BLUE, GREEN, PALETTE[3], PALETTE[1])


def outlier_map(rows: MappedRows, names: Sequence[str] | None, groups: list[Group] | None) -> Chart:
    """Chart the orthogonal distances against the score distances."""
    x, y = rows.score_distance, rows.orthogonal_distance
    chart = Chart(
        fitted_axis("Score distance", x, also=(0, rows.score_cutoff)),
        fitted_axis("Orthogonal distance", y, also=(0, rows.orthogonal_cutoff)),
        [
            Rule(rows.score_cutoff, True, dashed=True),
            Rule(rows.orthogonal_cutoff, False, dashed=True),
        ],
    )
    chart.layers += _dots(x, y, rows, groups)
    _name_worst(chart, x, y, rows, names, rows.is_outlier, np.ones(len(x), int))
    return chart


def scores(
    values: np.ndarray,
    titles: Sequence[str],
    rows: MappedRows,
    names: Sequence[str] | None,
    groups: list[Group] | None,
) -> Chart:
    """Chart the two columns of `values`, (n, 2), against each other."""
    x, y = values.T
    chart = Chart(
        fitted_axis(titles[0], x), fitted_axis(titles[1], y), [*_dots(x, y, rows, groups)]
    )
    _name_extremes(chart, values, rows, names)
    return chart


def biplot(
    values: np.ndarray,
    titles: Sequence[str],
    rows: MappedRows,
    names: Sequence[str] | None,
    groups: list[Group] | None,
    loadings: np.ndarray,
    columns: Sequence[str],
) -> Chart:
    """Chart scores, (n, 2), with an arrow for each of the longest `loadings`, (2, m)."""
    lengths = np.hypot(*loadings)
    longest = np.argsort(-lengths, kind="stable")[:_MOST_ARROWS]
    longest = longest[lengths[longest] >= 0.05 * lengths.max()]
    known = np.abs(values[np.isfinite(values).all(axis=1)])
    reach = np.quantile(known, 0.95, axis=0, method="lower").max() if len(known) else 0
    tips = loadings[:, longest] * (reach or 1) / lengths.max()
    axes = (
        fitted_axis(title, along, also=(0, *1.15 * ends))
        for title, along, ends in zip(titles, values.T, tips, strict=True)
    )
    chart = Chart(next(axes), next(axes), [*_dots(values[:, 0], values[:, 1], rows, groups)])
    chart.layers += [Arrow(x, y) for x, y in tips.T]
    columns = shortened(columns, NOTE_LETTERS)
    notes = [
        Note(x, y, columns[j], 1 if x >= 0 else -1)
        for j, (x, y) in zip(longest, tips.T, strict=True)
    ]
    chart.annotate(notes, _MOST_ARROWS, movable=True)
    _name_extremes(chart, values, rows, names)
    return chart


def spectra(
    values: np.ndarray,
    regular: np.ndarray,
    outliers: np.ndarray,
    names: Sequence[str],
    columns: Sequence[str],
    spectrum: SpectralAxis,
) -> Chart:
    """Chart some rows of `values`, (n, m), as curves: `regular` ones behind named `outliers`."""
    x = spectrum.columns
    lines = [
        Curve(x, values[i, x], PALE, "regular" if i == regular[0] else "", row=i) for i in regular
    ]
    lines += [
        Curve(x, values[i, x], colour, name, 1.2, row=i)
        for i, colour, name in zip(
            outliers, CURVE_COLOURS, shortened([names[i] for i in outliers], 30), strict=False
        )
    ]
    curves = np.array([line.y for line in lines]).reshape(-1, len(x))
    # Regular rows may hold a wrong cell too, so it is their middle curve that needs the room.
    bulk = np.sort(curves[: len(regular)], axis=0)[len(regular) // 2] if len(regular) else None
    return Chart(column_axis(columns, spectrum), fitted_axis("Value", curves, bulk=bulk), [*lines])


def _dots(x: np.ndarray, y: np.ndarray, rows: MappedRows, groups: list[Group] | None) -> list[Dots]:
    def of(chosen: np.ndarray, colour: str, label: str, shape: str = "circle") -> Dots:
        positions = np.flatnonzero(chosen & ~np.isnan(x) & ~np.isnan(y))
        return Dots(x[positions], y[positions], colour, label, shape, positions)

    is_apart = rows.group >= 0
    regular, flagged = ~rows.is_outlier & ~is_apart, rows.is_outlier & ~is_apart
    if groups is None:
        apart = zip(np.unique(rows.group[is_apart]).tolist(), cycle(_APART_COLOURS))
        return [
            of(regular, BLUE, "regular"),
            *(
                of(rows.group == g, colour, f"group {g + 1}, left out", "diamond")
                for g, colour in apart
            ),
            of(flagged, RED, "outlier", "triangle"),
        ]
    kinds = [(flagged, "outlier", "triangle")]
    if is_apart.any():
        kinds.append((is_apart, "group left out", "diamond"))
    dots = [of(group.members & regular, group.colour, group.name) for group in groups]
    for chosen, label, shape in kinds:
        dots += [of(group.members & chosen, group.colour, "", shape) for group in groups]
        dots.append(of(np.zeros_like(chosen), INK, label, shape))  # for the legend
    return dots


def _name_extremes(
    chart: Chart, values: np.ndarray, rows: MappedRows, names: Sequence[str] | None
) -> None:
    """Name the outliers at the rim. Names of the others would hide the regular rows."""
    known = values[np.isfinite(values).all(axis=1)]
    if len(known):
        low, middle, high = np.quantile(known, [0.03, 0.5, 0.97], axis=0)
        at_rim = ((values < low) | (values > high)).any(axis=1)
        may_name = at_rim & (rows.score_distance > rows.score_cutoff)
        outwards = np.where(values[:, 0] < middle[0], -1, 1)
        _name_worst(chart, values[:, 0], values[:, 1], rows, names, may_name, outwards)


def _name_worst(
    chart: Chart,
    x: np.ndarray,
    y: np.ndarray,
    rows: MappedRows,
    names: Sequence[str] | None,
    may_name: np.ndarray,
    sides: np.ndarray,
) -> None:
    if names is not None:
        worst = rows.worst_first()
        worst = worst[may_name[worst]][: 5 * _MOST_NAMED]
        chart.annotate([Note(x[i], y[i], names[i], int(sides[i])) for i in worst], _MOST_NAMED)
