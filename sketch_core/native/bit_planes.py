"""Between 32 numbers of 16 bits and their bit planes. A plane is a word with one bit of each number."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .byte_tiles import _EIGHT, _splat
from .simd import (
    _BYTES,
    _HALF,
    _HALVES,
    _I32,
    _SHORTS,
    _WORDS,
    LANES,
    _has,
    _least,
    _on_array,
    _operation,
    _pure,
    _shuffle,
    _words,
)

#: How many codes `join_planes` takes at a time.
JOINED = 4
_TWO_PLANES = ir.VectorType(ir.IntType(1), 4 * LANES)
# Bit 2i of a plane is for number i, and the next bit for number 16 + i.
_BIT_OF_NUMBER = [number % LANES * 2 + number // LANES for number in range(2 * LANES)]
# Where a plane is repeated eight times, each byte is asked for another of its bits. The even bits come first.
_BIT_OF_BYTE = [byte % 4 * 8 + byte % LANES // 4 * 2 + byte // LANES for byte in range(2 * LANES)]
_BYTE_OF_NUMBER = [_BIT_OF_BYTE.index(bit) for bit in _BIT_OF_NUMBER]


@_operation
def bit_plane(_typing: Any, lanes: Any) -> Any:
    """Read the lanes as 32 numbers of 16 bits, and return the plane of their highest bits."""

    def emit(builder: Any, value: Any) -> Any:
        return builder.bitcast(builder.icmp_signed("<", builder.bitcast(value, _HALVES), _HALVES(None)), _I32)

    return _pure(types.uint32, (_words,), emit)


@_operation
def paired(_typing: Any, a: Any, b: Any) -> Any:
    """The lanes of `a` and `b` in turn: their first halves, and then their second."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [lane + source for lane in range(LANES) for source in (0, LANES)]
        halves = [_shuffle(builder, values[0], values[1], half) for half in (order[:LANES], order[LANES:])]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_words, 2)(_words, _words), generate


def _bits_by_mask(builder: Any, pair: Any) -> list[Any]:
    """A mask register takes the planes of two codes at once."""
    return [builder.bitcast(builder.load(builder.bitcast(pair, ir.IntType(64).as_pointer()), align=4), _TWO_PLANES)]


def _bits_by_repeating(builder: Any, pair: Any) -> list[Any]:
    wanted = _HALF([1 << bit % 8 for bit in _BIT_OF_BYTE])
    planes = (_splat(builder, _EIGHT, builder.load(builder.gep(pair, [_I32(side)]))) for side in range(2))
    return [builder.icmp_unsigned("==", builder.and_(builder.bitcast(each, _HALF), wanted), wanted) for each in planes]


def _join_bytes(builder: Any, has_masks: bool, indices: Any, start: Any, pairs_at: Callable[[Any], Any]) -> list[Any]:
    """Bytes that begin as `start`, and gain 128 from the first plane in a range of `indices`, 64 from the next, and so
    on. There are 32 for each of the four codes, in as many vectors as that takes.
    """
    kind, bits_of = (_BYTES, _bits_by_mask) if has_masks else (_HALF, _bits_by_repeating)
    starts, shorts = _splat(builder, kind, builder.trunc(start, kind.element)), _HALVES if has_masks else _SHORTS
    slots = [cgutils.alloca_once_value(builder, starts) for _ in range(JOINED * 2 * LANES // kind.count)]
    worths = cgutils.alloca_once_value(builder, shorts([0x8080] * shorts.count))
    with cgutils.for_range(builder, indices[1], start=indices[0]) as loop:
        every, worth = [bits for pair in pairs_at(loop.index) for bits in bits_of(builder, pair)], builder.load(worths)
        for slot, bits in zip(slots, every, strict=True):
            gained = builder.select(bits, builder.bitcast(worth, kind), kind(None))
            builder.store(builder.add(builder.load(slot), gained), slot)
        builder.store(builder.lshr(worth, shorts([1] * shorts.count)), worths)
    return [builder.load(slot) for slot in slots]


@_operation
def join_planes(_typing: Any, pairs: Any, step: Any, places: Any, depth: Any) -> Any:
    """For each of four codes, 32 signed numbers of 16 bits: the middles of the ranges that their planes leave open.

    `pairs` (uint32) has the words of two codes in turn, and from `step` on those of the other two. A code's planes,
    highest first, are its words at the first `depth` of `places` (uint16). The depth is below 16.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = ((pairs, values[0]), (places, values[2]))
        planes, own = (context.make_array(kind)(context, builder, value).data for kind, value in arrays)
        step, depth, has_masks = values[1], values[3], _has(context, "avx512bw")

        def pairs_at(index: Any) -> list[Any]:
            place = builder.zext(builder.load(builder.gep(own, [index])), index.type)
            return [builder.gep(start, [builder.add(place, place)]) for start in (planes, builder.gep(planes, [step]))]

        zero, eight, half = depth.type(0), depth.type(8), depth.type(2**15)
        middle, split = builder.add(half, builder.lshr(half, depth)), _least(builder, depth, eight)
        highs = _join_bytes(builder, has_masks, (zero, split), builder.lshr(middle, eight), pairs_at)
        lows = _join_bytes(builder, has_masks, (eight, depth), middle, pairs_at)
        order, size = _BIT_OF_NUMBER if has_masks else _BYTE_OF_NUMBER, lows[0].type.count
        numbers = [
            _shuffle(builder, low, high, (first + byte + source for byte in order for source in (0, size)))
            for low, high in zip(lows, highs, strict=True)
            for first in range(0, size, 2 * LANES)
        ]
        return context.make_tuple(builder, signature.return_type, [builder.bitcast(each, _WORDS) for each in numbers])

    return types.UniTuple(_words, JOINED)(pairs, types.intp, places, types.intp), generate


@_operation
def load_shorts(_typing: Any, array: Any, index: Any) -> Any:
    """The sixteen signed numbers of 16 bits that start at an index of an array, one to a lane."""
    return _on_array(
        _words, array, (), lambda b, at: b.sext(b.load(b.bitcast(at, _SHORTS.as_pointer()), align=1), _WORDS)
    )
