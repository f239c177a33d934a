"""Vectors of eight float64, whose flags are kept as the bits of a byte. See `vectors.py`."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sharpel_gpu.kernels.vectors import EIGHT, call, eights, intrinsic, same, splat

_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, EIGHT)
_ALIGNMENT = ir.IntType(32)(8)


def _address(builder: Any, start: Any, offset: Any) -> Any:
    builder.function.attributes.add("optsize")  # Unrolling would slow these short loops.
    return builder.bitcast(builder.gep(start, [offset]), eights.lowered.as_pointer())


def _masked(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in operands])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.{name}.v8f64.p0")
    return builder.call(function, operands)


def _first_lanes(builder: Any, count: Any) -> Any:
    lanes = ir.Constant(_WORDS, list(range(EIGHT)))
    return builder.icmp_signed("<", lanes, splat(builder, count, EIGHT))


@intrinsic
def eight(_: Any, number: Any) -> Any:
    """Return `number` in each lane."""
    return eights(types.float64), lambda _context, builder, _, args: splat(builder, args[0], EIGHT)


@intrinsic
def load(_: Any, start: Any, offset: Any) -> Any:
    """Read a vector from start[offset] on."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(builder, *args), align=8)

    return eights(start, types.intp), build


@intrinsic
def load_before(_: Any, start: Any, offset: Any, stop: Any) -> Any:
    """Do as `load`, but give NaN for start[stop] and what follows, without reading it."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        address, count = _address(builder, *args[:2]), builder.sub(args[2], args[1])
        operands = address, _ALIGNMENT, _first_lanes(builder, count), same(eights.lowered, math.nan)
        return _masked(builder, "load", eights.lowered, *operands)

    return eights(start, types.intp, types.intp), build


@intrinsic
def store_before(_: Any, start: Any, offset: Any, stop: Any, vector: Any) -> Any:
    """Write a vector from start[offset] on, but leave start[stop] and what follows alone."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> None:
        address, count = _address(builder, *args[:2]), builder.sub(args[2], args[1])
        # Before AVX-512 a masked store is slow.
        with builder.if_else(builder.icmp_signed(">=", count, _WORD(EIGHT))) as (whole, ragged):
            with whole:
                builder.store(args[3], address, align=8)
            with ragged:
                mask = _first_lanes(builder, count)
                _masked(builder, "store", ir.VoidType(), args[3], address, _ALIGNMENT, mask)

    return types.none(start, types.intp, types.intp, eights), build


@intrinsic
def flags(_: Any, byte: Any) -> Any:
    """Undo `vectors.bits`."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        # The fence emits nothing. Without it, LLVM fills the lanes one by one on AVX2.
        copies = splat(builder, builder.bitcast(args[0], ir.DoubleType()), EIGHT)
        words = builder.bitcast(call(builder, "llvm.arithmetic.fence", copies), _WORDS)
        own = ir.Constant(_WORDS, [1 << lane for lane in range(EIGHT)])
        return builder.icmp_signed("==", builder.and_(words, own), own)

    return eights.flags(types.int64), build


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    """Count the set bits of an integer."""
    return types.int64(types.int64), lambda _context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    """Return the largest lane. None may be NaN."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [eights.lowered])
        name = "llvm.vector.reduce.fmax.v8f64"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, args, fastmath=("nnan",))

    return types.float64(eights), build
