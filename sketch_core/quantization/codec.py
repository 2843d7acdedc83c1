"""A codec: the axes and the plan of planes under which a run of points is coded, and its form as arrays."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..common.base import State, stored_array, stored_counts
from ..native.jit import CACHE_LINE, Array
from .inverse import unproject
from .mixing import Mixing, restore_mixing
from .planes import MAX_DEPTH, SIGNATURE_PLANES, UNBIAS, Planes, distortions, importance, plan, plane_order
from .rough import Rough, rough_plan
from .rounded_axes import is_worth_care
from .transform import GROUP, Projected, Transform, axes_of, leading, make_transform, project, rounding_error

MAX_BLOCK = 1024
LEAST_VARIANCE, MOST_VARIANCE = 1e-12, 1e3
# Coding starts at the precision that blurs the distance between neighbours by this share.
_FINEST = 0.00025
# The floor is the precision whose squared error is this share of the variance, or of the neighbours' squared distance.
_COARSEST = 0.5
#: Rounding the input to one byte a number suffices while neighbours are at least this far apart.
ONE_PASS_DISTANCE = 0.3
# Codes of at most this many bits a number gain nothing from a second byte.
_ONE_PASS_BITS = 4
# An upper bound on the tables of `Transform`, `Planes` and `Rough` for each group, its axes aside.
_GROUP_BYTES = 4 * GROUP + 200
# The same for each coordinate that a mixing takes.
_MIXING_BYTES = 9


@dataclass(frozen=True)
class Codec:
    """Lengths here are in the transform's units, in which a typical vector lies 1 from the centre."""

    transform: Transform
    #: For each group, including those whose axes were dropped: the variance along one axis.
    variances: Array
    #: For each group, the mean square along one axis of the difference between neighbours.
    differences: Array
    #: How many planes a code has.
    length: int
    #: Where the transform has several blocks, what follows it. The groups are then those of its result.
    mixing: Mixing | None = None

    @property
    def width(self) -> int:
        """How many axes have a plane."""
        return GROUP * self.groups_at(self.length)

    def project(self, vectors: Array, rows: Array | None = None, as_given: bool = False) -> Projected:
        """The coordinates of the read-only `vectors` (count, dim), or of those in `rows`. With `as_given`, no vector is
        scaled to length 1.
        """
        projected = project(self.transform._replace(normalise=False) if as_given else self.transform, vectors, rows)
        return self.mixing.apply(projected) if self.mixing else projected

    def leading_coordinates(self, vectors: Array, width: int) -> Array:
        """The first `width` coordinates of each vector, which must be whole groups."""
        if not self.mixing:
            return project(leading(self.transform, width), vectors).coordinates
        first = project(leading(self.transform, GROUP * self.mixing.split(width // GROUP)[0]), vectors)
        return self.mixing.shortened(width // GROUP).apply(first).coordinates

    def unproject(self, coordinates: Array, dim: int) -> Array:
        """The vectors (count, dim) that have these coordinates, and no part outside the axes."""
        unmixed = self.mixing.undo(coordinates, self.transform.passes) if self.mixing else coordinates
        return unproject(self.transform, unmixed, dim)

    @cached_property
    def planes(self) -> Planes:
        """What the planes of a code mean."""
        return plan(self.variances, self.differences, self.length)

    @cached_property
    def rough(self) -> Rough:
        """How a search thins its candidates before it reads whole codes."""
        return rough_plan(self.variances, self.differences, self.planes)

    @cached_property
    def neighbor_distance(self) -> float:
        """The typical distance between neighbours in the training data."""
        return math.sqrt(GROUP * math.fsum(self.differences))

    def _length_for(self, weights: Array, limit: float) -> int:
        too_coarse = int(np.count_nonzero(distortions(plane_order(self.variances, self.differences), weights) > limit))
        return min(max(too_coarse, SIGNATURE_PLANES), MAX_DEPTH * len(self.variances))

    @cached_property
    def most(self) -> int:
        """The length beyond which more planes would hardly change an answer."""
        return self._length_for(self.variances * self.differences, (_FINEST * self.neighbor_distance**2) ** 2)

    @cached_property
    def least(self) -> int:
        """The floor: the length below which it is better to keep fewer points."""
        scale = min(self.neighbor_distance**2, GROUP * math.fsum(self.variances))
        return min(self._length_for(self.variances, _COARSEST * scale), self.most)

    @cached_property
    def _group_counts(self) -> list[int]:
        return [0, *(np.maximum.accumulate(plane_order(self.variances, self.differences)) + 1).tolist()]

    def groups_at(self, length: int) -> int:
        """How many groups have a plane in a code of this length."""
        return self._group_counts[length]

    def nbytes_at(self, length: int) -> int:
        """The size of the codec once it is shortened to this length."""
        block, groups = 4 * self.transform.packed.shape[1], self.groups_at(length)
        size = self.transform.center.nbytes + 2 * self.variances.nbytes + CACHE_LINE + groups * _GROUP_BYTES
        if not self.mixing:
            return int(size + groups * GROUP * block)
        (first, mixed), taken = self.mixing.split(groups), GROUP * self.mixing.groups
        return int(size + first * GROUP * block + (mixed * GROUP + _MIXING_BYTES) * taken + CACHE_LINE + groups)

    def shortened(self, length: int) -> Self:
        """The codec for the first `length` planes of each code, without the axes that those no longer use."""
        old, groups = self.transform, self.groups_at(length)
        mixing = self.mixing and self.mixing.shortened(groups)
        if (kept := mixing.split(groups)[0] if mixing else groups) < len(old.starts):
            axes = axes_of(old)[: kept * GROUP]
            old = make_transform(old.center, old.scale, axes, old.starts[:kept], old.passes, old.normalise)
        if GROUP * length <= _ONE_PASS_BITS * len(old.center) and self.neighbor_distance >= ONE_PASS_DISTANCE:
            old = old._replace(passes=1)
        return type(self)(old, self.variances, self.differences, length, mixing)

    @cached_property
    def code_error(self) -> float:
        """What the codes add to the error of the L2 distance to a neighbour."""
        planes, variances = self.planes, self.variances.astype(np.float64)
        shares = np.ones(len(variances))
        shares[: len(planes.depths)] = planes.groups[:, UNBIAS]
        # The first term is the error's part along the line to the neighbour. The second is the guess at its length.
        along = GROUP * math.fsum(self.differences * variances * shares) / self.neighbor_distance**2
        guess = (planes.tail / 4 + planes.error / math.sqrt(len(planes.depths) * GROUP)) / self.neighbor_distance
        return math.sqrt(2 * along + guess * guess)

    @cached_property
    def distance_error(self) -> float:
        """The typical error of the L2 distance to a neighbour, in the vectors' own units."""
        rotations = [self.transform, self.mixing.rotation] if self.mixing else [self.transform]
        is_careful = is_worth_care(len(self.transform.center))
        errors = (rounding_error(each, self.differences, measured=is_careful) for each in rotations)
        return math.sqrt(math.fsum(error * error for error in (self.code_error, *errors))) / self.transform.scale

    def state(self) -> dict[str, Array]:
        """The codec as named arrays."""
        transform = self.transform
        return {
            "center": transform.center,
            "scale": np.array([transform.scale], np.float32),
            "axes": axes_of(transform),
            "blocks": transform.starts,
            "variances": np.stack([self.variances, self.differences]),
            "precision": np.array([self.length, transform.passes], np.int64),
        } | (self.mixing.state() if self.mixing else {})

    @classmethod
    def restore(cls, state: State, dim: int, normalise: bool) -> Self:
        """Load `state()`. Raises `ValueError` if it does not fit."""
        starts = stored_array(state, "blocks", np.int32, None)
        axes = stored_array(state, "axes", np.int8, GROUP * len(starts), None)
        if not len(starts) or axes.shape[1] not in range(GROUP, MAX_BLOCK + 1, GROUP):
            raise ValueError("the codec's axes have the wrong shape")
        width = dim + -dim % axes.shape[1]
        center, (scale,) = stored_array(state, "center", np.float32, width), stored_array(state, "scale", np.float32, 1)
        variances, differences = both = stored_array(state, "variances", np.float32, 2, width // GROUP).copy()
        length, passes = stored_counts(state, "precision", 2)
        if (
            not (np.isfinite(center).all() and 0 < scale < np.inf and passes in (1, 2))
            or not ((both >= LEAST_VARIANCE / 2) & (both <= MOST_VARIANCE * 2)).all()
            or (np.diff(importance(variances, differences)) > 0).any()
            or not np.isin(starts, range(0, width, axes.shape[1])).all()
            or not SIGNATURE_PLANES <= length <= MAX_DEPTH * len(variances)
        ):
            raise ValueError("the codec does not fit its parameters")
        transform = make_transform(center, float(scale), axes, starts, passes, normalise)
        codec = cls(transform, variances, differences, length, restore_mixing(state, len(starts)))
        if codec.groups_at(length) != len(codec.mixing.is_mixed if codec.mixing else starts):
            raise ValueError("the codec's axes do not fit its precision")
        return codec
