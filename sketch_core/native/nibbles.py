"""Table lookups by the four-bit halves of bytes, for sixteen points at a time.

This is the scan of "Cache locality is not enough: High-Performance Nearest Neighbor Search with Product Quantization
Fast Scan" (André, Kermarrec, Le Scouarnec). Its sums are whole numbers, and so the same on every processor.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils

from .byte_tiles import _splat
from .simd import (
    _BYTES,
    _HALF,
    _I32,
    _SHORTS,
    _SIXTEEN_BYTES,
    _WORDS,
    LANES,
    _add_byte_products,
    _call,
    _has,
    _operation,
    _shuffle,
    _words,
)

#: Four positions of sixteen bytes each have these tables: one for each low nibble, one for each high nibble, and then
#: the multipliers. Those are the first and third position's in turn, and then the second and fourth's. Each starts a
#: cache line.
LOW_TABLES, HIGH_TABLES, MULTIPLIERS, TABLE_BYTES = 0, 64, 128, 192
#: A multiplier may be at most the first, and all of them together at most the second, so that sums fit 16 bits.
MOST_MULTIPLIER, MOST_MULTIPLIERS = 64, 257


def _load(builder: Any, kind: Any, start: Any, offset: int) -> Any:
    return builder.load(builder.bitcast(builder.gep(start, [_I32(offset)]), kind.as_pointer()), align=1)


def _entries(builder: Any, kind: Any, look_up: Callable[[Any, Any], Any], codes: Any, tables: Any, at: int) -> Any:
    """For each of the bytes at an offset, the sum of its two nibbles' entries."""
    both = _load(builder, kind, codes, at)
    low, high = builder.and_(both, kind([15] * kind.count)), builder.lshr(both, kind([4] * kind.count))
    return builder.add(
        look_up(_load(builder, kind, tables, LOW_TABLES + at), low),
        look_up(_load(builder, kind, tables, HIGH_TABLES + at), high),
    )


def _with_avx512(context: Any, builder: Any, codes: Any, tables: Any, count: int) -> Any:
    """A register holds four positions. Transposing it puts a point's entries in one lane, where one instruction
    multiplies and adds them. There are two sums, so that each waits for half as many such instructions.
    """

    def look_up(table: Any, nibbles: Any) -> Any:
        return _call(builder, "llvm.x86.avx512.pshuf.b.512", _BYTES, table, nibbles)

    sums, order = [_WORDS(None)] * 2, [LANES * position + point for point in range(LANES) for position in (0, 2, 1, 3)]
    for number in range(count):
        own_tables = builder.gep(tables, [_I32(TABLE_BYTES * number)])
        entries = _entries(builder, _BYTES, look_up, builder.gep(codes, [_I32(64 * number)]), own_tables, 0)
        # The four multipliers stand side by side, in that order, where the first two's turns end.
        multipliers = _splat(builder, _WORDS, _load(builder, _I32, own_tables, MULTIPLIERS + LANES - 2))
        by_point = _shuffle(builder, entries, entries, order)
        sums[number % 2] = _add_byte_products(context, builder, sums[number % 2], by_point, multipliers)
    return builder.add(*sums)


def _with_avx2(builder: Any, codes: Any, tables: Any, count: int) -> Any:
    """A register holds two positions. Interleaving two registers puts a point's entries side by side, where one
    instruction multiplies and adds them.
    """

    def look_up(table: Any, nibbles: Any) -> Any:
        return _call(builder, "llvm.x86.avx2.pshuf.b", _HALF, table, nibbles)

    sums = [_SHORTS(None), _SHORTS(None)]
    for number in range(count):
        own_codes, own_tables = (
            builder.gep(codes, [_I32(64 * number)]),
            builder.gep(tables, [_I32(TABLE_BYTES * number)]),
        )
        a, b = (_entries(builder, _HALF, look_up, own_codes, own_tables, at) for at in (0, 32))
        multipliers = _load(builder, _HALF, own_tables, MULTIPLIERS)
        for side in range(2):
            order = (half + 8 * side + point + source for half in (0, 16) for point in range(8) for source in (0, 32))
            pairs = _shuffle(builder, a, b, order)
            sums[side] = builder.add(
                sums[side], _call(builder, "llvm.x86.avx2.pmadd.ub.sw", _SHORTS, pairs, multipliers)
            )
    halves = ([*range(first, first + 8), *range(first + 16, first + 24)] for first in (0, 8))
    return builder.add(*(_shuffle(builder, sums[0], sums[1], half) for half in halves))


def _look_up_portably(builder: Any, table: Any, nibbles: Any) -> Any:
    """LLVM turns this into one instruction on ARM, and on x86 from SSSE3 on."""
    found = _SIXTEEN_BYTES(None)
    for lane in map(_I32, range(LANES)):
        entry = builder.extract_element(table, builder.extract_element(nibbles, lane))
        found = builder.insert_element(found, entry, lane)
    return found


def _portably(builder: Any, codes: Any, tables: Any, count: int) -> Any:
    look_up = partial(_look_up_portably, builder)
    slot = cgutils.alloca_once(builder, _SHORTS)
    builder.store(_SHORTS(None), slot)
    with cgutils.for_range(builder, _I32(count)) as loop:
        own_codes = builder.gep(codes, [builder.mul(loop.index, _I32(64))])
        own_tables = builder.gep(tables, [builder.mul(loop.index, _I32(TABLE_BYTES))])
        for position in range(4):
            entries = _entries(builder, _SIXTEEN_BYTES, look_up, own_codes, own_tables, LANES * position)
            pairs = _load(builder, _SIXTEEN_BYTES, own_tables, MULTIPLIERS + position % 2 * LANES)
            multipliers = _shuffle(builder, pairs, pairs, [position // 2] * LANES)
            products = builder.mul(builder.zext(entries, _SHORTS), builder.zext(multipliers, _SHORTS))
            builder.store(builder.add(builder.load(slot), products), slot)
    return builder.load(slot)


@_operation
def sum_entries(_typing: Any, codes: Any, index: Any, tables: Any, count: Any) -> Any:
    """For sixteen points, the sum over their bytes of the two nibbles' entries, times that position's multiplier.

    `codes` has, from `index` on, `count` times four positions, each with one byte of every point. `tables` has
    `TABLE_BYTES` for each four. Both hold uint8, and the count is a constant. A byte's two entries must add up to less
    than 256.
    """
    if not isinstance(count, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(codes)(context, builder, values[0]).data, [values[1]])
        operands = first, context.make_array(tables)(context, builder, values[2]).data, count.literal_value
        if _has(context, "avx512vnni") and _has(context, "avx512vbmi"):
            return _with_avx512(context, builder, *operands)
        return builder.zext((_with_avx2 if _has(context, "avx2") else _portably)(builder, *operands), _WORDS)

    return _words(codes, types.intp, tables, count), generate
