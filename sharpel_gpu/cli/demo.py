"""The demo's table: real measurements, some of them spoiled, and how far each method moves."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sharpel_gpu import SharpElPCA
from sharpel_gpu.cli.reading import Table
from sharpel_gpu.cli.report.comparison import degrees_between, ordinary_components

N_COMPONENTS = 1
_EVERY = 20
_FACTOR = 10


@dataclass
class Experiment:
    """The angles by which spoiling the table turned each method's first component."""

    story: str
    pca_degrees: float
    sharpel_degrees: float


def spoiled_table() -> tuple[Table, np.ndarray]:
    """Return Fisher's irises with a slipped decimal point in a few rows, and the clean values."""
    from sklearn.datasets import load_iris

    iris = load_iris()
    values = iris.data.copy()
    is_spoiled = np.arange(1, len(values) + 1) % _EVERY == 0
    values[is_spoiled, iris.feature_names.index("sepal width (cm)")] *= _FACTOR
    labels = [
        f"{'spoiled ' if is_spoiled[position] else ''}{iris.target_names[species]} {position + 1}"
        for position, species in enumerate(iris.target)
    ]
    rows = range(1, len(values) + 1)
    flowers = {"flower": pa.chunked_array([labels])}
    return Table("Fisher's irises, spoiled", values, iris.feature_names, rows, flowers), iris.data


def measure(model: SharpElPCA, table: Table, clean: np.ndarray) -> Experiment:
    """Fit both methods to the clean values too, and see how far the spoiled fits are from those."""
    spoiled = np.asarray(table.values)
    weights = np.ones(len(clean))
    before = SharpElPCA(**model.get_params()).fit(clean)
    return Experiment(
        f"In {(spoiled != clean).any(axis=1).sum()} of these {len(clean)} flowers, the sepal width "
        f"was multiplied by {_FACTOR}, as if it had been entered in millimetres. Each method was "
        "fitted before and after.",
        degrees_between(*(ordinary_components(values, weights, 1) for values in (clean, spoiled))),
        degrees_between(before.components_[:1], model.components_[:1]),
    )
