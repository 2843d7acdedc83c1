"""Deciding whether a codec does better with two blocks than with one.

Two blocks take half the bytes and half the time, but what they have in common is coded twice unless the mixing gathers
it. That costs little for images, whose halves share only their strongest axes, and more for most embeddings.
"""

import math

import numpy as np

from ..native.jit import Array, frozen
from ..native.matrix import multiply, sq_lengths
from .codec import Codec
from .training import fit
from .training_sample import training_sample
from .transform import GROUP, project

# Two blocks are tried from this width, if the axes of one would take this share of the memory.
_LEAST_WIDTH, _LEAST_SHARE = 512, 1 / 12
_POINTS = 640
# The bytes that two blocks save lengthen each code by their share of the memory. That is counted for codes of this many
# bits a number, which is on the short side, since the estimate of what is coded twice is too low.
_BITS = 2 / 3
# A small correlation between two axes makes this many bits repeat, times its square.
_BITS_FOR_A_SQUARE = 0.72


def _unit_rows(rows: Array) -> Array:
    scaled: Array = rows / np.sqrt(np.maximum(sq_lengths(rows), np.float32(1e-30)))[:, None]
    return scaled


def bits_coded_twice(codec: Codec, vectors: Array) -> float:
    """For a codec of two blocks, about how many bits of a code repeat others. It follows from the correlations between
    the blocks' axes. Each is estimated from two halves of the `vectors`, whose product has no bias.
    """
    rows = _unit_rows(project(codec.transform, frozen(vectors[:_POINTS])).coordinates)
    columns = _unit_rows(np.ascontiguousarray(rows.T))
    in_first = np.repeat(codec.transform.starts == 0, GROUP)
    mixed = np.arange(len(columns)) < GROUP * (codec.mixing.groups if codec.mixing else 0)
    if in_first.all() or not in_first.any():
        return 0.0
    even, odd = (2 * multiply(columns[in_first, half::2], columns[~in_first, half::2].T) for half in (0, 1))
    squares = np.where(mixed[in_first, None] & mixed[~in_first], 0, even * odd)
    return math.fsum(multiply(np.ones((1, len(squares))), squares)[0]) * _BITS_FOR_A_SQUARE


def train_whole_or_halved(vectors: Array, block: int, memory: int, normalise: bool, seed: int) -> Codec:
    """As `train`, but with two blocks in place of one where that is the better use of the `memory`."""
    sample = training_sample(vectors)
    if vectors.shape[1] <= block and block >= _LEAST_WIDTH and block * block >= _LEAST_SHARE * memory:
        half = GROUP * -(-block // (2 * GROUP))
        halved = fit(sample, half, normalise, seed)
        if bits_coded_twice(halved, vectors) < _BITS * block * (block * block - 2 * half * half) / memory:
            return halved
    return fit(sample, block, normalise, seed)
