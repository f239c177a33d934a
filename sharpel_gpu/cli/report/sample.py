"""The rows that the page shows: their scores, their names and their groups."""

from dataclasses import dataclass

import numpy as np

from sharpel_gpu._charts.groups import MOST_GROUPS, Group, grouped
from sharpel_gpu._charts.model import MappedRows, Model, for_plain_arrays, mapped_rows
from sharpel_gpu._support.messages import listed, printable, quoted
from sharpel_gpu.cli.memory import working_cells
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.scoring import Findings

_MOST_SAMPLE_ROWS = 10_000
_FEWEST_SAMPLE_ROWS = 100
_MOST_DOTS = 2000


@dataclass
class RowSample:
    """All rows of a small table; of a large one, the worst outliers and a random draw."""

    positions: np.ndarray  # (s,), rising
    values: np.ndarray  # (s, m)
    weights: np.ndarray  # (s,): how many of the table's rows each stands for


@dataclass
class Shown:
    """A sample that is small enough to have a dot for each row."""

    sample: RowSample
    scores: np.ndarray  # (s, k)
    rows: MappedRows
    numbers: np.ndarray  # (s,), in the file
    names: list[str]  # short, to stand beside a dot
    descriptions: list[str]  # for the row that is pointed at
    color: str | None  # the label column that `groups` come from
    groups: list[Group] | None


def draw_sample(table: NamedTable, findings: Findings, most: int | None = None) -> RowSample:
    """Choose the rows to plot and to compare on. A random draw alone would miss rare outliers."""
    size = max(_FEWEST_SAMPLE_ROWS, working_cells() // len(table.columns))
    size = min(size, most or _MOST_SAMPLE_ROWS)
    if table.n_rows <= size:
        positions, weights = np.arange(table.n_rows), np.ones(table.n_rows)
    else:
        named = [*findings.listed, *findings.worst[: size // 4]]
        worst = np.unique([outlier.position for outlier in named]).astype(int)
        drawn = np.random.default_rng(0).choice(table.n_rows, size, replace=False)
        drawn = drawn[~np.isin(drawn, worst)][: size - len(worst)]
        positions = np.union1d(worst, drawn)
        weights = np.where(np.isin(positions, worst), 1, (table.n_rows - len(worst)) / len(drawn))
    if table.weights is not None:
        weights = weights * table.weights[positions]
    return RowSample(positions, np.asarray(table.values[positions]), weights)


def shown_rows(model: Model, table: NamedTable, findings: Findings, color: str | None) -> Shown:
    """Choose the rows to plot, score them, and colour them by the label column `color`."""
    if color is not None and color not in table.labels:
        raise ValueError(
            f"There is no label column {quoted(color)} to colour by. The label columns are: "
            f"{listed(list(table.labels)) or 'none'}."
        )
    sample = draw_sample(table, findings, _MOST_DOTS)
    labels = {
        name: [cells[position].as_py() or "" for position in sample.positions.tolist()]
        for name, cells in table.labels.items()
    }
    count = len(sample.positions)
    distinct = {name: len(set(texts) - {""}) for name, texts in labels.items()}
    if color is None:
        few = (name for name in labels if 2 <= distinct[name] <= min(MOST_GROUPS, count // 2))
        color = min(few, key=distinct.__getitem__, default=None)
    # A label that many rows share does not say which row a dot is.
    naming = next((name for name in labels if distinct[name] >= 0.9 * count), None)
    numbers = np.array([table.row_numbers[position] for position in sample.positions])
    places = [f"row {number}" for number in numbers]
    own = labels[naming] if naming is not None else places
    names = [name or place for name, place in zip(own, places, strict=True)]
    first = next(iter(labels), None)
    telling = [labels[name] for name in dict.fromkeys([naming, first, color]) if name is not None]
    descriptions = [
        " · ".join([*(printable(text, 40) for text in texts if text), place])
        for place, *texts in zip(places, *telling, strict=True)
    ]
    unnamed = for_plain_arrays(model)
    scores, rows = unnamed.transform(sample.values), mapped_rows(unnamed, sample.values)
    groups = None if color is None else grouped(labels[color])
    return Shown(sample, scores, rows, numbers, names, descriptions, color, groups)
