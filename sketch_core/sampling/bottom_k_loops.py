"""Inserts, deletes, evictions and expiry in a bottom-k sample, one change at a time.

Points fill slots 0 to size - 1. One pool of bytes holds their vectors from its front and their ids from its back, so
short ids leave room for more points. One heap finds the highest hash, and with a window another finds the oldest time.
A hash table with linear probing finds the slot of a hash.
"""

from typing import NamedTuple

import numpy as np

from ..native.heap import make_sift_down
from ..native.jit import Array, allocating, compiled, inlined, signed
from ..native.narrow import big_endian
from ..native.simd import LANES, prefetch
from ..native.splitmix import splitmix64
from .drops import HASH_RANGE, note_drop
from .rows import copy_row, encode

BY_HASH, BY_TIME = 0, 1
_NO_SLOT = -1
# How many slots ahead a gather asks for memory.
_AHEAD = 12
#: Positions in `Slots.scalars`.
SIZE, ID_FLOOR, ID_BYTES, NEWEST, THETA, ADMITTED = range(6)


class Slots(NamedTuple):
    """A sample's arrays. `keys`, `heaps` and `places` have the shape (heaps, capacity), and `rows` (rows, words)."""

    #: What each heap orders slots by, least first: the negated hash, and the time.
    keys: Array
    heaps: Array
    #: Where each slot stands in each heap.
    places: Array
    #: The hash table. Each entry is a slot plus 1, or 0 where it is empty.
    table: Array
    id_starts: Array
    id_lengths: Array
    pool: Array
    #: The pool again, as rows.
    rows: Array
    #: Set where a slot's content has changed, for an index to catch up with.
    dirty: Array
    #: For each slice of the window: its number, and the lowest hash dropped in it.
    dropped: Array
    scalars: Array


@inlined
def hash_text(text: Array, start: int, end: int, key: np.uint64) -> int:
    """A keyed hash of the id `text[start:end]`, uniform below `HASH_RANGE`."""
    state = splitmix64(key + np.uint64(end - start))
    for first in range(start, end, 8):
        state = splitmix64(state ^ np.uint64(big_endian(text, first, min(8, end - first)))) + key
    return signed(splitmix64(state) >> np.uint64(2))


@compiled
def hash_texts(text: Array, starts: Array, key: np.uint64, hash_values: Array) -> None:
    """Fill `hash_values` (count,) with the hash of each id in `text` (bytes,), which `starts` (count + 1,) divides."""
    for i in range(len(hash_values)):
        hash_values[i] = hash_text(text, starts[i], starts[i + 1], key)


#: One heap of slots: each slot's key, the slots in heap order, and each slot's place in that order.
_Heap = tuple[Array, Array, Array]


@inlined
def _slot_at(heap: _Heap, place: int) -> int:
    return signed(heap[1][np.uint64(place)])


@inlined
def _has_lower_key(heap: _Heap, slot: int, other: int) -> bool:
    return bool(heap[0][np.uint64(slot)] < heap[0][np.uint64(other)])


@inlined
def _put_slot(heap: _Heap, place: int, slot: int) -> None:
    heap[1][np.uint64(place)], heap[2][np.uint64(slot)] = slot, place


_sift_down = make_sift_down(_slot_at, _has_lower_key, _put_slot)


@inlined
def _settle(heap: _Heap, size: int, place: int, slot: int) -> None:
    """Put `slot` in the heap, moving it up or down from the vacant `place`."""
    while place and _has_lower_key(heap, slot, _slot_at(heap, (place - 1) // 2)):
        _put_slot(heap, place, _slot_at(heap, (place - 1) // 2))
        place = (place - 1) // 2
    _sift_down(heap, size, place, slot)


@inlined
def _home(table: Array, hash_value: int) -> int:
    return (hash_value & 0x7FFFFFFF) * len(table) >> 31


@inlined
def _probe(table: Array, keys: Array, hash_value: int) -> int:
    """The position where the table holds `hash_value`, or where it would be inserted."""
    at = _home(table, hash_value)
    while table[at] and keys[BY_HASH, table[at] - 1] != -hash_value:
        at = at + 1 if at + 1 < len(table) else 0
    return at


@inlined
def _unlist(table: Array, keys: Array, hash_value: int) -> None:
    """Remove a hash from the table by backward-shift deletion, which leaves no tombstone."""
    hole = at = _probe(table, keys, hash_value)
    while True:
        at = at + 1 if at + 1 < len(table) else 0
        if not table[at]:
            break
        home = _home(table, -keys[BY_HASH, table[at] - 1])
        if at - home + len(table) * (at < home) >= at - hole + len(table) * (at < hole):
            table[hole] = table[at]
            hole = at
    table[hole] = 0


@inlined
def _remove(s: Slots, slot: int) -> None:
    """Remove a point, and move the last point into its slot."""
    last = s.scalars[SIZE] - 1
    s.scalars[SIZE] = last
    s.scalars[ID_BYTES] -= s.id_lengths[slot]
    _unlist(s.table, s.keys, -s.keys[BY_HASH, slot])
    for h in range(len(s.heaps)):
        if s.places[h, slot] != last:
            place, moved = signed(s.places[h, slot]), signed(s.heaps[h, last])
            _settle((s.keys[h], s.heaps[h], s.places[h]), last, place, moved)
    s.dirty[slot] = s.dirty[last] = 1
    if slot == last:
        return
    s.table[_probe(s.table, s.keys, -s.keys[BY_HASH, last])] = slot + 1
    for h in range(len(s.heaps)):
        s.keys[h, slot], s.places[h, slot] = s.keys[h, last], s.places[h, last]
        s.heaps[h, s.places[h, slot]] = slot
    s.id_starts[slot], s.id_lengths[slot] = s.id_starts[last], s.id_lengths[last]
    copy_row(s.rows[last], s.rows[slot])


@inlined
def _note_drop(dropped: Array, scalars: Array, slice_length: int, hash_value: int, time: int) -> None:
    if slice_length:
        note_drop(dropped, slice_length, hash_value, time)
    else:
        scalars[THETA] = min(scalars[THETA], hash_value)


@compiled
def gather_ids(s: Slots, slots: Array, spacing: int, text: Array) -> None:
    """Copy the ids of `slots` (count,) into `text` (bytes,), and skip `spacing` bytes after each."""
    at = 0
    for i, slot in enumerate(slots):
        prefetch(s.id_starts, slots[min(i + 2 * _AHEAD, len(slots) - 1)])
        prefetch(s.pool, s.id_starts[slots[min(i + _AHEAD, len(slots) - 1)]])
        for j in range(s.id_lengths[slot]):
            text[np.uint64(at + j)] = s.pool[np.uint64(s.id_starts[slot] + j)]
        at += s.id_lengths[slot] + spacing


@compiled
def gather_rows(rows: Array, slots: Array, out: Array) -> None:
    """Set `out` (count, words) to `rows[slots]`, prefetching the rows ahead."""
    width = rows.shape[1]
    for i in range(len(slots)):
        ahead, source = slots[min(i + _AHEAD, len(slots) - 1)] * width, np.uint64(slots[i])
        for j in range(0, min(width + LANES - 1, 8 * LANES), LANES):
            prefetch(rows, ahead + j)
        for j in range(width):
            out[i, j] = rows[source, j]


@allocating
def _compact_ids(s: Slots) -> None:
    """Move the ids together at the back of the pool, which closes the holes that removed ids left."""
    text = np.empty(s.scalars[ID_BYTES], np.uint8)
    floor = len(s.pool) - len(text)
    at = 0
    for slot in range(s.scalars[SIZE]):
        start, s.id_starts[slot] = s.id_starts[slot], floor + at
        for j in range(s.id_lengths[slot]):
            text[at] = s.pool[start + j]
            at += 1
    for j in range(len(text)):
        s.pool[floor + j] = text[j]
    s.scalars[ID_FLOOR] = floor


@inlined
def _append(s: Slots, hash_value: int, time: int, id_text: Array) -> int:
    slot = s.scalars[SIZE]
    s.scalars[SIZE] += 1
    s.scalars[ADMITTED] += 1
    s.scalars[ID_BYTES] += len(id_text)
    s.scalars[ID_FLOOR] -= len(id_text)
    s.id_starts[slot], s.id_lengths[slot] = s.scalars[ID_FLOOR], len(id_text)
    for j in range(len(id_text)):
        s.pool[s.scalars[ID_FLOOR] + j] = id_text[j]
    s.table[_probe(s.table, s.keys, hash_value)] = slot + 1
    for h in range(len(s.heaps)):
        s.keys[h, slot] = time if h == BY_TIME else -hash_value
        _settle((s.keys[h], s.heaps[h], s.places[h]), slot + 1, slot, slot)
    s.dirty[slot] = 1
    return int(slot)


class Rules(NamedTuple):
    """The settings that `apply_changes` works under."""

    usable_bytes: int
    #: Both are 0 for the whole stream.
    window: int
    slice_length: int
    #: How a vector becomes a row. With neither, it is copied as it is.
    normalise: bool
    quantise: bool
    newer_wins: bool
    #: Stop after the insert that reaches this many admissions or this size, or that leaves less room than this.
    stop_admitted: int
    stop_size: int
    stop_room: int
    #: Stop after any change that leaves fewer points than this.
    stop_below: int


@inlined
def _room(s: Slots, rules: Rules) -> int:
    """The bytes that the id of one more point could take."""
    if s.scalars[SIZE] == s.keys.shape[1]:
        return -1
    return int(rules.usable_bytes - (s.scalars[SIZE] + 1) * 4 * s.rows.shape[1] - s.scalars[ID_BYTES])


@compiled
def apply_changes(
    s: Slots,
    rules: Rules,
    ids: tuple[Array, Array],
    hash_values: Array,
    rows: Array,
    vectors: Array,
    times: Array,
    first: int,
    work: Array,
) -> int:
    """Apply inserts and deletes from position `first` on. Returns the next position after a stop, or -1 at the end.

    `ids`, `hash_values` (changes,) and `rows` (changes,) describe each change, and a negative row is a delete.
    `vectors` (inserts, dim) and `times` (inserts,) are indexed by row. `work` is scratch space for one vector.
    """
    keys, heaps, table, scalars, (text, starts) = s.keys, s.heaps, s.table, s.scalars, ids
    window = rules.window
    # The loop starts one early, with no change in hand. That expires and evicts what a merge has outdated by moving the
    # clock or theta.
    for i in range(first - 1, len(hash_values)):
        row = rows[i] if i >= first else -1
        time = times[row] if row >= 0 else 0
        scalars[NEWEST] = max(scalars[NEWEST], time)
        cutoff = scalars[NEWEST] - window if window else -1
        hash_value = hash_values[i] if i >= first else HASH_RANGE
        victim = signed(_NO_SLOT)
        # Each pass of this loop either removes one point or finishes the change.
        while True:
            if victim != _NO_SLOT:
                _remove(s, victim)
            highest = signed(heaps[BY_HASH, 0]) if scalars[SIZE] else _NO_SLOT
            highest_hash = -keys[BY_HASH, highest] if scalars[SIZE] else -1
            if window and scalars[SIZE] and keys[BY_TIME, heaps[BY_TIME, 0]] <= cutoff:
                victim = signed(heaps[BY_TIME, 0])
                continue
            if highest_hash >= scalars[THETA]:
                victim = highest
                continue
            # A point that arrives already expired is ignored, and so does not replace its id's live point.
            if hash_value >= scalars[THETA] or (row >= 0 and time <= cutoff):
                break
            victim = signed(table[_probe(table, keys, hash_value)]) - 1 if hash_value <= highest_hash else _NO_SLOT
            if victim != _NO_SLOT:
                if rules.newer_wins and window and keys[BY_TIME, victim] > time:
                    break
                continue
            if row < 0:
                break
            length = starts[i + 1] - starts[i]
            if _room(s, rules) < length:
                if hash_value > highest_hash:
                    _note_drop(s.dropped, scalars, rules.slice_length, hash_value, time)
                    break
                _note_drop(s.dropped, scalars, rules.slice_length, highest_hash, keys[-1, highest])
                victim = highest
                continue
            if (scalars[SIZE] + 1) * 4 * s.rows.shape[1] > scalars[ID_FLOOR] - length:
                _compact_ids(s)
            slot = _append(s, hash_value, time, text[starts[i] : starts[i + 1]])
            encode(vectors[row], rules.normalise, rules.quantise, work, s.rows[slot])
            if (
                scalars[ADMITTED] >= rules.stop_admitted
                or scalars[SIZE] >= rules.stop_size
                or _room(s, rules) < rules.stop_room
            ):
                return i + 1
            break
        if i >= first and scalars[SIZE] < rules.stop_below:
            return i + 1
    return -1


@allocating
def count_hidden(s: Slots, theta: int, cutoff: int) -> int:
    """Count the points that are at or above theta, or expired. Each kind is at the top of its heap, so few are
    visited.
    """
    hidden, size, pending = 0, s.scalars[SIZE], np.zeros(128, np.int64)
    for h in (BY_HASH, BY_TIME):
        depth, pending[0] = 1, 0
        while depth:
            depth -= 1
            place = pending[depth]
            if place < size and s.keys[h, s.heaps[h, place]] <= (cutoff if h == BY_TIME else -theta):
                hidden += h == BY_HASH or s.keys[BY_HASH, s.heaps[h, place]] > -theta
                pending[depth], pending[depth + 1] = 2 * place + 1, 2 * place + 2
                depth += 2
    return hidden


@compiled
def find(s: Slots, hashes: Array, slots: Array) -> None:
    """Fill `slots` (count,) with the slot of the point that has each hash, or -1."""
    for i in range(len(slots)):
        slots[i] = signed(s.table[_probe(s.table, s.keys, hashes[i])]) - 1
