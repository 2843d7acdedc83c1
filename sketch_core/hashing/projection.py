"""Random projections without a matrix product.

BLAS rounds differently for different batch shapes, which flips signs near zero and would make state
depend on batching. These sum in one fixed order.

Gaussian projections are structured. Two rounds of random plane rotations and a Hadamard transform spread
any vector, however sparse, over all coordinates. Each block of 64 projections then flips signs at random,
folds the coordinates onto 64 and transforms those. The projections of a block are orthogonal, and blocks
are independent.
"""

from typing import Any

import numpy as np

from ..common import seeding
from ..native.jit import Array, inlined
from ..native.simd import LANES, floats, hadamard16, load, multiply_add, store

BLOCK = 64
_ROUNDS = 2
# A projection sums this many randomly signed coordinates at least. Shorter sums are measurably not normal.
_MIN_WIDTH = 128


def padded_width(dim: int) -> int:
    """The power of two that a vector is padded to before it is rotated."""
    return max(_MIN_WIDTH, 1 << (dim - 1).bit_length())


def draw_rotations(seed: int, width: int) -> Array:
    """For each round, its cosines and then its sines, scaled so that the round keeps lengths."""
    cosines, sines = seeding.directions(seed, "rotations", _ROUNDS * width // 2)
    rounds = np.hstack([cosines.reshape(_ROUNDS, -1), sines.reshape(_ROUNDS, -1)])
    scaled: Array = (rounds / np.sqrt(width)).astype(np.float32).ravel()
    return scaled


def draw_cauchy(seed: int, count: int) -> Array:
    """Standard Cauchy weights, which are the tangents of uniform angles."""
    cosines, sines = seeding.directions(seed, "cauchy", count)
    ratios: Array = (sines / cosines).astype(np.float32)
    return ratios


@inlined
def rotate(work: Array, rotations: Array) -> None:
    """Turn a zero-padded vector in place, keeping its length."""
    width = len(work)
    half = width // 2
    for first in range(0, len(rotations), width):
        for i in range(0, half, BLOCK):
            a, e = _turn(work, rotations, first, i, half)
            b, f = _turn(work, rotations, first, i + LANES, half)
            c, g = _turn(work, rotations, first, i + 2 * LANES, half)
            d, h = _turn(work, rotations, first, i + 3 * LANES, half)
            _store_block(work, i, a + e, b + f, c + g, d + h)
            _store_block(work, half + i, a - e, b - f, c - g, d - h)
        stride = BLOCK
        while 2 * stride < half:
            _two_stages(work, stride)
            stride *= 4
        if stride < half:
            for start in (0, half):
                for i in range(start, start + stride, LANES):
                    low, high = load(work, i), load(work, i + stride)
                    store(work, i, low + high)
                    store(work, i + stride, low - high)


@inlined
def _two_stages(work: Array, stride: int) -> None:
    """Two stages of a Hadamard transform in one pass, which halves the stores that limit its speed."""
    start = 0
    while start < len(work):
        for i in range(start, start + stride, LANES):
            a, b, c, d = load(work, i), load(work, i + stride), load(work, i + 2 * stride), load(work, i + 3 * stride)
            a, b, c, d = a + b, a - b, c + d, c - d
            store(work, i, a + c)
            store(work, i + stride, b + d)
            store(work, i + 2 * stride, a - c)
            store(work, i + 3 * stride, b - d)
        start += 4 * stride


@inlined
def _turn(work: Array, rotations: Array, first: int, i: int, half: int) -> tuple[Any, Any]:
    """Rotate sixteen pairs of coordinates, each pair in its own plane."""
    low, high = load(work, i), load(work, half + i)
    cosine, sine = load(rotations, first + i), load(rotations, first + half + i)
    return cosine * low - sine * high, sine * low + cosine * high


@inlined
def _store_block(out: Array, at: int, a: Any, b: Any, c: Any, d: Any) -> None:
    """Store the Hadamard transform of 64 numbers."""
    a, b, c, d = a + b, a - b, c + d, c - d
    store(out, at, hadamard16(a + c))
    store(out, at + LANES, hadamard16(b + d))
    store(out, at + 2 * LANES, hadamard16(a - c))
    store(out, at + 3 * LANES, hadamard16(b - d))


@inlined
def project_gaussian(work: Array, rotations: Array, signs: Array, out: Array) -> None:
    """Fill `out` from the zero-padded vector in `work`, which is overwritten."""
    rotate(work, rotations)
    for block in range(len(out) // BLOCK):
        first = block * len(work)
        a = b = c = d = floats(0.0)
        for i in range(0, len(work), BLOCK):
            # Multiplying by 1 or -1 is exact, so fusing it with the sum changes no bit.
            a = multiply_add(load(work, i), load(signs, first + i), a)
            b = multiply_add(load(work, i + LANES), load(signs, first + i + LANES), b)
            c = multiply_add(load(work, i + 2 * LANES), load(signs, first + i + 2 * LANES), c)
            d = multiply_add(load(work, i + 3 * LANES), load(signs, first + i + 3 * LANES), d)
        _store_block(out, block * BLOCK, a, b, c, d)


@inlined
def project_dense(work: Array, dim: int, weights: Array, out: Array) -> None:
    """Fill `out` from `dim` rows of weights, one coordinate after another."""
    for i in range(0, len(out), LANES):
        store(out, i, floats(0.0))
    for j in range(dim):
        value = floats(work[j])
        for i in range(0, len(out), LANES):
            store(out, i, load(out, i) + value * load(weights, j * len(out) + i))
