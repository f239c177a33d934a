"""The innermost loop over the rows that a slope flips, in LLVM's vectors of 16-bit integers.

A vector holds one row of a panel of columns, so any list of rows will do. All sums are exact.
Nothing here checks bounds.
"""

from typing import Any

from numba import types
from numba.core import cgutils

from sharpel_gpu.kernels.vectors import intrinsic
from sharpel_gpu.kernels.words import (
    CELLS,
    INDEX,
    WIDE_CELLS,
    add_to,
    in_strips,
    repeated,
    same,
    top_of_product,
    vector_at,
)

#: The columns of a panel, whose rows fill a cache line each.
PANEL = CELLS.count
#: A lane adds up this many rows in 16 bits.
STRIP = 32
#: Slopes are whole multiples of 1 / SLOPE_UNIT, and below a half.
SLOPE_UNIT = 2**16


@intrinsic
def add_flips(_: Any, panel: Any, rows: Any, sizes: Any, count: Any, asked: Any, sums: Any) -> Any:
    """Add Σ y and Σ x over the listed rows where 0 ≤ y < v·x to `sums`, shape (2, PANEL).

    `rows` lists `count` rows of `panel`, and `sizes` has each one's x in both halves of a word.
    `asked` has shape (2, PANEL): v·SLOPE_UNIT, and the bits to turn in a cell to get its y.
    """

    def build(_context: Any, builder: Any, _: Any, args: Any) -> None:
        panel, rows, sizes, count, asked, sums = args

        def read(start: Any, index: Any) -> Any:
            return builder.load(vector_at(builder, start, CELLS, index), align=2)

        slopes, turned, zeros = (
            read(asked, INDEX(0)),
            read(asked, INDEX(1)),
            same(CELLS, 0),
        )
        with in_strips(builder, count, STRIP) as (top, stop):
            narrow = [cgutils.alloca_once_value(builder, zeros) for _ in range(2)]
            with cgutils.for_range(builder, stop, start=top) as loop:
                row, size = (
                    builder.load(builder.gep(each, [loop.index])) for each in (rows, sizes)
                )
                x = repeated(builder, size)
                y = builder.xor(read(panel, builder.zext(row, INDEX)), turned)
                # Read as unsigned, a negative y is beyond any product.
                is_flipped = builder.icmp_unsigned("<", y, top_of_product(builder, slopes, x))
                for term, slot in zip((y, x), narrow, strict=True):
                    add_to(builder, slot, builder.select(is_flipped, term, zeros))
            for at, slot in enumerate(narrow):
                part = builder.zext(builder.load(slot), WIDE_CELLS)
                add_to(builder, vector_at(builder, sums, WIDE_CELLS, INDEX(at)), part)

    return types.none(panel, rows, sizes, types.intp, asked, sums), build
