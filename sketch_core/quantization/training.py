"""Learning a codec from a sample of vectors, with the same result on every processor."""

import math

import numpy as np

from ..common import seeding
from ..native.jit import Array, aligned, frozen
from ..native.matrix import gram, multiply, orthonormalise, sq_lengths
from .codec import LEAST_VARIANCE, MAX_BLOCK, MOST_VARIANCE, ONE_PASS_DISTANCE, Codec
from .mixing import Mixing, groups_to_mix, rotation_by
from .planes import importance
from .rounded_axes import is_worth_care, round_carefully, round_plainly
from .training_sample import TrainingSample, training_sample
from .transform import GROUP, Transform, leading, make_transform, project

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


def _evened(axes: Array, seed: int) -> Array:
    """Rotate each group of axes at random. The axes of a group then have equal variances, and their coordinates are
    close to normal.
    """
    hadamard = np.ones((1, 1), np.float32)
    while len(hadamard) < GROUP:
        hadamard = np.block([[hadamard, hadamard], [hadamard, -hadamard]])
    mixing = hadamard * seeding.signs(seed, "mixing", GROUP)
    return np.vstack([multiply(mixing, group) for group in axes.reshape(-1, GROUP, axes.shape[1])])


def _principal_axes(covariance: Array, seed: int) -> Array:
    """Orthogonal iteration, which scales the covariance. A few rounds sort the axes well enough for groups of 32."""
    width = len(covariance)
    covariance /= np.float32(max(math.fsum(covariance.diagonal()), 1e-30))
    covariance[np.diag_indices(width)] += np.float32(_RIDGE)
    axes = aligned(width * width).reshape(width, width)
    axes[:] = seeding.signs(seed, "axes", width * width).reshape(width, width)
    for count in (_LEADING, _LEADING, _LEADING, width):
        axes[:count] = multiply(axes[:count], covariance)
        orthonormalise(axes[:count])
    orthonormalise(axes)
    return axes


def _by_group(coordinates: Array) -> Array:
    """The mean square of a coordinate in each group."""
    groups = (
        coordinates.reshape(len(coordinates), -1, GROUP).transpose(1, 0, 2).reshape(coordinates.shape[1] // GROUP, -1)
    )
    return np.clip(sq_lengths(groups) / np.float32(groups.shape[1]), LEAST_VARIANCE, MOST_VARIANCE)


def _figures(rotation: Transform, sample: TrainingSample) -> Array:
    """The variances and the neighbours' differences (2, groups)."""
    return np.array([_by_group(project(rotation, rows).coordinates) for rows in (sample.held_out, sample.differences)])


def _by_importance(figures: Array) -> Array:
    return np.argsort(-importance(*figures), kind="stable")


def _with_mixing(codec: Codec, groups: int, sample: TrainingSample, seed: int) -> Codec:
    """Mix a codec's first groups by their principal axes."""
    origin = np.zeros_like(codec.transform.center)
    taken = leading(codec.transform, GROUP * groups)._replace(center=origin, scale=1.0, normalise=False)
    parts = (frozen(project(taken, rows).coordinates) for rows in (sample.fitted, sample.held_out, sample.differences))
    sample = TrainingSample(origin, 1.0, *parts)
    axes = round_plainly(_evened(_principal_axes(gram(sample.fitted, 0, GROUP * groups), seed), seed))
    figures = np.array([codec.variances, codec.differences])
    figures[:, :groups] = _figures(rotation_by(axes), sample)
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
    return fit(training_sample(vectors), block, normalise, seed)


def fit(sample: TrainingSample, block: int, normalise: bool, seed: int) -> Codec:
    """As `train`, for a sample that is ready."""
    center = np.pad(sample.center, (0, -len(sample.center) % block))
    width, to_int8 = len(center), round_carefully if is_worth_care(len(center)) else round_plainly
    covariances = (gram(sample.fitted, start, block) for start in range(0, width, block))
    axes = np.vstack([to_int8(_evened(_principal_axes(each, seed), seed)) for each in covariances])
    starts, origin = np.repeat(np.arange(0, width, block), block // GROUP), np.zeros(width, np.float32)
    order = _by_importance(figures := _figures(make_transform(origin, 1.0, axes, starts, 2, False), sample))
    is_coarse = width > _STARTS_WITH_TWO_PASSES and GROUP * math.fsum(figures[1]) >= ONE_PASS_DISTANCE**2
    axes = axes.reshape(-1, GROUP, block)[order].reshape(-1, block)
    transform = make_transform(center, sample.scale, axes, starts[order], 1 if is_coarse else 2, normalise)
    codec = Codec(transform, figures[0, order], figures[1, order], 0)
    if groups := groups_to_mix(width, block):
        codec = _with_mixing(codec, groups, sample, seed)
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
