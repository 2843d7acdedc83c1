"""The layout of the hash table that finds an id's slot in a point log.

The table is a row of buckets. Each has sixteen tags of one byte, and then as many slot numbers. A tag is 0 for an empty
entry, and otherwise comes from the id's hash. An id that finds its bucket full goes on to the next.
"""

from typing import NamedTuple

import numpy as np

from ..native.column import COLUMN_PADDING
from ..native.jit import CACHE_LINE, Array, aligned, inlined
from ..native.narrow import number_at, set_number, width_for
from ..native.simd import LANES, any_set, load_bytes, prefetch, words

_ALL_LANES = (1 << LANES) - 1


class SlotTable(NamedTuple):
    """`slot_bytes` is the width of a slot number. A log that needs no table has one without buckets."""

    data: Array
    buckets: int
    slot_bytes: int


def shape_for(room: int) -> tuple[int, int]:
    """The buckets and the width for this many slots. The load stays under nine tenths, and the size changes in steps of
    an eighth, so that the table is seldom rebuilt.
    """
    least = (room + room // 9) // LANES
    shift = max(least.bit_length() - 4, 0)
    return ((least >> shift) + (room > 0)) << shift, width_for(room)


def nbytes_for(room: int) -> int:
    """The size of `empty_table(room)`."""
    buckets, slot_bytes = shape_for(room)
    return buckets * LANES * (1 + slot_bytes) + COLUMN_PADDING


def empty_table(room: int) -> SlotTable:
    """A table for this many slots."""
    return SlotTable(aligned(nbytes_for(room) - CACHE_LINE, np.uint8), *shape_for(room))


@inlined
def home(table: SlotTable, hash_value: int) -> int:
    """The bucket at which the search for a hash starts."""
    return (hash_value & 0x7FFFFFFF) * table.buckets >> 31


@inlined
def _start(table: SlotTable, bucket: int) -> int:
    return bucket * LANES * (1 + table.slot_bytes)


@inlined
def _tag(hash_value: int) -> int:
    return max(hash_value >> 32 & 255, 1)


@inlined
def ask_for(table: SlotTable, hash_value: int) -> None:
    """Start loading the home of a hash, and the bucket after it."""
    prefetch(table.data, _start(table, home(table, hash_value)))
    prefetch(table.data, _start(table, home(table, hash_value)) + CACHE_LINE)


@inlined
def look_in(table: SlotTable, bucket: int, hash_value: int) -> tuple[int, int]:
    """A bit for each entry of a bucket that has the tag of this hash, and one for each that is empty."""
    tags = load_bytes(table.data, _start(table, bucket))
    return any_set(tags ^ words(_tag(hash_value))) ^ _ALL_LANES, any_set(tags) ^ _ALL_LANES


@inlined
def slot_in(table: SlotTable, bucket: int, lane: int) -> int:
    """The slot in an entry that is not empty."""
    return number_at(table.data[_start(table, bucket) + LANES :], table.slot_bytes, lane)


@inlined
def enter(table: SlotTable, entry: int, hash_value: int, slot: int) -> None:
    """Fill an entry, whose number is its bucket's times sixteen, plus its lane."""
    start, lane = _start(table, entry // LANES), entry % LANES
    table.data[np.uint64(start + lane)] = _tag(hash_value)
    set_number(table.data[start + LANES :], table.slot_bytes, lane, slot)
