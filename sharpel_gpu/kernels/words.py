"""What the loops over 16-bit integers share, in LLVM's vectors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from sharpel_gpu.kernels.vectors import NARROW_LANES, call, splat

#: A cache line of 16-bit integers, and the same widened.
CELLS = ir.VectorType(ir.IntType(16), 2 * NARROW_LANES)
WIDE_CELLS = ir.VectorType(ir.IntType(32), 2 * NARROW_LANES)
INDEX = ir.IntType(64)


def same(kind: Any, number: int) -> Any:
    """Return a vector with `number` in each lane."""
    return ir.Constant(kind, [number] * kind.count)


def vector_at(builder: Any, start: Any, kind: Any, index: Any) -> Any:
    """Point at the `index`-th vector of a kind from `start` on."""
    return builder.gep(builder.bitcast(start, kind.as_pointer()), [index])


def add_to(builder: Any, place: Any, term: Any) -> None:
    """Add a vector of integers to the one at `place`."""
    builder.store(builder.add(builder.load(place, align=4), term), place, align=4)


def repeated(builder: Any, word: Any) -> Any:
    """Fill CELLS with the two halves of a 32-bit word.

    The fence emits nothing. It hides the 16-bit lanes from LLVM, which would spend a shuffle on
    them where a load can broadcast for free.
    """
    copies = splat(builder, builder.bitcast(word, ir.FloatType()), NARROW_LANES)
    return builder.bitcast(call(builder, "llvm.arithmetic.fence", copies), CELLS)


def top_of_product(builder: Any, first: Any, second: Any) -> Any:
    """Return ⌊first·second / 2¹⁶⌋ for signed CELLS."""
    product = builder.mul(builder.sext(first, WIDE_CELLS), builder.sext(second, WIDE_CELLS))
    return builder.trunc(builder.ashr(product, same(WIDE_CELLS, 16)), CELLS)


@contextmanager
def in_strips(builder: Any, count: Any, length: int) -> Iterator[tuple[Any, Any]]:
    """Loop over range(count) in strips, and give the start and the stop of each."""
    builder.function.attributes.add("optsize")  # Unrolled, these loops spill their registers.
    with cgutils.for_range_slice(builder, INDEX(0), count, INDEX(length)) as (top, _):
        stop = builder.add(top, INDEX(length))
        yield top, builder.select(builder.icmp_signed("<", stop, count), stop, count)
