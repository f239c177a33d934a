"""The sieve's innermost loops, in LLVM's vectors of 16-bit integers.

A vector holds two rows of a panel of 16 columns, so no sum ever crosses columns, and a pivot's two
cells are one 32-bit word. All sums are exact. Nothing here checks bounds.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sharpel_gpu.kernels.vectors import NARROW_LANES, call, floats, intrinsic, same, shuffle, splat

#: The pivots of one call.
TILE_PIVOTS = 4
#: A lane adds up this many cells in 16 bits: every second one of a strip of twice as many rows.
STRIP_STEPS = 64
#: Slopes are whole multiples of 1 / SLOPE_UNIT, and below 4.
SLOPE_UNIT = 2**13
#: A residual below this may get the wrong sign, since products keep their top 16 bits.
BLUR = 2**16 // SLOPE_UNIT

# A cache line of 16-bit integers, and the same widened.
CELLS = ir.VectorType(ir.IntType(16), 2 * NARROW_LANES)
WIDE_CELLS = ir.VectorType(ir.IntType(32), 2 * NARROW_LANES)
INDEX = ir.IntType(64)
_WORDS = ir.VectorType(ir.IntType(32), NARROW_LANES)


def _vector_at(builder: Any, start: Any, kind: Any, index: Any) -> Any:
    """Point at the `index`-th vector of a kind from `start` on."""
    return builder.gep(builder.bitcast(start, kind.as_pointer()), [index])


def _add_to(builder: Any, place: Any, term: Any) -> None:
    """Add a vector of integers to the one at `place`."""
    builder.store(builder.add(builder.load(place, align=4), term), place, align=4)


def _repeated(builder: Any, word: Any) -> Any:
    """Fill CELLS with the two halves of a 32-bit word.

    The fence emits nothing. It hides the 16-bit lanes from LLVM, which would spend a shuffle on
    them where a load can broadcast for free.
    """
    copies = splat(builder, builder.bitcast(word, ir.FloatType()), NARROW_LANES)
    return builder.bitcast(call(builder, "llvm.arithmetic.fence", copies), CELLS)


def _top_of_product(builder: Any, first: Any, second: Any) -> Any:
    """Return ⌊first·second / 2¹⁶⌋ for signed CELLS."""
    product = builder.mul(builder.sext(first, WIDE_CELLS), builder.sext(second, WIDE_CELLS))
    return builder.trunc(builder.ashr(product, same(WIDE_CELLS, 16)), CELLS)


@contextmanager
def _in_strips(builder: Any, count: Any, length: int) -> Iterator[tuple[Any, Any]]:
    """Loop over range(count) in strips, and give the start and the stop of each."""
    builder.function.attributes.add("optsize")  # Unrolled, these loops spill their registers.
    with cgutils.for_range_slice(builder, INDEX(0), count, INDEX(length)) as (top, _):
        stop = builder.add(top, INDEX(length))
        yield top, builder.select(builder.icmp_signed("<", stop, count), stop, count)


def _both_rows(builder: Any, cells: Any) -> Any:
    words, half = builder.bitcast(cells, _WORDS), same(_WORDS, 16)
    return builder.add(builder.ashr(words, half), builder.ashr(builder.shl(words, half), half))


def _add_up(
    builder: Any, args: Any, pivots: range, fields: int, terms: Callable[[Any, Any, int], Any]
) -> None:
    """Write `fields` sums for each pivot. `terms(x, y, pivot)` gives flags, and cells to add."""
    panel, words, steps, results = args[:4]
    count = len(pivots) * fields
    wide = [cgutils.alloca_once_value(builder, same(_WORDS, 0)) for _ in range(count)]
    with _in_strips(builder, steps, STRIP_STEPS) as (top, stop):
        narrow = [cgutils.alloca_once_value(builder, same(CELLS, 0)) for _ in range(count)]
        with cgutils.for_range(builder, stop, start=top) as loop:
            y, slots = (
                builder.load(_vector_at(builder, panel, CELLS, loop.index), align=4),
                iter(narrow),
            )
            for pivot in pivots:
                place = builder.add(builder.mul(loop.index, INDEX(TILE_PIVOTS)), INDEX(pivot))
                x = _repeated(builder, builder.load(builder.gep(words, [place])))
                chosen, *added = terms(x, y, pivot)
                for cells, slot in zip(added, slots, strict=False):
                    _add_to(builder, slot, builder.select(chosen, cells, same(CELLS, 0)))
        for total, slot in zip(wide, narrow, strict=True):
            _add_to(builder, total, _both_rows(builder, builder.load(slot)))
    for index, total in enumerate(wide, pivots.start * fields):
        found = builder.sitofp(builder.load(total), floats.lowered)
        builder.store(found, _vector_at(builder, results, floats.lowered, INDEX(index)), align=4)


def _groups(size: int) -> list[range]:
    """Cut a tile into groups of pivots whose sums the registers hold."""
    return [range(first, first + size) for first in range(0, TILE_PIVOTS, size)]


@intrinsic(prefer_literal=True)
def sums_where_positive(_: Any, panel: Any, words: Any, steps: Any, sums: Any, bits: Any) -> Any:
    """Write Σ x over the rows where y > 0, shape (TILE_PIVOTS, 16), to `sums`.

    `panel` has the y, shape (steps, 16), and `words` the x, shape (steps, TILE_PIVOTS).
    """

    def build(_context: Any, builder: Any, _: Any, args: Any) -> None:
        def terms(x: Any, y: Any, _: int) -> Any:
            return builder.icmp_signed(">", y, same(CELLS, 0)), x

        for pivots in _groups(TILE_PIVOTS if bits.literal_value >= 256 else 2):
            _add_up(builder, args, pivots, 1, terms)

    return types.none(panel, words, types.intp, sums, bits), build


@intrinsic(prefer_literal=True)
def sums_where_above(
    _: Any, panel: Any, words: Any, steps: Any, sums: Any, slopes: Any, bits: Any
) -> Any:
    """Write Σ x and Σ y over the rows where v·x > y, shape (TILE_PIVOTS, 2, 16), to `sums`.

    `slopes` has v·SLOPE_UNIT, shape (TILE_PIVOTS, 16). They are cut to whole numbers in place.
    """

    def build(_context: Any, builder: Any, _: Any, args: Any) -> None:
        factors = []
        for pivot in range(TILE_PIVOTS):
            place = _vector_at(builder, args[4], floats.lowered, INDEX(pivot))
            whole = builder.fptosi(builder.load(place, align=4), _WORDS)
            builder.store(builder.sitofp(whole, floats.lowered), place, align=4)
            whole = builder.trunc(whole, ir.VectorType(CELLS.element, NARROW_LANES))
            factors.append(shuffle(builder, whole, whole, [at // 2 for at in range(CELLS.count)]))

        def terms(x: Any, y: Any, pivot: int) -> Any:
            fitted = _top_of_product(builder, factors[pivot], x)
            cell = builder.ashr(y, same(CELLS, BLUR.bit_length() - 1))
            return builder.icmp_signed(">", fitted, cell), x, y

        for pivots in _groups(bits.literal_value // 128):
            _add_up(builder, args, pivots, 2, terms)

    return types.none(panel, words, types.intp, sums, slopes, bits), build
