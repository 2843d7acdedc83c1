"""How a remembered point is laid out in a log of 32-bit words, and how that log is compacted.

    links (5) | sizes | step | error | time (2) | group (2, if grouped) | codes | id

A point is named by the position of its first word, and 0 names none. Each link leads to the point that came before it
in the same bucket of one hash table. The last table is by id. In the others a point also has a tag: four more bits of
its key, which tell it from most points that share its bucket by chance.
"""

from typing import NamedTuple

import numpy as np

from ..native.jit import Array, allocating, compiled, inlined, signed
from ..native.simd import LANES, eight_bytes, move_bytes

TABLES = 4
BY_ID = TABLES
SIZES, STEP, ERROR, TIME, GROUP = TABLES + 1, TABLES + 2, TABLES + 3, TABLES + 4, TABLES + 6
#: From its lowest bit, `SIZES` holds the id's length, the bits for each number, the flag `DEAD`, and each table's tag.
BITS_AT, DEAD, TAGS_AT = 9, 1 << 15, 16
#: Where the first point starts. No point is shorter, so a position divided by this is unique.
FIRST = 16
#: Positions in `Memory.scalars`. `FORGOTTEN_AT` is the latest time of a point that was dropped for lack of room.
USED, LIMIT, NEWEST, FORGOTTEN, FORGOTTEN_AT = range(5)


class Memory(NamedTuple):
    """The log as words, floats and bytes, and the newest point of each bucket (tables + 1, buckets)."""

    words: Array
    floats: Array
    text: Array
    heads: Array
    #: For each bucket (tables, buckets), a bit for each tag that its points may have. It is no part of the state.
    tags: Array
    scalars: Array
    dim: int
    #: Where a point's codes start.
    codes: int
    #: It is 0 for the whole stream.
    window: int


@inlined
def code_words(dim: int, bits: int) -> int:
    """The length of a point's codes, which come in blocks of sixteen words."""
    return (dim * bits + 32 * LANES - 1) // (32 * LANES) * LANES


@inlined
def bits_of(memory: Memory, point: int) -> int:
    """How many bits the point has for each number."""
    return signed(memory.words[np.uint64(point + SIZES)]) >> BITS_AT & 63


@inlined
def id_span(memory: Memory, point: int) -> tuple[int, int]:
    """Where the point's id starts in `memory.text`, and its length."""
    start = 4 * (point + memory.codes + code_words(memory.dim, bits_of(memory, point)))
    return start, signed(memory.words[np.uint64(point + SIZES)]) & ((1 << BITS_AT) - 1)


@inlined
def tag_of(memory: Memory, point: int, table: int) -> int:
    """The point's tag in one table."""
    return signed(memory.words[np.uint64(point + SIZES)]) >> (TAGS_AT + 4 * table) & 15


@inlined
def end_of(memory: Memory, point: int) -> int:
    """The position after a point."""
    start, length = id_span(memory, point)
    return (start + length + 3) // 4


@inlined
def time_of(memory: Memory, point: int) -> int:
    """When the point passed, by the window's clock."""
    return signed(eight_bytes(memory.text, 4 * (point + TIME)))


@inlined
def is_live(memory: Memory, point: int) -> bool:
    """Whether the point was neither removed nor has expired."""
    expired = memory.window > 0 and time_of(memory, point) <= memory.scalars[NEWEST] - memory.window
    return not (memory.words[np.uint64(point + SIZES)] & DEAD or expired)


@inlined
def _resolved(memory: Memory, moved: Array, point: int, table: int) -> int:
    """Where a link leads after compaction. That of a point that goes is passed on to the point before it."""
    if not point:
        return signed(0)
    target = signed(moved[np.uint64(point // FIRST)])
    return target if target else signed(memory.words[np.uint64(point + table)])


@allocating
def compact(memory: Memory, most: int) -> None:
    """Remove the points that are not live, and then the oldest until at most `most` words are in use."""
    words, scalars, end = memory.words, memory.scalars, memory.scalars[USED]
    excess, point = FIRST - most, FIRST
    while point < end:
        excess += (end_of(memory, point) - point) * is_live(memory, point)
        point = end_of(memory, point)
    moved, point, target = np.zeros(end // FIRST + 1, np.uint32), FIRST, FIRST
    while point < end:
        length = end_of(memory, point) - point
        if is_live(memory, point) and excess > 0:
            excess, scalars[FORGOTTEN] = excess - length, scalars[FORGOTTEN] + 1
            scalars[FORGOTTEN_AT] = max(scalars[FORGOTTEN_AT], time_of(memory, point))
        elif is_live(memory, point):
            moved[point // FIRST], target = target, target + length
        for table in range(TABLES + 1):
            words[point + table] = _resolved(memory, moved, signed(words[point + table]), table)
        point += length
    for table in range(TABLES + 1):
        for bucket in range(memory.heads.shape[1]):
            if memory.heads[table, bucket]:
                memory.heads[table, bucket] = _resolved(memory, moved, signed(memory.heads[table, bucket]), table)
    point = FIRST
    while point < end:
        length, place = end_of(memory, point) - point, signed(moved[point // FIRST])
        if 0 < place < point:
            move_bytes(memory.text, 4 * place, 4 * (point - place), 4 * length)
        point += length
    scalars[USED] = target


@compiled
def collect_tags(memory: Memory) -> None:
    """Set `memory.tags` from the points that each bucket has now."""
    for table in range(TABLES):
        for bucket in range(memory.heads.shape[1]):
            point, present = signed(memory.heads[table, bucket]), signed(0)
            while point:
                present, point = present | 1 << tag_of(memory, point, table), signed(memory.words[point + table])
            memory.tags[table, bucket] = present


@allocating
def is_sound(memory: Memory) -> bool:
    """Whether every point is whole, and every link leads to an earlier point."""
    end, point = memory.scalars[USED], FIRST
    starts = np.zeros(end // FIRST + 1, np.uint32)
    while point < end:
        bits = bits_of(memory, point) if point + memory.codes <= end else 0
        if not (bits == 4 or bits == 8 or bits == 32) or end_of(memory, point) > end:
            return False
        for table in range(TABLES + 1):
            link = memory.words[point + table]
            if link >= point or starts[link // FIRST] != link:
                return False
        starts[point // FIRST] = point
        point = end_of(memory, point)
    astray = 0
    for link in memory.heads.ravel():
        astray += link >= end or starts[link // FIRST] != link
    return astray == 0


@compiled
def count_live(memory: Memory) -> int:
    """How many points are live."""
    point, live = FIRST, 0
    while point < memory.scalars[USED]:
        point, live = end_of(memory, point), live + is_live(memory, point)
    return live


@compiled
def id_spans(memory: Memory, points: Array, spans: Array) -> None:
    """Fill `spans` (count, 2) with the `id_span` of each of `points` (count,)."""
    for i in range(len(points)):
        spans[i, 0], spans[i, 1] = id_span(memory, points[i])


@compiled
def list_points(memory: Memory, points: Array) -> None:
    """Fill `points` (count,) with the first points of the log."""
    point = FIRST
    for i in range(len(points)):
        points[i], point = point, end_of(memory, point)
