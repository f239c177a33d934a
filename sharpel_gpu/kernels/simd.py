"""A SIMD vector type for Numba.

The auto-vectoriser needs fast-math to vectorise a sum, and then picks the order of the additions
itself. Explicit vectors fix that order, which the screening margin needs to know. LLVM maps them
onto whatever the CPU has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, register_model

# Numba supplies the first argument of an intrinsic, which its type stubs do not know.
intrinsic: Any = _intrinsic

VECTOR_BITS = 256


class Vector(types.Type):
    """As many floats as fill one register."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BITS // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def load(_: Any, matrix: Any, row: Any, start: Any) -> Any:
    """Read one vector from a C-contiguous matrix, starting at [row, start]. No bounds check."""
    vector = Vector(matrix.dtype)

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        array = context.make_array(matrix)(context, builder, args[0])
        first = cgutils.get_item_pointer(context, builder, matrix, array, args[1:])
        pointer = builder.bitcast(first, context.get_value_type(vector).as_pointer())
        return builder.load(pointer, align=1)

    return vector(matrix, types.intp, types.intp), build


@intrinsic
def broadcast(_: Any, number: Any, like: Any) -> Any:
    """Fill a vector with `number`, rounded to the dtype of the array `like`."""
    vector = Vector(like.dtype)

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        element = context.cast(builder, args[0], number, like.dtype)
        empty = ir.Constant(context.get_value_type(vector), None)
        first = builder.insert_element(empty, element, ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * vector.lanes)

    return vector(number, like), build


@intrinsic
def multiply_subtract(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b − c, fused where the CPU can."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fsub(product, args[2], flags=["contract"])

    return a(a, b, c), build


def _as_integers(builder: Any, value: Any, vector: Vector) -> Any:
    return builder.bitcast(value, ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes))


@intrinsic
def add_absolute(_: Any, total: Any, term: Any) -> Any:
    """Return total + |term|."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        bits = _as_integers(builder, args[1], total)
        all_but_sign = ir.Constant(bits.type, [2 ** (total.dtype.bitwidth - 1) - 1] * total.lanes)
        absolute = builder.bitcast(builder.and_(bits, all_but_sign), args[0].type)
        return builder.fadd(args[0], absolute)

    return total(total, term), build


@intrinsic
def add_signed(_: Any, total: Any, term: Any, sign: Any) -> Any:
    """Return total + term in the lanes where the sign bit of `sign` is clear, else total − term."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        # Testing the bit, and not the value, makes this a single blend on x86.
        bits = _as_integers(builder, args[2], total)
        negative = builder.icmp_signed("<", bits, ir.Constant(bits.type, None))
        return builder.fadd(args[0], builder.select(negative, builder.fneg(args[1]), args[1]))

    return total(total, term, sign), build


@intrinsic
def sum_lanes(_: Any, vector: Any) -> Any:
    """Add up the lanes, by halving."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        total, width = args[0], vector.lanes
        while width > 1:
            width //= 2
            low = _shuffle(builder, total, list(range(width)))
            total = builder.fadd(low, _shuffle(builder, total, list(range(width, 2 * width))))
        return builder.extract_element(total, ir.IntType(32)(0))

    return vector.dtype(vector), build
