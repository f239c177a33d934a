"""A formula on the array API: as it is written, and the reference for the other bodies."""

from typing import Any

from sharpel_gpu.kernels.fusion.tracing import Formula


def evaluate(formula: Formula, *arguments: Any) -> Any:
    """Evaluate the primitive; see `sharpel_gpu.kernels.cellwise`."""
    return formula(*arguments)
