"""Ordinary PCA of the same table, at a cost that does not grow with the table."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import subspace_angles
from sklearn.utils.extmath import randomized_svd

from sharpel_gpu import SharpElPCA
from sharpel_gpu.cli.memory import working_cells
from sharpel_gpu.cli.reading import Table
from sharpel_gpu.cli.scoring import Findings

_MOST_SAMPLE_ROWS = 10_000
_FEWEST_SAMPLE_ROWS = 40
_MOST_COMPARED = 6


@dataclass
class Sample:
    """All rows of a small table; of a large one, the worst outliers and a random draw."""

    positions: np.ndarray  # (s,), rising
    values: np.ndarray  # (s, m)
    weights: np.ndarray  # (s,): how many of the table's rows each stands for


@dataclass
class Comparison:
    """The first components of ordinary PCA, signed like SharpEl's, and how the fits differ."""

    components: np.ndarray  # (c, m)
    angles: np.ndarray  # (c,), in degrees, between components of the same rank
    widest_angle: float  # between the two subspaces


def draw_sample(table: Table, findings: Findings) -> Sample:
    """Choose the rows to plot and to compare on. A random draw alone would miss rare outliers."""
    size = max(_FEWEST_SAMPLE_ROWS, min(_MOST_SAMPLE_ROWS, working_cells() // len(table.columns)))
    if table.n_rows <= size:
        positions, weights = np.arange(table.n_rows), np.ones(table.n_rows)
    else:
        worst = np.array([outlier.position for outlier in findings.worst[: size // 2]], dtype=int)
        drawn = np.random.default_rng(0).choice(table.n_rows, size, replace=False)
        drawn = drawn[~np.isin(drawn, worst)][: size - len(worst)]
        positions = np.union1d(worst, drawn)
        weights = np.where(np.isin(positions, worst), 1, (table.n_rows - len(worst)) / len(drawn))
    if table.weights is not None:
        weights = weights * table.weights[positions]
    return Sample(positions, np.asarray(table.values[positions]), weights)


def ordinary_components(
    values: np.ndarray, weights: np.ndarray, count: int, center: bool = True
) -> np.ndarray:
    """Return up to `count` least-squares components, (count, m), of weighted rows."""
    # Scaled to at most 1, so that squares neither overflow nor vanish.
    values = values / (np.abs(values).max() or 1)
    if center:
        values = values - np.average(values, axis=0, weights=weights)
    values = values * np.sqrt(weights / weights.max())[:, None]
    _, lengths, components = randomized_svd(values, count, n_oversamples=30, random_state=0)
    return components[lengths > 1e-12 * lengths[0]]


def degrees_between(first: np.ndarray, second: np.ndarray) -> float:
    """Return the widest angle between the spans of two sets of components, each (k, m)."""
    return float(np.degrees(subspace_angles(first.T, second.T).max()))


def compare(model: SharpElPCA, sample: Sample) -> Comparison | None:
    """Fit ordinary PCA in the model's units. Return None if the rows do not vary."""
    if not sample.weights.any():
        return None
    # Empty cells count as the centre; halving first keeps the difference finite.
    values = np.nan_to_num((sample.values / 2 - model.center_ / 2) / model.scale_).astype(float)
    count = min(model.n_components_, _MOST_COMPARED)
    ordinary = ordinary_components(values, sample.weights, count, model.center)
    if not len(ordinary):
        return None
    robust = model.components_[: len(ordinary)].astype(float)
    cosines = (ordinary * robust).sum(axis=1)
    return Comparison(
        ordinary * np.where(cosines < 0, -1, 1)[:, None],
        np.degrees(np.arccos(np.minimum(np.abs(cosines), 1))),
        degrees_between(ordinary, robust),
    )
