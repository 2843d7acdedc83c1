"""Exact k-nearest-neighbour search: a top-k heap for each query, and the scan that offers it every point."""

from typing import NamedTuple

import numpy as np

from ..common.limits import METRICS
from ..native.heap import make_sift_down
from ..native.jit import Array, allocating, compiled, inlined, signed
from ..native.simd import LANES, lowest_bit
from .rows import prepare_query, squared_distance, work_words
from .screening import Screen, screen_for, screen_four, trusted_square

# Points are scanned in tiles that stay in the cache while a group of queries passes over them.
_TILE_BYTES = 2**14
_QUERY_GROUP = 128
# Screening pays for this many queries or more, and this many points for each neighbour.
_SCREENED_QUERIES, _SCREENED_POINTS = 5, 16
_COSINE, _L2 = METRICS.index("cosine"), METRICS.index("l2")
#: Stands in for `Points.keys` where slots are in order of arrival.
NO_KEYS = np.empty((0, 0), np.int64)
#: The most points that `keep_the_nearer` puts in order by counting.
RANKED = 32
_EVERY_SLOT = np.empty(0, np.int64)


class Points(NamedTuple):
    """A sample as a query sees it."""

    rows: Array
    #: Row 0 is each slot's negated hash. With a window, row 1 is its time.
    keys: Array
    dim: int
    quantised: bool
    #: Whether the distance is L1.
    absolute: bool
    #: A point is visible if its hash is below theta and its time is after the cutoff.
    theta: int
    cutoff: int


@inlined
def is_visible(points: Points, slot: int) -> bool:
    """Whether a point is in the uniform sample and in the window."""
    keys, at = points.keys, np.uint64(slot)
    return len(keys) <= 1 or bool(keys[0, at] > -points.theta and keys[1, at] > points.cutoff)


#: One query's best points so far, as a heap with the worst on top: `Points.keys`, their distances and their slots.
_Heap = tuple[Array, Array, Array]
#: A point's squared distance and its slot.
_Entry = tuple[float, int]


@inlined
def _entry_at(heap: _Heap, place: int) -> _Entry:
    return heap[1][np.uint64(place)], heap[2][np.uint64(place)]


@inlined
def _is_worse(heap: _Heap, a: _Entry, b: _Entry) -> bool:
    """Ties go to the lower hash, so that the order of slots never changes an answer. With `NO_KEYS` they go to the
    earlier slot.
    """
    if a[0] != b[0]:
        return a[0] > b[0]
    return bool(heap[0][0, np.uint64(a[1])] < heap[0][0, np.uint64(b[1])]) if len(heap[0]) else a[1] > b[1]


@inlined
def _put_entry(heap: _Heap, place: int, entry: _Entry) -> None:
    heap[1][np.uint64(place)], heap[2][np.uint64(place)] = entry


_sift_down = make_sift_down(_entry_at, _is_worse, _put_entry)


@inlined
def keep_if_nearer(heap: _Heap, sq_distance: float, slot: int) -> None:
    """Put a point in a query's heap if it beats the worst there."""
    if _is_worse(heap, _entry_at(heap, 0), (sq_distance, slot)):
        _sift_down(heap, len(heap[1]), signed(0), (sq_distance, slot))


@inlined
def keep_the_nearer(heap: _Heap, sq_distances: Array, slots: Array, scratch: Array) -> None:
    """`keep_if_nearer` for each of the `slots`.

    A few points that fill an empty heap are put in order by counting, which has no unpredictable branch. For that,
    `sq_distances` needs room for `RANKED` more, and `scratch` is (2, `RANKED`) of int64.
    """
    count, k, ranks, taken = len(slots), len(heap[1]), scratch[0], scratch[1]
    is_counted = k <= count <= RANKED
    for i in range(k if is_counted else 0):
        is_counted &= heap[1][i] == np.inf
    if is_counted:
        for i in range(RANKED):
            ranks[i] = 0
        for other in sq_distances[:count]:
            for i in range(RANKED):
                ranks[i] += other < sq_distances[i]
        used = 0
        for i in range(count):
            taken[np.uint64(ranks[i])], used = i, used | 1 << ranks[i]
        # Equal distances share a rank, and the heap decides between those.
        is_counted = used == (1 << count) - 1
    if not is_counted:
        for i in range(count):
            keep_if_nearer(heap, sq_distances[i], slots[i])
        return
    # Points in descending order form a heap.
    for i in range(k):
        _put_entry(heap, k - 1 - i, (sq_distances[np.uint64(taken[i])], slots[np.uint64(taken[i])]))


@compiled
def offer_measured(measured: Array, slots: Array, heaps: _Heap) -> None:
    """`keep_if_nearer` for each query's heap and each of `slots` (count,), given `measured` (queries, count)."""
    for q in range(len(measured)):
        heap = heaps[0], heaps[1][q], heaps[2][q]
        for i in range(len(slots)):
            keep_if_nearer(heap, measured[q, i], slots[i])


@inlined
def offer(points: Points, slot: int, query: Array, sq_distances: Array, slots: Array) -> None:
    """Keep a point if it beats the worst of a query's heap."""
    measured = squared_distance(points.rows[np.uint64(slot)], query, points.dim, points.quantised, points.absolute)
    if measured <= sq_distances[0] and is_visible(points, slot):
        keep_if_nearer((points.keys, sq_distances, slots), measured, slot)


@compiled
def sort_heaps(keys: Array, sq_distances: Array, slots: Array) -> None:
    """Heapsort each query's `sq_distances` and `slots`, both (queries, k), so that the nearest comes first."""
    for q in range(len(sq_distances)):
        heap, k, descends = (keys, sq_distances[q], slots[q]), sq_distances.shape[1], True
        for i in range(1, k):
            descends &= heap[1][i - 1] > heap[1][i]
        # `keep_the_nearer` mostly leaves a heap in descending order, and that need only be reversed.
        for i in range(k // 2 if descends else 0):
            worse, better = _entry_at(heap, i), _entry_at(heap, k - 1 - i)
            _put_entry(heap, i, better)
            _put_entry(heap, k - 1 - i, worse)
        for last in range(0 if descends else k - 1, 0, -1):
            moved = _entry_at(heap, last)
            _put_entry(heap, last, _entry_at(heap, 0))
            _sift_down(heap, last, signed(0), moved)


@compiled
def _scan(points: Points, among: Array, queries: Array, prepared: Array, sq_distances: Array, slots: Array) -> None:
    """Offer the slots `among`, or every point if that is empty, to the heaps `sq_distances` and `slots` (queries, k).
    `prepared` (queries, words) is scratch space.
    """
    for q in range(len(queries)):
        prepare_query(queries[q], points.dim, points.quantised, prepared[q])
    tile = max(1, _TILE_BYTES // (4 * points.rows.shape[1]))
    count = len(among) if len(among) else len(points.rows)
    for first in range(0, count, tile):
        for q in range(len(queries)):
            query, own_distances, own_slots = prepared[q], sq_distances[q], slots[q]
            for i in range(first, min(first + tile, count)):
                offer(points, among[np.uint64(i)] if len(among) else i, query, own_distances, own_slots)


@allocating
def _scan_screened(points: Points, among: Array, queries: Array, screen: Screen, heaps: tuple[Array, Array]) -> None:
    """As `_scan`, for float32 and the L2 distance."""
    count, rows, (sq_distances, slots) = len(among) if len(among) else len(points.rows), points.rows, heaps
    four, squares = np.empty(4, np.int64), np.empty(4, np.float32)
    for q in range(len(queries)):
        screen.squares[q], screen.limits[q] = trusted_square(queries[q]), sq_distances[q, 0]
    for start in range(0, count, 4):
        for i in range(4):
            four[i] = among[min(start + i, count - 1)] if len(among) else min(start + i, count - 1)
            squares[i] = trusted_square(rows[four[i]])
        for first in range(0, len(queries), LANES):
            passing = screen_four(screen, first, (rows[four[0]], rows[four[1]], rows[four[2]], rows[four[3]]), squares)
            while passing:
                bit, passing = lowest_bit(passing), passing & (passing - 1)
                i, q = bit // LANES, first + bit % LANES
                if start + i < count and q < len(queries):
                    offer(points, four[i], queries[q], sq_distances[q], slots[q])
                    screen.limits[q] = sq_distances[q, 0]


def scan(points: Points, queries: Array, sq_distances: Array, slots: Array, among: Array = _EVERY_SLOT) -> None:
    """Offer every point, or some slots, to the heaps of queries, which are encoded as the points are."""
    many = (len(among) or len(points.rows)) >= _SCREENED_POINTS * slots.shape[1]
    may_screen = many and not (points.quantised or points.absolute)
    for start in range(0, len(queries), _QUERY_GROUP):
        group = slice(start, start + _QUERY_GROUP)
        own, heaps = queries[group], (sq_distances[group], slots[group])
        if may_screen and len(own) >= _SCREENED_QUERIES:
            _scan_screened(points, among, own, screen_for(own), heaps)
        else:
            _scan(points, among, own, np.zeros((len(own), work_words(points.rows.shape[1])), np.float32), *heaps)


def empty_heaps(queries: int, k: int) -> tuple[Array, Array]:
    """The squared distances and the slots of empty top-k heaps, both (queries, k)."""
    sq_distances = np.empty((queries, k))
    sq_distances.fill(np.inf)
    return sq_distances, np.zeros((queries, k), np.int64)


def scan_sorted(points: Points, queries: Array, k: int) -> tuple[Array, Array]:
    """The squared distances and the slots of each query's k nearest points, nearest first."""
    sq_distances, slots = empty_heaps(len(queries), k)
    scan(points, queries, sq_distances, slots)
    sort_heaps(points.keys, sq_distances, slots)
    return sq_distances, slots


@compiled
def _measure(points: Points, slots: Array, queries: Array, prepared: Array, out: Array) -> None:
    """Fill `out` (queries, slots). `prepared` (words,) is scratch space."""
    for q in range(len(queries)):
        prepare_query(queries[q], points.dim, points.quantised, prepared)
        for i, slot in enumerate(slots):
            out[q, i] = squared_distance(points.rows[slot], prepared, points.dim, points.quantised, points.absolute)


def measure(points: Points, queries: Array, slots: Array) -> Array:
    """The `squared_distance` (queries, slots) from each query, encoded as the points are, to each of these slots."""
    out = np.empty((len(queries), len(slots)))
    _measure(points, slots, queries, np.zeros(work_words(points.rows.shape[1]), np.float32), out)
    return out


@inlined
def as_distance(square: float, metric: int) -> float:
    """One distance under `METRICS[metric]`, as `as_distances` gives them."""
    return min(square / 2, 2.0) if metric == _COSINE else np.sqrt(square) if metric == _L2 else square


@compiled
def finish_heaps(sq_distances: Array, metric: int, farthest: float, counts: Array) -> tuple[int, float]:
    """Turn sorted `sq_distances` (queries, k) into distances under `METRICS[metric]`, and fill `counts` (queries,)
    with how many are within `farthest`. Returns the lowest count, and the mean of those distances.
    """
    fewest, count, total = sq_distances.shape[1], 0, 0.0
    for q in range(len(sq_distances)):
        counts[q] = 0
        for i in range(sq_distances.shape[1]):
            square = sq_distances[q, i]
            distance = as_distance(square, metric)
            sq_distances[q, i] = distance
            if square < np.inf and distance <= farthest:
                counts[q], total = counts[q] + 1, total + distance
        fewest, count = min(fewest, counts[q]), count + counts[q]
    return fewest, total / max(count, 1)
