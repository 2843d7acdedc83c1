"""The way back from a codec's coordinates to vectors, by the same byte products as the way there."""

import numpy as np

from ..native.jit import Array, compiled, frozen
from ..native.simd import LANES, load, store
from .transform import GROUP, Transform, axes_of, make_transform, project

# Vectors are rebuilt in runs of about this many numbers, which stay in the cache.
_RUN_VALUES = 2**16
_MOST = float(np.finfo(np.float32).max)


def groups_of(coordinates: Array, groups: Array) -> Array:
    """A read-only copy of these groups of each row's coordinates."""
    count, width = coordinates.shape
    taken = coordinates.reshape(count, width // GROUP, GROUP).take(groups, axis=1)
    return frozen(taken.reshape(count, GROUP * len(groups)))


def _transposed(axes: Array) -> Transform:
    """The transform that adds up these `axes`, each times one number of its input."""
    origin, starts = np.zeros(len(axes), np.float32), np.zeros(axes.shape[1] // GROUP)
    return make_transform(origin, 1.0, axes.T, starts, 1, False)._replace(factors=np.ones(axes.shape[1], np.float32))


@compiled
def _add_to_block(offsets: Array, start: int, part: Array) -> None:
    for row in range(len(part)):
        for i in range(0, part.shape[1], LANES):
            store(offsets[row], start + i, load(offsets[row], start + i) + load(part[row], i))


@compiled
def _to_own_units(transform: Transform, offsets: Array, vectors: Array) -> None:
    """Undo the scaling and the centring. Doubles hold every step of that."""
    factor = 1 / transform.scale
    for row, vector in enumerate(vectors):
        for i in range(len(vector)):
            vector[i] = min(max(offsets[row, i] * factor + transform.center[i], -_MOST), _MOST)


def unproject(transform: Transform, coordinates: Array, dim: int) -> Array:
    """The vectors (count, dim) that have these coordinates, and no part outside the axes."""
    axes, width, blocks = axes_of(transform), len(transform.center), []
    for start in np.unique(transform.starts).tolist():
        own = transform.starts == start
        blocks.append((start, np.flatnonzero(own), _transposed(axes[own.repeat(GROUP)])))
    rotation = transform._replace(center=np.zeros_like(transform.center), scale=1.0, normalise=False, passes=2)
    vectors, length = np.empty((len(coordinates), dim), np.float32), 1 + _RUN_VALUES // width
    for first in range(0, len(vectors), length):
        wanted = coordinates[first : first + length]
        offsets = np.zeros((len(wanted), width), np.float32)
        # A round is right to about a hundredth, since it rounds to bytes and the axes are not quite orthogonal. Each
        # further one corrects what the one before got wrong.
        for round_number in range(1 + transform.passes):
            missing = wanted - project(rotation, frozen(offsets)).coordinates if round_number else wanted
            weights = missing * transform.factors
            for start, groups, back in blocks:
                _add_to_block(offsets, start, project(back, groups_of(weights, groups)).coordinates)
        _to_own_units(transform, offsets, vectors[first : first + length])
    return frozen(vectors)
