"""`penalty_path`: the SharpEl line at each of many penalties."""

import functools
from dataclasses import dataclass
from typing import Any

from sharpel_gpu._execution.devices import Job, Placement
from sharpel_gpu._functions import loaded_for_a_line, narrowed_coefficients
from sharpel_gpu._input import admit, admit_in_memory, options
from sharpel_gpu._input.source import Data
from sharpel_gpu._support.arrays import Array, device_of, indices, namespace, to_numpy
from sharpel_gpu.core.sharpel.line import Contest, Search
from sharpel_gpu.core.sharpel.sparsity import PATH_LENGTH, Path

# A path costs about one separate fit for this many of its penalties.
_PENALTIES_PER_FIT = 4


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """The SharpEl lines at p penalties. Entry i is what `fit_line` gives at ``penalties[i]``.

    Attributes
    ----------
    penalties : array of shape (p,)
    coefficients : array of shape (p, m)
        Each row has a one at its pivot.
    pivots : array of shape (p,)
    objectives : array of shape (p,)
        With the penalty's own term.
    """

    penalties: Array
    coefficients: Array
    pivots: Array
    objectives: Array


def penalty_path(
    X: Any,
    penalties: Any = None,
    sample_weight: Any = None,
    device: str = "auto",
    n_threads: int | None = None,
) -> PenaltyPath:
    """Fit the SharpEl line at many penalties, in far less time than one by one.

    Parameters
    ----------
    X : array-like of shape (n, m)
        As for `fit_line`. It is not centred.
    penalties : array-like of shape (p,), optional
        In any order, which the result keeps. By default 50 even steps from zero to a penalty that
        leaves the pivot alone; or just zero, if that does already.
    sample_weight, device, n_threads
        As for `fit_line`.

    Returns
    -------
    PenaltyPath
        With `penalties`, `coefficients`, `pivots` and `objectives`, in the library and on the
        device of `X` (NumPy for Dask).

    Examples
    --------
    >>> path = penalty_path([[4, 2, 1], [-4, -2, 1], [6, 3, 1]], [0, 10, 20])
    >>> (path.coefficients != 0).sum(axis=1)
    array([3, 2, 1])
    """
    chosen = None if penalties is None else _checked(penalties)
    options.check_placement(device, n_threads)
    source = admit(X)
    job = Job("line", source.shape, 1 + len(chosen or range(PATH_LENGTH)) // _PENALTIES_PER_FIT)
    work = functools.partial(_path_of, chosen)
    return source.fit(work, sample_weight, job, Placement(device, n_threads))


def _checked(penalties: Any) -> list[float]:
    given = to_numpy(admit_in_memory(penalties, "penalties", "The list of penalties"))
    if given.ndim != 1 or given.size == 0:
        raise ValueError(
            f"penalties must be a list of one or more numbers, but has shape {given.shape}. "
            "Leave it out for a range from dense to the pivot alone."
        )
    for penalty in given.tolist():
        options.check_penalty(penalty)
    return given.astype(float).tolist()


def _path_of(penalties: list[float] | None, data: Data) -> PenaltyPath:
    table, norms = loaded_for_a_line(data)
    xp, path = namespace(norms), Path(Contest(table, norms, norms, Search(), repeated=True))
    penalties = penalties or path.default_penalties()
    pivots, coefficients, objectives = zip(*path.through(penalties), strict=True)
    wide = functools.partial(xp.asarray, dtype=norms.dtype, device=device_of(norms))
    return PenaltyPath(
        wide(penalties),
        narrowed_coefficients(xp.stack(coefficients), data),
        indices(list(pivots), norms),
        wide(list(objectives)),
    )
