"""Small helpers over the array API, shared by every layer."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import array_api_compat
import numpy as np

Array: TypeAlias = Any
DType: TypeAlias = Any
Namespace: TypeAlias = Any


# Irrational, so that periodic data cannot line up with the points of `strata`.
_JITTER = (1 + math.sqrt(5)) / 2

_NO_ARRAYS = (float, int, type(None), type, np.generic, np.dtype)
_namespaces: dict[type, Namespace] = {}


def namespace(array: Array) -> Namespace:
    """Return the array-API namespace of `array`. Remembered, since small fits ask very often."""
    if (known := _namespaces.get(type(array))) is None:
        known = _namespaces[type(array)] = array_api_compat.array_namespace(array)
    return known


def device_of(array: Array) -> Any:
    """Return the device that holds `array`."""
    return "cpu" if type(array) is np.ndarray else array_api_compat.device(array)


def widest_float(array: Array) -> DType:
    """Return float64, or float32 if the device of `array` has nothing wider."""
    if isinstance(array, np.ndarray):
        return np.float64
    xp = namespace(array)
    floats = xp.__array_namespace_info__().dtypes(device=device_of(array), kind="real floating")
    return xp.float64 if "float64" in floats else xp.float32


def is_host_float64(array: Any) -> bool:
    """Say whether an array is as the CPU computes with it, and so needs no further checks."""
    return type(array) is np.ndarray and array.dtype == np.float64


def epsilon(array: Array) -> float:
    """Return the machine epsilon of a floating-point array."""
    return float(namespace(array).finfo(array.dtype).eps)


def arange(count: int, like: Array) -> Array:
    """Return 0, ..., count - 1 on the device of `like`."""
    return namespace(like).arange(count, device=device_of(like))


def indices(values: list[int], like: Array) -> Array:
    """Return a list of integers as an array on the device of `like`."""
    xp = namespace(like)
    return xp.asarray(values, dtype=xp.int64, device=device_of(like))


def full(shape: tuple[int, ...], value: float, like: Array) -> Array:
    """Return a constant array with the dtype and device of `like`."""
    return namespace(like).full(shape, value, dtype=like.dtype, device=device_of(like))


def transposed(matrix: Array) -> Array:
    """Return the transpose with its rows contiguous; the standard has no call for that."""
    xp = namespace(matrix)
    return xp.reshape(xp.reshape(matrix.T, (-1,)), matrix.shape[::-1])


def gather(values: Array, positions: Array) -> Array:
    """Do what take_along_axis does on the last axis by one flat gather, which is much faster."""
    xp = namespace(values)
    if values.ndim > 1:
        starts = arange(math.prod(values.shape[:-1]), positions) * values.shape[-1]
        positions = positions + xp.reshape(starts, (*values.shape[:-1], 1))
    flat = xp.take(xp.reshape(values, (-1,)), xp.reshape(positions, (-1,)))
    return xp.reshape(flat, positions.shape)


def pick(values: Array, positions: Array) -> Array:
    """Return one entry from each segment (last axis) of `values`."""
    return gather(values, positions[..., None])[..., 0]


def with_rows(
    arrays: tuple[Array, ...], chosen: Array, new: tuple[Array, ...]
) -> tuple[Array, ...]:
    """Put `new` rows, in their order, at the places that a mask of shape (n,) marks in `arrays`."""
    xp, count = namespace(chosen), chosen.shape[0]
    later = xp.cumulative_sum(xp.astype(chosen, xp.int64)) + (count - 1)
    order = xp.where(chosen, later, arange(count, later))
    return tuple(xp.take(xp.concat(pair), order, axis=0) for pair in zip(arrays, new, strict=True))


# CuPy takes seconds to compile each of all, any and argmax. These get by with sum, min and max.


def count_true(mask: Array) -> int:
    """Count the true entries of a boolean array."""
    xp = namespace(mask)
    if isinstance(mask, np.ndarray):
        return int(np.count_nonzero(mask))
    return int(xp.sum(xp.astype(mask, xp.int8)))  # The sum is in the default integer.


def is_finite(array: Array) -> bool:
    """Say whether an array of floats has neither NaN nor infinity."""
    xp = namespace(array)
    return count_true(xp.isfinite(array)) == math.prod(array.shape)


def first_true(mask: Array) -> Array:
    """Return the first true position in each segment (last axis), or else the last position."""
    xp, last = namespace(mask), mask.shape[-1] - 1
    return last - xp.max(xp.astype(mask, xp.int64) * (last - arange(last + 1, mask)), axis=-1)


def first_largest(values: Array) -> Array:
    """Return where each segment (last axis) first takes its largest value."""
    return first_true(values == namespace(values).max(values, axis=-1, keepdims=True))


def strata(count: int, like: Array) -> Array:
    """Return a point from each of `count` equal parts of [0, 1), in the dtype of `like`."""
    starts = namespace(like).astype(arange(count, like), like.dtype)
    return (starts + starts * _JITTER % 1.0) / max(count, 1)


def _is_lenient(array: Array) -> bool:
    """Say whether the library mixes floats with numbers and masks, which saves CuPy a launch."""
    return isinstance(array, np.ndarray) or array_api_compat.is_cupy_array(array)


def _number(value: float, like: Array) -> Array | float:
    return float(value) if _is_lenient(like) else full((), value, like)


def or_one(divisor: Array) -> Array:
    """Replace zeros by one, for divisions whose result at those places is zero or unused."""
    zeros = divisor == 0
    return divisor + (zeros if _is_lenient(divisor) else ones_where(zeros, divisor))


def ones_where(mask: Array, like: Array) -> Array:
    """Turn a mask into ones and zeros of the dtype of `like`."""
    return namespace(like).astype(mask, like.dtype)


def at_least(values: Array, least: float) -> Array:
    """Clip from below. For CuPy, xp.clip waits for the device."""
    return namespace(values).maximum(values, _number(least, values))


def at_most(values: Array, most: float) -> Array:
    """Clip from above."""
    return namespace(values).minimum(values, _number(most, values))


def within(values: Array, limit: Array | float) -> Array:
    """Clip to [−limit, limit]. For CuPy, xp.clip indexes by masks and so waits for the device."""
    xp = namespace(values)
    bound = _number(limit, values) if isinstance(limit, float) else limit
    return xp.minimum(xp.maximum(values, -bound), bound)


def to_numpy(array: Array) -> np.ndarray:
    """Copy an array of any library to the host. Every read of more than a scalar comes here."""
    if array_api_compat.is_numpy_array(array) or array_api_compat.is_jax_array(array):
        return np.asarray(array)
    if array_api_compat.is_cupy_array(array):
        with array.device:  # for its current stream
            return np.asarray(array.get())
    if array_api_compat.is_torch_array(array):
        return np.asarray(array.detach().cpu())
    return np.from_dlpack(array, device="cpu")


def to_floats(*scalars: Array) -> list[float]:
    """Read several scalars of one dtype, for one wait."""
    if isinstance(scalars[0], np.ndarray | np.generic):
        return list(map(float, scalars))
    return list(to_numpy(namespace(scalars[0]).stack(scalars)).tolist())


def all_to_numpy(value: Any) -> Any:
    """Copy the arrays in a record to the host, for one wait with each dtype."""
    alike: dict[tuple[type, DType], list[Array]] = {}
    map_arrays(value, lambda array: alike.setdefault((type(array), array.dtype), []).append(array))
    copies = {}
    for arrays in alike.values():
        xp, sizes = namespace(arrays[0]), [math.prod(each.shape) for each in arrays]
        flat = [xp.reshape(each, (-1,)) for each in arrays]
        joined = to_numpy(xp.concat(flat) if len(flat) > 1 else flat[0])
        for array, part in zip(arrays, np.split(joined, np.cumsum(sizes)[:-1]), strict=True):
            copies[id(array)] = part.reshape(array.shape)
    return map_arrays(value, lambda array: copies[id(array)])


def upload(host: np.ndarray) -> Array:
    """Copy an array to the current GPU.

    cupy.asarray would stage it in pinned memory of up to twice its size, and keep that.
    """
    import cupy

    host = _plain(host)
    array = cupy.empty(host.shape, host.dtype)
    array.set(host)
    return array


def _plain(host: np.ndarray) -> np.ndarray:
    """Return an array in C order, and in a dtype that other libraries have."""
    dtype = np.float64 if host.dtype.itemsize > 8 else host.dtype.newbyteorder("=")
    return np.asarray(host, dtype, order="C")


def cuda_tensor_gpu(array: Array) -> int | None:
    """Return the number of the GPU that holds a PyTorch tensor; None for any other array."""
    is_there = array_api_compat.is_torch_array(array) and array.device.type == "cuda"
    return array.device.index if is_there else None


def move(array: Array, like: Array, dtype: DType | None = None) -> Array:
    """Return `array` in the library and on the device of `like`, in `dtype` if one is given."""
    if type(array) is type(like) is np.ndarray:
        return array if dtype is None else array.astype(dtype, copy=False)
    xp = namespace(like)
    if array_api_compat.is_cupy_array(array) and array.device.id == cuda_tensor_gpu(like):
        with array.device:  # for its current stream. PyTorch takes no negative strides.
            array = xp.from_dlpack(array.copy() if min(array.strides, default=0) < 0 else array)
    elif namespace(array) is not xp or device_of(array) != device_of(like):
        host = _plain(to_numpy(array))
        if host.dtype == np.float64 and widest_float(like) != xp.float64:
            host = host.astype(np.float32)
        if array_api_compat.is_cupy_array(like):
            with like.device:
                array = upload(host)
        else:  # PyTorch takes no read-only arrays.
            array = xp.asarray(np.require(host, requirements="W"), device=device_of(like))
    return array if dtype is None else xp.astype(array, dtype, copy=False)


def lengths(vectors: Array, axis: int = 0) -> Array:
    """Return the Euclidean lengths along `axis`, without overflow or underflow."""
    xp = namespace(vectors)
    largest = or_one(xp.max(xp.abs(vectors), axis=axis, keepdims=True))
    shrunk = vectors / largest
    return xp.sqrt(xp.sum(shrunk * shrunk, axis=axis)) * xp.squeeze(largest, axis=axis)


def map_arrays(value: Any, function: Callable[[Array], Array]) -> Any:
    """Apply `function` to each array in `value`, looking inside tuples and dataclasses."""
    if isinstance(value, np.ndarray):  # First, since one row's transform looks at dozens.
        return function(value)
    if isinstance(value, _NO_ARRAYS):
        return value
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [map_arrays(item, function) for item in value])
    if dataclasses.is_dataclass(value):
        changes = {name: map_arrays(each, function) for name, each in vars(value).items()}
        return cast(Any, type(value))(**changes)
    return function(value) if hasattr(value, "shape") else value
