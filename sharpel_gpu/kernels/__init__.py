"""The hot primitive, and the one place that chooses among its implementations."""

from collections.abc import Callable
from typing import TypeAlias

import array_api_compat

from sharpel_gpu._arrays import Array

Kernel: TypeAlias = Callable[[Array, Array, Array], tuple[Array, Array]]

#: No kernel passes a term through more additions than this in the dtype of `columns` before the
#: sum moves to the dtype of `slopes`. The screening margin rests on it (docs/method.md).
SUMMATION_DEPTH = 68

#: The Numba kernel reads whole vectors; other row counts cost it a padded copy on each call.
ROW_MULTIPLE = 8


def choose_kernel(columns: Array) -> Kernel:
    """Return the fastest implementation for the library and device of `columns`."""
    if array_api_compat.is_numpy_array(columns):
        from sharpel_gpu.kernels import cpu

        return cpu.tangents
    if array_api_compat.is_cupy_array(columns):
        from sharpel_gpu.kernels import cuda

        return cuda.checked_kernel(columns)
    from sharpel_gpu.kernels import portable

    return portable.tangents


def tangents(columns: Array, pivots: Array, slopes: Array) -> tuple[Array, Array]:
    """Evaluate f_pj(v) = Σ_i |v·x_ip − x_ij| and a subgradient, for many pairs (p, j) at once.

    Parameters
    ----------
    columns : array of shape (m, n), float32 or float64
        The data, one column to a row. Residuals are computed in this dtype.
    pivots : int64 array of shape (b,)
    slopes : float64 array of shape (b, m)
        The trial slope v of each pair.

    Returns
    -------
    values, subgradients : float64 arrays of shape (b, m)
        Σ_i |r_i| and Σ_i s_i·x_ip, where r_i is the computed residual and s_i its sign. A zero
        residual may take either sign, so kernels can differ in the subgradient at a kink.
    """
    return choose_kernel(columns)(columns, pivots, slopes)
