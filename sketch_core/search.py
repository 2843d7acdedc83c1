"""The k best of some stored points, and the plain scan that offers them all."""

from typing import NamedTuple

import numpy as np

from .jit import Array, kernel, signed, step
from .rows import gap, prepare_query, work_words

# Points are scanned in tiles that stay in the cache while a group of queries passes over them.
_TILE_BYTES = 2**14
_QUERY_GROUP = 128


class Points(NamedTuple):
    """A sample as a query sees it."""

    rows: Array
    #: Minus each slot's rank, and with a window a second row: its time.
    keys: Array
    dim: int
    quantised: bool
    #: Whether the distance is L1.
    absolute: bool
    #: A point is visible if its rank is below the threshold and its time after the cutoff.
    threshold: int
    cutoff: int


@step
def is_visible(points: Points, slot: int) -> bool:
    keys, at = points.keys, np.uint64(slot)
    return len(keys) == 1 or bool(keys[0, at] > -points.threshold and keys[1, at] > points.cutoff)


@step
def _worse(keys: Array, a_gap: float, a_slot: int, b_gap: float, b_slot: int) -> bool:
    """Ties go by rank, which no order of slots affects."""
    return bool(keys[0, np.uint64(a_slot)] < keys[0, np.uint64(b_slot)]) if a_gap == b_gap else a_gap > b_gap


@step
def replace_worst(keys: Array, gaps: Array, slots: Array, size: int, new_gap: float, slot: int) -> None:
    place, child = np.uint64(0), np.uint64(1)
    while signed(child) < size:
        other = np.uint64(min(signed(child) + 1, size - 1))
        child += np.uint64(_worse(keys, gaps[other], slots[other], gaps[child], slots[child]))
        if not _worse(keys, gaps[child], slots[child], new_gap, slot):
            break
        gaps[place], slots[place] = gaps[child], slots[child]
        place, child = child, child + child + np.uint64(1)
    gaps[place], slots[place] = new_gap, slot


@step
def offer(points: Points, slot: int, query: Array, gaps: Array, slots: Array) -> None:
    """Keep a point if it beats the worst of a query's heap."""
    measured = gap(points.rows[np.uint64(slot)], query, points.dim, points.quantised, points.absolute)
    if measured <= gaps[0] and is_visible(points, slot) and _worse(points.keys, gaps[0], slots[0], measured, slot):
        replace_worst(points.keys, gaps, slots, len(gaps), measured, slot)


@kernel
def sort_heaps(keys: Array, gaps: Array, slots: Array) -> None:
    """Order each query's heap, nearest first."""
    for q in range(len(gaps)):
        own_gaps, own_slots = gaps[q], slots[q]
        for last in range(gaps.shape[1] - 1, 0, -1):
            moved_gap, moved_slot = own_gaps[last], own_slots[last]
            own_gaps[last], own_slots[last] = own_gaps[0], own_slots[0]
            replace_worst(keys, own_gaps, own_slots, last, moved_gap, moved_slot)


@kernel
def _scan(points: Points, queries: Array, prepared: Array, gaps: Array, slots: Array) -> None:
    for q in range(len(queries)):
        prepare_query(queries[q], points.dim, points.quantised, prepared[q])
    tile = max(1, _TILE_BYTES // (4 * points.rows.shape[1]))
    for first in range(0, len(points.rows), tile):
        for q in range(len(queries)):
            query, own_gaps, own_slots = prepared[q], gaps[q], slots[q]
            for slot in range(first, min(first + tile, len(points.rows))):
                offer(points, slot, query, own_gaps, own_slots)


def scan(points: Points, queries: Array, gaps: Array, slots: Array) -> None:
    """Offer every point to the heaps of queries, which are encoded as the points are."""
    for start in range(0, len(queries), _QUERY_GROUP):
        group = slice(start, start + _QUERY_GROUP)
        prepared = np.zeros((len(queries[group]), work_words(points.rows.shape[1])), np.float32)
        _scan(points, queries[group], prepared, gaps[group], slots[group])


def empty_heaps(queries: int, k: int) -> tuple[Array, Array]:
    return np.full((queries, k), np.inf), np.zeros((queries, k), np.int64)


def scan_sorted(points: Points, queries: Array, k: int) -> tuple[Array, Array]:
    gaps, slots = empty_heaps(len(queries), k)
    scan(points, queries, gaps, slots)
    sort_heaps(points.keys, gaps, slots)
    return gaps, slots
