"""The innermost loops of the CPU's tangent kernel, written in LLVM's vectors of any width.

The auto-vectoriser needs fast-math to vectorise a sum, and then picks the order of the additions
itself. Explicit vectors fix that order, which the screening margin needs to know. LLVM maps any
width onto any CPU, so every plan can be tested everywhere. Nothing here checks bounds.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sharpel_gpu.kernels.vectors import call, intrinsic, shuffle, splat

#: The pairs of one `add_tangents`. Their eight sums hide the latency of a multiply-add.
TILE_PAIRS = 4
#: The pivots of one `add_signed_sums`.
TILE_PIVOTS = 4


class Plan(NamedTuple):
    """How to use one kind of CPU."""

    bits: int  # of a vector
    tile_columns: int  # of one `add_signed_sums`: as many as the registers hold
    has_vpsign: bool = False  # which makes a sign that keeps zeros in one instruction


PLANS = {
    "AVX-512": Plan(512, 5),
    "AVX2": Plan(256, 3, has_vpsign=True),
    "AVX": Plan(256, 2),
    "NEON": Plan(128, 5),
    "other": Plan(128, 2),
}


def plan_name(triple: str, features: str) -> str:
    """Name the plan for a target, as LLVM describes it."""
    if triple.startswith(("aarch64", "arm64")):
        return "NEON"
    flags = {"+avx512f": "AVX-512", "+avx2": "AVX2", "+avx": "AVX"}
    return next((name for flag, name in flags.items() if flag in features.split(",")), "other")


@functools.cache
def host_plan_name() -> str:
    """Name the plan for the CPU that Numba compiles for."""
    from numba.core.registry import cpu_target

    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    return plan_name(triple, features)


class _Emitter:
    """Writes vector instructions on the rows of one flat matrix."""

    def __init__(self, builder: Any, start: Any, bits: int) -> None:
        self.builder, self._start, self.element = builder, start, start.type.pointee
        self._width = 64 if isinstance(self.element, ir.DoubleType) else 32
        self.below_two = 2 - 2.0 ** (-52 if self._width == 64 else -23)
        self.lanes = bits // self._width
        self.kind = ir.VectorType(self.element, self.lanes)
        builder.function.attributes.add("optsize")  # Unrolled, these loops spill their registers.

    def entries(self, pointer: Any, count: int) -> list[Any]:
        return [self.builder.load(self.builder.gep(pointer, [_index(at)])) for at in range(count)]

    def reader(self, offset: Any) -> Callable[[Any], Any]:
        """Return what reads the vectors from `offset` on, by their number."""
        builder = self.builder
        first = builder.bitcast(builder.gep(self._start, [offset]), self.kind.as_pointer())
        return lambda step: builder.load(builder.gep(first, [step]), align=1)

    def double_sign(self, vector: Any, *, has_vpsign: bool) -> Any:
        """Return twice the signs of `vector`, and zero for +0."""
        builder, twos = self.builder, ir.Constant(self.kind, [2.0] * self.lanes)
        if has_vpsign:  # Negated as an integer, the bits of 2.0 are those of −2.0.
            words = ir.VectorType(ir.IntType(32), 8)
            operands = builder.bitcast(twos, words), builder.bitcast(vector, words)
            return builder.bitcast(call(builder, "llvm.x86.avx2.psign.d", *operands), self.kind)
        signs, zeros = call(builder, "llvm.copysign", twos, vector), ir.Constant(self.kind, None)
        return builder.select(builder.fcmp_ordered("==", vector, zeros), zeros, signs)

    def quick_sign(self, vector: Any) -> Any:
        """Return `below_two` with the signs of `vector`; but NaN for a size of 2 or more.

        Setting all bits but the top two takes one instruction, which any vector unit can run.
        """
        words = ir.VectorType(ir.IntType(self._width), self.lanes)
        low_bits = ir.Constant(words, [2 ** (self._width - 2) - 1] * self.lanes)
        builder = self.builder
        return builder.bitcast(builder.or_(builder.bitcast(vector, words), low_bits), self.kind)

    def summed(self, units: list[float], steps: Any, factors: Callable[[Any], Any]) -> Any:
        """Return one float64 sum in each of `units`. Each step yields two factors for each."""
        builder, count = self.builder, len(units)
        sums = [
            cgutils.alloca_once_value(builder, ir.Constant(self.kind, None)) for _ in range(count)
        ]
        with cgutils.for_range(builder, steps) as loop:
            for slot, pair in zip(sums, factors(loop.index), strict=True):
                builder.store(call(builder, "llvm.fmuladd", *pair, builder.load(slot)), slot)
        totals = self._lane_totals([builder.load(slot) for slot in sums])
        wide = ir.VectorType(ir.DoubleType(), count)
        totals = shuffle(builder, totals, totals, list(range(count)))
        totals = totals if totals.type == wide else builder.fpext(totals, wide)
        return builder.fmul(totals, ir.Constant(wide, [1 / unit for unit in units]))

    def _lane_totals(self, vectors: list[Any]) -> Any:
        """Add up the lanes of each vector by halving, two vectors to an instruction.

        Lanes within 128 bits go first, since shuffles across those bounds are slower.
        """
        builder, lanes, block = self.builder, self.lanes, 128 // self._width
        for unit, span in ((1, block), (block, lanes)):
            half = span // 2
            while half >= unit:
                low = [
                    operand + start + lane
                    for start in range(0, lanes, span)
                    for operand in (0, lanes)
                    for lane in range(span)
                    if not lane & half
                ]
                high = [lane + half for lane in low]
                vectors = [
                    builder.fadd(shuffle(builder, *pair, low), shuffle(builder, *pair, high))
                    for pair in _in_pairs(vectors)
                ]
                half //= 2
        while len(vectors) > 1:
            both = list(range(2 * vectors[0].type.count))
            vectors = [shuffle(builder, *pair, both) for pair in _in_pairs(vectors)]
        return vectors[0]

    def add_to(self, pointer: Any, vector: Any) -> None:
        builder = self.builder
        address = builder.bitcast(pointer, vector.type.as_pointer())
        builder.store(builder.fadd(builder.load(address, align=8), vector), address, align=8)


def _in_pairs(vectors: list[Any]) -> list[tuple[Any, Any]]:
    return list(zip(vectors[::2], [*vectors, vectors[-1]][1::2], strict=True))


def _index(number: int) -> Any:
    return ir.IntType(64)(number)


@intrinsic(prefer_literal=True)
def add_tangents(
    _: Any, cells: Any, offsets: Any, slopes: Any, steps: Any, sums: Any, bits: Any, quick: Any
) -> Any:
    """Add Σ s·r and Σ s·x of TILE_PAIRS pairs to `sums`, where r = v·x − y and s is its sign.

    `offsets` says where in `cells` the x and the y of each pair start. Both are `steps` vectors.
    If `quick`, a residual of 2 or more, which is rare in columns of unit norm, gives NaN.
    """

    def build(_context: Any, builder: Any, _: Any, args: Any) -> None:
        emit = _Emitter(builder, args[0], bits.literal_value)
        readers = [emit.reader(offset) for offset in emit.entries(args[1], 2 * TILE_PAIRS)]
        sign_of, unit = functools.partial(emit.double_sign, has_vpsign=False), 2.0
        if quick.literal_value:
            sign_of, unit = functools.partial(emit.quick_sign), emit.below_two
        # NEON has no a·b − c. So this finds −r, whose signs are turned back in the units.
        trials = [
            splat(builder, builder.fneg(v), emit.lanes) for v in emit.entries(args[2], TILE_PAIRS)
        ]

        def factors(step: Any) -> Any:
            for slope, read_x, read_y in zip(trials, readers[::2], readers[1::2], strict=True):
                x = read_x(step)
                residual = call(builder, "llvm.fmuladd", slope, x, read_y(step))
                sign = sign_of(residual)
                yield sign, residual
                yield sign, x

        emit.add_to(args[4], emit.summed([unit, -unit] * TILE_PAIRS, args[3], factors))

    return types.none(cells, offsets, slopes, types.intp, sums, bits, quick), build


@intrinsic(prefer_literal=True)
def add_signed_sums(
    _: Any, cells: Any, xs: Any, ys: Any, steps: Any, sums: Any, bits: Any, vpsign: Any, width: Any
) -> Any:
    """Add Σ sign(y)·x to `sums`, shape (TILE_PIVOTS, width), for each x and each y.

    `xs` and `ys` say where in `cells` they start. All are `steps` vectors.
    """

    def build(_context: Any, builder: Any, _: Any, args: Any) -> None:
        emit = _Emitter(builder, args[0], bits.literal_value)
        x_readers = [emit.reader(offset) for offset in emit.entries(args[1], TILE_PIVOTS)]
        y_readers = [emit.reader(offset) for offset in emit.entries(args[2], width.literal_value)]

        def factors(step: Any) -> Any:
            signs = [
                emit.double_sign(read(step), has_vpsign=vpsign.literal_value) for read in y_readers
            ]
            for read in x_readers:
                x = read(step)
                yield from ((sign, x) for sign in signs)

        emit.add_to(args[4], emit.summed([2.0] * TILE_PIVOTS * len(y_readers), args[3], factors))

    return types.none(cells, xs, ys, types.intp, sums, bits, vpsign, width), build
