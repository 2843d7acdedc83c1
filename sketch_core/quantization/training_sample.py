"""The points that a codec learns from, centred and scaled so that outliers hardly count."""

from typing import NamedTuple

import numpy as np

from ..native.jit import Array, compiled, frozen
from ..native.padded import pad_into
from ..native.simd import LANES, floats, greatest, largest, load, magnitude, store, total
from ..sampling.scan import Points, scan_sorted

#: More points than this hardly improve the axes.
TRAINING_POINTS = 4096
# These take no part in finding the axes, which would fit them too well to tell the true variances.
_HELD_OUT, _NEIGHBOR_QUERIES, _NEIGHBOR_RANK = 192, 48, 4
# A vector that lies farther from the centre than this many times the median counts as lying that far.
_WINSORISED = 4


class TrainingSample(NamedTuple):
    """Vectors less `center`, times `scale`. All are padded with zeros to whole lanes."""

    center: Array
    scale: float
    #: The offsets that axes are fitted to, and the others.
    fitted: Array
    held_out: Array
    #: The differences between some neighbours.
    differences: Array


def held_out_count(points: int) -> int:
    """How many of the first training points take no part in finding the axes."""
    return min(_HELD_OUT, points // 4)


@compiled
def _directions(vectors: Array, median: Array, offsets: Array, peaks: Array, lengths: Array) -> None:
    """Write half of each vector's offset from the `median`, divided by its peak, and that half's peak and length."""
    for row in range(len(vectors)):
        own, most, squares = offsets[row], floats(1e-37), floats(0.0)
        pad_into(own, vectors[row])
        for i in range(0, len(own), LANES):
            # Halves cannot overflow.
            store(own, i, load(own, i) * floats(0.5) - load(median, i) * floats(0.5))
            most = greatest(most, magnitude(load(own, i)))
        peaks[row] = peak = largest(most)
        for i in range(0, len(own), LANES):
            store(own, i, load(own, i) / floats(peak))
            squares = squares + load(own, i) * load(own, i)
        lengths[row] = np.float64(np.sqrt(total(squares))) * peak


@compiled
def _scale_and_center(offsets: Array, factors: Array, mean: Array) -> None:
    """Multiply each row by its factor, and then subtract their mean. `mean` starts as zeros and receives it."""
    for row in range(len(offsets)):
        for i in range(0, len(mean), LANES):
            store(mean, i, load(mean, i) + load(offsets[row], i) * floats(factors[row] / len(offsets)))
    for row in range(len(offsets)):
        for i in range(0, len(mean), LANES):
            store(offsets[row], i, load(offsets[row], i) * floats(factors[row]) - load(mean, i))


def _neighbor_differences(offsets: Array) -> Array:
    """The differences between some points and a near neighbour of each, without those that are 0 or far above the
    median.
    """
    keys = np.arange(len(offsets))[None]
    points = Points(offsets, keys, offsets.shape[1], False, False, 0, -1)
    sq_distances, slots = scan_sorted(points, offsets[:_NEIGHBOR_QUERIES], min(len(offsets), 4 * _NEIGHBOR_RANK))
    # Copies are passed over, since they stay copies under any precision.
    ranks = np.minimum((sq_distances == 0).sum(axis=1) + _NEIGHBOR_RANK - 1, slots.shape[1] - 1)
    apart, neighbors = (np.take_along_axis(each, ranks[:, None], 1)[:, 0] for each in (sq_distances, slots))
    if not apart.any():
        return np.full((1, offsets.shape[1]), offsets.shape[1] ** -0.5, np.float32)
    usual = np.flatnonzero((apart > 0) & (apart <= 2 * np.median(apart[apart > 0])))
    differences: Array = offsets[usual] - offsets[neighbors[usual]]
    return differences


def training_sample(vectors: Array) -> TrainingSample:
    """The sample of the first `vectors` (count, dim), which must be in random order."""
    vectors = frozen(np.ascontiguousarray(vectors[:TRAINING_POINTS], np.float32))
    count, dim = vectors.shape
    median = np.pad(np.sort(vectors[:255], axis=0)[min(count, 255) // 2], (0, -dim % LANES))
    offsets, (peaks, lengths) = np.empty((count, len(median)), np.float32), np.empty((2, count))
    _directions(vectors, median, offsets, peaks, lengths)
    typical = min(max(float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0, 1e-37), 1e37)
    mean, most, held_out = np.zeros_like(median), np.finfo(np.float32).max, held_out_count(count)
    _scale_and_center(offsets, peaks / np.maximum(typical, lengths / _WINSORISED), mean)
    center = np.clip(median + mean.astype(np.float64) * 2 * typical, -most, most).astype(np.float32)
    parts = offsets[held_out:], offsets[:held_out], _neighbor_differences(offsets)
    return TrainingSample(center, float(np.float32(0.5 / typical)), *map(frozen, parts))
