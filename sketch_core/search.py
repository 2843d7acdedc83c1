"""Exact distances to stored points, and the k best of them."""

import numpy as np

from .jit import Array, kernel, reduction, step

# Points are scanned in tiles that stay in the cache while every query passes over them.
_TILE_BYTES = 2**15


@reduction
def _sum_gaps(a: Array, b: Array, absolute: bool) -> float:
    total = np.float32(0)
    if absolute:
        for j in range(len(a)):
            total += abs(a[j] - b[j])
    else:
        for j in range(len(a)):
            total += (a[j] - b[j]) * (a[j] - b[j])
    return float(total)


@step
def gap(a: Array, b: Array, absolute: bool) -> float:
    """The L1 distance, or the square of the L2 distance."""
    total = np.float64(_sum_gaps(a, b, absolute))
    if not 1e-30 < total < 1e38:
        # Float32 has overflowed or lost its digits.
        total = np.float64(0)
        for j in range(len(a)):
            difference = np.float64(a[j]) - np.float64(b[j])
            total += abs(difference) if absolute else difference * difference
    return float(total)


@step
def offer(gaps: Array, slots: Array, ranks: Array, candidate_gap: float, slot: int) -> None:
    """Keep a candidate if it beats the worst of a heap. Ties go by rank, which no slot order affects."""
    if candidate_gap > gaps[0] or (candidate_gap == gaps[0] and ranks[slot] > ranks[slots[0]]):
        return
    place = 0
    while 2 * place + 1 < len(gaps):
        child = 2 * place + 1
        if child + 1 < len(gaps) and (
            gaps[child + 1] > gaps[child]
            or (gaps[child + 1] == gaps[child] and ranks[slots[child + 1]] > ranks[slots[child]])
        ):
            child += 1
        if gaps[child] < candidate_gap or (gaps[child] == candidate_gap and ranks[slots[child]] < ranks[slot]):
            break
        gaps[place], slots[place] = gaps[child], slots[child]
        place = child
    gaps[place], slots[place] = candidate_gap, slot


@kernel
def scan(
    points: Array, ranks: Array, visible: Array, queries: Array, absolute: bool, gaps: Array, slots: Array
) -> None:
    """Offer every visible point to every query's heap."""
    tile = max(1, _TILE_BYTES // (4 * points.shape[1]))
    for first in range(0, len(points), tile):
        for q in range(len(queries)):
            _scan_tile(points, ranks, visible, first, tile, queries[q], absolute, gaps[q], slots[q])


@step
def _scan_tile(
    points: Array,
    ranks: Array,
    visible: Array,
    first: int,
    tile: int,
    query: Array,
    absolute: bool,
    gaps: Array,
    slots: Array,
) -> None:
    for slot in range(first, min(first + tile, len(points))):
        if visible[slot]:
            candidate_gap = gap(points[slot], query, absolute)
            if candidate_gap <= gaps[0]:
                offer(gaps, slots, ranks, candidate_gap, slot)
