"""The scikit-learn estimators."""

# Pickles of model format 1 name the class by this module.
from sharpel_gpu._estimator.sharpel import SharpElPCA

__all__ = ["SharpElPCA"]
