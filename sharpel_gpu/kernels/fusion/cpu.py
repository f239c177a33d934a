"""A formula in Numba: one loop over the cells, without the temporary tables of NumPy's steps."""

import functools
import zlib
from typing import Any

import numpy as np
from numba import types

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu.kernels.fusion import scalars
from sharpel_gpu.kernels.fusion.tracing import Formula, Result, Trace, spelt, traced
from sharpel_gpu.kernels.jit import compiled, frozen, only_for

_TASK_ELEMENTS = 2**17
# Each task has sums of its own for the columns.
_LEAST_TASK_ROWS = 16
_FLOAT, _BOOL = np.dtype(np.float64), np.dtype(np.bool_)
# How the loop reads each kind of argument.
_NUMBER, _PER_COLUMN, _PER_ROW, _PER_CELL = "", "[j]", "[i, 0]", "[i, j]"
_LOOP = """
def {name}(part, first, stop, width, {parameters}):
    for i in range(max(first, 0), stop):
        {starts}
        for j in range(width):
            {statements}
        {ends}
"""
# How it keeps a result, by the axis that is summed: before a row, for each cell, and after the row.
_KEEPING = {
    None: ("pass", "y{at}[i, j] = {name}", "pass"),
    0: ("pass", "y{at}[part, j] += {name}", "pass"),
    1: ("s{at} = 0.0", "s{at} = added(s{at}, {name})", "y{at}[i, 0] = s{at}"),
}


def _type(index: str, is_mask: bool, *, readonly: bool) -> Any:
    if index == _NUMBER:
        return types.float64
    item = types.boolean if is_mask else types.float64
    return types.Array(item, 1 if index == _PER_COLUMN else 2, "C", readonly=readonly)


@functools.cache
def _loop(
    formula: Formula, kinds: tuple[tuple[str, bool], ...], is_turned: bool
) -> tuple[Any, Trace]:
    trace = traced(formula, tuple(is_mask for _, is_mask in kinds))
    if is_turned:
        axes = {None: None, 0: 1, 1: 0}
        trace = trace._replace(
            results=[each._replace(axis=axes[each.axis]) for each in trace.results]
        )
    starts, writes, ends = (
        "; ".join(
            _KEEPING[each.axis][when].format(at=at, name=each.name)
            for at, each in enumerate(trace.results)
        )
        for when in range(3)
    )
    statements = [f"x{at} = a{at}{index}" for at, (index, _) in enumerate(kinds)]
    statements += [spelt(step, repr) for step in trace.steps]
    parameters = [f"a{at}" for at in range(len(kinds))]
    parameters += [f"y{at}" for at in range(len(trace.results))]
    body = "; ".join([*statements, writes])
    name = f"{formula.__name__}_{zlib.crc32(body.encode()):08x}"  # Numba's cache goes by it.
    source = _LOOP.format(
        name=name, parameters=", ".join(parameters), starts=starts, statements=body, ends=ends
    )
    names = dict(vars(scalars))
    exec(compile(source, __file__, "exec"), names)
    inputs = [_type(index, is_mask, readonly=True) for index, is_mask in kinds]
    outputs = [_type(_PER_CELL, each.is_mask, readonly=False) for each in trace.results]
    return only_for(compiled(names[name]), (*[types.intp] * 4, *inputs, *outputs)), trace


def _prepared(argument: Any, shape: tuple[int, ...]) -> tuple[Any, tuple[str, bool]]:
    """Return an argument as the loop takes it, and its kind."""
    if not getattr(argument, "ndim", 0):
        return float(argument), (_NUMBER, False)
    own, flags, is_mask = argument.shape, argument.flags, argument.dtype is _BOOL
    if not (flags.c_contiguous and flags.aligned and (is_mask or argument.dtype is _FLOAT)):
        is_mask = argument.dtype == _BOOL
        argument = frozen(argument, _BOOL if is_mask else _FLOAT)
    if own == shape:
        index = _PER_CELL
    elif own == (shape[0], 1):
        index = _PER_ROW
    else:  # The reshape refuses any other shape, which the loop would read beyond its end.
        index, argument = _PER_COLUMN, argument.reshape(shape[1])
    return argument, (index, is_mask)


def _room(result: Result, shape: tuple[int, int], n_parts: int) -> np.ndarray:
    if result.axis is None:
        return np.empty(shape, _BOOL if result.is_mask else _FLOAT)
    return np.zeros((shape[0], 1) if result.axis else (n_parts, shape[1]))


def _finished(room: np.ndarray, axis: int | None, is_turned: bool) -> np.ndarray:
    if axis is None:
        return room.T if is_turned else room
    return room.reshape(-1) if room.shape[axis] == 1 else room.sum(axis=0)


def evaluate(formula: Formula, *arguments: Any) -> Any:
    """Evaluate the primitive; see `sharpel_gpu.kernels.cellwise`."""
    if arguments[0].ndim < 2:
        return formula(*arguments)
    flags = arguments[0].flags
    is_turned = flags.f_contiguous and not flags.c_contiguous
    if is_turned:
        arguments = tuple(np.atleast_2d(each).T if np.ndim(each) else each for each in arguments)
    shape = arguments[0].shape
    inputs, kinds = zip(*[_prepared(each, shape) for each in arguments], strict=True)
    loop, trace = _loop(formula, kinds, is_turned)
    if shape[0] * shape[1] <= _TASK_ELEMENTS:
        rooms = [_room(each, shape, 1) for each in trace.results]
        loop(0, 0, *shape, *inputs, *rooms)
    else:
        parts = even_slices(shape[0], max(_TASK_ELEMENTS // shape[1], _LEAST_TASK_ROWS))
        rooms = [_room(each, shape, len(parts)) for each in trace.results]
        parallel_map(
            lambda at: loop(at, parts[at].start, parts[at].stop, shape[1], *inputs, *rooms),
            range(len(parts)),
        )
    pairs = zip(rooms, trace.results, strict=True)
    results = [_finished(room, each.axis, is_turned) for room, each in pairs]
    return results[0] if trace.is_single else tuple(results)
