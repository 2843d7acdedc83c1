"""The inner loops of products of byte matrices. Their sums are whole numbers, and so the same everywhere.

Loading the columns limits the speed, so in a tile four rows share each load.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .simd import (
    _BYTES,
    _HALVES,
    _I32,
    _SHORTS,
    _WORDS,
    LANES,
    _add_byte_products,
    _call,
    _has,
    _operation,
    _piecewise,
    _shuffle,
    _words,
)

_ROWS, _EIGHT = 4, ir.VectorType(_I32, 8)


class _Tile(NamedTuple):
    """The LLVM values that say where a tile's operands are."""

    columns: Any
    step: Any
    #: Each row's address as bytes, and as 16-bit numbers.
    rows: Sequence[Any]
    wide_rows: Sequence[Any]
    depth: Any


def _load_from_words(builder: Any, kind: Any, words: Any, index: Any, offset: int = 0) -> Any:
    address = builder.gep(builder.bitcast(words, _I32.as_pointer()), [builder.add(index, index.type(offset))])
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)


def _splat(builder: Any, kind: Any, word: Any) -> Any:
    vector = builder.insert_element(kind(None), word, _I32(0))
    return _shuffle(builder, vector, vector, [0] * kind.count)


def _accumulate(builder: Any, kind: Any, depth: Any, advance: Callable[[Any, list[Any]], None]) -> list[Any]:
    """Loop over the depth with two sums for each row, which `advance(index, sums)` replaces in their list."""
    slots = [cgutils.alloca_once_value(builder, kind(None)) for _ in range(2 * _ROWS)]
    with cgutils.for_range(builder, depth) as loop:
        sums = [builder.load(slot) for slot in slots]
        advance(loop.index, sums)
        for value, slot in zip(sums, slots, strict=True):
            builder.store(value, slot)
    return [builder.load(slot) for slot in slots]


def _from_bytes(context: Any, builder: Any, tile: _Tile) -> list[Any]:
    def advance(index: Any, sums: list[Any]) -> None:
        for side in range(2):
            lanes = _load_from_words(builder, _WORDS, tile.columns, builder.mul(index, tile.step), side * LANES)
            for row, address in enumerate(tile.rows):
                four, at = _splat(builder, _WORDS, _load_from_words(builder, _I32, address, index)), side * _ROWS + row
                sums[at] = _add_byte_products(context, builder, sums[at], lanes, four)

    return _accumulate(builder, _WORDS, tile.depth, advance)


def _pair_products(context: Any, builder: Any, unsigned: Any, signed: Any) -> Any:
    """With AVX2 or better: the products of 64 bytes added in pairs, which must fit 16 bits."""
    both = [builder.bitcast(value, _BYTES) for value in (unsigned, signed)]
    if _has(context, "avx512bw"):
        return _call(builder, "llvm.x86.avx512.pmaddubs.w.512", _HALVES, *both)
    return _piecewise(builder, 2, partial(_call, builder, "llvm.x86.avx2.pmadd.ub.sw", _SHORTS), *both)


def _short_pair_products(context: Any, builder: Any, left: Any, right: Any) -> Any:
    """With AVX2 or better: the products of 16 or 32 numbers of 16 bits, added in pairs."""
    if left.type == _HALVES and _has(context, "avx512bw"):
        return _call(builder, "llvm.x86.avx512.pmaddw.d.512", _WORDS, left, right)
    with_avx2 = partial(_call, builder, "llvm.x86.avx2.pmadd.wd", _EIGHT)
    return _piecewise(builder, left.type.count // LANES, with_avx2, left, right)


def _widened_pair(builder: Any, lanes: Any, pair: int) -> Any:
    """The first or second two bytes of each lane, as 16-bit numbers."""
    size = lanes.type.count
    order = [place for first in range(2 * pair, size, 4) for source in (first, first + 1) for place in (source, size)]
    return builder.bitcast(_shuffle(builder, lanes, lanes.type(None), order), ir.VectorType(ir.IntType(16), size // 2))


def _from_shorts(context: Any, builder: Any, tile: _Tile, kind: Any, first: int) -> list[Any]:
    """Without VNNI only 16-bit numbers are multiplied exactly. Each row gets two sums of a register's `kind`, for the
    columns from `first` on.
    """
    as_bytes = ir.VectorType(ir.IntType(8), 4 * kind.count)

    def advance(index: Any, sums: list[Any]) -> None:
        at = builder.mul(index, tile.step)
        lanes = [_load_from_words(builder, as_bytes, tile.columns, at, first + side * kind.count) for side in range(2)]
        for pair in range(2):
            sides = [_widened_pair(builder, each, pair) for each in lanes]
            for row, address in enumerate(tile.wide_rows):
                two = _splat(builder, kind, _load_from_words(builder, _I32, address, builder.add(index, index), pair))
                for side, own in enumerate(sides):
                    products = _short_pair_products(context, builder, own, builder.bitcast(two, own.type))
                    sums[side * _ROWS + row] = builder.add(sums[side * _ROWS + row], products)

    return _accumulate(builder, kind, tile.depth, advance)


def _tile_sums(context: Any, builder: Any, tile: _Tile) -> list[Any]:
    if not _reads_wide(context):
        return _from_bytes(context, builder, tile)
    if _has(context, "avx512bw"):
        return _from_shorts(context, builder, tile, _WORDS, 0)
    # AVX2 has the registers for sixteen columns at a time.
    halves = [_from_shorts(context, builder, tile, _EIGHT, first) for first in (0, LANES)]
    return [_shuffle(builder, own[row], own[_ROWS + row], range(LANES)) for own in halves for row in range(_ROWS)]


def _reads_wide(context: Any) -> bool:
    return _has(context, "avx2") and not _has(context, "avx512vnni")


@_operation
def reads_wide(_typing: Any) -> Any:
    """Whether `tile_products` reads only its 16-bit rows. Their numbers then need not fit a byte."""
    return types.boolean(), lambda context, *_: context.get_constant(types.boolean, _reads_wide(context))


@_operation
def has_wide_registers(_typing: Any) -> Any:
    """Whether there are 32 registers that each hold sixteen lanes."""
    return types.boolean(), lambda context, *_: context.get_constant(types.boolean, _has(context, "avx512bw"))


@_operation
def tile_products(_typing: Any, columns: Any, at: Any, step: Any, rows: Any, wide: Any, start: Any, depth: Any) -> Any:
    """Each of four rows' products with the first sixteen columns, and then each one's with the other sixteen.

    `columns` has a word of four unsigned bytes for each of the 32 columns at the index `at`, and each further four
    bytes `step` words on. `rows` (4, width) is int8, and `wide` holds it again as int16. The products are over
    `depth` times four of their numbers, from `start` on.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip((columns, rows, wide), (values[0], *values[3:5]), strict=True)
        first, *both = (context.make_array(kind)(context, builder, value) for kind, value in pairs)
        width = builder.extract_value(both[0].shape, 1)
        offsets = [builder.add(builder.mul(width, width.type(row)), values[5]) for row in range(_ROWS)]
        narrow_rows, wide_rows = ([builder.gep(array.data, [offset]) for offset in offsets] for array in both)
        tile = _Tile(builder.gep(first.data, [values[1]]), values[2], narrow_rows, wide_rows, values[6])
        return context.make_tuple(builder, signature.return_type, _tile_sums(context, builder, tile))

    return types.UniTuple(_words, 2 * _ROWS)(
        columns, types.intp, types.intp, rows, wide, types.intp, types.intp
    ), generate


@_operation
def add_short_products(_typing: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """As `add_byte_products`, for unsigned bytes below 128 and sums of which only the low 16 bits are wanted. Read
    those with `short_sums`. With AVX2 it is over twice as fast, because each half of a lane has a sum of its own.
    """

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        if _has(context, "avx512vnni"):
            return _add_byte_products(context, builder, *values)
        so_far, left, right = (builder.bitcast(value, _HALVES) for value in values)
        if _has(context, "avx2"):
            pairs = _pair_products(context, builder, left, right)
        else:
            eight, low_byte = _HALVES([8] * 2 * LANES), _HALVES([255] * 2 * LANES)
            even = builder.mul(builder.and_(left, low_byte), builder.ashr(builder.shl(right, eight), eight))
            pairs = builder.add(even, builder.mul(builder.lshr(left, eight), builder.ashr(right, eight)))
        return builder.bitcast(builder.add(so_far, pairs), _WORDS)

    return _words(_words, _words, _words), generate


@_operation
def short_sums(_typing: Any, sums: Any) -> Any:
    """Lanes whose low 16 bits are those of what `add_short_products` has added up."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        whole = _has(context, "avx512vnni")
        return values[0] if whole else builder.add(values[0], builder.lshr(values[0], _WORDS([16] * LANES)))

    return _words(_words), generate
