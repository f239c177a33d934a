"""A formula in Numba: one loop over the cells, without the temporary tables of NumPy's steps."""

import functools
import zlib
from typing import Any

import numpy as np
from numba import types

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu.kernels.fusion import scalars
from sharpel_gpu.kernels.fusion.tracing import Formula, Trace, spelt, traced
from sharpel_gpu.kernels.jit import compiled, frozen, only_for

_TASK_ELEMENTS = 2**17
_FLOAT, _BOOL = np.dtype(np.float64), np.dtype(np.bool_)
# How the loop reads each kind of argument.
_NUMBER, _PER_COLUMN, _PER_ROW, _PER_CELL = "", "[j]", "[i, 0]", "[i, j]"
_LOOP = """
def {name}(first, stop, {parameters}):
    for i in range(max(first, 0), stop):
        for j in range(y0.shape[1]):
            {statements}
"""


def _type(index: str, is_mask: bool, *, readonly: bool) -> Any:
    if index == _NUMBER:
        return types.float64
    item = types.boolean if is_mask else types.float64
    return types.Array(item, 1 if index == _PER_COLUMN else 2, "C", readonly=readonly)


@functools.cache
def _loop(formula: Formula, kinds: tuple[tuple[str, bool], ...]) -> tuple[Any, Trace]:
    trace = traced(formula, tuple(is_mask for _, is_mask in kinds))
    statements = [f"x{at} = a{at}{index}" for at, (index, _) in enumerate(kinds)]
    statements += [spelt(step, repr) for step in trace.steps]
    statements += [f"y{at}[i, j] = {each.name}" for at, each in enumerate(trace.results)]
    parameters = [f"a{at}" for at in range(len(kinds))]
    parameters += [f"y{at}" for at in range(len(trace.results))]
    body = "; ".join(statements)
    name = f"{formula.__name__}_{zlib.crc32(body.encode()):08x}"  # Numba's cache goes by it.
    source = _LOOP.format(name=name, parameters=", ".join(parameters), statements=body)
    names = dict(vars(scalars))
    exec(compile(source, __file__, "exec"), names)
    inputs = [_type(index, is_mask, readonly=True) for index, is_mask in kinds]
    outputs = [_type(_PER_CELL, each.is_mask, readonly=False) for each in trace.results]
    return only_for(compiled(names[name]), (types.intp, types.intp, *inputs, *outputs)), trace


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


def evaluate(formula: Formula, *arguments: Any) -> Any:
    """Evaluate the primitive; see `sharpel_gpu.kernels.cellwise`."""
    flags = arguments[0].flags
    is_turned = flags.f_contiguous and not flags.c_contiguous
    if is_turned:
        arguments = tuple(np.atleast_2d(each).T if np.ndim(each) else each for each in arguments)
    shape = arguments[0].shape
    inputs, kinds = zip(*[_prepared(each, shape) for each in arguments], strict=True)
    loop, trace = _loop(formula, kinds)
    results = [np.empty(shape, _BOOL if each.is_mask else _FLOAT) for each in trace.results]
    if results[0].size <= _TASK_ELEMENTS:
        loop(0, shape[0], *inputs, *results)
    else:
        parts = even_slices(shape[0], _TASK_ELEMENTS // shape[1])
        parallel_map(lambda part: loop(part.start, part.stop, *inputs, *results), parts)
    if is_turned:
        results = [each.T for each in results]
    return results[0] if trace.is_single else tuple(results)
