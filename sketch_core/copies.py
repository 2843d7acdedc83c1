"""Finding, among prints, those within one radius of each other.

For each of the first sixteen bytes and each coarse value, a bit set names the prints that are close there. Those
in all sixteen sets of a print are then compared in full. Whether two prints match depends on them alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .jit import Array, aligned, kernel, signed, step
from .prints import CHUNK, chunk_gap
from .simd import LANES, any_set, load, lowest_bit, store, words

#: A print's step is the radius over this.
STEPS = 4
_HEADS, _LEVELS, _LEVEL_BITS = 16, 64, 2
# Four standard deviations at the radius, so that one pair in a thousand is missed there, and fewer within.
_REACH = 4
# Where groups lie far apart, so many already leave no candidate.
_FIRST_HEADS = 6
_GROUP = 32 * LANES


def limit_for(length: int, width: int) -> int:
    """The sum of squared steps that `length` of a print's `width` bytes rarely exceed at the radius."""
    variance = 2 * STEPS**4 * (1 - length / width) + 4 * STEPS**2 / 6
    return math.ceil(length * (STEPS**2 + 1 / 6) + 3 * math.sqrt(length * variance))


class _Table(NamedTuple):
    #: Its entries are the rows of the first, and then of the second.
    first: Array
    second: Array
    #: For each head and level, a bit for each entry of the group in hand.
    sets: Array
    scratch: Array


@step
def _fill_group(table: _Table, group: int) -> None:
    held, sets, exact = len(table.first), table.sets, table.scratch
    for at in range(0, len(sets), LANES):
        store(sets, at, words(0))
    for place in range(min(_GROUP, held + len(table.second) - group * _GROUP)):
        entry = group * _GROUP + place
        own = table.first[entry] if entry < held else table.second[entry - held]
        for head in range(_HEADS):
            at = (head * _LEVELS + (own[head] >> _LEVEL_BITS)) * LANES + (place >> 5)
            sets[np.uint64(at)] |= np.uint32(1 << (place & 31))
    for first in range(0, len(sets), _LEVELS * LANES):
        near = words(0)
        for level in range(_LEVELS):
            store(exact, level * LANES, load(sets, first + level * LANES))
        for level in range(-_REACH - 1, _REACH):
            near = near ^ load(exact, level % _LEVELS * LANES)
        for level in range(_LEVELS):
            near = near ^ load(exact, (level + _REACH) % _LEVELS * LANES)
            near = near ^ load(exact, (level - _REACH - 1) % _LEVELS * LANES)
            store(sets, first + level * LANES, near)


@step
def _near(sets: Array, own: Array, head: int) -> Any:
    return load(sets, (head * _LEVELS + (signed(own[head]) >> _LEVEL_BITS)) * LANES)


@step
def _matches(a: Array, b: Array, limit: int) -> bool:
    gap = 0
    for at in range(0, len(a), CHUNK):
        gap += chunk_gap(a, b, at)
        if gap > limit:
            return False
    return True


@step
def _match_group(table: _Table, group: int, asked: Array, limit: int, in_turn: bool, live: Array, found: Array) -> None:
    held, candidates, sets, first = len(table.first), table.scratch, table.sets, group * _GROUP
    for i in range(max(0, first - held) if in_turn else 0, len(asked)):
        own, bits = asked[i], load(live, group * LANES)
        for head in range(_FIRST_HEADS):
            bits = bits & _near(sets, own, head)
        lanes = any_set(bits)
        if lanes:
            for later in range(_FIRST_HEADS, _HEADS):
                bits = bits & _near(sets, own, later)
            store(candidates, 0, bits)
            lanes = any_set(bits)
        while lanes:
            lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
            word = signed(candidates[lane])
            while word:
                entry, word = first + 32 * lane + lowest_bit(word), word & (word - 1)
                if not _matches(own, table.first[entry] if entry < held else table.second[entry - held], limit):
                    continue
                if in_turn:
                    found[entry] = i
                    live[entry >> 5] ^= np.uint32(1 << (entry & 31))
                else:
                    found[i] += 1
        if in_turn and held + i < first + _GROUP:
            live[(held + i) >> 5] |= np.uint32(1 << ((held + i) & 31))


@kernel
def _match(table: _Table, asked: Array, limit: int, in_turn: bool, live: Array, found: Array) -> None:
    """In turn, each entry of `second` ends the earlier ones that it matches, and `found` says which ended each.

    Otherwise `found` counts the matches of each of `asked`.
    """
    for group in range(len(live) // LANES):
        _fill_group(table, group)
        _match_group(table, group, asked, limit, in_turn, live, found)


def _run(first: Array, second: Array, asked: Array, limit: int, in_turn: bool, found: Array) -> Array:
    table = _Table(first, second, aligned(_HEADS * _LEVELS * LANES, np.uint32), aligned(_LEVELS * LANES, np.uint32))
    places = np.arange(-(-(len(first) + len(second)) // _GROUP) * _GROUP)
    _match(table, asked, limit, in_turn, np.packbits(places < len(first), bitorder="little").view(np.uint32), found)
    return found


def successors(held: Array, arrivals: Array, limit: int) -> Array:
    """For each held print and then each arrival, the first later arrival that matches it, or -1."""
    return _run(held, arrivals, arrivals, limit, True, np.full(len(held) + len(arrivals), -1))


def count_matches(held: Array, asked: Array, limit: int) -> Array:
    """For each of `asked`, how many held prints match it."""
    return _run(held, held[:0], asked, limit, False, np.zeros(len(asked), np.int64))
