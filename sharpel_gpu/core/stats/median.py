"""Weighted medians of many segments at once, for floating-point weights."""

from sharpel_gpu import kernels
from sharpel_gpu._support.arrays import Array, epsilon
from sharpel_gpu.kernels.median.weights import integer_weights, tie_slack


def segment_medians(
    values: Array,
    weights: Array,
    *,
    lower_too: bool = False,
    precision: float | None = None,
    total: float | None = None,
) -> tuple[Array, ...]:
    """Return the upper median of each segment (last axis), after the lower one if `lower_too`.

    `precision` is the machine epsilon that the weights were given in, if not that of their dtype.
    `total` is each segment's weight, if that is known.
    """
    slack = tie_slack(values.shape[-1], precision or epsilon(weights))
    medians = kernels.weighted_medians(values, integer_weights(weights, total), slack)
    return medians if lower_too else medians[1:]
