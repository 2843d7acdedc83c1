"""Comparing points with centroids by the byte products that are quickest on processors without VNNI.

Those add each two products in 16 bits, so they suit only points whose adjacent numbers have small sums. Nearly all do.
"""

from typing import Any

import numpy as np

from ...hashing.projection import BLOCK
from ...native.jit import Array, inlined
from ...native.simd import LANES, load, store
from ...native.small_products import MOST_PAIR_SUM, four_small_sums
from ..coarse_quantizer import CoarseQuantizer, keep_best


@inlined
def best_of(best: Array, point: int) -> tuple[Any, Any]:
    """A point's best lists, from an array that has 32 words for each point."""
    return load(best, 2 * LANES * point), load(best, 2 * LANES * point + LANES)


@inlined
def note_best(best: Array, point: int, found: tuple[Any, Any]) -> None:
    """Write what `best_of` reads."""
    store(best, 2 * LANES * point, found[0])
    store(best, 2 * LANES * point + LANES, found[1])


@inlined
def has_small_pairs(rounded: Array) -> bool:
    """Whether a point suits `compare_small`: its products with any centroid, added in pairs, fit 16 bits."""
    most = np.int16(0)
    # `large_pairs` would read past the end of the last point.
    for pair in rounded.view(np.int16):
        most = max(most, np.int16(abs(np.int16(np.int8(pair) + (pair >> 8)))))
    return bool(most <= MOST_PAIR_SUM)


@inlined
def score_small(quantizer: CoarseQuantizer, rounded: Array, scores: Array) -> None:
    """As `score`, for one block of lists and a point that `has_small_pairs`."""
    fours = rounded.view(np.int32)
    starts = 0, LANES, 2 * LANES, 3 * LANES
    for i, sums in enumerate(four_small_sums(quantizer.packed, starts, BLOCK, (fours, fours, fours, fours))):
        store(scores, i * LANES, load(quantizer.lengths, i * LANES) - sums - sums)


@inlined
def compare_small(quantizer: CoarseQuantizer, rounded: Array, points: Any, among: tuple[int, int], best: Array) -> None:
    """As `compare_four`, for four `points` of `rounded` that each `has_small_pairs`, and a range whose ends are
    multiples of 16. It reads and writes `best` as `best_of` does.
    """
    fours = rounded.view(np.int32)
    own = fours[points[0]], fours[points[1]], fours[points[2]], fours[points[3]]
    for first in range(among[0], among[1], LANES):
        at = first // BLOCK * BLOCK * fours.shape[1] + first % BLOCK
        a, b, c, d = four_small_sums(quantizer.packed, (at, at, at, at), BLOCK, own)
        note_best(best, points[0], keep_best(quantizer, first, a, best_of(best, points[0])))
        note_best(best, points[1], keep_best(quantizer, first, b, best_of(best, points[1])))
        note_best(best, points[2], keep_best(quantizer, first, c, best_of(best, points[2])))
        note_best(best, points[3], keep_best(quantizer, first, d, best_of(best, points[3])))
