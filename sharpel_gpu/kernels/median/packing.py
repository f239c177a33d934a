"""The two vector steps of the quickselect that `vectors.py` lacks: integer sums, and packing.

Weights are int64, but travel in the same vectors as the values, bit for bit.
"""

from typing import Any

from llvmlite import ir
from numba import types

from sharpel_gpu.kernels import simd
from sharpel_gpu.kernels.vectors import LANES, call, doubles, intrinsic

_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, LANES)
_HALF_WORDS = ir.VectorType(ir.IntType(32), 2 * LANES)


@intrinsic
def as_doubles(_: Any, start: Any) -> Any:
    """Return a pointer to int64 as one that `load` and `store` take."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(start), build


@intrinsic
def add_weights(_: Any, first: Any, second: Any) -> Any:
    """Add two vectors as integers."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        words = builder.add(*(builder.bitcast(each, _WORDS) for each in args))
        return builder.bitcast(words, args[0].type)

    return doubles(doubles, doubles), build


@intrinsic
def total_weight(_: Any, vector: Any) -> Any:
    """Add up the lanes as integers."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        words = builder.bitcast(args[0], _WORDS)
        a, b, c, d = (builder.extract_element(words, _WORD(lane)) for lane in range(LANES))
        return builder.add(builder.add(a, c), builder.add(b, d))

    return types.int64(doubles), build


def _orders(module: Any) -> Any:
    """Return a table that has, for each choice of lanes, the shuffle that brings those first."""
    if (table := module.globals.get("packing_orders")) is None:
        chosen = ([lane for lane in range(LANES) if at >> lane & 1] for at in range(2**LANES))
        halves = ([2 * lane + half for lane in lanes for half in (0, 1)] for lanes in chosen)
        rows = [ir.Constant(_HALF_WORDS, (each + [0] * 8)[:8]) for each in halves]
        table = ir.GlobalVariable(module, ir.ArrayType(_HALF_WORDS, len(rows)), "packing_orders")
        table.linkage, table.global_constant = "private", True
        table.initializer = ir.Constant.literal_array(rows)
    return table


@intrinsic
def pack(_: Any, start: Any, kept: Any, chosen: Any, vector: Any) -> Any:
    """Write the chosen lanes from start[kept] on, and return where they end.

    It may write anything up to start[kept + 3]. It has no branch for the CPU to guess.
    """

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        first, end, flags, lanes = args
        if simd.host_plan_name() in ("AVX2", "AVX-512"):
            choice = builder.zext(builder.bitcast(flags, ir.IntType(LANES)), _WORD)
            order = builder.load(builder.gep(_orders(builder.module), [_WORD(0), choice]))
            packed = call(
                builder, "llvm.x86.avx2.permd", builder.bitcast(lanes, _HALF_WORDS), order
            )
            target = builder.bitcast(builder.gep(first, [end]), _HALF_WORDS.as_pointer())
            builder.store(packed, target, align=8)
            return builder.add(end, builder.ctpop(choice))
        for lane in map(_WORD, range(LANES)):
            builder.store(builder.extract_element(lanes, lane), builder.gep(first, [end]))
            end = builder.add(end, builder.zext(builder.extract_element(flags, lane), _WORD))
        return end

    return types.int64(start, types.int64, chosen, doubles), build
