"""From an id to its slot in a point log, by the hash table or by bisection, and from slots to their ids."""

import numpy as np

from ..native.jit import Array, allocating, compiled, inlined, signed
from ..native.simd import (
    LANES,
    bytes_reaching,
    load,
    lowest_bit,
    prefetch,
    words,
)
from .ascending_ids import compare
from .log_layout import DEAD, ID_RUN, NEWEST, SIZE, Batch, Log, id_start, time_of
from .slot_table import home, look_in, slot_in

#: How many ids ahead a loop asks for memory.
AHEAD = 12


@inlined
def _holds(log: Log, slot: int, text: Array, start: int, end: int) -> bool:
    """Whether a slot holds the live point whose id is `text[start:end]`."""
    if log.ranks[slot] == DEAD or log.lengths[slot] + 1 != end - start:
        return False
    own, differing = id_start(log, slot) - start, 0
    for at in range(start, end):
        differing += log.text[np.uint64(own + at)] != text[np.uint64(at)]
    return differing == 0


@inlined
def probe(log: Log, table_hash: int, text: Array, start: int, end: int) -> tuple[int, int]:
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
def _compare_with(log: Log, slot: int, spelling: Array) -> int:
    start = id_start(log, slot)
    return compare(log.text[start : start + log.lengths[slot] + 1], spelling)


@inlined
def _next_live(log: Log, slot: int, end: int) -> int:
    """The first live slot from this one on. If there is none before `end`, it is `end` or more."""
    while slot < end:
        live = bytes_reaching(load(log.ranks, slot), words(0x01010101 * (DEAD + 1)))
        if live:
            return int(slot + lowest_bit(live))
        slot += 4 * LANES
    return slot


@inlined
def _bisect(log: Log, spelling: Array) -> int:
    """In a log without a table, the slot of an id's live point, or -1."""
    low, high = signed(0), signed(log.scalars[SIZE])
    while low < high:
        middle = (low + high) // 2
        slot = _next_live(log, middle, high)
        order = _compare_with(log, slot, spelling) if slot < high else 1
        if order == 0:
            return slot
        low, high = (slot + 1, high) if order < 0 else (low, middle)
    return -1


@inlined
def _follows_all(log: Log, spelling: Array) -> bool:
    """In a log without a table, whether an id comes after those of all points that have not expired."""
    for slot in range(log.scalars[SIZE] - 1, -1, -1):
        if log.ranks[slot] != DEAD and not (log.window and time_of(log, slot) <= log.scalars[NEWEST] - log.window):
            return _compare_with(log, slot, spelling) < 0
    return True


@inlined
def needs_table(log: Log, batch: Batch, i: int, stored: Array) -> bool:
    """Whether a log without a table might hold the id of change i, once the inserts at `stored` are in it."""
    own = batch.text[batch.starts[i] : batch.starts[i + 1]]
    if not len(stored):
        return not _follows_all(log, own)
    return compare(batch.text[batch.starts[stored[-1]] : batch.starts[stored[-1] + 1]], own) >= 0


@compiled
def find(log: Log, table_hashes: Array, text: Array, starts: Array, slots: Array) -> None:
    """Fill `slots` (count,) with the slot of each id's live point, or -1. `starts` (count + 1,) divides `text`."""
    for i in range(len(slots)):
        start, end = starts[i], starts[i + 1]
        if log.table.buckets:
            slots[i] = probe(log, table_hashes[i], text, start, end)[1]
        else:
            slots[i] = _bisect(log, text[start:end])


@allocating
def gather_ids(log: Log, slots: Array) -> tuple[Array, Array]:
    """The ids of `slots` (count,) end to end, and their lengths."""
    lengths, size = np.empty(len(slots), np.int64), 0
    for i in range(len(slots)):
        prefetch(log.starts, slots[i] // ID_RUN)
        lengths[i] = log.lengths[slots[i]] + 1
        size += lengths[i]
    text, at = np.empty(size, np.uint8), 0
    for i in range(len(slots)):
        prefetch(log.text, log.starts[slots[min(i + AHEAD, len(slots) - 1)] // ID_RUN] + ID_RUN)
        start = id_start(log, slots[i])
        for j in range(lengths[i]):
            text[np.uint64(at + j)] = log.text[np.uint64(start + j)]
        at += lengths[i]
    return text, lengths
