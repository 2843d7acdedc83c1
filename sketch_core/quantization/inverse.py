"""The way back from a codec's coordinates to vectors, by the same byte products as the way there."""

import numpy as np

from ..native.jit import Array, frozen
from .transform import GROUP, Transform, axes_of, make_transform, project

# Vectors are rebuilt in runs of about this many numbers, which stay in the cache.
_RUN_VALUES = 2**17


def groups_of(coordinates: Array, groups: Array) -> Array:
    """A read-only copy of these groups of each row's coordinates."""
    count, width = coordinates.shape
    taken = coordinates.reshape(count, width // GROUP, GROUP).take(groups, axis=1)
    return frozen(taken.reshape(count, GROUP * len(groups)))


def _transposed(axes: Array) -> Transform:
    """The transform that adds up these `axes`, each times one number of its input."""
    origin, starts = np.zeros(len(axes), np.float32), np.zeros(axes.shape[1] // GROUP)
    return make_transform(origin, 1.0, axes.T, starts, 1, False)._replace(factors=np.ones(axes.shape[1], np.float32))


def unproject(transform: Transform, coordinates: Array, dim: int) -> Array:
    """The vectors (count, dim) that have these coordinates, and no part outside the axes."""
    axes, width, blocks = axes_of(transform), len(transform.center), []
    for start in np.unique(transform.starts).tolist():
        own = transform.starts == start
        blocks.append((slice(start, start + axes.shape[1]), own.nonzero()[0], _transposed(axes[own.repeat(GROUP)])))
    rotation = transform._replace(center=np.zeros_like(transform.center), scale=1.0, normalise=False, passes=2)
    vectors, length, most = np.empty((len(coordinates), dim), np.float32), 1 + _RUN_VALUES // width, np.finfo("f").max
    for first in range(0, len(vectors), length):
        wanted = coordinates[first : first + length]
        offsets = np.zeros((len(wanted), width), np.float32)
        # A round is right to about a hundredth, since it rounds to bytes and the axes are not quite orthogonal. Each
        # further one corrects what the one before got wrong.
        for round_number in range(1 + transform.passes):
            missing = wanted - project(rotation, frozen(offsets)).coordinates if round_number else wanted
            weights = missing * transform.factors
            for columns, groups, back in blocks:
                offsets[:, columns] += project(back, groups_of(weights, groups)).coordinates
        placed = offsets[:, :dim] * np.float64(1 / transform.scale) + transform.center[:dim]
        vectors[first : first + length] = placed.clip(-most, most, out=placed)
    return frozen(vectors)
