"""Level sampling: importance sampling of a kernel sum, guided by fingerprints.

Fingerprints predict each point's kernel value. A point is in level j if its prediction is about 2^-j of the greatest.
In each of the independent copies, a point also has a random depth, which is at least i with probability 2^-i. A copy
measures the points whose depth reaches what their level requires. The heaviest levels require none, and are summed
exactly. The other levels use a ratio estimator: the sum of their predictions, scaled by how far off the measured
points' predictions were.
"""

import math
from typing import NamedTuple

import numpy as np

from ..hashing.fingerprints import CHUNK
from ..native.jit import Array, allocating, compiled, inlined, signed
from ..native.simd import (
    LANES,
    add_byte_products,
    bytes_reaching,
    count_ones,
    floats,
    floor,
    greatest,
    least,
    load,
    lowest_bit,
    one_if_positive,
    prefetch,
    reinterpret,
    smallest,
    square_root,
    store,
    store_low_bytes,
    total,
    words,
    wrapped_differences,
)
from ..native.splitmix import splitmix64
from ..sampling.bottom_k_loops import BY_HASH
from ..sampling.rows import squared_distance
from ..sampling.scan import Points, is_visible

_LEVELS = 32
_HIDDEN = 1e30
# Predictions are whole numbers up to 2 to this power, so that they add up the same in any order of slots.
_PREDICTION_BITS = 23
_EACH_BYTE = 0x01010101
_DEEPEST = 62
# Where no point has this kernel value, fingerprints mislead: their noise spans many levels, and their bytes wrap.
_LEAST_PREDICTABLE = math.exp(-20)
#: The columns of a query's row of `sums`: the sum of squared kernel values, and then one sum for each copy.
SUM_OF_SQUARES, FIRST_COPY = range(2)


class Kernel(NamedTuple):
    """The function exp(-(factor * s) ^ (halves / 2)) of a squared distance s."""

    factor: float
    halves: int


class Hashes(NamedTuple):
    """What a query reads of every stored point."""

    #: The fingerprints, interleaved so that one load gives the same four bytes of sixteen slots.
    fingerprints: Array
    #: Each point's greatest depth in any copy.
    deepest: Array
    #: The predicting kernel. Its base is 2 rather than e, and its argument is the sum of squared steps between two
    #: fingerprints.
    kernel: Kernel


@inlined
def _depth(key: int, copy: int) -> int:
    return signed(lowest_bit(signed(splitmix64(np.uint64(key) * np.uint64(64) + np.uint64(copy))) | 1 << _DEEPEST))


@compiled
def find_deepest(keys: Array, slots: Array, copies: int, deepest: Array) -> None:
    """For each of `slots` (count,), set `deepest` (capacity,) to the point's greatest depth in any copy."""
    for slot in slots:
        deepest[slot] = 0
        for copy in range(copies):
            deepest[slot] = max(deepest[slot], _depth(keys[BY_HASH, slot], copy))


@inlined
def _find_exponents(points: Points, hashes: Hashes, own: Array, exponents: Array) -> None:
    """Predict each point's kernel value as 2^-exponent. Points that the query must not see get a huge exponent."""
    fingerprints, (factor, halves) = hashes.fingerprints, hashes.kernel
    for first in range(0, len(points.rows), LANES):
        even = odd = words(0)
        for word in range(0, len(own), 2):
            at = first * len(own) + word * LANES
            prefetch(fingerprints, at + 64 * LANES)
            prefetch(fingerprints, at + 65 * LANES)
            a = wrapped_differences(words(own[word]), load(fingerprints, at))
            b = wrapped_differences(words(own[word + 1]), load(fingerprints, at + LANES))
            even, odd = add_byte_products(even, a, a), add_byte_products(odd, b, b)
        scaled = floats(even + odd) * floats(factor)
        store(exponents, first, square_root(scaled) if halves == 1 else scaled if halves == 2 else scaled * scaled)
    for slot in range(len(points.rows), len(exponents)):
        exponents[slot] = _HIDDEN
    if len(points.keys) > 1:
        for slot in range(len(points.rows)):
            exponents[slot] = exponents[slot] if is_visible(points, slot) else _HIDDEN


@inlined
def _find_levels(exponents: Array, levels: Array) -> None:
    """Subtract the least exponent from all of them, and round each down to its level."""
    lowest = floats(_HIDDEN)
    for at in range(0, len(exponents), LANES):
        lowest = least(lowest, load(exponents, at))
    lowest = floats(smallest(lowest))
    for at in range(0, len(exponents), LANES):
        above = least(load(exponents, at) - lowest, floats(100.0))
        store(exponents, at, above)
        store_low_bytes(levels, at, least(words(above), words(_LEVELS - 1)))


@inlined
def _predict(exponents: Array, first_level: int) -> int:
    """Turn the exponents into predictions, which are 0 before `first_level`, and sum them."""
    predicted, zero = 0, floats(0.0)
    for chunk in range(0, len(exponents), CHUNK):
        sums = words(0)
        for at in range(chunk, chunk + CHUNK, LANES):
            below = load(exponents, at) - floats(first_level)
            power = floats(_PREDICTION_BITS) - greatest(below, zero)
            part = power - floor(power)
            # A cubic gives 2^part within 0.02%.
            fraction = floats(1.0) + part * (floats(0.6954) + part * (floats(0.2264) + part * floats(0.0782)))
            value = words(fraction * reinterpret((words(floor(power)) + words(127)) * words(1 << 23)))
            value = value & (one_if_positive(zero - below) - words(1))
            store(exponents, at, floats(value))
            sums = sums + value
        predicted += signed(total(sums))
    return predicted


@inlined
def _choose_rates(levels: Array, visible: int, samples: int, sizes: Array) -> tuple[int, int]:
    """The last level that is taken whole, and the most depth that any needs, for about `samples` points.

    Rates halve from each level to the next, but never fall far below the even rate.
    """
    beyond = len(levels) - visible
    for level in range(_LEVELS - 1, -1, -1):
        edge, reaching = words(level * _EACH_BYTE), 0
        for at in range(0, len(levels), CHUNK):
            reaching += count_ones(bytes_reaching(load(levels, at), edge))
        sizes[level], beyond = reaching - beyond, reaching
    rarest = 0
    while samples << (rarest + 1) <= 8 * visible:
        rarest += 1
    for whole in range(_LEVELS, -_DEEPEST, -1):
        expected = 0.0
        for level in range(_LEVELS):
            expected += sizes[level] / (1 << min(max(level - whole, 0), rarest))
        if expected <= 1.4 * samples:
            break
    return whole, rarest


@inlined
def _choose(points: Points, hashes: Hashes, levels: Array, whole: int, rarest: int, chosen: Array) -> int:
    """List in `chosen` the points that at least one copy measures, and return how many."""
    count = 0
    for at in range(0, len(points.rows), CHUNK):
        own, depths = load(levels, at), load(hashes.deepest, at)
        taken = bytes_reaching(depths, words(rarest * _EACH_BYTE))
        for depth in range(max(0, -whole), rarest):
            deep = bytes_reaching(depths, words(depth * _EACH_BYTE))
            taken |= deep & ~bytes_reaching(own, words((whole + depth + 1) * _EACH_BYTE))
        while taken:
            slot, taken = at + lowest_bit(taken), taken & (taken - 1)
            if slot < len(points.rows) and is_visible(points, slot):
                chosen[count], count = slot, count + 1
    return count


@inlined
def _measure(points: Points, shape: Kernel, vector: Array, chosen: Array, values: Array) -> None:
    for i in range(len(chosen)):
        ahead = points.rows[chosen[min(i + 3, len(chosen) - 1)]]
        for at in range(0, min(len(ahead), 16 * LANES), LANES):
            prefetch(ahead, at)
        scaled = shape.factor * squared_distance(points.rows[chosen[i]], vector, points.dim, False, False)
        exponent = math.sqrt(scaled) if shape.halves == 1 else scaled if shape.halves == 2 else scaled * scaled
        values[i] = math.exp(-exponent)


@compiled
def _sum_copies(
    hash_values: Array, needs: Array, values: Array, predictions: Array, predicted: int, sums: Array
) -> None:
    """Fill `sums` (`FIRST_COPY` + copies,) from the measured points.

    The first four arrays are (measured,): each point's hash, required depth, true kernel value and prediction.
    `predicted` is the sum of the predictions of all points in sampled levels.
    """
    most, copies = 1e-290, len(sums) - FIRST_COPY
    for i in range(len(values)):
        most = max(most, values[i] * (1 << needs[i]))
    # Whole multiples of a power of two add up the same in any order of slots.
    unit = 2.0 ** (math.floor(math.log2(most)) - 30)
    for copy in range(copies):
        certain = sampled = expected = 0.0
        for i in range(len(values)):
            rate = (_depth(hash_values[i], copy) >= needs[i]) << needs[i]
            weighted = np.rint(values[i] * rate / unit)
            certain += weighted * (needs[i] == 0)
            sampled += weighted * (needs[i] > 0)
            expected += np.float64(predictions[i]) * rate * (needs[i] > 0)
            sums[SUM_OF_SQUARES] += np.rint(weighted * (values[i] / unit) / 2.0**31)
        sums[FIRST_COPY + copy] = unit * (certain + (sampled * predicted / expected if expected else sampled))
    sums[SUM_OF_SQUARES] *= 2.0**31 * unit * unit / copies


@allocating
def sum_kernels(
    points: Points,
    hashes: Hashes,
    shape: Kernel,
    visible: int,
    samples: int,
    vectors: Array,
    fingerprints: Array,
    sums: Array,
) -> None:
    """Fill `sums` (queries, `FIRST_COPY` + copies) for `vectors` (queries, dim) with `fingerprints` (queries, hashes /
    4).

    At least one point must be visible.
    """
    slots = -(-len(points.rows) // CHUNK) * CHUNK
    exponents, levels, room = np.empty(slots, np.float32), np.empty(slots, np.uint8), np.empty(slots, np.int32)
    sizes = np.empty(_LEVELS, np.int64)
    for q in range(len(vectors)):
        _find_exponents(points, hashes, fingerprints[q], exponents)
        _find_levels(exponents, levels)
        whole, rarest = _choose_rates(levels, visible, samples, sizes)
        predicted = _predict(exponents, max(whole + 1, 0))
        while True:
            count = _choose(points, hashes, levels, whole, rarest, room)
            values = np.empty(count)
            _measure(points, shape, vectors[q], room[:count], values)
            if (whole, rarest) == (_LEVELS, 0) or (values >= _LEAST_PREDICTABLE).any():
                break
            # Measure every point instead.
            whole, rarest = _LEVELS, 0
        hash_values, needs, predictions = (
            np.empty(count, np.int64),
            np.empty(count, np.int64),
            np.empty(count, np.float32),
        )
        for i in range(count):
            hash_values[i], predictions[i] = points.keys[BY_HASH, room[i]], exponents[room[i]]
            needs[i] = min(max(levels[room[i]] - whole, 0), rarest)
        _sum_copies(hash_values, needs, values, predictions, predicted, sums[q])
