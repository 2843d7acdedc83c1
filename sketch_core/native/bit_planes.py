"""Between 32 numbers of 16 bits and their bit planes. A plane is a word with one bit of each number."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .byte_tiles import _EIGHT, _splat
from .simd import _HALF, _HALVES, _I32, _WORDS, LANES, _has, _operation, _pure, _shuffle, _words

_PLANE = ir.VectorType(ir.IntType(1), 2 * LANES)
# Where a plane is repeated eight times, each repetition is asked for another bit of its four bytes.
_BIT_OF_BYTE = _HALF([1 << byte // 4 for byte in range(2 * LANES)])
_BYTE_OF_NUMBER = [number % 8 * 4 + number // 8 for number in range(2 * LANES)]


@_operation
def bit_plane(_typing: Any, lanes: Any) -> Any:
    """Read the lanes as 32 numbers of 16 bits, and return the plane of their highest bits."""

    def emit(builder: Any, value: Any) -> Any:
        return builder.bitcast(builder.icmp_signed("<", builder.bitcast(value, _HALVES), _HALVES(None)), _I32)

    return _pure(types.uint32, (_words,), emit)


def _append_bits(builder: Any, kind: Any, first: Any, end: Any, bits_at: Callable[[Any], Any]) -> Any:
    """Start from zeros of a `kind`, and give each one more low bit for each index from `first` to before `end`."""
    slot = cgutils.alloca_once_value(builder, kind(None))
    with cgutils.for_range(builder, end, start=first) as loop:
        so_far = builder.load(slot)
        builder.store(builder.sub(builder.add(so_far, so_far), builder.sext(bits_at(loop.index), kind)), slot)
    return builder.load(slot)


def _by_bytes(builder: Any, depth: Any, plane_at: Callable[[Any], Any]) -> Any:
    """Without mask registers, spreading a plane over bytes takes a third of the instructions that 16 bits would."""

    def bits_at(index: Any) -> Any:
        repeated = builder.bitcast(_splat(builder, _EIGHT, plane_at(index)), _HALF)
        return builder.icmp_unsigned("==", builder.and_(repeated, _BIT_OF_BYTE), _BIT_OF_BYTE)

    def joined(first: Any, end: Any) -> Any:
        numbers = _append_bits(builder, _HALF, first, end, bits_at)
        return builder.zext(_shuffle(builder, numbers, numbers, _BYTE_OF_NUMBER), _HALVES)

    zero, beyond = depth.type(0), builder.sub(depth, depth.type(8))
    is_deep = builder.icmp_signed(">", beyond, zero)
    slot = cgutils.alloca_once_value(builder, joined(builder.select(is_deep, beyond, zero), depth))
    with builder.if_then(is_deep):
        high = builder.shl(joined(zero, beyond), _HALVES([8] * 2 * LANES))
        builder.store(builder.or_(builder.load(slot), high), slot)
    return builder.load(slot)


def _by_masks(builder: Any, depth: Any, plane_at: Callable[[Any], Any]) -> Any:
    """Each plane is the mask for one addition. It jumps into a row of those, since a loop would double the work."""
    slot, done = cgutils.alloca_once_value(builder, _HALVES(None)), builder.append_basic_block()
    entries, following = builder.switch(depth, done), done
    for index in range(16):
        builder.position_at_end(block := builder.append_basic_block())
        entries.add_case(depth.type(index + 1), block)
        so_far, mask = builder.load(slot), builder.bitcast(plane_at(depth.type(index)), _PLANE)
        builder.store(builder.select(mask, builder.add(so_far, _HALVES([1 << 15 - index] * 2 * LANES)), so_far), slot)
        builder.branch(following)
        following = block
    builder.position_at_end(done)
    unused = builder.trunc(builder.sub(depth.type(16), depth), _HALVES.element)
    return builder.lshr(builder.load(slot), _splat(builder, _HALVES, unused))


@_operation
def join_planes(_typing: Any, code: Any, places: Any, depth: Any) -> Any:
    """The 32 numbers whose planes, highest first, are the words of `code` at the first `depth` of `places` (uint16)."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pairs = zip((code, places), values, strict=False)
        planes, own = (context.make_array(kind)(context, builder, value).data for kind, value in pairs)

        def plane_at(index: Any) -> Any:
            place = builder.zext(builder.load(builder.gep(own, [index])), index.type)
            return builder.load(builder.gep(planes, [place]))

        if not _has(context, "avx512bw"):
            return builder.bitcast(_by_bytes(builder, values[2], plane_at), _WORDS)
        return builder.bitcast(_by_masks(builder, values[2], plane_at), _WORDS)

    return _words(code, places, types.intp), generate
