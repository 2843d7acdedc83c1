"""Products of rounded vectors with int8 axes. They are exact in whole numbers, and so the same on every processor.

Processors multiply unsigned bytes by signed ones, so the axes are shifted to be unsigned. What that adds to a product,
its *excess*, is taken off again. Without VNNI, the quickest instruction adds each two products in 16 bits. That is
exact while the vector's two numbers add up to at most 128 either way. The few pairs that do not are split, and their
second numbers are multiplied afterwards. Adjacent numbers are often alike, as pixels are, so every second one is
negated, in both the vectors and the axes.
"""

from typing import Any, NamedTuple

import numpy as np

from ..native.byte_tiles import reads_wide, tile_products
from ..native.jit import Array, aligned, allocating, inlined, signed
from ..native.set_bits import append_bits
from ..native.simd import (
    LANES,
    add_byte_products,
    floats,
    floor,
    load,
    store,
    store_low_bytes,
    total,
    words,
)
from ..native.small_products import add_small_products, four_small_sums, large_pairs

#: Axes come in groups of this many, so that one bit of each fills a word.
GROUP = 32
#: A second byte adds this many bits to a number. With more, a block's products could overflow 32 bits.
LOW_BITS = 7
# Flipping these bits of four signed bytes adds 128 to the first and third, and takes the other two from 127.
_SHIFT = np.int32(0x7F807F80)
_SIGNS, _SHIFTS = (np.tile(np.array(pair, np.int32), LANES // 2) for pair in ((1, -1), (128, 127)))
# The first number of each pair in a word.
_FIRSTS = 0x00FF00FF


def pack(axes: Array) -> Array:
    """Int8 `axes` (groups * 32, block) as (groups, block / 4, 32) words, each with four numbers of an axis."""
    groups = np.ascontiguousarray(axes).view(np.int32).reshape(len(axes) // GROUP, GROUP, -1).transpose(0, 2, 1)
    packed: Array = np.bitwise_xor(groups, _SHIFT, out=aligned(groups.size, np.int32).reshape(groups.shape))
    return packed


def unpack(packed: Array) -> Array:
    """The `axes` that `pack` was given."""
    axes: Array = np.bitwise_xor(packed.transpose(0, 2, 1), _SHIFT, order="C")
    return axes.view(np.int8).reshape(GROUP * len(packed), -1)


class Rounded(NamedTuple):
    """Some vectors as whole numbers: each one's high byte and its low bits as int8, and all of it as int16."""

    #: How many bytes each number is rounded to.
    passes: int
    #: How many numbers a block has.
    block: int
    high: Array
    #: If pairs are split, this holds their second numbers instead.
    low: Array
    wide: Array
    #: For each vector, the size of a step. For each of its blocks, the excess.
    steps: Array
    excesses: Array
    #: For each vector, the words that were split. Each block's lie between two of its `split_ends`.
    split: Array
    split_ends: Array


@allocating
def room_for(count: int, width: int, block: int, passes: int) -> Rounded:
    """Room for `count` vectors of this width."""
    both, wide = np.empty((2, count, width), np.int8), np.empty((count, width), np.int16)
    steps, excesses = np.empty(count, np.float32), np.empty((count, width // block), np.int32)
    split, ends = np.empty((count, width // 4 + LANES), np.int32), np.empty((count, width // block + 1), np.int32)
    return Rounded(passes, block, both[0], both[1], wide, steps, excesses, split, ends)


@inlined
def _splits_pairs(rounded: Rounded) -> bool:
    return bool(reads_wide() and rounded.passes == 1)


@inlined
def _split_pairs(rounded: Rounded, row: int) -> None:
    """In each word with a pair that adds up to too much, move both second numbers from `high` to `low`."""
    high, low, split = rounded.high[row].view(np.int32), rounded.low[row].view(np.int32), rounded.split[row]
    blocks, count = rounded.excesses.shape[1], signed(0)
    rounded.split_ends[row, 0] = 0
    for block in range(blocks):
        so_far = high[: (block + 1) * rounded.block // 4]
        for at in range(block * rounded.block // 4, len(so_far), LANES):
            # A load past the last row's end reads the start of `low`.
            count = append_bits(split, count, at, large_pairs(so_far, at))
        rounded.split_ends[row, block + 1] = count
    for at in split[:count]:
        high[at], low[at] = high[at] & _FIRSTS, high[at] & ~_FIRSTS


@inlined
def round_into(rounded: Rounded, row: int, vector: Array, peak: np.float32) -> None:
    """Round a vector whose numbers are at most `peak` either way, and write it to a row of `rounded`."""
    blocks, low_bits = rounded.excesses.shape[1], LOW_BITS * (rounded.passes - 1)
    step, high, low = peak / np.float32(127 << low_bits), rounded.high[row], rounded.low[row]
    for block in range(blocks):
        sums = words(0)
        for i in range(block * rounded.block, (block + 1) * rounded.block, LANES):
            steps = words(floor(load(vector, i) * floats(np.float32(1) / step) + floats(0.5))) * load(_SIGNS, 0)
            store_low_bytes(high, i, steps >> words(low_bits))
            if low_bits:
                store_low_bytes(low, i, steps & words((1 << low_bits) - 1))
            sums = sums + steps
        rounded.excesses[row, block] = total(sums * load(_SHIFTS, 0))
    rounded.steps[row] = step
    if _splits_pairs(rounded):
        _split_pairs(rounded, row)
    elif reads_wide():
        wide = rounded.wide[row]
        for i in range(len(wide)):
            wide[i] = high[i] * np.int16(1 << LOW_BITS) + low[i]


class Group(NamedTuple):
    """A group of axes, and where its products go."""

    #: All the packed axes, and for each of them 1 over its length.
    packed: Array
    factors: Array
    number: int
    #: Where its block starts in a vector, and that block's number.
    start: int
    block: int
    #: It has a row for each rounded vector, and a column for each axis.
    out: Array


@inlined
def _put(group: Group, rounded: Rounded, row: int, sums: tuple[Any, Any]) -> None:
    excess = words(rounded.excesses[row, group.block])
    for at, own in ((group.number * GROUP, sums[0]), (group.number * GROUP + LANES, sums[1])):
        store(group.out[row], at, floats(own - excess) * load(group.factors, at) * floats(rounded.steps[row]))


@inlined
def _put_with_seconds(group: Group, rounded: Rounded, row: int, sums: tuple[Any, Any]) -> None:
    """Add the products of the numbers that were split off."""
    (left, right), packed, seconds = sums, group.packed, rounded.low[row].view(np.int32)
    ends = rounded.split_ends[row, group.block :]
    for place in rounded.split[row, ends[0] : ends[1]]:
        at, four = (group.number * packed.shape[1] + place - group.start // 4) * GROUP, words(seconds[np.uint32(place)])
        left = add_small_products(left, load(packed, at), four)
        right = add_small_products(right, load(packed, at + LANES), four)
    _put(group, rounded, row, (left, right))


@inlined
def _four_with_split_pairs(group: Group, rounded: Rounded, row: int) -> None:
    axes, place = group.packed[group.number], group.number * GROUP
    fours, block = rounded.high[row : row + 4].view(np.int32), slice(group.start // 4, group.start // 4 + len(axes))
    own = fours[0][block], fours[1][block], fours[2][block], fours[3][block]
    # AVX2 has the registers for sixteen axes at a time, so their sums wait in the output.
    waiting = group.out[row : row + 4].view(np.int32)
    for half in range(0, GROUP, LANES):
        for i, sums in enumerate(four_small_sums(axes, (half, half, half, half), GROUP, own)):
            store(waiting[i], place + half, sums)
    for i in range(4):
        _put_with_seconds(group, rounded, row + i, (load(waiting[i], place), load(waiting[i], place + LANES)))


@inlined
def _tile(group: Group, rows: Array, wide: Array) -> Any:
    depth = group.packed.shape[1]
    return tile_products(group.packed, group.number * depth * GROUP, GROUP, rows, wide, group.start, depth)


@inlined
def multiply_four(group: Group, rounded: Rounded, row: int) -> None:
    """Write the products of this row and the next three."""
    if _splits_pairs(rounded):
        _four_with_split_pairs(group, rounded, row)
        return
    wide = rounded.wide[row : row + 4]
    a, b, c, d, e, f, g, h = _tile(group, rounded.high[row : row + 4], wide)
    if rounded.passes > 1 and not reads_wide():
        low, by = _tile(group, rounded.low[row : row + 4], wide), words(LOW_BITS)
        a, b, c, d = (a << by) + low[0], (b << by) + low[1], (c << by) + low[2], (d << by) + low[3]
        e, f, g, h = (e << by) + low[4], (f << by) + low[5], (g << by) + low[6], (h << by) + low[7]
    for i, sums in enumerate(((a, e), (b, f), (c, g), (d, h))):
        _put(group, rounded, row + i, sums)


@inlined
def multiply_one(group: Group, rounded: Rounded, row: int) -> None:
    """Write the products of one row."""
    packed, left, right = group.packed, words(0), words(0)
    for byte in range(rounded.passes):
        fours = (rounded.low[row] if byte else rounded.high[row]).view(np.int32)
        left, right = left << words(LOW_BITS), right << words(LOW_BITS)
        for j in range(packed.shape[1]):
            at, four = (group.number * packed.shape[1] + j) * GROUP, words(fours[np.uint64(group.start // 4 + j)])
            first, second = load(packed, at), load(packed, at + LANES)
            if _splits_pairs(rounded):
                left, right = add_small_products(left, first, four), add_small_products(right, second, four)
            else:
                left, right = add_byte_products(left, first, four), add_byte_products(right, second, four)
    if _splits_pairs(rounded):
        _put_with_seconds(group, rounded, row, (left, right))
    else:
        _put(group, rounded, row, (left, right))
