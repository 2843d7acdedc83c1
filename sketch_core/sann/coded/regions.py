"""Finding a near centroid among very many, by looking only in the regions that are nearest to a point.

Regions are clusters of centroids. They follow from the centroids alone, so they are no part of the state.
"""

from typing import Any, NamedTuple

import numpy as np

from ...hashing.projection import BLOCK
from ...native.byte_tiles import reads_wide
from ...native.jit import Array, aligned, allocating, compiled, inlined, signed
from ...native.simd import LANES, least, load, smallest, store, words
from ..coarse_quantizer import (
    CoarseQuantizer,
    assign,
    compare_four,
    gather_four,
    means_of,
    none_yet,
    score,
    winner,
    with_centroids,
)
from .small_pairs import best_of, compare_small, has_small_pairs, note_best, score_small

#: With fewer lists, comparing a point with all of them costs no more.
LEAST_LISTS = 768
_REGIONS, _PROBES = BLOCK, 6
# A region's lists are padded to a multiple of this, which is how many are compared at once.
_TILE = 32
# For centroids of up to 128 numbers, no score is this far from 0. So a score and a region's number fit in one word.
_BEYOND_SCORES, _REGION_BITS = 2**24 - 1, 6
_NUMBERS = np.arange(_REGIONS, dtype=np.int32)
# Points are taken in runs of this many, whose best lists stay in the cache.
_RUN = 1024
# This many points choose their regions together. The scratch space for that comes before the best lists.
_FEW = 8
_BEFORE_BEST = (2 + _FEW) * _REGIONS


class Regions(NamedTuple):
    """The regions' centres, and the centroids in order of their regions."""

    centers: CoarseQuantizer
    members: CoarseQuantizer
    #: Where each region starts among the members, and each member's list.
    starts: Array
    lists: Array


def nbytes_for(lists: int, width: int) -> int:
    """The most that the regions of this many lists take."""
    return (lists + _REGIONS * (_TILE + 3)) * (width + 6) if lists >= LEAST_LISTS else 0


@allocating
def _lay_out(owners: Array) -> tuple[Array, Array, Array]:
    """Given each list's region: the regions that have any, and the `starts` and the `lists` of `Regions`."""
    ends, used, starts = np.zeros(_REGIONS, np.int64), np.empty(_REGIONS, np.int64), np.zeros(_REGIONS + 1, np.int64)
    for region in owners:
        ends[region] += 1
    count = 0
    for region in range(_REGIONS):
        size = ends[region]
        if size:
            used[count], ends[region], starts[count + 1] = region, starts[count], starts[count] + size + -size % _TILE
            count += 1
    lists = np.empty(starts[count], np.uint16)
    for number, region in enumerate(owners):
        lists[ends[region]] = number
        ends[region] += 1
    # The padding repeats a region's last list.
    for i in range(count):
        for place in range(ends[used[i]], starts[i + 1]):
            lists[place] = lists[place - 1]
    return used[:count], starts[: count + 1], lists


def regions_of(quantizer: CoarseQuantizer) -> Regions:
    """Cluster the centroids by one step of Lloyd's algorithm."""
    centroids = quantizer.centroids
    seeds = with_centroids(quantizer, centroids[np.arange(_REGIONS) * len(centroids) // _REGIONS])
    centers = means_of(seeds.centroids, centroids, assign(seeds, centroids))
    used, starts, lists = _lay_out(assign(with_centroids(quantizer, centers), centroids))
    members = with_centroids(quantizer, centroids.take(lists, axis=0))._replace(centroids=centroids[:0])
    return Regions(with_centroids(quantizer, centers[used]), members, starts, lists)


@inlined
def _keys(scores: Array, first: int) -> Any:
    """Sixteen regions' scores above their numbers. They rise from 0."""
    clipped = least(load(scores, first), words(_BEYOND_SCORES)) + words(_BEYOND_SCORES)
    return (clipped << words(_REGION_BITS)) + load(_NUMBERS, first)


@inlined
def _beyond(keys: Any, taken: Any) -> Any:
    """How far each key lies beyond the one that was `taken`, less 1. Those that do not become very large."""
    return (keys - taken - words(1)) & words(2**31 - 1)


@inlined
def _next_key(keys: Array, taken: int) -> int:
    """The lowest of a point's keys that lies beyond the one `taken`."""
    a, b = _beyond(load(keys, 0), words(taken)), _beyond(load(keys, LANES), words(taken))
    c, d = _beyond(load(keys, 2 * LANES), words(taken)), _beyond(load(keys, 3 * LANES), words(taken))
    return int(taken + 1 + smallest(least(least(a, b), least(c, d))))


@inlined
def _visit_nearest(keys: Array, taken: Array, first: int, visitors: Array, counts: Array) -> None:
    """Add some points, from `first` on, to the visitors of the regions for which they have the lowest `keys`. `taken`
    is scratch space with a number for each. The points take turns, so that no step waits for the one before it.
    """
    taken[:] = -1
    for _ in range(min(_PROBES, len(visitors))):
        for i in range(len(taken)):
            taken[i] = key = _next_key(keys[i * _REGIONS :], taken[i])
            region = np.uint64(key & (_REGIONS - 1))
            visitors[region, np.uint64(counts[region])] = first + i
            counts[region] += 1


@compiled
def _search(
    regions: Regions, rounded: Array, four: Array, wide: Array, visitors: Array, space: Array, members: Array
) -> None:
    """Fill `members` (count,) with the nearest to each of `rounded` (count, width), within its nearest regions.

    `four` (4, width) of int8, `wide` (4, width) of int16, and `visitors` (regions, count) and `space` of int32 are
    scratch space.
    """
    counts, taken, keys, best = space[:_REGIONS], space[_REGIONS:], space[2 * _REGIONS :], space[_BEFORE_BEST:]
    # Until the results are written, their array says which points have small pairs.
    counts[:], is_small = 0, members
    for first in range(0, len(rounded), _FEW):
        for point in range(first, min(first + _FEW, len(rounded))):
            scores = keys[(point - first) * _REGIONS :][:_REGIONS]
            is_small[point] = reads_wide() and has_small_pairs(rounded[point])
            if reads_wide() and is_small[point]:
                score_small(regions.centers, rounded[point], scores)
            else:
                score(regions.centers, rounded[point], scores)
            for at in range(0, _REGIONS, LANES):
                store(scores, at, _keys(scores, at))
            note_best(best, point, none_yet())
        _visit_nearest(keys, taken[: min(_FEW, len(rounded) - first)], first, visitors, counts)
    for region in range(len(visitors)):
        own, last = visitors[region], counts[region] - 1
        among = signed(regions.starts[region]), signed(regions.starts[region + 1])
        # The last sixteen may be nothing but padding.
        needed = among[0], among[1] - LANES * (regions.lists[among[1] - 1] == regions.lists[among[1] - LANES - 1])
        for first in range(0, last + 1, 4):
            # The last visitor fills the last four.
            a, b, c, d = points = (
                own[first],
                own[min(first + 1, last)],
                own[min(first + 2, last)],
                own[min(first + 3, last)],
            )
            if reads_wide() and is_small[a] & is_small[b] & is_small[c] & is_small[d]:
                compare_small(regions.members, rounded, points, needed, best)
                continue
            gather_four(rounded, points, four, wide)
            so_far = best_of(best, a), best_of(best, b), best_of(best, c), best_of(best, d)
            found = compare_four(regions.members, four, wide, among, so_far)
            note_best(best, a, found[0])
            note_best(best, b, found[1])
            note_best(best, c, found[2])
            note_best(best, d, found[3])
    for point in range(len(rounded)):
        members[point] = winner(best_of(best, point))


def assign_within(regions: Regions, rounded: Array) -> Array:
    """For each point, the nearest centroid in its nearest regions."""
    members, four = np.empty(len(rounded), np.int64), np.zeros((4, rounded.shape[1]), np.int8)
    visitors = np.empty((len(regions.starts) - 1, min(len(rounded), _RUN)), np.int32)
    space = aligned(_BEFORE_BEST + 2 * LANES * visitors.shape[1], np.int32)
    for start in range(0, len(rounded), _RUN):
        run = slice(start, start + _RUN)
        _search(regions, rounded[run], four, four.astype(np.int16), visitors, space, members[run])
    lists: Array = regions.lists[members].astype(np.int64)
    return lists


def warm_up() -> None:
    """Compile the search, or load it from its cache."""
    origin, nothing = np.zeros((1, _TILE), np.int8), np.empty(0, np.float32)
    assign_within(regions_of(CoarseQuantizer(nothing, 1.0, nothing, origin, origin, origin)), origin)
