"""Level sampling: a kernel sum from few distances, chosen by what the points' hashes say of their weight.

A point's weight level is j if its hashes put its kernel value near 2^-j. In each copy it also has a depth, which
is at least i with probability 2^-i. A copy measures the points whose depth reaches what their level needs, and
divides by that probability. So the sum is unbiased however wrong the hashes are: they only set the variance.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import Array, kernel, signed, step
from .prints import CHUNK
from .rows import gap
from .sample_kernels import BY_RANK, scramble
from .search import Points, is_visible
from .simd import (
    LANES,
    add_byte_products,
    bytes_reaching,
    count_ones,
    least,
    load,
    lowest_bit,
    prefetch,
    store_low_bytes,
    words,
    wrapped_gaps,
)

PRINT_BYTES = CHUNK
PRINT_WORDS = PRINT_BYTES // 4
#: A point's code is the mean of squared steps between its print and the query's, over this, and at most 255.
CODE_SQUARES = 8
_CODE_SHIFT = (PRINT_BYTES * CODE_SQUARES).bit_length() - 1
_EACH_BYTE = 0x01010101
_DEEPEST = 62
#: What `sum_kernels` gives for a query, before the sum of each copy.
SUM_OF_SQUARES, FIRST_COPY = range(2)


class Hashes(NamedTuple):
    #: For each sixteen slots and each four bytes of a print, those bytes of all sixteen.
    prints: Array
    #: Each point's greatest depth in any copy.
    deepest: Array
    #: The weight level of each code, and the lowest code of each level or a later one.
    levels: Array
    edges: Array


class Kernel(NamedTuple):
    """exp(-(factor * gap) ^ (halves / 2)), of the squared distance between stored vectors."""

    factor: float
    halves: int


@step
def _depth(key: int, copy: int) -> int:
    return signed(lowest_bit(signed(scramble(np.uint64(key) * np.uint64(64) + np.uint64(copy))) | 1 << _DEEPEST))


@kernel
def find_deepest(keys: Array, slots: Array, copies: int, deepest: Array) -> None:
    for slot in slots:
        deepest[slot] = 0
        for copy in range(copies):
            deepest[slot] = max(deepest[slot], _depth(keys[BY_RANK, slot], copy))


@step
def _find_codes(points: Points, prints: Array, own: Array, codes: Array) -> None:
    for block in range(-(-len(points.rows) // LANES)):
        even = odd = words(0)
        for word in range(0, PRINT_WORDS, 2):
            at = (block * PRINT_WORDS + word) * LANES
            a, b = (
                wrapped_gaps(words(own[word]), load(prints, at)),
                wrapped_gaps(words(own[word + 1]), load(prints, at + LANES)),
            )
            even, odd = add_byte_products(even, a, a), add_byte_products(odd, b, b)
        store_low_bytes(codes, block * LANES, least((even + odd) >> words(_CODE_SHIFT), words(255)))
    for slot in range(len(points.rows), len(codes)):
        codes[slot] = 255
    if len(points.keys) > 1:
        for slot in range(len(points.rows)):
            codes[slot] = codes[slot] if is_visible(points, slot) else 255


@step
def _choose_rates(codes: Array, edges: Array, visible: int, samples: int, sizes: Array) -> tuple[int, int]:
    """The last level that is taken whole, and the most depth that any needs, for about `samples` points.

    Rates halve from each level to the next, but never fall far below the even rate.
    """
    beyond = len(codes) - visible
    for level in range(len(edges) - 1, -1, -1):
        edge, reaching = words(np.int32(edges[level] * _EACH_BYTE)), 0
        for at in range(0, len(codes), CHUNK):
            reaching += count_ones(bytes_reaching(load(codes, at), edge))
        sizes[level], beyond = reaching - beyond, reaching
    rarest = 0
    while samples << (rarest + 1) <= 8 * visible:
        rarest += 1
    for whole in range(len(edges), -_DEEPEST, -1):
        expected = 0.0
        for level in range(len(edges)):
            expected += sizes[level] / (1 << min(max(level - whole, 0), rarest))
        if expected <= 1.4 * samples:
            break
    return whole, rarest


@step
def _choose(points: Points, hashes: Hashes, codes: Array, whole: int, rarest: int, chosen: Array) -> int:
    count = 0
    for at in range(0, len(points.rows), CHUNK):
        own, depths = load(codes, at), load(hashes.deepest, at)
        taken = bytes_reaching(depths, words(rarest * _EACH_BYTE))
        for depth in range(max(0, -whole), rarest):
            deep = bytes_reaching(depths, words(depth * _EACH_BYTE))
            if whole + depth + 1 < len(hashes.edges):
                deep &= ~bytes_reaching(own, words(np.int32(hashes.edges[whole + depth + 1] * _EACH_BYTE)))
            taken |= deep
        while taken:
            slot, taken = at + lowest_bit(taken), taken & (taken - 1)
            if slot < len(points.rows) and is_visible(points, slot):
                chosen[count], count = slot, count + 1
    return count


@step
def _measure(points: Points, shape: Kernel, vector: Array, chosen: Array, values: Array) -> None:
    for i in range(len(chosen)):
        ahead = points.rows[chosen[min(i + 3, len(chosen) - 1)]]
        for at in range(0, min(len(ahead), 16 * LANES), LANES):
            prefetch(ahead, at)
        scaled = shape.factor * gap(points.rows[chosen[i]], vector, points.dim, False, False)
        exponent = math.sqrt(scaled) if shape.halves == 1 else scaled if shape.halves == 2 else scaled * scaled
        values[i] = math.exp(-exponent)


@kernel
def sum_kernels(
    points: Points,
    hashes: Hashes,
    shape: Kernel,
    visible: int,
    samples: int,
    queries: tuple[Array, Array],
    scratch: tuple[Array, Array, Array, Array],
    sums: Array,
) -> None:
    (vectors, prints), (codes, sizes, chosen, values) = queries, scratch
    for q in range(len(vectors)):
        _find_codes(points, hashes.prints, prints[q], codes)
        whole, rarest = _choose_rates(codes, hashes.edges, visible, samples, sizes)
        count = _choose(points, hashes, codes, whole, rarest, chosen)
        _measure(points, shape, vectors[q], chosen[:count], values)
        most = 1e-290
        for i in range(count):
            most = max(most, values[i] * (1 << min(max(hashes.levels[codes[chosen[i]]] - whole, 0), rarest)))
        # Whole multiples of a power of two add up the same in any order of slots.
        unit, copies = 2.0 ** (math.floor(math.log2(most)) - 30), sums.shape[1] - FIRST_COPY
        for i in range(count):
            need = min(max(hashes.levels[codes[chosen[i]]] - whole, 0), rarest)
            weighted = np.rint(values[i] * (1 << need) / unit)
            for copy in range(copies):
                if _depth(points.keys[BY_RANK, chosen[i]], copy) >= need:
                    sums[q, FIRST_COPY + copy] += weighted
                    sums[q, SUM_OF_SQUARES] += np.rint(weighted * (values[i] / unit) / 2.0**31)
        sums[q, SUM_OF_SQUARES] *= 2.0**31 * unit * unit / copies
        for copy in range(copies):
            sums[q, FIRST_COPY + copy] *= unit
