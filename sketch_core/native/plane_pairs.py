"""Bit planes of two codes at a time, as 32 bytes each. The first code has the first eight lanes.

Byte j of a code stands for the bit `BIT_OF_BYTE[j]` of its planes. All results are whole numbers, and so the same on
every processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .byte_tiles import _EIGHT, _splat
from .nibbles import _load, _look_up_portably
from .simd import _HALF, _I32, _SHORTS, _SIXTEEN_BYTES, LANES, _call, _has, _operation, _pure, _shuffle, _words

BIT_OF_BYTE = np.arange(32) % 4 * 8 + np.arange(32) // 4


def _is_set(builder: Any, plane: Any) -> Any:
    bits = _HALF([1 << byte // 4 for byte in range(32)])
    return builder.icmp_unsigned("==", builder.and_(builder.bitcast(_splat(builder, _EIGHT, plane), _HALF), bits), bits)


def _apart(builder: Any, lanes: Any) -> list[Any]:
    return [builder.bitcast(_shuffle(builder, lanes, lanes, range(first, first + 8)), _HALF) for first in (0, 8)]


def _joined(builder: Any, halves: list[Any]) -> Any:
    first, second = (builder.bitcast(half, _EIGHT) for half in halves)
    return _shuffle(builder, first, second, range(LANES))


@_operation
def append_planes(_typing: Any, numbers: Any, first: Any, second: Any) -> Any:
    """Give each byte one more low bit, from its own code's plane."""

    def emit(builder: Any, lanes: Any, *planes: Any) -> Any:
        pairs = zip(_apart(builder, lanes), planes, strict=True)
        return _joined(
            builder, [builder.sub(builder.add(own, own), builder.sext(_is_set(builder, p), _HALF)) for own, p in pairs]
        )

    return _pure(_words, (_words, types.uint32, types.uint32), emit)


def _look_up(context: Any, builder: Any, table: Any, numbers: Any) -> Any:
    if _has(context, "avx2"):
        return _call(builder, "llvm.x86.avx2.pshuf.b", _HALF, _shuffle(builder, table, table, range(32)), numbers)
    sides = (_shuffle(builder, numbers, numbers, range(first, first + LANES)) for first in (0, LANES))
    low, high = (_look_up_portably(builder, table, side) for side in sides)
    return _shuffle(builder, low, high, range(32))


def _sums_of_four(context: Any, builder: Any, unsigned: Any, signed: Any) -> Any:
    if _has(context, "avx2"):
        pairs = _call(builder, "llvm.x86.avx2.pmadd.ub.sw", _SHORTS, unsigned, signed)
        return _call(builder, "llvm.x86.avx2.pmadd.wd", _EIGHT, pairs, _SHORTS([1] * LANES))
    wide = ir.VectorType(_I32, 32)
    products = builder.mul(builder.zext(unsigned, wide), builder.sext(signed, wide))
    a, b, c, d = (_shuffle(builder, products, products, range(first, 32, 4)) for first in range(4))
    return builder.add(builder.add(a, b), builder.add(c, d))


@_operation
def level_products(_typing: Any, tables: Any, index: Any, numbers: Any, first: Any, second: Any) -> Any:
    """The products of each code's levels with a query, and their squares, added up lane by lane.

    From `index` on, the int8 `tables` has sixteen levels from 0 to 127, and then the query's 32 numbers from -127 to
    127. A byte of `numbers` picks a level, which is negative unless that byte's bit is set in its code's plane.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(context.make_array(tables)(context, builder, values[0]).data, [values[1]])
        table, query = _load(builder, _SIXTEEN_BYTES, start, 0), _load(builder, _HALF, start, LANES)
        products, squares = [], []
        for own, plane in zip(_apart(builder, values[2]), values[3:], strict=True):
            levels = _look_up(context, builder, table, own)
            signed = builder.select(_is_set(builder, plane), query, builder.neg(query))
            products.append(_sums_of_four(context, builder, levels, signed))
            squares.append(_sums_of_four(context, builder, levels, levels))
        return context.make_tuple(
            builder, signature.return_type, [_joined(builder, products), _joined(builder, squares)]
        )

    return types.UniTuple(_words, 2)(tables, types.intp, _words, types.uint32, types.uint32), generate
