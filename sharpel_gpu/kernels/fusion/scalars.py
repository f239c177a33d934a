"""What a formula's steps call in Numba.

LLVM makes vector code of these, which is several times as fast as the C library's functions.
They are right to within a few roundings.
"""

import math
from math import fabs, inf, nan, sinh, sqrt
from typing import Any

import numpy as np
from numba import types

from sharpel_gpu.kernels.jit import inlined
from sharpel_gpu.kernels.vectors import intrinsic

__all__ = ["added", "asinh", "cbrt", "fabs", "inf", "log", "nan", "sinh", "sqrt", "where"]

_LOG_2 = math.log(2)
_ONE, _ROOT_HALF, _TWO_TO_52 = (
    int(np.float64(each).view(np.int64)) for each in (1, 0.5**0.5, 2**52)
)
_LEAST_NORMAL = float(np.finfo(np.float64).smallest_normal)
# atanh(s) / s = 1 + s²/3 + s⁴/5 + ..., from the last term that counts for |s| < 0.172.
_ATANH_SERIES = tuple(1 / odd for odd in range(21, 0, -2))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Choose between two floats without a branch."""
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda _context, builder, _, args: builder.select(*args)


@intrinsic
def added(_: Any, total: Any, term: Any) -> Any:
    """Add a term to a sum whose order the compiler chooses, once, to suit the CPU's vectors."""
    signature = types.float64(types.float64, types.float64)
    return signature, lambda _context, builder, _, args: builder.fadd(*args, flags=("reassoc",))


@inlined
def _parts(value: float) -> tuple[float, float]:
    """Return f, from √½ to √2, and the integer e for which a positive value is f·2^e."""
    is_tiny = value < _LEAST_NORMAL
    bits = np.float64(value * where(is_tiny, 2.0**54, 1.0)).view(np.int64) + (_ONE - _ROOT_HALF)
    fraction = np.int64((bits & (2**52 - 1)) + _ROOT_HALF).view(np.float64)
    biased = np.int64((bits >> 52) & 2047 | _TWO_TO_52).view(np.float64) - 2.0**52
    return fraction, biased - where(is_tiny, 1023.0 + 54.0, 1023.0)


@inlined
def _log_of_sum(value: float, rest: float) -> float:
    """Return the logarithm of a positive value. Near one, `rest` has what rounding took from it."""
    fraction, exponent = _parts(value)
    ratio = (fraction - 1 + where(exponent == 0, rest, 0.0)) / (fraction + 1)
    series = 0.0
    for term in _ATANH_SERIES:
        series = series * (ratio * ratio) + term
    return where(value < inf, exponent * _LOG_2 + 2 * ratio * series, value)


@inlined
def log(value: float) -> float:
    """Return the logarithm of a positive value."""
    return _log_of_sum(value, 0.0)


@inlined
def asinh(value: float) -> float:
    """Return log(x + √(1 + x²))."""
    size = fabs(value)
    is_huge = size > 2.0**30
    excess = size + size * size / (1 + sqrt(1 + size * size))
    found = _log_of_sum(where(is_huge, size, 1 + excess), excess - (1 + excess - 1))
    found = where(size < 2.0**-30, size, found + where(is_huge, _LOG_2, 0.0))
    return math.copysign(found, value)


@inlined
def cbrt(value: float) -> Any:
    """Return the cube root of a value that is not negative."""
    fraction, exponent = _parts(value)
    third = np.floor(exponent * (1 / 3) + 0.5)
    left = exponent - 3 * third
    cube = fraction * where(left > 0, 2.0, where(left < 0, 0.5, 1.0))
    root = 0.59 + cube * (0.47 - 0.065 * cube)
    for _ in range(3):  # Halley's steps
        root = root * (root * root * root + 2 * cube) / (2 * root * root * root + cube)
    power = np.int64(np.float64(third + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)
    return where((value > 0) & (value < inf), root * power, value)
