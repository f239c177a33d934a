"""The public functions."""

import functools
import math
import numbers
import operator
from dataclasses import dataclass
from typing import Any

from sharpel_gpu._execution.batches import batch_elements, in_batches
from sharpel_gpu._execution.devices import IN_PLACE, Job, Placement, beside, compute
from sharpel_gpu._execution.table import Table, weighted
from sharpel_gpu._input import admit, admit_in_memory, options
from sharpel_gpu._input.cells import check_cells, check_weights
from sharpel_gpu._input.convert import result_dtype
from sharpel_gpu._input.source import Data, RowMap
from sharpel_gpu._support.arrays import (
    Array,
    count_true,
    is_finite,
    move,
    namespace,
    or_one,
    widest_float,
)
from sharpel_gpu.core.linalg.basis import oriented, unit
from sharpel_gpu.core.projection import l1_scores
from sharpel_gpu.core.sharpel.line import Search, best_line
from sharpel_gpu.core.stats.median import segment_medians

# Beyond this, rounding in the components decides the scores.
_WORST_CONDITION = 1e10


@dataclass(frozen=True, eq=False)
class Line:
    """A SharpEl line through the origin.

    Attributes
    ----------
    direction : array of shape (m,)
        A unit vector, with its largest entry positive.
    coefficients : array of shape (m,)
        The same line as the paper's v, with ``coefficients[pivot] == 1``.
    pivot : int
        The column that every point's projection preserves.
    objective : float
        z_p, the sum of the L1 distances to those projections, plus ``penalty·‖v‖₁``.
    """

    direction: Array
    coefficients: Array
    pivot: int
    objective: float


def fit_line(
    X: Any,
    *,
    penalty: float = 0.0,
    sample_weight: Any = None,
    screen: bool = True,
    device: str = "auto",
    n_threads: int | None = None,
) -> Line:
    """Fit the SharpEl L1 line through the origin. The data is not centred.

    Parameters
    ----------
    X : array-like of shape (n, m)
        NumPy, CuPy, PyTorch, Dask or another array-API array, or a data frame.
    penalty : float, default=0.0
        λ in the extra term λ‖v‖₁, which sets small loadings to exactly zero.
    sample_weight : array-like of shape (n,), optional
        An integer weight counts a row that many times.
    screen : bool, default=True
        Prove most pivots to be losers without sorting them. False sorts every pivot, as the paper
        does; the answer is the same.
    device : {"auto", "cpu", "cuda", "cuda:N"}, default="auto"
        Where to compute. "auto" leaves device arrays where they are, and takes a GPU for host data
        if the job is large enough.
    n_threads : int, optional
        By default all cores that CPU affinity, a container's quota and OMP_NUM_THREADS allow.

    Returns
    -------
    Line
        With `direction`, `coefficients`, `pivot` and `objective`. The arrays have the library and
        device of `X` (NumPy for Dask), and are float32 if it is.

    Examples
    --------
    >>> line = fit_line([[2, 1, 3], [3, 2, 1], [1, 3, 2]])
    >>> line.pivot, round(line.objective, 4)
    (0, 6.6667)
    """
    options.check_penalty(penalty)
    options.check_flags(screen=screen)
    options.check_placement(device, n_threads)
    source, search = admit(X), Search(float(penalty), bool(screen))
    work = functools.partial(_line_of, search)
    return source.fit(work, sample_weight, Job("line", source.shape), Placement(device, n_threads))


def loaded_for_a_line(data: Data) -> tuple[Table, Array]:
    """Return the table with its weights multiplied in, and the norms of its columns."""
    table, norms = data.load_with_norms()
    if float(namespace(norms).max(norms)) == 0:
        raise ValueError("X is all zero, so every line fits it alike. Check the input.")
    return table.map(weighted) if table.has_weights else table, norms


def narrowed_coefficients(coefficients: Array, data: Data) -> Array:
    """Return coefficients in the dtype of the results."""
    xp = namespace(coefficients)
    coefficients = xp.astype(coefficients, data.dtype)
    if not is_finite(coefficients):
        raise ValueError("The line's coefficients overflow float32. Pass X as float64.")
    return coefficients


def _line_of(search: Search, data: Data) -> Line:
    table, norms = loaded_for_a_line(data)
    pivot, coefficients, objective = best_line(table, norms, norms, search)
    direction = oriented(namespace(norms).astype(unit(coefficients), data.dtype))
    return Line(direction, narrowed_coefficients(coefficients, data), pivot, objective)


def project(X: Any, components: Any, *, norm: str = "l1") -> Array:
    """Find, for each row x, the scores α that minimise ‖x − α·components‖.

    Parameters
    ----------
    X : array-like of shape (n, m)
    components : array-like of shape (k, m)
        Linearly independent; they need not be orthonormal.
    norm : {"l1", "l2"}, default="l1"
        With "l1", a few wrong cells do not move a row's scores.

    Returns
    -------
    array of shape (n, k)
        In the library and on the device of `X`; lazy for a Dask array.

    Examples
    --------
    >>> project([[2.0, 2.0, 90.0]], [[1.0, 1.0, 1.0]])
    array([[2.]])
    """
    options.check_choice("norm", norm, ("l1", "l2"))
    data, basis = admit(X), admit(components, "components").whole()
    if basis.shape[1] != data.shape[1]:
        raise ValueError(
            f"components has shape {tuple(basis.shape)}, but X has {data.shape[1]} columns. "
            "Give one component to a row; transpose them if they are columns."
        )
    with beside(basis):
        check_cells(basis, "components")
        xp = namespace(basis)
        basis = xp.astype(basis, widest_float(basis))
        sizes = or_one(xp.max(xp.abs(basis), axis=1, keepdims=True))
        left, singular, right = xp.linalg.svd(basis / sizes, full_matrices=False)
        if basis.shape[0] > basis.shape[1] or not bool(
            singular[-1] * _WORST_CONDITION > singular[0]
        ):
            raise ValueError(
                "components are linearly dependent, so the scores are not determined. "
                "Drop the redundant ones."
            )
        inverse = (right.T / singular) @ (left / sizes).T
    # With a full basis every norm gives the same scores.
    if norm == "l2" or basis.shape[0] == basis.shape[1]:
        row_map = RowMap(operator.matmul, (inverse,), basis.shape[0], "product")
    else:
        row_map = RowMap(l1_scores, (basis,), basis.shape[0])
    return data.map_rows(row_map, Placement())


def weighted_median(values: Any, weights: Any, *, axis: int = -1) -> Array:
    """Return the first sorted value whose cumulative weight exceeds half of the total.

    On a tie that is the upper median, as in the paper's example.

    Parameters
    ----------
    values : array-like
    weights : array-like
        Not negative, with a positive sum along `axis`. Of the shape of `values`, or one that
        broadcasts to it, or one-dimensional and as long as `axis`.
    axis : int, default=-1

    Returns
    -------
    array
        The shape of `values` without `axis`, in its library and on its device.

    Examples
    --------
    >>> weighted_median([[1, 2, 3, 4], [1, 2, 3, 4]], [[1, 1, 1, 1], [5, 1, 1, 1]])
    array([3., 1.])
    """
    data = admit_in_memory(values, "values", "weighted_median")
    weights = admit_in_memory(weights, "weights", "weighted_median")
    if not (options.is_number(axis, numbers.Integral) and -data.ndim <= axis < data.ndim):
        raise ValueError(f"axis={axis!r} is not an axis of values, of shape {tuple(data.shape)}.")
    length = data.shape[axis]
    if length == 0:
        raise ValueError("values is empty along axis, so it has no median.")

    work = functools.partial(_medians_along, weights, axis)
    return move(compute(work, data, Job("median", tuple(data.shape)), Placement(IN_PLACE)), data)


def _medians_along(weights: Array, axis: int, data: Array) -> Array:
    length = data.shape[axis]
    xp, wide = namespace(data), widest_float(data)
    precision = float(xp.finfo(result_dtype(weights, data)).eps)
    weights = move(weights, data, wide)
    check_weights(weights, "weights")
    if tuple(weights.shape) == (length,):
        weights = xp.reshape(weights, (length,) + (1,) * (data.ndim - 1 - axis % data.ndim))
    try:
        weights = xp.broadcast_to(weights, data.shape)
    except (ValueError, RuntimeError):
        raise ValueError(
            f"weights of shape {tuple(weights.shape)} do not fit values of shape "
            f"{tuple(data.shape)}. Give one weight for each value along axis."
        ) from None
    shape = tuple(extent for d, extent in enumerate(data.shape) if d != axis % data.ndim)
    segments, weights = (
        xp.reshape(xp.moveaxis(each, axis, -1), (math.prod(shape), length))
        for each in (xp.astype(data, result_dtype(data, data), copy=False), weights)
    )
    if not is_finite(segments):
        raise ValueError("values contains NaN or infinity. Drop or replace them.")
    largest = xp.max(weights, axis=1, keepdims=True)
    if count_true(largest == 0):
        raise ValueError("weights are all zero along axis. Give some value a positive weight.")

    def medians(part: slice) -> tuple[Array, ...]:
        shrunk = weights[part, :] / largest[part, :]  # so that their sum cannot overflow
        return segment_medians(segments[part, :], shrunk, precision=precision)

    (result,) = in_batches(medians, segments.shape[0], batch_elements(data) // length)
    return xp.reshape(result, shape) if shape else result[0]
