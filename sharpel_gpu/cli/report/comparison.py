"""Ordinary PCA of the same table, at a cost that does not grow with the table."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import subspace_angles
from sklearn.utils.extmath import randomized_svd

from sharpel_gpu._charts.model import Model
from sharpel_gpu.cli.report.sample import RowSample

_MOST_COMPARED = 6


@dataclass
class Comparison:
    """The first components of ordinary PCA, signed like the model's, and how the fits differ."""

    components: np.ndarray  # (c, m)
    angles: np.ndarray  # (c,), in degrees, between components of the same rank
    widest_angle: float  # between the two subspaces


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


def compare(model: Model, sample: RowSample) -> Comparison | None:
    """Fit ordinary PCA in the model's units. Return None if the rows do not vary."""
    if not sample.weights.any():
        return None
    # Empty cells count as the centre; halving first keeps the difference finite.
    values = np.nan_to_num((sample.values / 2 - model.center_ / 2) / model.scale_).astype(float)
    count = min(model.n_components_, _MOST_COMPARED)
    ordinary = ordinary_components(values, sample.weights, count, getattr(model, "center", True))
    if not len(ordinary):
        return None
    robust = model.components_[: len(ordinary)].astype(float)
    cosines = (ordinary * robust).sum(axis=1)
    return Comparison(
        ordinary * np.where(cosines < 0, -1, 1)[:, None],
        np.degrees(np.arccos(np.minimum(np.abs(cosines), 1))),
        degrees_between(ordinary, robust),
    )
