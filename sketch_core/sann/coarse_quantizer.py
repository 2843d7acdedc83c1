"""The IVF index's coarse quantizer: k-means centroids, and the assignment of points to the nearest one.

Points are centred, scaled, rotated at random and cut to their first `bits` coordinates. Centroids are stored in that
space as int8, and all comparisons with them use integers, so every processor trains the same centroids.
"""

from typing import Any, NamedTuple

import numpy as np

from ..hashing.projection import BLOCK, rotate
from ..native.byte_tiles import reads_wide, tile_products
from ..native.jit import Array, aligned, allocating, compiled, frozen, inlined, signed
from ..native.simd import (
    LANES,
    add_byte_products,
    below,
    floats,
    floor,
    greatest,
    least,
    load,
    load_bytes,
    lowest_bit,
    smallest,
    store,
    store_low_bytes,
    words,
)
from ..sampling.rows import decode
from ..sampling.scan import Points

# Coordinates are clamped here, which is beyond any real outlier but keeps every square finite.
_FARTHEST = 1e12
_NO_CENTROID = 2**30
_ITERATIONS = 4
# Flipping these bits of four signed bytes adds 128 to each.
_PLUS_128 = 0x80808080


class CoarseQuantizer(NamedTuple):
    """The transform into the centroids' space, and the centroids (lists, bits)."""

    #: Padded with zeros to the rotation's width.
    center: Array
    scale: float
    rotations: Array
    #: One row of int8 for each list.
    centroids: Array
    #: The centroids plus 128, interleaved so that one load gives four coordinates of sixteen lists. `lengths` holds
    #: their squared lengths.
    packed: Array
    lengths: Array


class Scratch(NamedTuple):
    """Space for one query: its transformed floats (width,), the same as int8 (bits,), and a score for each list."""

    work: Array
    rounded: Array
    scores: Array


@compiled
def _pack(centroids: Array, packed: Array, lengths: Array) -> None:
    """Write `centroids` (count, bits) to their places in a quantizer's `packed` and `lengths`."""
    fours = centroids.view(np.uint32)
    for i in range(len(centroids)):
        own, square = packed[i // BLOCK * BLOCK * fours.shape[1] + i % BLOCK :], np.int32(0)
        for j in range(fours.shape[1]):
            own[np.uint64(j * BLOCK)] = fours[i, j] ^ _PLUS_128
        for number in centroids[i]:
            square = np.int32(square + np.int32(number) * np.int32(number))
        lengths[i] = square


def with_centroids(quantizer: CoarseQuantizer, centroids: Array) -> CoarseQuantizer:
    """The same transform with other centroids, packed for the distance loops."""
    centroids, padded = np.array(centroids, order="C"), len(centroids) + -len(centroids) % BLOCK
    packed = aligned(padded * centroids.shape[1] // 4, np.uint32)
    packed[len(centroids) // BLOCK * BLOCK * centroids.shape[1] // 4 :] = _PLUS_128
    lengths = np.full(padded, _NO_CENTROID, np.int32)
    _pack(centroids, packed, lengths)
    return quantizer._replace(centroids=centroids, packed=packed, lengths=lengths)


def scratch_for(quantizer: CoarseQuantizer) -> Scratch:
    """Allocate the scratch space that one query needs."""
    work = np.zeros(len(quantizer.center), np.float32)
    return Scratch(work, np.zeros(quantizer.centroids.shape[1], np.int8), np.zeros(len(quantizer.lengths), np.int32))


@inlined
def project(quantizer: CoarseQuantizer, row: Array, dim: int, quantised: bool, work: Array, rounded: Array) -> None:
    """Transform a stored row into the centroids' space: as floats in `work`, and as int8 in `rounded`."""
    decode(row, dim, quantised, work)
    for i in range(0, dim, LANES):
        scaled = (load(work, i) - load(quantizer.center, i)) * floats(quantizer.scale)
        store(work, i, least(greatest(scaled, floats(-_FARTHEST)), floats(_FARTHEST)))
    rotate(work, quantizer.rotations)
    for i in range(0, len(rounded), LANES):
        clipped = least(greatest(load(work, i), floats(-127.0)), floats(127.0))
        store_low_bytes(rounded, i, words(floor(clipped + floats(0.5))))


@inlined
def score(quantizer: CoarseQuantizer, rounded: Array, scores: Array) -> None:
    """Fill `scores` with the squared distance to each centroid, less a term that is the same for all of them."""
    fours, at = rounded.view(np.int32), 0
    for first in range(0, len(scores), BLOCK):
        a = b = c = d = words(0)
        for j in range(len(fours)):
            four = words(fours[j])
            a = add_byte_products(a, load(quantizer.packed, at), four)
            b = add_byte_products(b, load(quantizer.packed, at + LANES), four)
            c = add_byte_products(c, load(quantizer.packed, at + 2 * LANES), four)
            d = add_byte_products(d, load(quantizer.packed, at + 3 * LANES), four)
            at += BLOCK
        store(scores, first, load(quantizer.lengths, first) - a - a)
        store(scores, first + LANES, load(quantizer.lengths, first + LANES) - b - b)
        store(scores, first + 2 * LANES, load(quantizer.lengths, first + 2 * LANES) - c - c)
        store(scores, first + 3 * LANES, load(quantizer.lengths, first + 3 * LANES) - d - d)


@inlined
def keep_best(quantizer: CoarseQuantizer, first: int, products: Any, best: tuple[Any, Any]) -> tuple[Any, Any]:
    """Each lane's lowest score so far, and the group of sixteen lists that it came from. `first` must ascend."""
    scores, (lowest, groups) = load(quantizer.lengths, first) - products - products, best
    improved = words(0) - ((scores - lowest) >> words(31))
    # A plain choice between the two groups would compile to a masked store, which is slow on AMD's processors.
    return least(scores, lowest), greatest(groups, words(first) & improved)


@inlined
def none_yet() -> tuple[Any, Any]:
    """A point's best lists before any was compared."""
    return words(_NO_CENTROID), words(0)


@inlined
def winner(best: tuple[Any, Any]) -> int:
    """The list with the lowest score over all lanes. Ties go to the lowest list."""
    lowest, groups = best
    losing = words(0) - ((words(smallest(lowest)) - lowest) >> words(31))
    first = smallest(groups ^ ((groups ^ words(_NO_CENTROID)) & losing))
    lane = lowest_bit(below(lowest, words(smallest(lowest) + 1)) & below(groups, words(first + 1)))
    return int(first + lane)


@inlined
def compare_four(quantizer: CoarseQuantizer, rounded: Array, wide: Array, among: tuple[int, int], best: Any) -> Any:
    """Improve the `best` lists of each of `rounded` (4, bits), which `wide` holds again as int16, by those `among` a
    range whose ends are multiples of 32.
    """
    depth, (best_a, best_b, best_c, best_d) = rounded.shape[1] // 4, best
    for first in range(among[0], among[1], 2 * LANES):
        at = first // BLOCK * BLOCK * depth + first % BLOCK
        a, b, c, d, e, f, g, h = tile_products(quantizer.packed, at, BLOCK, rounded, wide, 0, depth)
        best_a = keep_best(quantizer, first + LANES, e, keep_best(quantizer, first, a, best_a))
        best_b = keep_best(quantizer, first + LANES, f, keep_best(quantizer, first, b, best_b))
        best_c = keep_best(quantizer, first + LANES, g, keep_best(quantizer, first, c, best_c))
        best_d = keep_best(quantizer, first + LANES, h, keep_best(quantizer, first, d, best_d))
    return best_a, best_b, best_c, best_d


@compiled
def _project_all(quantizer: CoarseQuantizer, points: Points, slots: Array, work: Array, rounded: Array) -> None:
    """Transform the points in `slots` (count,) into `rounded` (count, bits) and `work` (count or 1, width)."""
    for i in range(len(slots)):
        project(quantizer, points.rows[slots[i]], points.dim, points.quantised, work[i % len(work)], rounded[i])


@inlined
def gather_four(rounded: Array, points: tuple[int, int, int, int], four: Array, wide: Array) -> None:
    """Copy these rows of `rounded` to the arrays that `compare_four` reads."""
    for i in range(4):
        source, target = rounded[np.uint64(points[i])], four[i]
        for j in range(0, len(source), LANES):
            store_low_bytes(target, j, load_bytes(source, j))
        for j in range(len(source) if reads_wide() else 0):
            wide[i, j] = source[j]


@compiled
def _assign_all(quantizer: CoarseQuantizer, rounded: Array, four: Array, wide: Array, lists: Array) -> None:
    """Fill `lists`, which has room for whole fours, with the nearest to each of `rounded` (count, bits). `four` and
    `wide` are scratch space.
    """
    among, unknown = (signed(0), len(quantizer.lengths)), (none_yet(), none_yet(), none_yet(), none_yet())
    for i in range(0, len(rounded), 4):
        last = len(rounded) - 1
        gather_four(rounded, (i, min(i + 1, last), min(i + 2, last), min(i + 3, last)), four, wide)
        a, b, c, d = compare_four(quantizer, four, wide, among, unknown)
        lists[i], lists[i + 1], lists[i + 2], lists[i + 3] = winner(a), winner(b), winner(c), winner(d)


@allocating
def _move_to_means(rounded: Array, lists: Array, centroids: Array) -> None:
    """Move each of `centroids` (any, bits) that `lists` (count,) names to the mean of its `rounded` (count, bits)."""
    sizes, sums = np.zeros(len(centroids), np.int64), np.empty(centroids.shape, np.int32)
    for i in range(len(lists)):
        own, point, is_started = sums[lists[i]], rounded[i], sizes[lists[i]] > 0
        for j in range(len(point)):
            own[j] = own[j] * is_started + point[j]
        sizes[lists[i]] += 1
    for number in range(len(centroids)):
        own, centroid, size = sums[number], centroids[number], sizes[number]
        # Doubles divide several at a time, and round no quotient of such small numbers up to a whole one.
        for j in range(len(centroid) if size else 0):
            centroid[j] = np.int32(np.floor((2.0 * own[j] + size) / (2.0 * size)))


def project_slots(quantizer: CoarseQuantizer, points: Points, slots: Array, work: Array | None = None) -> Array:
    """Return the slots' points in the centroids' space, as int8. `work`, if given, receives them as floats."""
    rounded = np.empty((len(slots), quantizer.centroids.shape[1]), np.int8)
    _project_all(quantizer, points, slots, scratch_for(quantizer).work[None] if work is None else work, rounded)
    return rounded


def assign(quantizer: CoarseQuantizer, rounded: Array) -> Array:
    """Each point's nearest centroid."""
    lists, four = np.empty(len(rounded) + -len(rounded) % 4, np.int64), np.empty((4, rounded.shape[1]), np.int8)
    _assign_all(quantizer, frozen(np.ascontiguousarray(rounded)), four, np.empty(four.shape, np.int16), lists)
    return lists[: len(rounded)]


def squared_distances(quantizer: CoarseQuantizer, rounded: Array) -> Array:
    """The squared distance from each point to each centroid. The sums are small integers, so float32 is exact."""
    products = rounded.astype(np.float32) @ quantizer.centroids.astype(np.float32).T
    lengths = np.square(rounded, dtype=np.int64).sum(axis=1, keepdims=True)
    distances: Array = lengths + quantizer.lengths[: len(quantizer.centroids)] - 2 * products.astype(np.int64)
    return distances


def means_of(centroids: Array, rounded: Array, lists: Array) -> Array:
    """Move each centroid that has points in `rounded` to their mean. `lists` names each point's centroid."""
    moved = centroids.copy()
    _move_to_means(rounded, lists.astype(np.int64, copy=False), moved)
    return moved


def train_kmeans(quantizer: CoarseQuantizer, rounded: Array, count: int) -> CoarseQuantizer:
    """Lloyd's k-means. `rounded` is in random order, so its first `count` points are the initial centroids."""
    quantizer = with_centroids(quantizer, rounded[:count])
    for _ in range(_ITERATIONS):
        quantizer = with_centroids(quantizer, means_of(quantizer.centroids, rounded, assign(quantizer, rounded)))
    return quantizer
