"""PCA that resists outliers: SharpEl L1 best-fit lines (Brooks and Dulá) on CPUs and GPUs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sharpel_gpu._estimator import RobustDetector, RobustImputer, RobustPCA, SharpElPCA
    from sharpel_gpu._functions import fit_line, project, weighted_median
    from sharpel_gpu._penalty_path import penalty_path

__version__ = "0.3.0"
__all__ = [
    "RobustDetector",
    "RobustImputer",
    "RobustPCA",
    "SharpElPCA",
    "fit_line",
    "penalty_path",
    "project",
    "weighted_median",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the import and `sharpel --help` stay instant.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    others = "_penalty_path" if name == "penalty_path" else "_functions"
    module = "_estimator" if name[0].isupper() else others
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
