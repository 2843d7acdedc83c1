"""Finding, among prints, those within one radius of each other.

For each of the first sixteen bytes and each coarse value, a bit set names the prints that are close there. Those
in all sixteen sets of a print are then compared in full. Whether two prints match depends on them alone.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .jit import Array, aligned, kernel, signed, step
from .prints import CHUNK
from .simd import LANES, add_byte_products, any_set, load, lowest_bit, prefetch, store, total, words, wrapped_gaps

#: A print's step is the radius over this.
STEPS = 4
_HEADS, _LEVELS, _LEVEL_BITS = 16, 64, 2
# Four standard deviations at the radius, so that one pair in a thousand is missed there, and fewer within.
_REACH = 4
# Where groups lie far apart, so many already leave no candidate.
_FIRST_HEADS = 6
_GROUP = 32 * LANES
# Twice the mean at the radius, which three pairs in a million exceed there.
_CHUNK_LIMIT = round(2 * CHUNK * (STEPS**2 + 1 / 6))
_COUNT, _END, _END_EARLIER = range(3)


def limit_for(length: int, width: int) -> int:
    """The sum of squared steps that `length` of a print's `width` bytes rarely exceed at the radius."""
    variance = 2 * STEPS**4 * (1 - length / width) + 4 * STEPS**2 / 6
    return math.ceil(length * (STEPS**2 + 1 / 6) + 3 * math.sqrt(length * variance))


class _Group(NamedTuple):
    """Scratch space for up to `_GROUP` prints."""

    #: For each head and level, a bit for each print.
    sets: Array
    #: Each print's first chunk, which turns most false candidates away.
    chunks: Array
    #: A bit for each print that may still be matched.
    live: Array
    #: For some of those asked: their numbers, and a bit for each candidate.
    turns: Array
    candidates: Array


@step
def _fill(group: _Group, prints: Array) -> None:
    sets, exact = group.sets, group.candidates
    for at in range(0, len(sets), LANES):
        store(sets, at, words(0))
    store(group.live, 0, words(-1))
    for place in range(len(prints)):
        prefetch(prints[min(place + 12, len(prints) - 1)], 0)
        own = prints[place]
        store(group.chunks, place * CHUNK, load(own, 0))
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
def _list_candidates(group: _Group, places: Array, start: int, end: int) -> int:
    """`places` says where in the sets each head of each asked print looks."""
    count, sets = 0, group.sets
    for i in range(start, end):
        own, bits = places[np.uint64(i)], load(group.live, 0)
        for head in range(_FIRST_HEADS):
            bits = bits & load(sets, own[head])
        if any_set(bits):
            for later in range(_FIRST_HEADS, _HEADS):
                bits = bits & load(sets, own[later])
            store(group.candidates, count * LANES, bits)
            group.turns[np.uint64(count)] = i
            count += any_set(bits) != 0
    return count


@step
def _gap(a: Array, b: Array, start: int, end: int) -> int:
    """The sum of squared steps between whole chunks of two prints."""
    squares = words(0)
    for at in range(start, end, CHUNK):
        gaps = wrapped_gaps(load(a, at), load(b, at))
        squares = add_byte_products(squares, gaps, gaps)
    return signed(total(squares))


@step
def _matches(own: Array, chunk: Array, other: Array, limit: int) -> bool:
    gap = _gap(own, chunk, 0, CHUNK)
    return gap <= _CHUNK_LIMIT and gap + _gap(own, other, CHUNK, len(own)) <= limit


@step
def _check(
    group: _Group, listed: int, held: Array, first: int, asked: Array, limit: int, task: int, found: Array
) -> None:
    for n in range(listed):
        i, bits = group.turns[n], load(group.candidates, n * LANES) & load(group.live, 0)
        end = min((i if task == _END_EARLIER else len(held)) - first, _GROUP)
        lanes = any_set(bits) & (1 << (end + 31 >> 5)) - 1
        while lanes:
            lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
            word = signed(group.candidates[n * LANES + lane] & group.live[lane])
            while word:
                place, word = 32 * lane + lowest_bit(word), word & (word - 1)
                if place >= end:
                    break
                if not _matches(asked[i], group.chunks[place * CHUNK :], held[first + place], limit):
                    continue
                if task == _COUNT:
                    found[i] += 1
                else:
                    found[first + place] = i
                    group.live[lane] ^= np.uint32(1 << (place & 31))


@kernel
def _match(group: _Group, held: Array, asked: Array, places: Array, limit: int, task: int, found: Array) -> None:
    for first in range(0, len(held), _GROUP):
        _fill(group, held[first : first + _GROUP])
        for start in range(first if task == _END_EARLIER else 0, len(asked), _LEVELS):
            listed = _list_candidates(group, places, start, min(start + _LEVELS, len(asked)))
            _check(group, listed, held, first, asked, limit, task, found)


@kernel
def _place(prints: Array, places: Array) -> None:
    for i in range(len(prints)):
        for head in range(_HEADS):
            places[i, head] = (head * _LEVELS + (prints[i, head] >> _LEVEL_BITS)) * LANES


class Matcher:
    """Some prints, to be matched with others: within `limit` squared steps."""

    def __init__(self, prints: Array, limit: int) -> None:
        self.prints, self._limit, self._places = prints, limit, np.empty((len(prints), _HEADS), np.uint16)
        _place(prints, self._places)
        sets, live, candidates = (aligned(count * LANES, np.uint32) for count in (_HEADS * _LEVELS, 1, _LEVELS))
        self._group = _Group(sets, aligned(_GROUP * CHUNK, np.uint8), live, np.empty(_LEVELS, np.int64), candidates)

    def _run(self, held: Array, task: int, found: Array) -> Array:
        _match(self._group, held, self.prints, self._places, self._limit, task, found)
        return found

    def first_matches(self, held: Array) -> Array:
        """For each held print, the first of these that matches it, or -1."""
        return self._run(held, _END, np.full(len(held), -1))

    @cached_property
    def successors(self) -> Array:
        """For each of these, the first later one that matches it, or -1."""
        return self._run(self.prints, _END_EARLIER, np.full(len(self.prints), -1))

    def count_matches(self, held: Array) -> Array:
        """For each of these, how many held prints match it."""
        return self._run(held, _COUNT, np.zeros(len(self.prints), np.int64))
