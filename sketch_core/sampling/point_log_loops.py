"""Appending to a point log, finding ids in it, and removing points by marking them dead."""

from typing import NamedTuple

import numpy as np

from ..common.ids import MAX_ID_BYTES
from ..native.jit import Array, compiled, inlined
from ..native.simd import (
    LANES,
    eight_bytes,
    load,
    load_bytes,
    lowest_bit,
    move_bytes,
    prefetch,
    store_eight_bytes,
    total,
)
from .bottom_k_loops import hash_text
from .drops import HASH_RANGE, note_drop
from .slot_table import SlotTable, ask_for, enter, home, look_in, slot_in


def _thresholds() -> Array:
    """Steps of 4% down to a rate of 1/256, where most samples stay, and wider ones below."""
    values = [HASH_RANGE, HASH_RANGE]
    for divisor in [24] * 130 + [12] * 64 + [4] * 60:
        values.append(values[-1] - values[-1] // divisor)
    return np.array([*values, 0], np.int64)


#: A point's rank is the highest j for which its hash is below `THRESHOLDS[j]`. So the points of rank j and above are a
#: uniform sample. The rank `DEAD` marks a point that was removed.
THRESHOLDS = _thresholds()
DEAD, RANKS = 0, 256
#: Positions in `Log.scalars`. Only ids whose hash is below `ADMIT` are stored.
SIZE, TEXT_BYTES, NEWEST, ADMIT = range(4)
#: One in this many ids has its start recorded, and each run of this many slots its oldest time.
ID_RUN, TIME_RUN = 2 * LANES, 256
NO_TIME = 2**62
REFUSED, DROPPED = 1, 2
_AHEAD = 12
_FIRST_ONES = np.repeat(np.array([-1, 0], np.int32), ID_RUN)


class Log(NamedTuple):
    """A point log's arrays. Those from `starts` to `counts` follow from the others."""

    ranks: Array
    #: Each id's length in bytes, less 1, and all the ids end to end. Throughout, ids are spelt as in `short_ids`.
    lengths: Array
    text: Array
    #: The low `time_bytes` bytes of each time. No live point is so old that those leave its time in doubt.
    times: Array
    starts: Array
    oldest: Array
    table: SlotTable
    #: How many points have each rank.
    counts: Array
    dropped: Array
    scalars: Array
    time_bytes: int
    #: Both are 0 for the whole stream.
    window: int
    slice_length: int


class Batch(NamedTuple):
    """Changes in stream order. Id i is `text[starts[i] : starts[i + 1]]`, and a negative row is a delete."""

    text: Array
    starts: Array
    #: The hash of each id in full, which decides whether it is sampled, and that of its short spelling.
    hashes: Array
    table_hashes: Array
    rows: Array
    #: Indexed by row.
    times: Array
    #: Empty unless points have groups. It is `REFUSED` for an insert that its group has no room for, which only removes
    #: its id's earlier point. `commit` changes that to `DROPPED` unless the insert had expired anyway.
    refusals: Array


@inlined
def age(times: Array, time_bytes: int, newest: int, slot: int) -> int:
    """How much older than `newest` a live point is."""
    low = eight_bytes(times, slot * time_bytes)
    return int((newest - low) & ((1 << min(8 * time_bytes, 63)) - 1))


@inlined
def _time_of(log: Log, slot: int) -> int:
    return int(log.scalars[NEWEST] - age(log.times, log.time_bytes, log.scalars[NEWEST], slot))


@inlined
def _id_start(log: Log, slot: int) -> int:
    before, first = slot & (ID_RUN - 1), slot & -ID_RUN
    low = load_bytes(log.lengths, first) & load(_FIRST_ONES, ID_RUN - before)
    high = load_bytes(log.lengths, first + LANES) & load(_FIRST_ONES, ID_RUN - before + LANES)
    return int(log.starts[np.uint64(slot // ID_RUN)] + before + total(low + high))


@inlined
def _holds(log: Log, slot: int, text: Array, start: int, end: int) -> bool:
    """Whether a slot holds the live point whose id is `text[start:end]`."""
    if log.ranks[slot] == DEAD or log.lengths[slot] + 1 != end - start:
        return False
    own, differing = _id_start(log, slot) - start, 0
    for at in range(start, end):
        differing += log.text[np.uint64(own + at)] != text[np.uint64(at)]
    return differing == 0


@inlined
def _probe(log: Log, table_hash: int, text: Array, start: int, end: int) -> tuple[int, int]:
    """The table's entry for an id's live point, and its slot. Failing that, the entry where the id belongs, and -1."""
    bucket = home(log.table, table_hash)
    while True:
        matching, empty = look_in(log.table, bucket, table_hash)
        while matching:
            lane, matching = lowest_bit(matching), matching & (matching - 1)
            slot = slot_in(log.table, bucket, lane)
            if _holds(log, slot, text, start, end):
                return bucket * LANES + lane, slot
        if empty:
            return bucket * LANES + lowest_bit(empty), -1
        bucket = bucket + 1 if bucket + 1 < log.table.buckets else 0


@inlined
def _free_entry(table: SlotTable, table_hash: int) -> int:
    bucket = home(table, table_hash)
    while True:
        _, empty = look_in(table, bucket, table_hash)
        if empty:
            return int(bucket * LANES + lowest_bit(empty))
        bucket = bucket + 1 if bucket + 1 < table.buckets else 0


@inlined
def _kill(log: Log, slot: int) -> None:
    log.counts[log.ranks[slot]] -= 1
    log.counts[DEAD] += 1
    log.ranks[slot] = DEAD


@inlined
def _rank(hash_value: int) -> int:
    rank, step = 0, RANKS // 2
    while step:
        rank += step * (hash_value < THRESHOLDS[np.uint64(rank + step)])
        step //= 2
    return rank


@inlined
def _note_slot(log: Log, slot: int, start: int, time: int) -> None:
    """Bring the derived arrays, the table aside, up to a slot that was just filled."""
    if slot % ID_RUN == 0:
        log.starts[slot // ID_RUN] = start
    earlier = log.oldest[slot // TIME_RUN] if slot % TIME_RUN else NO_TIME
    log.oldest[slot // TIME_RUN] = min(earlier, time) if log.ranks[slot] != DEAD else earlier
    log.counts[log.ranks[slot]] += 1


@inlined
def _is_stored(batch: Batch, i: int) -> bool:
    return bool(batch.rows[i] >= 0 and not (len(batch.refusals) and batch.refusals[i]))


@inlined
def _is_counted(batch: Batch, i: int) -> bool:
    """Where points have groups, most changes may store nothing, and those are no reason for upkeep."""
    return not len(batch.refusals) or _is_stored(batch, i)


@compiled
def plan(log: Log, batch: Batch, first: int, stored: Array, most_changes: int, until: int) -> tuple[int, int]:
    """Look ahead from position `first`, and fill `stored` (room,) with the positions of the inserts to be stored.

    It stops once `stored` or the log is full or `most_changes` ids were admitted, and before a time of `until` or
    later. Returns the position where it stopped, and how many inserts it chose.
    """
    count, newest, text_room = 0, log.scalars[NEWEST], len(log.text) - log.scalars[TEXT_BYTES]
    room = min(len(stored), len(log.ranks) - log.scalars[SIZE])
    for i in range(first, len(batch.rows)):
        row = batch.rows[i]
        time = batch.times[row] if row >= 0 else newest
        if row >= 0 and time >= until:
            return i, count
        newest = max(newest, time)
        if batch.hashes[i] < log.scalars[ADMIT] and (not log.window or time > newest - log.window):
            most_changes -= _is_counted(batch, i)
            if _is_stored(batch, i):
                stored[count] = i
                count, text_room = count + 1, text_room - (batch.starts[i + 1] - batch.starts[i])
            if count == room or text_room < MAX_ID_BYTES or most_changes <= 0:
                return i + 1, count
    return len(batch.rows), count


@compiled
def commit(log: Log, batch: Batch, first: int, end: int, merging: bool) -> int:
    """Apply the changes from position `first` to before `end`, and return how many of their ids were admitted.

    When `merging`, every insert takes a slot, and of two points with one id the older is marked dead.
    """
    scalars, text, admitted = log.scalars, batch.text, 0
    for i in range(first, end):
        ask_for(log.table, batch.table_hashes[min(i + _AHEAD, end - 1)])
        row, hash_value, start, stop = batch.rows[i], batch.hashes[i], batch.starts[i], batch.starts[i + 1]
        time = batch.times[row] if row >= 0 else scalars[NEWEST]
        scalars[NEWEST] = max(scalars[NEWEST], time)
        # A point that arrives already expired is ignored, and so does not replace its id's live point.
        timely = not log.window or time > scalars[NEWEST] - log.window
        wanted = timely and hash_value < scalars[ADMIT]
        if timely and not wanted and not merging and row >= 0 and log.window:
            note_drop(log.dropped, log.slice_length, scalars[ADMIT], time)
        if wanted:
            admitted += _is_counted(batch, i)
            entry, earlier = _probe(log, batch.table_hashes[i], text, start, stop)
            wanted = not (merging and earlier >= 0 and log.window and _time_of(log, earlier) > time)
            if wanted and earlier >= 0:
                _kill(log, earlier)
            if wanted and _is_stored(batch, i):
                enter(log.table, entry, batch.table_hashes[i], scalars[SIZE])
            elif wanted and row >= 0:
                batch.refusals[i] = DROPPED
        if _is_stored(batch, i) and (wanted or merging):
            slot, own = scalars[SIZE], scalars[TEXT_BYTES] - start
            log.ranks[slot], log.lengths[slot] = _rank(hash_value) if wanted else DEAD, stop - start - 1
            for at in range(start, stop):
                log.text[np.uint64(own + at)] = text[np.uint64(at)]
            store_eight_bytes(log.times, slot * log.time_bytes, time)
            _note_slot(log, slot, own + start, time)
            scalars[SIZE], scalars[TEXT_BYTES] = slot + 1, own + stop
    return admitted


@inlined
def _move_back(array: Array, target: int, source: int, count: int) -> None:
    """Copy bytes to an earlier place. It may overwrite others up to `source`."""
    if count <= 8 <= source - target:
        store_eight_bytes(array, target, eight_bytes(array, source))
    else:
        move_bytes(array, target, source - target, count)


@compiled
def reindex(log: Log, key: np.uint64, drop_dead: bool) -> None:
    """Rebuild the derived arrays and the table, which must be zeros. If asked, first close the dead points' gaps."""
    size = source = target = 0
    hashes = np.empty(TIME_RUN, np.int64)
    # A run of ids is hashed first and entered afterwards, by when their parts of the table have been loaded.
    for run in range(0, log.scalars[SIZE], TIME_RUN):
        first = size
        for slot in range(run, min(run + TIME_RUN, log.scalars[SIZE])):
            length = log.lengths[slot] + 1
            if log.ranks[slot] != DEAD or not drop_dead:
                hashes[size - first], time = hash_text(log.text, source, source + length, key), _time_of(log, slot)
                if source > target:
                    _move_back(log.text, target, source, length)
                    _move_back(log.times, size * log.time_bytes, slot * log.time_bytes, log.time_bytes)
                    log.ranks[size], log.lengths[size] = log.ranks[slot], log.lengths[slot]
                _note_slot(log, size, target, time)
                ask_for(log.table, hashes[size - first])
                size, target = size + 1, target + length
            source += length
        for slot in range(first, size):
            if log.ranks[slot] != DEAD:
                enter(log.table, _free_entry(log.table, hashes[slot - first]), hashes[slot - first], slot)
    log.scalars[SIZE], log.scalars[TEXT_BYTES] = size, target


@compiled
def expire(log: Log, cutoff: int, rank: int, kill: bool) -> int:
    """Count the points of at least this rank whose time is `cutoff` or earlier, and mark them dead if asked."""
    count = 0
    for run in range(-(-log.scalars[SIZE] // TIME_RUN)):
        if log.oldest[run] <= cutoff:
            oldest = NO_TIME
            for slot in range(run * TIME_RUN, min((run + 1) * TIME_RUN, log.scalars[SIZE])):
                if log.ranks[slot] >= rank:
                    time = _time_of(log, slot)
                    count += time <= cutoff
                    if time > cutoff:
                        oldest = min(oldest, time)
                    elif kill:
                        _kill(log, slot)
            if kill:
                log.oldest[run] = oldest
    return count


@compiled
def evict(log: Log, slots: Array, noted: bool) -> None:
    """Mark the live points in `slots` (count,) dead for lack of room. If `noted`, that lowers the whole log's rate."""
    for slot in slots:
        if log.window and noted:
            note_drop(log.dropped, log.slice_length, THRESHOLDS[log.ranks[slot] + 1], _time_of(log, slot))
        _kill(log, slot)


@compiled
def find(log: Log, table_hashes: Array, text: Array, starts: Array, slots: Array) -> None:
    """Fill `slots` (count,) with the slot of each id's live point, or -1. `starts` (count + 1,) divides `text`."""
    for i in range(len(slots)):
        slots[i] = _probe(log, table_hashes[i], text, starts[i], starts[i + 1])[1]


@compiled
def gather_ids(log: Log, slots: Array) -> tuple[Array, Array]:
    """The ids of `slots` (count,) end to end, and their lengths."""
    lengths, size = np.empty(len(slots), np.int64), 0
    for i in range(len(slots)):
        prefetch(log.starts, slots[i] // ID_RUN)
        lengths[i] = log.lengths[slots[i]] + 1
        size += lengths[i]
    text, at = np.empty(size, np.uint8), 0
    for i in range(len(slots)):
        prefetch(log.text, log.starts[slots[min(i + _AHEAD, len(slots) - 1)] // ID_RUN] + ID_RUN)
        start = _id_start(log, slots[i])
        for j in range(lengths[i]):
            text[np.uint64(at + j)] = log.text[np.uint64(start + j)]
        at += lengths[i]
    return text, lengths


@compiled
def blank_ids(log: Log, slots: Array, text: Array) -> None:
    """Overwrite the ids of `slots` (count,) with zeros in `text`, which is a copy of the log's."""
    for slot in slots:
        start = _id_start(log, slot)
        for at in range(start, start + log.lengths[slot] + 1):
            text[np.uint64(at)] = 0
