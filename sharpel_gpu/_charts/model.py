"""What the charts read from either estimator, on the host."""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from array_api_compat import is_dask_array

from sharpel_gpu._support.arrays import Array, to_numpy

if TYPE_CHECKING:
    from sharpel_gpu import RobustPCA, SharpElPCA

Model: TypeAlias = "RobustPCA | SharpElPCA"


@dataclass
class MappedRows:
    """Where some rows stand on the outlier map. NaN marks a row that has no scores."""

    score_distance: np.ndarray  # (n,)
    orthogonal_distance: np.ndarray  # (n,)
    score_cutoff: float
    orthogonal_cutoff: float
    is_outlier: np.ndarray  # (n,)
    group: np.ndarray  # (n,): from 0 in a group that the fit left out, and else −1

    def worst_first(self) -> np.ndarray:
        """Return the positions of all rows, from the most outlying to the least."""
        return np.argsort(-outlyingness(self), kind="stable")


def mapped_rows(model: Model, X: Array) -> MappedRows:
    """Return the model's outlier map of `X`."""
    found = model.outlier_map(X)
    distances = host(found.score_distance), host(found.orthogonal_distance)
    cutoffs = float(found.score_cutoff), float(found.orthogonal_cutoff)
    return MappedRows(*distances, *cutoffs, host(found.is_outlier), host(found.group))


def host(array: Array) -> np.ndarray:
    """Return any array, lazy or on a device, as a NumPy array."""
    array = array.compute() if is_dask_array(array) else array
    # Data frames convert themselves; arrays on a device refuse to.
    return to_numpy(array) if hasattr(array, "__dlpack__") else np.asarray(array)


def outlyingness(found: Any) -> np.ndarray:
    """Return the larger of each row's two distances, as a multiple of its cut-off."""
    pairs = [
        (found.score_distance, found.score_cutoff),
        (found.orthogonal_distance, found.orthogonal_cutoff),
    ]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.fmax(*(host(distance) / float(cutoff) for distance, cutoff in pairs))


def is_robust(model: Model) -> bool:
    """Tell a `RobustPCA` from a `SharpElPCA`."""
    return hasattr(model, "cell_map")


def leaves_groups_out(model: Model) -> bool:
    """Say whether the fit found a group that lies apart, and kept it out of the components."""
    numbers = getattr(model, "_group_left_out", None)
    return numbers is not None and bool((host(numbers) >= 0).any())


def shares(model: Any) -> np.ndarray:
    """Return each component's share of what `measure` names, (k,)."""
    return host(getattr(model, f"explained_{measure(model)}_ratio_"))


def measure(model: Model) -> str:
    """Return what the model's components have shares of."""
    return "variance" if is_robust(model) else "dispersion"


def further_shares(model: Model) -> np.ndarray:
    """Return the shares of the next few directions beyond the model's own, if it knows them."""
    return host(getattr(model, "_spectrum_ratio", np.empty(0)))[model.n_components_ :]


def column_names(model: Model) -> list[str]:
    """Return the columns' names, or their positions if they have none."""
    labels = model._column_labels or range(model.n_features_in_)
    return [str(name) for name in getattr(model, "feature_names_in_", labels)]


def for_plain_arrays(model: Model) -> Model:
    """Return a quiet copy that takes arrays whose columns are known to be in its order."""
    unnamed = copy.copy(model).set_params(verbose=False)
    vars(unnamed).pop("feature_names_in_", None)
    return unnamed
