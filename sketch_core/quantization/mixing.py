"""A second rotation, which mixes the strongest axes of a transform that works block by block.

What the blocks have in common shows up once in each of them, and so would be coded several times. Rotating their
strongest axes together gathers it in one place, for a fraction of the bytes that one wide block would take.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.base import State, stored_array
from ..native.jit import Array, frozen
from .inverse import groups_of, unproject
from .transform import GROUP, Projected, Transform, axes_of, make_transform, project

_MOST_GROUPS = 8
# Its axes may take this share of the bytes that the first transform's do.
_BYTES_SHARE = 1 / 16


class Mixing(NamedTuple):
    """It takes the first `groups` groups of coordinates. The others keep their values and their order."""

    rotation: Transform
    #: For each group of the result, whether it comes from the rotation.
    is_mixed: Array

    @property
    def groups(self) -> int:
        """How many groups it takes."""
        return len(self.rotation.center) // GROUP

    def split(self, count: int) -> tuple[int, int]:
        """For the first `count` groups of the result: how many groups they need of the first transform and of this."""
        mixed = int(np.count_nonzero(self.is_mixed[:count]))
        return self.groups + count - mixed, mixed

    def shortened(self, count: int) -> "Mixing":
        """The mixing that gives only the first `count` groups."""
        rotation, mixed = self.rotation, self.split(count)[1]
        if mixed < len(rotation.starts):
            rotation = rotation_by(axes_of(rotation)[: GROUP * mixed])
        return Mixing(rotation, self.is_mixed[:count].copy())

    def apply(self, first: Projected) -> Projected:
        """The result for what the first transform gave, which may be overwritten."""
        count, taken, result = len(first.tails), GROUP * self.groups, first.coordinates
        second = project(self.rotation, frozen(result[:, :taken].copy()))
        # The groups after the last mixed one are already in order, so only those up to it are put together.
        is_mixed = self.is_mixed[: self.is_mixed.nonzero()[0][-1] + 1]
        front, end = np.empty((count, len(is_mixed), GROUP), np.float32), GROUP * len(is_mixed)
        rest = taken + end - second.coordinates.shape[1]
        for places, own in ((is_mixed, second.coordinates), (~is_mixed, result[:, taken:rest])):
            front[:, places] = own.reshape(count, own.shape[1] // GROUP, GROUP)
        result[:, rest - end : rest] = front.reshape(count, end)
        return Projected(np.ascontiguousarray(result[:, rest - end :]), first.tails + second.tails)

    def undo(self, coordinates: Array, passes: int) -> Array:
        """The coordinates that have this result, as exactly as a first transform with these `passes` needs them."""
        mixed, others = (groups_of(coordinates, np.flatnonzero(each)) for each in (self.is_mixed, ~self.is_mixed))
        return np.hstack([unproject(self.rotation._replace(passes=passes), mixed, GROUP * self.groups), others])

    def state(self) -> dict[str, Array]:
        """The mixing as named arrays."""
        return {"mixing": axes_of(self.rotation), "is_mixed": self.is_mixed.astype(np.uint8)}


def rotation_by(axes: Array) -> Transform:
    """A mixing's rotation onto these `axes` (any, 32 * groups) of int8."""
    return make_transform(np.zeros(axes.shape[1], np.float32), 1.0, axes, np.zeros(len(axes) // GROUP), 2, False)


def groups_to_mix(width: int, block: int) -> int:
    """How many groups to mix after a transform with blocks of this width, or 0."""
    groups = min(math.isqrt(int(_BYTES_SHARE * width * block)) // GROUP, _MOST_GROUPS)
    return groups if block < width and groups > 1 else 0


def restore_mixing(state: State, given: int) -> Mixing | None:
    """Load the `state()` of a mixing that follows a transform of `given` groups, if there is one. Raises `ValueError`
    if it does not fit.
    """
    if "mixing" not in state:
        return None
    is_mixed = stored_array(state, "is_mixed", np.uint8, None) > 0
    mixed = int(np.count_nonzero(is_mixed))
    groups = given - len(is_mixed) + mixed
    if not (is_mixed[:1].any() and mixed <= groups <= _MOST_GROUPS):
        raise ValueError("the codec's mixing does not fit its axes")
    return Mixing(rotation_by(stored_array(state, "mixing", np.int8, GROUP * mixed, GROUP * groups)), is_mixed)
