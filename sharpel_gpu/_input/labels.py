"""Turn the labels of known groups into numbers."""

from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from sharpel_gpu._support.arrays import to_numpy


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA
        return True


def group_numbers(groups: Any, n_rows: int) -> np.ndarray:
    """Return a number from 0 for each label. Labels may be of any kind, and may be lazy."""
    groups = groups.compute() if hasattr(groups, "compute") else groups
    if is_array_api_obj(groups):
        labels = to_numpy(groups)
    else:
        labels = np.asarray(groups, dtype=object if isinstance(groups, list | tuple) else None)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"groups has shape {labels.shape}, but X has {n_rows} rows. Give each row a label."
        )
    numbers: dict[Any, int] = {}
    try:
        found = [numbers.setdefault(label, len(numbers)) for label in labels.ravel().tolist()]
    except TypeError as error:
        raise TypeError(f"groups must hold labels such as text or numbers: {error}.") from error
    for label, number in numbers.items():
        if _is_missing(label):
            raise ValueError(
                f"groups has no label for row {found.index(number)} (counting from 0). Give every "
                'row a label, such as "other".'
            )
    return np.asarray(found)
