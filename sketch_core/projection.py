"""Random projections without a matrix product.

BLAS rounds differently for different batch shapes, which flips signs near zero and would make state
depend on batching. These sum in one fixed order.

Gaussian projections are structured. Two rounds of random plane rotations and a Hadamard transform spread
any vector, however sparse, over all coordinates. Each block of 64 projections then flips signs at random,
folds the coordinates onto 64 and transforms those. The projections of a block are orthogonal, and blocks
are independent.
"""

import numpy as np

from . import seeding
from .jit import Array, step
from .simd import LANES, add, hadamard16, load, multiply, store, subtract

BLOCK = 64
_ROUNDS = 2
# Shorter sums of random signs are visibly not normal.
_MIN_WIDTH = 128


def padded_width(dim: int) -> int:
    return max(_MIN_WIDTH, 1 << (dim - 1).bit_length())


def draw_rotations(seed: int, width: int) -> Array:
    """For each round, its cosines and then its sines, scaled so that the round keeps lengths."""
    cosines, sines = seeding.directions(seed, "rotations", _ROUNDS * width // 2)
    rounds = np.hstack([cosines.reshape(_ROUNDS, -1), sines.reshape(_ROUNDS, -1)])
    scaled: Array = (rounds / np.sqrt(width)).astype(np.float32).ravel()
    return scaled


def draw_cauchy(seed: int, count: int) -> Array:
    cosines, sines = seeding.directions(seed, "cauchy", count)
    ratios: Array = (sines / cosines).astype(np.float32)
    return ratios


@step
def _spread(work: Array, rotations: Array) -> None:
    width = len(work)
    half = width // 2
    for first in range(0, len(rotations), width):
        for i in range(0, half, LANES):
            low, high = load(work, i), load(work, half + i)
            cosine, sine = load(rotations, first + i), load(rotations, first + half + i)
            store(work, i, hadamard16(subtract(multiply(cosine, low), multiply(sine, high))))
            store(work, half + i, hadamard16(add(multiply(sine, low), multiply(cosine, high))))
        stride = LANES
        while stride < width:
            for start in range(0, width, 2 * stride):
                for i in range(start, start + stride, LANES):
                    low, high = load(work, i), load(work, i + stride)
                    store(work, i, add(low, high))
                    store(work, i + stride, subtract(low, high))
            stride *= 2


@step
def _fold(work: Array, signs: Array, first: int, lane: int) -> object:
    total = multiply(load(work, lane), load(signs, first + lane))
    for i in range(lane + BLOCK, len(work), BLOCK):
        total = add(total, multiply(load(work, i), load(signs, first + i)))
    return hadamard16(total)


@step
def project_gaussian(work: Array, rotations: Array, signs: Array, out: Array) -> None:
    """Fill `out` from the zero-padded vector in `work`, which is overwritten."""
    _spread(work, rotations)
    for block in range(len(out) // BLOCK):
        first = block * len(work)
        a, b = _fold(work, signs, first, 0), _fold(work, signs, first, LANES)
        c, d = _fold(work, signs, first, 2 * LANES), _fold(work, signs, first, 3 * LANES)
        a, b, c, d = add(a, b), subtract(a, b), add(c, d), subtract(c, d)
        store(out, block * BLOCK, add(a, c))
        store(out, block * BLOCK + LANES, add(b, d))
        store(out, block * BLOCK + 2 * LANES, subtract(a, c))
        store(out, block * BLOCK + 3 * LANES, subtract(b, d))


@step
def project_dense(work: Array, dim: int, weights: Array, out: Array) -> None:
    """Fill `out` from `dim` rows of weights, one coordinate after another."""
    for i in range(len(out)):
        out[i] = 0
    for j in range(dim):
        row = weights[j * len(out) : (j + 1) * len(out)]
        value = work[j]
        for i in range(len(out)):
            out[i] += value * row[i]
