"""Comparing points with centroids by the byte products that are quickest on processors without VNNI.

Those add each two products in 16 bits, so they suit only points whose adjacent numbers have small sums. Nearly all do.
"""

from typing import Any

import numpy as np

from ...hashing.projection import BLOCK
from ...native.jit import Array, inlined
from ...native.plane_lanes import MOST_PAIR_SUM, add_small_products
from ...native.simd import LANES, load, store, words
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
    for pair in rounded.view(np.int16):
        most = max(most, np.int16(abs(np.int16(np.int8(pair) + (pair >> 8)))))
    return bool(most <= MOST_PAIR_SUM)


@inlined
def _small_sums(quantizer: CoarseQuantizer, at: int, points: Any, steps: Any) -> Any:
    """Four sums of products. Sum i is for `points[i]`, as words, and the sixteen lists at `at + steps[i]`."""
    a = b = c = d = words(0)
    for j in range(len(points[0])):
        a = add_small_products(a, load(quantizer.packed, at + steps[0]), words(points[0][j]))
        b = add_small_products(b, load(quantizer.packed, at + steps[1]), words(points[1][j]))
        c = add_small_products(c, load(quantizer.packed, at + steps[2]), words(points[2][j]))
        d = add_small_products(d, load(quantizer.packed, at + steps[3]), words(points[3][j]))
        at += BLOCK
    return a, b, c, d


@inlined
def score_small(quantizer: CoarseQuantizer, rounded: Array, scores: Array) -> None:
    """As `score`, for one block of lists and a point that `has_small_pairs`."""
    fours = rounded.view(np.int32)
    for i, sums in enumerate(_small_sums(quantizer, 0, (fours, fours, fours, fours), (0, LANES, 2 * LANES, 3 * LANES))):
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
        a, b, c, d = _small_sums(quantizer, at, own, (0, 0, 0, 0))
        note_best(best, points[0], keep_best(quantizer, first, a, best_of(best, points[0])))
        note_best(best, points[1], keep_best(quantizer, first, b, best_of(best, points[1])))
        note_best(best, points[2], keep_best(quantizer, first, c, best_of(best, points[2])))
        note_best(best, points[3], keep_best(quantizer, first, d, best_of(best, points[3])))
