"""Score a table block by block, writing each out and keeping only what the report shows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sharpel_gpu import SharpElPCA
from sharpel_gpu._support.errors import TooFewCellsError
from sharpel_gpu.cli.memory import working_cells
from sharpel_gpu.cli.outputs import ScoreWriter
from sharpel_gpu.cli.reading import Table, progress_bar
from sharpel_gpu.cli.wording import counted, named
from sharpel_gpu.plot._model import outlyingness

_MOST_BLOCK_ROWS = 100_000
# Enough for the report to plot every outlier that a sample of the rows would be likely to miss.
_MOST_KEPT = 200


@dataclass(frozen=True)
class Outlier:
    """One flagged row."""

    position: int
    row: int
    label: str
    score_distance: float
    orthogonal_distance: float
    times_cutoff: float


@dataclass
class Findings:
    """How many rows are flagged, and the most outlying of them, worst first."""

    n_outliers: int
    worst: list[Outlier]
    score_cutoff: float
    orthogonal_cutoff: float


@contextmanager
def naming_sparse_rows(table: Table, start: int = 0) -> Iterator[None]:
    """Reword the estimator's complaint about rows with too few cells in the file's own terms."""
    try:
        yield
    except TooFewCellsError as error:
        numbers = [int(table.row_numbers[start + int(position)]) for position in error.rows]
        raise ValueError(
            f"There are too few numbers in {named('row', numbers)} for "
            f"{counted(error.needed, 'component')}. Fit fewer components with -k, or add "
            f"--skip-rows {','.join(map(str, numbers[:20]))}{',...' if len(numbers) > 20 else ''}."
        ) from error


def score(
    model: SharpElPCA, table: Table, chunks: Any, writer: ScoreWriter, progress: bool
) -> Findings:
    """Write every row's scores and distances. `chunks` is the table on a cluster, or None."""
    step = max(16, min(_MOST_BLOCK_ROWS, working_cells() // len(table.columns)))
    if chunks is not None:
        step = max(10 * _MOST_BLOCK_ROWS, chunks.chunksize[0])
    n_outliers = 0
    worst: list[Outlier] = []
    with progress_bar("Scoring", table.n_rows, progress) as bar:
        for start in range(0, table.n_rows, step):
            rows = (table.values if chunks is None else chunks)[start : start + step]
            with naming_sparse_rows(table, start):
                scores, found = _score_block(model, rows)
            writer.write(start, scores, found)
            n_outliers += int(found.is_outlier.sum())
            worst += _worst(table, start, found)
            worst = sorted(worst, key=lambda outlier: -outlier.times_cutoff)[:_MOST_KEPT]
            bar.update(len(scores))
    return Findings(n_outliers, worst, float(found.score_cutoff), float(found.orthogonal_cutoff))


def _score_block(model: SharpElPCA, rows: Any) -> tuple[np.ndarray, Any]:
    scores, found = model.transform(rows), model.outlier_map(rows)
    if isinstance(rows, np.ndarray):
        return scores, found
    import dask

    lazy = {name: getattr(found, name) for name in ScoreWriter.FINDINGS}
    scores, computed = dask.compute(scores, lazy)
    return scores, replace(found, **computed)


def _worst(table: Table, start: int, found: Any) -> list[Outlier]:
    excess = outlyingness(found)
    flagged = np.flatnonzero(found.is_outlier)
    flagged = flagged[np.argsort(-excess[flagged], kind="stable")[:_MOST_KEPT]]
    return [
        Outlier(
            start + i,
            int(table.row_numbers[start + i]),
            label,
            float(found.score_distance[i]),
            float(found.orthogonal_distance[i]),
            float(excess[i]),
        )
        for i, label in zip(flagged.tolist(), table.row_labels(start + flagged), strict=True)
    ]
