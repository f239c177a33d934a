"""The demo's table: real measurements, some of them spoiled, and how far each method moves."""

import warnings
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA

from sharpel_gpu import RobustPCA, SharpElPCA
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.report.comparison import degrees_between

#: The name under which each method is shown, and its key in the JSON.
JSON_KEYS = {"ordinary PCA": "pca", "SharpEl": "sharpel", "RobustPCA": "robust"}

_EVERY = 20
_FACTOR = 10
_CODE = -9999
_CODED_ROW = 75


@dataclass
class Experiment:
    """The angles by which spoiling the table turned each method's components."""

    story: str
    degrees: dict[str, float]  # by the method's name, in the order shown


def spoiled_table() -> tuple[NamedTable, np.ndarray]:
    """Return Fisher's irises with slipped decimal points and a code, and the clean values."""
    iris = load_iris()
    values = iris.data.copy()
    values[_EVERY - 1 :: _EVERY, iris.feature_names.index("sepal width (cm)")] *= _FACTOR
    values[_CODED_ROW - 1, iris.feature_names.index("petal width (cm)")] = _CODE
    is_spoiled = (values != iris.data).any(axis=1)
    species = iris.target_names[iris.target].tolist()
    flowers = [
        f"{'spoiled ' if is_spoiled[position] else ''}{name} {position + 1}"
        for position, name in enumerate(species)
    ]
    labels = {"flower": pa.chunked_array([flowers]), "species": pa.chunked_array([species])}
    rows = range(1, len(values) + 1)
    return NamedTable(
        "Fisher's irises, spoiled", values, iris.feature_names, rows, labels
    ), iris.data


def measure(
    model: RobustPCA, table: NamedTable, clean: np.ndarray
) -> tuple[Experiment, SharpElPCA]:
    """Fit each method before and after the damage. Also return SharpEl's fit after it."""
    spoiled, count = np.asarray(table.values), model.n_components_
    # SharpEl warns that the code captures its fit, which is what the demo is there to show.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        sharpel = SharpElPCA(count).fit(spoiled)
        after = PCA(count).fit(spoiled), sharpel, model
        degrees = [
            degrees_between(type(fitted)(count).fit(clean).components_, fitted.components_)
            for fitted in after
        ]
    story = (
        f"In {len(clean) // _EVERY} of these {len(clean)} flowers, the sepal width was multiplied "
        f"by {_FACTOR}, as if it had been entered in millimetres, and one petal width became "
        f"{_CODE}, a common code for a missing value. Each method fitted {count} components "
        "before and after."
    )
    return Experiment(story, dict(zip(JSON_KEYS, degrees, strict=True))), sharpel
