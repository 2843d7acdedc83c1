"""Appending to a point log, removing points by marking them dead, and closing their gaps."""

import numpy as np

from ..common.ids import MAX_ID_BYTES
from ..native.jit import Array, allocating, compiled, inlined
from ..native.simd import (
    LANES,
    eight_bytes,
    lowest_bit,
    move_bytes,
    store_eight_bytes,
)
from .bottom_k_loops import hash_text
from .drops import note_drop
from .log_layout import (
    ADMIT,
    DEAD,
    DROPPED,
    ID_RUN,
    NEWEST,
    NO_TIME,
    RANKS,
    SIZE,
    TEXT_BYTES,
    THRESHOLDS,
    TIME_RUN,
    Batch,
    Log,
    id_start,
    time_of,
)
from .log_lookup import AHEAD, needs_table, probe
from .slot_table import SlotTable, ask_for, enter, home, look_in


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
def plan(log: Log, batch: Batch, first: int, stored: Array, most_changes: int, until: int) -> tuple[int, int, bool]:
    """Look ahead from position `first`, and fill `stored` (room,) with the positions of the inserts to be stored.

    It stops once `stored` or the log is full or `most_changes` ids were admitted, and before a time of `until` or
    later. It also stops before a change that needs the table, if there is none. Returns the position where it stopped,
    how many inserts it chose, and whether the very first change needs that table.
    """
    count, newest, text_room = 0, log.scalars[NEWEST], len(log.text) - log.scalars[TEXT_BYTES]
    room = min(len(stored), len(log.ranks) - log.scalars[SIZE])
    for i in range(first, len(batch.rows)):
        row = batch.rows[i]
        time = batch.times[row] if row >= 0 else newest
        if row >= 0 and time >= until:
            return i, count, False
        newest = max(newest, time)
        if batch.hashes[i] < log.scalars[ADMIT] and (not log.window or time > newest - log.window):
            if not log.table.buckets and needs_table(log, batch, i, stored[:count]):
                return i, count, i == first
            most_changes -= _is_counted(batch, i)
            if _is_stored(batch, i):
                stored[count] = i
                count, text_room = count + 1, text_room - (batch.starts[i + 1] - batch.starts[i])
            if count == room or text_room < MAX_ID_BYTES or most_changes <= 0:
                return i + 1, count, False
    return len(batch.rows), count, False


@compiled
def commit(log: Log, batch: Batch, first: int, end: int, merging: bool) -> int:
    """Apply the changes from position `first` to before `end`, and return how many of their ids were admitted.

    When `merging`, every insert takes a slot, and of two points with one id the older is marked dead.
    """
    scalars, text, admitted = log.scalars, batch.text, 0
    for i in range(first, end):
        if log.table.buckets:
            ask_for(log.table, batch.table_hashes[min(i + AHEAD, end - 1)])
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
            entry, earlier = probe(log, batch.table_hashes[i], text, start, stop) if log.table.buckets else (-1, -1)
            wanted = not (merging and earlier >= 0 and log.window and time_of(log, earlier) > time)
            if wanted and earlier >= 0:
                _kill(log, earlier)
            if wanted and row >= 0 and not _is_stored(batch, i):
                batch.refusals[i] = DROPPED
            elif wanted and row >= 0 and entry >= 0:
                enter(log.table, entry, batch.table_hashes[i], scalars[SIZE])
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


@inlined
def _close_gaps(log: Log) -> None:
    """Move the live points to the front, a stretch of them at a time."""
    size = slot = source = target = 0
    while slot < log.scalars[SIZE]:
        first, start = slot, source
        while slot < log.scalars[SIZE] and log.ranks[np.uint64(slot)] != DEAD:
            slot, source = slot + 1, source + log.lengths[np.uint64(slot)] + 1
        if first > size:
            _move_back(log.text, target, start, source - start)
            _move_back(log.times, size * log.time_bytes, first * log.time_bytes, (slot - first) * log.time_bytes)
            _move_back(log.ranks, size, first, slot - first)
            _move_back(log.lengths, size, first, slot - first)
        size, target = size + slot - first, target + source - start
        while slot < log.scalars[SIZE] and log.ranks[np.uint64(slot)] == DEAD:
            slot, source = slot + 1, source + log.lengths[np.uint64(slot)] + 1
    log.scalars[SIZE] = size


@allocating
def reindex(log: Log, key: np.uint64, drop_dead: bool) -> None:
    """Rebuild the derived arrays and the table, which must be zeros. If asked, first close the dead points' gaps."""
    if drop_dead:
        _close_gaps(log)
    start, hashes = 0, np.empty(TIME_RUN, np.int64)
    # A run of ids is hashed first and entered afterwards, by when their parts of the table have been loaded.
    for first in range(0, log.scalars[SIZE], TIME_RUN):
        # This does the work of `_note_slot`, but writes the oldest time only once for each run.
        end, oldest = min(first + TIME_RUN, log.scalars[SIZE]), NO_TIME
        for slot in range(first, end):
            rank, stop = log.ranks[np.uint64(slot)], start + log.lengths[np.uint64(slot)] + 1
            if slot % ID_RUN == 0:
                log.starts[slot // ID_RUN] = start
            if log.table.buckets:
                hashes[slot - first] = hash_text(log.text, start, stop, key)
                ask_for(log.table, hashes[slot - first])
            log.counts[rank] += 1
            start, oldest = stop, min(oldest, time_of(log, slot) if rank != DEAD else NO_TIME)
        log.oldest[first // TIME_RUN] = oldest
        for slot in range(first, end if log.table.buckets else first):
            if log.ranks[slot] != DEAD:
                enter(log.table, _free_entry(log.table, hashes[slot - first]), hashes[slot - first], slot)
    log.scalars[TEXT_BYTES] = start


@compiled
def expire(log: Log, cutoff: int, rank: int, kill: bool) -> int:
    """Count the points of at least this rank whose time is `cutoff` or earlier, and mark them dead if asked."""
    count = 0
    for run in range(-(-log.scalars[SIZE] // TIME_RUN)):
        if log.oldest[run] <= cutoff:
            oldest = NO_TIME
            for slot in range(run * TIME_RUN, min((run + 1) * TIME_RUN, log.scalars[SIZE])):
                if log.ranks[slot] >= rank:
                    time = time_of(log, slot)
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
            note_drop(log.dropped, log.slice_length, THRESHOLDS[log.ranks[slot] + 1], time_of(log, slot))
        _kill(log, slot)


@compiled
def blank_ids(log: Log, slots: Array, text: Array) -> None:
    """Overwrite the ids of `slots` (count,) with zeros in `text`, which is a copy of the log's."""
    for slot in slots:
        start = id_start(log, slot)
        for at in range(start, start + log.lengths[slot] + 1):
            text[np.uint64(at)] = 0
