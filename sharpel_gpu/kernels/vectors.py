"""A few floats as one Numba value, and pointers to read them through.

The auto-vectoriser needs fast-math to vectorise a sum, and then picks the order of the additions
itself; it is also slow to compile and to enter a short loop. Explicit vectors have none of these
faults. LLVM maps them onto whatever the CPU has, so sums have the same order on every CPU.

Operators work lane by lane, and a plain number stands for itself in each. Nothing checks bounds.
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

#: Of float64, of float64 in loops that are bound by arithmetic, and of float32.
LANES, EIGHT, NARROW_LANES = 4, 8, 16
#: How many float64 to `prefetch` ahead in a long run: a CPU's own foresight ends with each page.
AHEAD = 512


class _Numbers(types.Type):
    def __init__(self, name: str, number: Any, element: Any, lanes: int) -> None:
        super().__init__(name)
        self.number, self.lowered = number, ir.VectorType(element, lanes)
        self.numbers, self.flags = self, _Flags(self)


class _Flags(types.Type):
    def __init__(self, numbers: _Numbers) -> None:
        super().__init__(f"flags of {numbers}")
        self.lowered = ir.VectorType(ir.IntType(1), numbers.lowered.count)
        self.numbers, self.flags = numbers, self


doubles = _Numbers("doubles", types.float64, ir.DoubleType(), LANES)
eights = _Numbers("eights", types.float64, ir.DoubleType(), EIGHT)
floats = _Numbers("floats", types.float32, ir.FloatType(), NARROW_LANES)
_VECTOR_OF = {types.float64: doubles, types.float32: floats}


@register_model(_Numbers)
@register_model(_Flags)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.lowered)


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """Emit a vector of chosen lanes, which are numbered through both operands."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second, mask)


def same(kind: Any, number: float) -> Any:
    """Return a vector with `number` in each lane."""
    return ir.Constant(kind, [number] * kind.count)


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


def _widened(context: Any, builder: Any, vector: Any, kinds: Any, values: Any) -> list[Any]:
    return [
        splat(builder, context.cast(builder, value, kind, vector.number), vector.lowered.count)
        if isinstance(kind, types.Number)
        else value
        for kind, value in zip(kinds, values, strict=True)
    ]


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = signature.return_type.numbers
        return emit(builder, *_widened(context, builder, vector, signature.args, args))

    return build


def _define(function: Any, operand: type, result: str, emit: Callable[..., Any]) -> None:
    """Give a Python function or operator of one or two operands its meaning on vectors."""

    def infer(first: Any, second: Any = None) -> Any:
        vectors = [each for each in (first, second) if isinstance(each, operand)]
        return getattr(vectors[0], result) if vectors else None

    type_callable(function)(lambda _: infer)
    for kinds in [(operand,), (operand, operand), (operand, types.Number), (types.Number, operand)]:
        lower_builtin(function, *kinds)(_lanewise(emit))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _function, _operand, _result, _emit in [
    (operator.add, _Numbers, "numbers", ir.IRBuilder.fadd),
    (operator.sub, _Numbers, "numbers", ir.IRBuilder.fsub),
    (operator.mul, _Numbers, "numbers", ir.IRBuilder.fmul),
    (operator.truediv, _Numbers, "numbers", ir.IRBuilder.fdiv),
    (operator.neg, _Numbers, "numbers", ir.IRBuilder.fneg),
    (abs, _Numbers, "numbers", lambda builder, a: call(builder, "llvm.fabs", a)),
    (operator.lt, _Numbers, "flags", _comparison("<")),
    (operator.le, _Numbers, "flags", _comparison("<=")),
    (operator.gt, _Numbers, "flags", _comparison(">")),
    (operator.ge, _Numbers, "flags", _comparison(">=")),
    (operator.eq, _Numbers, "flags", _comparison("==")),
    (operator.and_, _Flags, "flags", ir.IRBuilder.and_),
    (operator.or_, _Flags, "flags", ir.IRBuilder.or_),
    (operator.invert, _Flags, "flags", ir.IRBuilder.not_),
]:
    _define(_function, _operand, _result, _emit)


def teach(where: Any, larger: Any, smaller: Any, root: Any) -> None:
    """Let compiled code call these four functions of arrays on vectors."""

    def first_if(symbol: str) -> Callable[..., Any]:
        return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)

    type_callable(where)(lambda _: lambda chosen, a, b: chosen.numbers)
    lower_builtin(where, _Flags, types.Any, types.Any)(_lanewise(ir.IRBuilder.select))
    _define(larger, _Numbers, "numbers", first_if(">"))
    _define(smaller, _Numbers, "numbers", first_if("<"))
    _define(root, _Numbers, "numbers", lambda builder, a: call(builder, "llvm.sqrt", a))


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


def _address(builder: Any, start: Any, offset: Any, vector: Any) -> Any:
    _keep_loops(builder)
    return builder.bitcast(builder.gep(start, [offset]), vector.lowered.as_pointer())


@intrinsic
def load(_: Any, start: Any, offset: Any) -> Any:
    """Read a vector from start[offset] on."""
    vector = _VECTOR_OF[start.dtype]

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(builder, args[0], args[1], vector), align=4)

    return vector(start, types.intp), build


@intrinsic
def store(_: Any, start: Any, offset: Any, given: Any) -> Any:
    """Write a vector from start[offset] on."""
    vector = getattr(given, "numbers", _VECTOR_OF[start.dtype])

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        (value,) = _widened(context, builder, vector, [given], args[2:])
        builder.store(value, _address(builder, args[0], args[1], vector), align=4)

    return types.none(start, types.intp, given), build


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
    vector = _VECTOR_OF[start.dtype]

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        for at, value in enumerate(cgutils.unpack_tuple(builder, args[1], len(vectors))):
            offset = ir.IntType(64)(vector.lowered.count * at)
            builder.store(value, _address(builder, args[0], offset, vector), align=4)

    return types.none(start, vectors), build


@intrinsic
def load_all(_: Any, start: Any, kind: Any) -> Any:
    """Read what `store_all` wrote of a named tuple, whose class is `kind`."""
    vector, count = _VECTOR_OF[start.dtype], len(kind.instance_class._fields)
    result = types.NamedUniTuple(vector, count, kind.instance_class)

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        offsets = (ir.IntType(64)(vector.lowered.count * at) for at in range(count))
        found = [builder.load(_address(builder, args[0], at, vector), align=4) for at in offsets]
        return context.make_tuple(builder, result, found)

    return result(start, kind), build


@intrinsic
def sixteen(_: Any, number: Any) -> Any:
    """Return `number` in each lane of float32."""
    return floats(number), _lanewise(lambda _, vector: vector)


@intrinsic
def four(_: Any, number: Any) -> Any:
    """Return `number` in each lane of float64."""
    return doubles(number), _lanewise(lambda _, vector: vector)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, fused where the CPU can."""
    return c(a, b, c), _lanewise(lambda builder, *abc: call(builder, "llvm.fmuladd", *abc))


@intrinsic
def square_root(_: Any, vector: Any) -> Any:
    """Return the square root of each lane."""
    return vector(vector), _lanewise(lambda builder, a: call(builder, "llvm.sqrt", a))


@intrinsic
def copysign(_: Any, size: Any, sign: Any) -> Any:
    """Return |size| with the sign bit of `sign`."""
    return doubles(size, sign), _lanewise(lambda builder, *ab: call(builder, "llvm.copysign", *ab))


@intrinsic
def where(_: Any, chosen: Any, a: Any, b: Any) -> Any:
    """Return `a` in the chosen lanes, and `b` in the others."""
    return chosen.numbers(chosen, a, b), _lanewise(ir.IRBuilder.select)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Add up the lanes, by halving."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        sums = args[0]
        while (count := sums.type.count) > 1:
            halves = (list(range(at, at + count // 2)) for at in (0, count // 2))
            sums = builder.fadd(*(shuffle(builder, sums, sums, half) for half in halves))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(vector), build


@intrinsic
def bits(_: Any, chosen: Any) -> Any:
    """Return an integer whose lowest bits say which lanes are chosen."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        packed = builder.bitcast(args[0], ir.IntType(args[0].type.count))
        return builder.zext(packed, ir.IntType(64))

    return types.int64(chosen), build


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of an integer that is not zero."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), build
