"""Learning a codec from a sample of vectors, with the same result on every processor."""

import math
from collections.abc import Sequence

import numpy as np

from ..common import seeding
from ..native.jit import Array, aligned, frozen
from ..native.matrix import multiply, orthonormalise
from ..sampling.scan import Points, scan_sorted
from .codec import LEAST_VARIANCE, MAX_BLOCK, MOST_VARIANCE, ONE_PASS_DISTANCE, Codec
from .mixing import Mixing, groups_to_mix, rotation_by
from .planes import importance
from .rounded_axes import MOST_CAREFUL, round_carefully, round_plainly
from .transform import GROUP, Transform, leading, make_transform, project

#: More points than this hardly improve the axes.
TRAINING_POINTS = 4096
# These take no part in finding the axes, which would fit them too well to tell the true variances.
_HELD_OUT, _NEIGHBOR_QUERIES, _NEIGHBOR_RANK = 192, 48, 4
# A vector that lies farther from the centre than this many times the median counts as lying that far.
_WINSORISED = 4
# The leading axes hold most of a short code, so this many get four rounds of iteration, and the others one.
_LEADING = 256
# This share of the total variance is added to every axis, so that float32 can keep the weakest ones orthogonal.
_RIDGE = 1e-5
# Up to this many numbers, rounding the input to a second byte costs little.
_STARTS_WITH_TWO_PASSES = 256
_FLAT_DEPTH = 8


def block_width(dim: int, most_bytes: int) -> int:
    """The width of the fewest blocks whose axes fit in `most_bytes`."""
    for count in range(-(-dim // MAX_BLOCK), dim // GROUP + 1):
        width = -(-dim // (count * GROUP)) * GROUP
        if width * (dim + -dim % width) <= most_bytes:
            return width
    return GROUP


def held_out_count(points: int) -> int:
    """How many of the first training points take no part in finding the axes."""
    return min(_HELD_OUT, points // 4)


def _evened(axes: Array, seed: int) -> Array:
    """Rotate each group of axes at random. The axes of a group then have equal variances, and their coordinates are
    close to normal.
    """
    hadamard = np.ones((1, 1), np.float32)
    while len(hadamard) < GROUP:
        hadamard = np.block([[hadamard, hadamard], [hadamard, -hadamard]])
    mixing = hadamard * seeding.signs(seed, "mixing", GROUP)
    return np.vstack([multiply(mixing, group) for group in axes.reshape(-1, GROUP, axes.shape[1])])


def _principal_axes(offsets: Array, seed: int) -> Array:
    """Orthogonal iteration on the covariance. A few rounds sort the axes well enough for groups of 32."""
    width = offsets.shape[1]
    covariance = multiply(offsets.T, offsets, symmetric=True)
    covariance /= np.float32(max(math.fsum(covariance.diagonal()), 1e-30))
    covariance[np.diag_indices(width)] += np.float32(_RIDGE)
    axes = aligned(width * width).reshape(width, width)
    axes[:] = seeding.signs(seed, "axes", width * width).reshape(width, width)
    for count in (_LEADING, _LEADING, _LEADING, width):
        axes[:count] = multiply(axes[:count], covariance)
        orthonormalise(axes[:count])
    orthonormalise(axes)
    return axes


def sq_lengths(rows: Array) -> Array:
    """Each row's squared length. NumPy's own sums add in an order that depends on the processor."""
    return multiply(np.square(rows), np.ones((rows.shape[1], GROUP), np.float32))[:, 0]


def _standardised(vectors: Array, width: int) -> tuple[Array, float, Array]:
    """A centre, a scale, and the vectors' offsets under them, all padded to `width`. Outliers hardly move them."""
    median = np.sort(vectors[:255], axis=0)[min(len(vectors), 255) // 2]
    offsets = np.zeros((len(vectors), width), np.float32)
    # Halves cannot overflow.
    offsets[:, : len(median)] = vectors / 2 - median / 2
    peaks = np.maximum(np.abs(offsets).max(axis=1), np.float32(1e-37))
    offsets /= peaks[:, None]
    lengths = np.sqrt(sq_lengths(offsets)).astype(np.float64) * peaks
    typical = min(max(float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0, 1e-37), 1e37)
    offsets *= (peaks / np.maximum(typical, lengths / _WINSORISED)).astype(np.float32)[:, None]
    mean = multiply(np.full((1, len(offsets)), 1 / len(offsets)), offsets)[0]
    most = np.finfo(np.float32).max
    center = np.clip(np.pad(median, (0, width - len(median))) + mean.astype(np.float64) * 2 * typical, -most, most)
    return center.astype(np.float32), float(np.float32(0.5 / typical)), offsets - mean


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


def _by_group(coordinates: Array) -> Array:
    """The mean square of a coordinate in each group."""
    groups = (
        coordinates.reshape(len(coordinates), -1, GROUP).transpose(1, 0, 2).reshape(coordinates.shape[1] // GROUP, -1)
    )
    return np.clip(sq_lengths(groups) / np.float32(groups.shape[1]), LEAST_VARIANCE, MOST_VARIANCE)


def _figures(rotation: Transform, samples: Sequence[Array]) -> Array:
    """The variances and the neighbours' differences (2, groups), from the held-out points and some differences."""
    return np.array([_by_group(project(rotation, frozen(rows)).coordinates) for rows in samples])


def _by_importance(figures: Array) -> Array:
    return np.argsort(-importance(*figures), kind="stable")


def _with_mixing(codec: Codec, groups: int, fitted: Array, samples: Sequence[Array], seed: int) -> Codec:
    """Mix a codec's first groups by the principal axes of the offsets `fitted`. `samples` is as for `_figures`."""
    origin = np.zeros_like(codec.transform.center)
    taken = leading(codec.transform, GROUP * groups)._replace(center=origin, scale=1.0, normalise=False)
    axes = round_plainly(_evened(_principal_axes(project(taken, frozen(fitted)).coordinates, seed), seed))
    figures = np.array([codec.variances, codec.differences])
    figures[:, :groups] = _figures(rotation_by(axes), [project(taken, frozen(rows)).coordinates for rows in samples])
    order = _by_importance(figures)
    # Even the shortest code must have a mixed group.
    if not (is_mixed := order < groups)[0]:
        return codec
    axes = axes.reshape(groups, GROUP, -1)[order[is_mixed]].reshape(axes.shape)
    return Codec(codec.transform, figures[0, order], figures[1, order], 0, Mixing(rotation_by(axes), is_mixed))


def train(vectors: Array, block: int, normalise: bool, seed: int) -> Codec:
    """The codec of full precision for `vectors` (count, dim). They must be in random order, and of length 1 if
    `normalise` is set.
    """
    width = vectors.shape[1] + -vectors.shape[1] % block
    center, scale, offsets = _standardised(vectors[:TRAINING_POINTS], width)
    held_out = held_out_count(len(offsets))
    blocks = [offsets[held_out:, start : start + block] for start in range(0, width, block)]
    to_int8 = round_carefully if width <= MOST_CAREFUL else round_plainly
    axes = np.vstack([to_int8(_evened(_principal_axes(part, seed), seed)) for part in blocks])
    starts, origin = np.repeat(np.arange(0, width, block), block // GROUP), np.zeros(width, np.float32)
    samples = offsets[:held_out], _neighbor_differences(offsets)
    order = _by_importance(figures := _figures(make_transform(origin, 1.0, axes, starts, 2, False), samples))
    is_coarse = width > _STARTS_WITH_TWO_PASSES and GROUP * math.fsum(figures[1]) >= ONE_PASS_DISTANCE**2
    axes = axes.reshape(-1, GROUP, block)[order].reshape(-1, block)
    transform = make_transform(center, scale, axes, starts[order], 1 if is_coarse else 2, normalise)
    codec = Codec(transform, figures[0, order], figures[1, order], 0)
    if groups := groups_to_mix(width, block):
        codec = _with_mixing(codec, groups, offsets[held_out:], samples, seed)
    return codec.shortened(codec.most)


def flat_codec(center: Array, scale: float, normalise: bool, seed: int) -> Codec:
    """A codec that needs no training: eight bits for each number, around `center` (dim,)."""
    padded = np.pad(center, (0, -len(center) % GROUP))
    starts = np.arange(0, len(padded), GROUP)
    axes = np.tile(round_plainly(_evened(np.eye(GROUP, dtype=np.float32), seed)), (len(starts), 1))
    variances = np.full(len(starts), 1 / len(padded), np.float32)
    return Codec(
        make_transform(padded, scale, axes, starts, 2, normalise), variances, variances, _FLAT_DEPTH * len(starts)
    )
