"""Sixteen 32-bit lanes as one Numba value, with operators that act lane by lane.

These are generic LLVM vectors, which the compiler lowers to whatever the processor has. Float lanes do plain
IEEE arithmetic in a fixed order and integer lanes wrap, so every processor computes the same bits.
Indices are flat, and nothing is checked against an array's bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_I32 = ir.IntType(32)
_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_I32, LANES)
_BYTES, _SIXTEEN_BYTES = ir.VectorType(ir.IntType(8), 4 * LANES), ir.VectorType(ir.IntType(8), LANES)
_HALVES = ir.VectorType(ir.IntType(16), 2 * LANES)
#: What one of AVX2's registers holds.
_HALF, _SHORTS = ir.VectorType(ir.IntType(8), 2 * LANES), ir.VectorType(ir.IntType(16), LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, vector: Any, scalar: Any) -> None:
        super().__init__(f"vecsketch.{name}")
        self.is_float = vector == _FLOATS
        self.scalar = scalar

    @property
    def vector(self) -> Any:
        return _FLOATS if self.is_float else _WORDS


_floats, _words = _Lanes("Floats", _FLOATS, types.float32), _Lanes("Words", _WORDS, types.int32)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    """`definition` takes the types of the arguments, and returns a signature with the code for it."""
    operation: Callable[..., Any] = intrinsic(definition)
    return operation


def _pure(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An operation that touches no memory. `emit(builder, *values)` writes its LLVM instructions."""
    return result(*arguments), lambda _context, builder, _signature, values: emit(builder, *values)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _pick(builder: Any, vector: Any, indices: Any) -> Any:
    return builder.shuffle_vector(vector, vector, _WORDS(list(indices)))


def _shuffle(builder: Any, a: Any, b: Any, indices: Any) -> Any:
    places = list(indices)
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(places))(places))


def _piecewise(builder: Any, count: int, emit: Callable[..., Any], *vectors: Any) -> Any:
    """Cut each vector into `count` pieces, which is a power of two, and join what `emit` makes of each set of them."""
    if count == 1:
        return emit(*vectors)
    size = vectors[0].type.count // 2
    halves = ([_shuffle(builder, each, each, range(first, first + size)) for each in vectors] for first in (0, size))
    low, high = (_piecewise(builder, count // 2, emit, *half) for half in halves)
    return _shuffle(builder, low, high, range(2 * low.type.count))


def _has(context: Any, feature: str) -> bool:
    """Whether the processor that is compiled for has this feature."""
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def _on_array(result: Any, array: Any, others: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An operation whose first two arguments are an array and an index, which `emit` gets as an address."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        value = emit(builder, address, *values[2:])
        return context.get_dummy_value() if result is types.none else value

    return result(array, types.intp, *others), generate


@_operation
def load(_typing: Any, array: Any, index: Any) -> Any:
    """The 64 bytes at an index: as floats from a float32 array, and as words from any other."""
    kind = _floats if array.dtype == types.float32 else _words
    return _on_array(kind, array, (), lambda b, at: b.load(b.bitcast(at, kind.vector.as_pointer()), align=1))


@_operation
def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write all sixteen lanes at an index."""
    return _on_array(
        types.none, array, (value,), lambda b, at, v: b.store(v, b.bitcast(at, v.type.as_pointer()), align=1)
    )


@_operation
def word_at(_typing: Any, array: Any, index: Any) -> Any:
    """One element of a float32 array, read as an unsigned number."""
    return _on_array(
        types.int64, array, (), lambda b, at: b.zext(b.load(b.bitcast(at, _I32.as_pointer())), ir.IntType(64))
    )


@_operation
def eight_bytes(_typing: Any, array: Any, index: Any) -> Any:
    """Eight elements of a byte array as one little-endian number."""
    return _on_array(types.int64, array, (), lambda b, at: b.load(b.bitcast(at, ir.IntType(64).as_pointer()), align=1))


@_operation
def store_eight_bytes(_typing: Any, array: Any, index: Any, number: Any) -> Any:
    """Write an int64 as eight little-endian elements of a byte array."""
    return _on_array(
        types.none, array, (types.int64,), lambda b, at, v: b.store(v, b.bitcast(at, v.type.as_pointer()), align=1)
    )


@_operation
def load_bytes(_typing: Any, array: Any, index: Any) -> Any:
    """Sixteen elements of an int8 or uint8 array, one to a lane."""

    def emit(builder: Any, at: Any) -> Any:
        narrow = builder.load(builder.bitcast(at, _SIXTEEN_BYTES.as_pointer()), align=1)
        return builder.sext(narrow, _WORDS) if array.dtype.signed else builder.zext(narrow, _WORDS)

    return _on_array(_words, array, (), emit)


@_operation
def store_low_bytes(_typing: Any, array: Any, index: Any, words: Any) -> Any:
    """Write the lowest byte of each lane, as sixteen elements of a byte array."""

    def emit(builder: Any, at: Any, value: Any) -> None:
        builder.store(builder.trunc(value, _SIXTEEN_BYTES), builder.bitcast(at, _SIXTEEN_BYTES.as_pointer()), align=1)

    return _on_array(types.none, array, (_words,), emit)


@_operation
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Ask the processor to start loading an element's cache line. An index out of bounds does no harm."""

    def emit(builder: Any, at: Any) -> None:
        pointer = builder.bitcast(at, ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(3), _I32(1))

    return _on_array(types.none, array, (), emit)


def _broadcast(kind: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return _pick(builder, builder.insert_element(kind.vector(None), value, _I32(0)), [0] * LANES)

    return _pure(kind, (kind.scalar,), emit)


@_operation
def floats(_typing: Any, value: Any) -> Any:
    """A number in every lane, or words converted to floats."""
    if value == _words:
        return _pure(_floats, (_words,), lambda builder, lanes: builder.sitofp(lanes, _FLOATS))
    return _broadcast(_floats)


@_operation
def words(_typing: Any, value: Any) -> Any:
    """A number in every lane, or floats in range converted to words, towards zero."""
    if value == _floats:
        return _pure(_words, (_floats,), lambda builder, lanes: builder.fptosi(lanes, _WORDS))
    return _broadcast(_words)


@_operation
def reinterpret(_typing: Any, lanes: Any) -> Any:
    """The same bits as the other kind of lanes."""
    other = _words if lanes.is_float else _floats
    return _pure(other, (lanes,), lambda builder, value: builder.bitcast(value, other.vector))


def _define_operator(function: Any, on_floats: str | None, on_words: str | None) -> None:
    @_operation
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        instruction = on_floats if left.is_float else on_words
        return _pure(left, (left, left), lambda builder, a, b: getattr(builder, str(instruction))(a, b))

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, _Lanes) and left == right else None

    overload(function, strict=False)(choose)


for _function, _on_floats, _on_words in (
    (operator.add, "fadd", "add"),
    (operator.sub, "fsub", "sub"),
    (operator.mul, "fmul", "mul"),
    (operator.truediv, "fdiv", None),
    (operator.and_, None, "and_"),
    (operator.xor, None, "xor"),
    (operator.lshift, None, "shl"),
    (operator.rshift, None, "lshr"),
):
    _define_operator(_function, _on_floats, _on_words)


def _less(builder: Any, a: Any, b: Any) -> Any:
    return builder.fcmp_ordered("<", a, b) if a.type == _FLOATS else builder.icmp_signed("<", a, b)


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(_less(builder, a, b), a, b)


def _greatest(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(_less(builder, b, a), a, b)


@_operation
def least(_typing: Any, a: Any, b: Any) -> Any:
    """The minimum, lane by lane. Where either is NaN it gives `b`."""
    return _pure(a, (a, a), _least)


@_operation
def greatest(_typing: Any, a: Any, b: Any) -> Any:
    """The maximum, lane by lane. Where either is NaN it gives `b`."""
    return _pure(a, (a, a), _greatest)


@_operation
def below(_typing: Any, a: Any, b: Any) -> Any:
    """A number whose bit i is set where lane i of `a` is less than that of `b`."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        return builder.zext(builder.bitcast(_less(builder, left, right), ir.IntType(LANES)), ir.IntType(64))

    return _pure(types.int64, (a, a), emit)


@_operation
def one_if_positive(_typing: Any, lanes: Any) -> Any:
    """Words that are 1 where the float lane is above zero, and 0 elsewhere."""
    return _pure(_words, (_floats,), lambda builder, value: builder.zext(_less(builder, _FLOATS(None), value), _WORDS))


@_operation
def magnitude(_typing: Any, lanes: Any) -> Any:
    """The absolute value of each float lane."""
    return _pure(_floats, (_floats,), lambda builder, value: _call(builder, "llvm.fabs.v16f32", _FLOATS, value))


@_operation
def multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`. Some processors round once and others twice, so use it only where the product is exact or no
    state or answer depends on the last bit.
    """
    return _pure(_floats, (a, a, a), lambda builder, *values: _call(builder, "llvm.fmuladd.v16f32", _FLOATS, *values))


@_operation
def floor(_typing: Any, lanes: Any) -> Any:
    """Round each float lane down."""
    return _pure(_floats, (_floats,), lambda builder, value: _call(builder, "llvm.floor.v16f32", _FLOATS, value))


@_operation
def square_root(_typing: Any, lanes: Any) -> Any:
    """The square root of each float lane."""
    return _pure(_floats, (_floats,), lambda builder, value: _call(builder, "llvm.sqrt.v16f32", _FLOATS, value))


@_operation
def count_ones(_typing: Any, value: Any) -> Any:
    """The set bits of each lane, or of one number."""
    if value == _words:
        return _pure(_words, (_words,), lambda builder, lanes: _call(builder, "llvm.ctpop.v16i32", _WORDS, lanes))
    return _pure(types.int64, (types.int64,), lambda builder, number: builder.ctpop(number))


@_operation
def lowest_bit(_typing: Any, number: Any) -> Any:
    """The position of the lowest set bit of an int64."""
    return _pure(types.int64, (types.int64,), lambda builder, value: builder.cttz(value, ir.IntType(1)(0)))


@_operation
def swap_bytes(_typing: Any, number: Any) -> Any:
    """An int64 with its bytes in the opposite order."""
    return _pure(types.int64, (types.int64,), lambda builder, value: builder.bswap(value))


def _reduction(lanes: Any, combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        for stride in (8, 4, 2, 1):
            value = combine(builder, value, _pick(builder, value, (i ^ stride for i in range(LANES))))
        return builder.extract_element(value, _I32(0))

    return _pure(lanes.scalar, (lanes,), emit)


@_operation
def total(_typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, added in a fixed order."""
    return _reduction(lanes, lambda builder, a, b: builder.fadd(a, b) if lanes.is_float else builder.add(a, b))


@_operation
def smallest(_typing: Any, lanes: Any) -> Any:
    """The least of the lanes."""
    return _reduction(lanes, _least)


@_operation
def largest(_typing: Any, lanes: Any) -> Any:
    """The greatest of the lanes."""
    return _reduction(lanes, _greatest)


@_operation
def hadamard16(_typing: Any, lanes: Any) -> Any:
    """The unscaled Walsh-Hadamard transform of the lanes."""

    def emit(builder: Any, value: Any) -> Any:
        for stride in (1, 2, 4, 8):
            partners = _pick(builder, value, (i ^ stride for i in range(LANES)))
            signs = _FLOATS([-1.0 if i & stride else 1.0 for i in range(LANES)])
            # Multiplying by 1 or -1 is exact, so fusing it with the sum changes no bit.
            value = _call(builder, "llvm.fmuladd.v16f32", _FLOATS, value, signs, partners)
        return value

    return _pure(_floats, (_floats,), emit)


def _on_bytes(result: Any, count: int, emit: Callable[..., Any]) -> Any:
    """An operation that reads each of its `count` arguments as 64 bytes."""

    def as_bytes(builder: Any, *values: Any) -> Any:
        return builder.bitcast(
            emit(builder, *(builder.bitcast(value, _BYTES) for value in values)),
            _WORDS if result == _words else ir.IntType(64),
        )

    return _pure(result, (_words,) * count, as_bytes)


@_operation
def wrapped_differences(_typing: Any, a: Any, b: Any) -> Any:
    """Byte by byte, the distance between `a` and `b` modulo 256, capped at 127."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        gaps = builder.sub(left, right)
        for other in (builder.sub(right, left), _BYTES([127] * 4 * LANES)):
            gaps = builder.select(builder.icmp_unsigned("<", gaps, other), gaps, other)
        return gaps

    return _on_bytes(_words, 2, emit)


@_operation
def count_in_range(_typing: Any, counts: Any, values: Any, lows: Any, spans: Any) -> Any:
    """Byte by byte, add one where the value is from `low` to `low + span`."""

    def emit(builder: Any, so_far: Any, value: Any, low: Any, span: Any) -> Any:
        return builder.sub(so_far, builder.sext(builder.icmp_unsigned("<=", builder.sub(value, low), span), _BYTES))

    return _on_bytes(_words, 4, emit)


@_operation
def bytes_reaching(_typing: Any, a: Any, b: Any) -> Any:
    """A number whose bit i is set where byte i of `a` is at least that of `b`."""
    return _on_bytes(types.int64, 2, lambda builder, left, right: builder.icmp_unsigned(">=", left, right))


@_operation
def any_set(_typing: Any, lanes: Any) -> Any:
    """A number whose bit i is set where lane i is not zero."""

    def emit(builder: Any, value: Any) -> Any:
        mask = builder.bitcast(builder.icmp_unsigned("!=", value, _WORDS(None)), ir.IntType(LANES))
        return builder.zext(mask, ir.IntType(64))

    return _pure(types.int64, (_words,), emit)


def _add_byte_products(context: Any, builder: Any, result: Any, unsigned: Any, signed: Any) -> Any:
    left, right = builder.bitcast(unsigned, _BYTES), builder.bitcast(signed, _BYTES)
    if _has(context, "avx512vnni"):
        return _call(builder, "llvm.x86.avx512.vpdpbusd.512", _WORDS, result, left, right)
    # As products of 16-bit halves added in pairs, which other processors have an instruction for.
    halves, wide = ir.VectorType(ir.IntType(16), 2 * LANES), ir.VectorType(_I32, 2 * LANES)
    left, right, eight = builder.bitcast(left, halves), builder.bitcast(right, halves), halves([8] * 2 * LANES)
    even = builder.and_(left, halves([255] * 2 * LANES)), builder.ashr(builder.shl(right, eight), eight)
    for a, b in (even, (builder.lshr(left, eight), builder.ashr(right, eight))):
        products = builder.mul(builder.sext(a, wide), builder.sext(b, wide))
        pairs = (_pick(builder, products, range(first, 2 * LANES, 2)) for first in (0, 1))
        result = builder.add(result, builder.add(*pairs))
    return result


@_operation
def add_byte_products(_typing: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """Add to each lane the products of its four unsigned bytes with its four signed ones."""
    return _words(_words, _words, _words), lambda context, builder, _, values: _add_byte_products(
        context, builder, *values
    )


@_operation
def move_bytes(_typing: Any, array: Any, target: Any, distance: Any, count: Any) -> Any:
    """Copy to `target` the `count` elements of a byte array that start `distance` further on. They may overlap."""

    def emit(builder: Any, at: Any, ahead: Any, size: Any) -> None:
        cgutils.raw_memmove(builder, at, builder.gep(at, [ahead]), size, 1)

    return _on_array(types.none, array, (types.intp, types.intp), emit)
