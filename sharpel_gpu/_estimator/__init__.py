"""The scikit-learn estimators. Pickles of model format 1 name `SharpElPCA` by this module."""

import os

from sharpel_gpu._estimator.detector import RobustDetector
from sharpel_gpu._estimator.imputer import RobustImputer
from sharpel_gpu._estimator.model_file import read_model
from sharpel_gpu._estimator.robust import RobustPCA
from sharpel_gpu._estimator.sharpel import SharpElPCA

__all__ = ["RobustDetector", "RobustImputer", "RobustPCA", "SharpElPCA", "load_model"]


def load_model(path: str | os.PathLike[str]) -> RobustPCA | SharpElPCA:
    """Open the file of either estimator."""
    saved = read_model(path)
    return (
        RobustPCA._restored(saved)
        if saved.estimator == "RobustPCA"
        else SharpElPCA._restored(saved)
    )
