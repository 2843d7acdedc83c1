"""Loops that use each operation that has code of its own for some processors, and arguments for them."""

import numpy as np

from vecsketch.sketch_core.native.bit_planes import join_planes, load_shorts, paired
from vecsketch.sketch_core.native.byte_tiles import add_short_products, short_sums, tile_products
from vecsketch.sketch_core.native.nibbles import MOST_MULTIPLIER, MOST_MULTIPLIERS, sum_entries
from vecsketch.sketch_core.native.plane_lanes import four_columns, look_up, negated_unless
from vecsketch.sketch_core.native.simd import load, store, words
from vecsketch.sketch_core.native.small_products import add_small_products

#: How many numbers of each row are skipped, and how many sets of four positions are looked up.
SKIPPED, SETS = 8, 3


def operate(columns, rows, wide, tables, products, entries):
    for number, sums in enumerate(tile_products(columns, 0, 32, rows, wide, SKIPPED, (rows.shape[1] - SKIPPED) // 4)):
        store(products, 16 * number, sums)
    store(entries, 0, sum_entries(columns.view(np.uint8), 0, tables, SETS))


def multiply_shortly(unsigned, signed, out):
    """The bytes are (any, 64)."""
    sums = words(0)
    for at in range(0, unsigned.size, 64):
        sums = add_short_products(sums, load(unsigned, at), load(signed, at))
    store(out, 0, short_sums(sums))


def multiply_levels(table, numbers, signs, query, out):
    """The first four arguments hold 64 bytes each."""
    levels, signed = look_up(load(table, 0), load(numbers, 0)), negated_unless(load(signs, 0), load(query, 0))
    store(out, 0, add_small_products(words(7), levels, signed))


def join(codes, places, out):
    """`codes` is (4, a multiple of 16), and `out` (4, 32)."""
    size = codes.shape[1]
    pairs, shorts = np.empty(codes.size, np.uint32), np.empty(32, np.int16)
    for first in (0, 2):
        for at in range(0, size, 16):
            for half, lanes in enumerate(paired(load(codes[first], at), load(codes[first + 1], at))):
                store(pairs, first * size + 2 * at + 16 * half, lanes)
    for code, numbers in enumerate(join_planes(pairs, 2 * size, places, len(places))):
        store(shorts, 0, numbers)
        for at in (0, 16):
            store(out[code], at, load_shorts(shorts, at))


def transpose(array, starts, out):
    for number, column in enumerate(four_columns(array, 3, starts)):
        store(out, 16 * number, column)


def arguments(seed, width=24):
    """The first seed gives the extreme bytes, at which careless sums of 16 bits would overflow."""
    rng = np.random.default_rng(seed)

    def random_bytes(count, extreme, below=256):
        return rng.integers(below, size=count, dtype=np.uint8) if seed else np.full(count, extreme, np.uint8)

    columns = random_bytes(32 * width, 255).view(np.int32)
    rows = random_bytes(4 * (SKIPPED + width), 128).view(np.int8).reshape(4, -1)
    multipliers = random_bytes(4 * SETS, 0, 17)
    for position in rng.choice(4 * SETS, 4, replace=False):
        multipliers[position] += min(
            MOST_MULTIPLIER - int(multipliers[position]), MOST_MULTIPLIERS - int(multipliers.sum())
        )
    in_turn = np.tile(multipliers.reshape(SETS, 2, 2).transpose(0, 2, 1), 8).reshape(SETS, 32)
    entries, padding = [random_bytes((SETS, 64), 128, 129), random_bytes((SETS, 64), 127, 128)], np.ones_like(in_turn)
    tables = np.hstack([*entries, in_turn, padding]).ravel()
    return columns, rows, rows.astype(np.int16), tables, *(np.zeros(size, np.int32) for size in (128, 16))
