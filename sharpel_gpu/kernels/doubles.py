"""Four float64 numbers as one Numba value, and pointers to read them through.

The auto-vectoriser needs fast-math to vectorise a sum, and then picks the order of the additions
itself; it is also slow to compile and to enter a short loop. Explicit vectors have none of these
faults. LLVM maps them onto whatever the CPU has, so sums have the same order on every CPU.

Operators work lane by lane, and a plain number stands for four of itself. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

# Numba supplies the first argument of an intrinsic, which its type stubs do not know.
intrinsic: Any = _intrinsic

Pointer: TypeAlias = Any

LANES = 4
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)


class _Doubles(types.Type):
    lowered = _DOUBLES


class _Flags(types.Type):
    lowered = _FLAGS


doubles, flags = _Doubles("doubles"), _Flags("flags")


@register_model(_Doubles)
@register_model(_Flags)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.lowered)


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """Emit a vector of chosen lanes, which are numbered through both operands."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second, mask)


def splat(builder: Any, number: Any, lanes: int) -> Any:
    """Emit a vector with `number` in each lane."""
    empty = ir.Constant(ir.VectorType(number.type, lanes), None)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * lanes)


def call(builder: Any, name: str, *vectors: Any) -> Any:
    """Emit a call of an LLVM intrinsic whose operands and result have one vector type."""
    kind = vectors[0].type
    if "x86" not in name:
        name += f".v{kind.count}f{64 if isinstance(kind.element, ir.DoubleType) else 32}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _widened(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [
        splat(builder, context.cast(builder, value, kind, types.float64), LANES)
        if isinstance(kind, types.Number)
        else value
        for kind, value in zip(kinds, values, strict=True)
    ]


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_widened(context, builder, signature.args, args))

    return build


def _define(function: Any, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Give a Python function or operator of one or two operands its meaning on vectors."""

    def infer(first: Any, second: Any = None) -> Any:
        return result if operand in (first, second) else None

    type_callable(function)(lambda _: infer)
    own = type(operand)
    for kinds in [(own,), (own, own), (own, types.Number), (types.Number, own)]:
        lower_builtin(function, *kinds)(_lanewise(emit))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _function, _operand, _result, _emit in [
    (operator.add, doubles, doubles, ir.IRBuilder.fadd),
    (operator.sub, doubles, doubles, ir.IRBuilder.fsub),
    (operator.mul, doubles, doubles, ir.IRBuilder.fmul),
    (operator.truediv, doubles, doubles, ir.IRBuilder.fdiv),
    (operator.neg, doubles, doubles, ir.IRBuilder.fneg),
    (abs, doubles, doubles, lambda builder, a: call(builder, "llvm.fabs", a)),
    (operator.lt, doubles, flags, _comparison("<")),
    (operator.le, doubles, flags, _comparison("<=")),
    (operator.gt, doubles, flags, _comparison(">")),
    (operator.ge, doubles, flags, _comparison(">=")),
    (operator.eq, doubles, flags, _comparison("==")),
    (operator.and_, flags, flags, ir.IRBuilder.and_),
    (operator.or_, flags, flags, ir.IRBuilder.or_),
    (operator.invert, flags, flags, ir.IRBuilder.not_),
]:
    _define(_function, _operand, _result, _emit)


def teach(where: Any, larger: Any, smaller: Any, root: Any) -> None:
    """Let compiled code call these four functions of arrays on vectors."""

    def first_if(symbol: str) -> Callable[..., Any]:
        return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)

    type_callable(where)(lambda _: lambda chosen, a, b: doubles)
    lower_builtin(where, _Flags, types.Any, types.Any)(_lanewise(ir.IRBuilder.select))
    _define(larger, doubles, doubles, first_if(">"))
    _define(smaller, doubles, doubles, first_if("<"))
    _define(root, doubles, doubles, lambda builder, a: call(builder, "llvm.sqrt", a))


def _keep_loops(builder: Any) -> None:
    # Code written in these terms is vectorised already. Unrolling its short loops would slow them,
    # and would multiply the time to compile.
    builder.function.attributes.add("optsize")


@intrinsic
def pointer(_: Any, array: Any, offset: Any) -> Any:
    """Point `offset` elements into a contiguous array, or beyond another pointer."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        _keep_loops(builder)
        is_array = isinstance(array, types.Array)
        start = context.make_array(array)(context, builder, args[0]).data if is_array else args[0]
        return builder.gep(start, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), build


def _address(builder: Any, start: Any, offset: Any) -> Any:
    _keep_loops(builder)
    return builder.bitcast(builder.gep(start, [offset]), _DOUBLES.as_pointer())


@intrinsic
def load(_: Any, start: Any, offset: Any) -> Any:
    """Read start[offset : offset + 4]."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(builder, *args), align=8)

    return doubles(types.CPointer(types.float64), types.intp), build


@intrinsic
def store(_: Any, start: Any, offset: Any, vector: Any) -> Any:
    """Write start[offset : offset + 4]."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        (value,) = _widened(context, builder, [vector], args[2:])
        builder.store(value, _address(builder, *args[:2]), align=8)

    return types.none(types.CPointer(types.float64), types.intp, vector), build


@intrinsic
def prefetch(_: Any, start: Any, offset: Any) -> Any:
    """Start to fetch start[offset] into the L2 cache. Any address is safe."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        reading, into_l2, data = map(ir.IntType(32), (0, 2, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[data.type] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
        builder.call(function, [address, reading, into_l2, data])

    return types.none(start, types.intp), build


@intrinsic
def store_all(_: Any, start: Any, vectors: Any) -> Any:
    """Write a tuple of vectors, one after the other."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        for at, value in enumerate(cgutils.unpack_tuple(builder, args[1], len(vectors))):
            builder.store(value, _address(builder, args[0], ir.IntType(64)(LANES * at)), align=8)

    return types.none(start, vectors), build


@intrinsic
def four(_: Any, number: Any) -> Any:
    """Return `number` in each lane."""
    return doubles(number), _lanewise(lambda _, vector: vector)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, fused where the CPU can."""
    return doubles(a, b, c), _lanewise(lambda builder, *abc: call(builder, "llvm.fmuladd", *abc))


@intrinsic
def copysign(_: Any, size: Any, sign: Any) -> Any:
    """Return |size| with the sign bit of `sign`."""
    return doubles(size, sign), _lanewise(lambda builder, *ab: call(builder, "llvm.copysign", *ab))


@intrinsic
def where(_: Any, chosen: Any, a: Any, b: Any) -> Any:
    """Return `a` in the chosen lanes, and `b` in the others."""
    return doubles(chosen, a, b), _lanewise(ir.IRBuilder.select)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Add up the lanes, by halving."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        pair = builder.fadd(*(shuffle(builder, args[0], args[0], at) for at in ([0, 1], [2, 3])))
        return builder.fadd(*(builder.extract_element(pair, ir.IntType(32)(at)) for at in (0, 1)))

    return types.float64(vector), build


@intrinsic
def bits(_: Any, chosen: Any) -> Any:
    """Return an integer whose four lowest bits say which lanes are chosen."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(chosen), build


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of an integer that is not zero."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), build
