"""The pulls of many pivots at once, by looking up sums instead of multiplying by signs.

Three rows can have 27 patterns of signs. A table holds the signed sum of the pivots' cells for each
pattern, so a column needs one addition for three rows (the method of the Four Russians). A table
takes as long to make as some 70 columns take to use it. All of this is for float32.
"""

import itertools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import has_spare_threads, parallel_map
from sharpel_gpu.kernels.jit import aligned_empty, aligned_zeros, compiled, inlined
from sharpel_gpu.kernels.vectors import Pointer, intrinsic, pointer, prefetch, same

# The pivots in one entry of a table. LLVM splits such a vector into whatever the CPU has.
_PIVOTS = 32
# A band of rows has a table for each of eight triples, 27 KiB in all: they stay in the L1 cache.
# Triple t has the rows t, t + 8 and t + 16, so three vectors of a column give its eight patterns.
_TRIPLES, _PATTERNS = 8, 27
_BAND, _MIDDLE = 3 * _TRIPLES, _PATTERNS // 2
# A term meets 2 additions in its table, 3 among the triples and 60 along a strip of bands, which
# keeps within SUMMATION_DEPTH.
_STRIP_BANDS = 60
_LEAST_COLUMNS, _TASK_COLUMNS, _TASK_GROUPS = 128, 512, 5
_LEAST_FILL = 0.7
_COLUMNS_PER_LINE = 4  # whose codes for one band fill a cache line

_ENTRY = ir.VectorType(ir.FloatType(), _PIVOTS)
_CODES = ir.VectorType(ir.IntType(32), _TRIPLES)


def _read(builder: Any, start: Any, kind: Any = _ENTRY) -> Any:
    return builder.load(builder.bitcast(start, kind.as_pointer()), align=4)


def _write(builder: Any, start: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(start, vector.type.as_pointer()), align=2)


@intrinsic
def _encode(_: Any, codes: Any, first: Any, second: Any, third: Any) -> Any:
    """Write where each triple's entry starts: its signs are the digits of a number in base 3.

    Signs are read from the bits, so −0 counts as negative. For a zero any sign gives a tangent.
    """

    def build(_context: Any, builder: Any, _: Any, args: Any) -> None:
        found = ir.Constant(_CODES, [(t * _PATTERNS + _MIDDLE) * _PIVOTS for t in range(_TRIPLES)])
        for power, start in enumerate(args[1:]):
            signs = _read(builder, start, _CODES)
            for symbol, limit in ((">", same(_CODES, -1)), ("<", same(_CODES, 1))):
                signs = builder.select(builder.icmp_signed(symbol, signs, limit), signs, limit)
            found = builder.add(found, builder.mul(signs, same(_CODES, 3**power * _PIVOTS)))
        _write(builder, args[0], builder.trunc(found, ir.VectorType(ir.IntType(16), _TRIPLES)))

    return types.none(codes, first, second, third), build


@intrinsic
def _branch(_: Any, entry: Any, cells: Any, plus: Any, minus: Any) -> Any:
    """Write entry + cells and entry − cells."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> None:
        operands = _read(builder, args[0]), _read(builder, args[1])
        _write(builder, args[2], builder.fadd(*operands))
        _write(builder, args[3], builder.fsub(*operands))

    return types.none(entry, cells, plus, minus), build


@intrinsic
def _add_entries(_: Any, sums: Any, tables: Any, codes: Any) -> Any:
    """Add the entries of a band's eight codes to `sums`, by halving."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> None:
        word = ir.IntType(64)
        places = (builder.load(builder.gep(args[2], [word(t)])) for t in range(_TRIPLES))
        terms = [_read(builder, builder.gep(args[1], [builder.zext(at, word)])) for at in places]
        while len(terms) > 1:
            terms = [builder.fadd(*pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
        _write(builder, args[0], builder.fadd(_read(builder, args[0]), terms[0]))

    return types.none(sums, tables, codes), build


@inlined
def _tabulate(cells: Pointer, tables: Pointer) -> None:
    """Fill the tables from a band of the pivots' rows. The middle entry of each stays zero."""
    for triple in range(_TRIPLES):
        table, size = pointer(tables, (triple * _PATTERNS + _MIDDLE) * _PIVOTS), _PIVOTS
        for row in range(triple, _BAND, _TRIPLES):
            for at in range((_PIVOTS - size) // 2, size // 2, _PIVOTS):
                plus, minus = pointer(table, at + size), pointer(table, at - size)
                _branch(pointer(table, at), pointer(cells, row * _PIVOTS), plus, minus)
            size *= 3


@compiled
def _look_up(
    columns: np.ndarray,
    pivots: np.ndarray,
    pulls: np.ndarray,
    first: int,
    stop: int,
    codes: np.ndarray,
    room: np.ndarray,
) -> None:
    """Add to the columns of `pulls` from `first` to `stop`. `room` starts as zeros."""
    (n_columns, n_rows), width = columns.shape, stop - first
    tables, cells = pointer(room, 0), pointer(room, _TRIPLES * _PATTERNS * _PIVOTS)
    sums, last, pitch = pointer(cells, _BAND * _PIVOTS), n_rows - _TRIPLES, codes.shape[1]
    for top in range(0, n_rows, _STRIP_BANDS * _BAND):
        bands = min(_STRIP_BANDS, (n_rows - top + _BAND - 1) // _BAND)
        for start in range(0, width, _COLUMNS_PER_LINE):
            for band in range(bands):
                # Past the last row the pivots count as zero, so any signs will do.
                at = top + band * _BAND
                second, third = min(at + _TRIPLES, last), min(at + 2 * _TRIPLES, last)
                for j in range(start, min(start + _COLUMNS_PER_LINE, width)):
                    y = pointer(columns, (first + j) * n_rows)
                    prefetch(y, at + _COLUMNS_PER_LINE * n_rows)
                    found = pointer(codes, band * pitch + j * _TRIPLES)
                    _encode(found, pointer(y, at), pointer(y, second), pointer(y, third))
        for group in range(0, pivots.size, _PIVOTS):
            count = min(_PIVOTS, pivots.size - group)
            for band in range(bands):
                at = top + band * _BAND
                filled = min(_BAND, n_rows - at)
                for b in range(count):
                    x = pointer(columns, pointer(pivots, group)[b] * n_rows + at)
                    prefetch(x, _BAND + _TRIPLES)
                    prefetch(x, 2 * _BAND - 1)
                    for row in range(filled):
                        cells[row * _PIVOTS + b] = x[row]
                for place in range(filled * _PIVOTS, _BAND * _PIVOTS):
                    cells[place] = 0.0
                _tabulate(cells, tables)
                found = pointer(codes, band * pitch)
                for j in range(width):
                    _add_entries(pointer(sums, j * _PIVOTS), tables, pointer(found, j * _TRIPLES))
            for start in range(0, width, 64):  # In pieces whose sums stay in the L1 cache.
                for b in range(count):
                    wide = pointer(pulls, (group + b) * n_columns + first)
                    for j in range(start, min(start + 64, width)):
                        wide[j] += sums[j * _PIVOTS + b]
            for at in range(width * _PIVOTS):
                sums[at] = 0.0


def pays(columns: np.ndarray, n_pivots: int) -> bool:
    """Say whether there are columns enough to use the tables, and pivots enough to fill them."""
    is_full = n_pivots >= _LEAST_FILL * (n_pivots + -n_pivots % _PIVOTS) > 0
    return columns.dtype == np.float32 and len(columns) >= _LEAST_COLUMNS and is_full


def pulls_of(columns: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """Return the pulls, shape (b, m), of contiguous columns whose rows come in eights."""
    pulls = np.zeros((len(pivots), len(columns)))
    spans = even_slices(len(columns), _TASK_COLUMNS)
    # The groups of a task share its codes.
    most = 1 + (len(spans) > 1) if has_spare_threads() else _TASK_GROUPS
    batches = even_slices(-(-len(pivots) // _PIVOTS), most)

    def run(task: tuple[slice, slice]) -> None:
        batch, span = task
        some, width = slice(_PIVOTS * batch.start, _PIVOTS * batch.stop), span.stop - span.start
        # An odd number of cache lines a row, so that the rows do not compete for the same sets.
        pitch = (-(-width // _COLUMNS_PER_LINE) | 1) * _COLUMNS_PER_LINE * _TRIPLES
        codes = aligned_empty((_STRIP_BANDS, pitch), np.uint16)
        room = aligned_zeros((_TRIPLES * _PATTERNS + _BAND + width, _PIVOTS), np.float32)
        _look_up(columns, pivots[some], pulls[some], span.start, span.stop, codes, room)

    parallel_map(run, list(itertools.product(batches, spans)))
    return pulls
