"""The plan of a code: which bit planes it holds, and what their values mean.

Each coordinate is rounded by a companded scalar quantiser: a number t between -1 and 1 is rounded evenly, and stands
for t (2 + 2.2 t^4) standard deviations. Dropping the lowest bit of such a number leaves the very number that a coarser
quantiser would have chosen, so precision is lowered without rounding twice.

A plane is one word, which holds one bit for each of a group's 32 axes. Planes are ordered by how much squared error
each one removes, which is reverse water-filling. So every prefix of a code is the best code of its length.
"""

import math
from typing import NamedTuple

import numpy as np

from ..native.jit import Array
from .transform import GROUP

MAX_DEPTH = 12
#: A code starts with a header word. The header and this many planes are its signature, which a search scans.
SIGNATURE_PLANES = 7
SIGNATURE_WORDS = SIGNATURE_PLANES + 1
LINEAR, QUINTIC = 2.0, 2.2
#: For each depth from 0, the least-squares a and b of the levels t (a + b t^4), for a standard normal number.
LEVELS = np.array(
    [(0, 0), (1.5958, 0), (1.9406, 0.5268), (2.0716, 1.1835), (2.0246, 1.8833), (2.0066, 2.1162), (2.0015, 2.18)]
    + [(LINEAR, QUINTIC)] * (MAX_DEPTH - 6)
)
#: The mean squared error at each depth, as a share of the variance.
DISTORTION = np.array([1, 0.3634, 0.119, 0.03807, 0.01079, 0.002793] + [7.076e-4 / 4**i for i in range(MAX_DEPTH - 5)])
#: A signature is read as if its levels were evenly spaced. These slopes make its inner products unbiased.
SLOPES = np.array([0, 2.5066, 2.3539] + [2.4153] * (SIGNATURE_PLANES - 2))
LINEAR_DISTORTION = np.array([1, 0.3634, 0.12, 0.0477, 0.0272, 0.0218, 0.0204, 0.0201])
# A vector's gain is raised until no coordinate exceeds this many standard deviations. The levels end at 4.2, and the
# finer they are, the more it costs to clip.
_PEAKS = np.array([np.inf, 16, 10, 7, 5.5, 4.8] + [4.3] * (MAX_DEPTH - 5))
# With this factor, the distances to neighbours come out unbiased on SIFT, Fashion-MNIST and MiniLM alike.
_OUTSIDE = 9
# The variance of a squared length of 1 once it is stored in a header.
_STORED_LENGTH_NOISE = 2.6e-6
# A stored length is ignored if it would remove less than this share of the squared error along its vector.
_LEAST_TRUST = 0.05
#: Positions in a row of `Planes.groups`.
STEP, LEVEL_A, LEVEL_B, UNBIAS, PER_DEVIATION, GAIN_WEIGHT, PEAK_WEIGHT, SLOPE, SHRINK = range(9)


class Planes(NamedTuple):
    """The meaning of a code of some length, for the groups that it has any plane of."""

    length: int
    #: How many planes each group has, and how many of those are in the signature.
    depths: Array
    signature_depths: Array
    #: Where each group's planes stand in a code, highest bit first: (groups, MAX_DEPTH).
    places: Array
    #: The constants that the loops need for each group.
    groups: Array
    #: For a vector of gain 1: the expected squared error in these groups, and the squared length outside them.
    error: float
    tail: float
    #: The expected squared error of a signature.
    signature_error: float
    #: For a near copy, the squared distance outside the groups is taken to be this many times the one inside.
    outside_slope: float
    #: Near 1 while the levels tell a length less well than the header does, and 0 once they tell it far better.
    length_trust: float
    #: How far a header's spread tells a vector's length outside the groups, rather than the error within them.
    spread_trust: float


def importance(variances: Array, differences: Array) -> Array:
    """How much each group's rounding blurs the distance between neighbours. That grows both with its variance and with
    the mean square by which neighbours `differences` along its axes.
    """
    product: Array = variances.astype(np.float64) * np.sqrt(differences.astype(np.float64))
    return product


def plane_order(variances: Array, differences: Array) -> Array:
    """The group of each plane, most useful plane first. The groups must be in falling order of `importance`."""
    gains = importance(variances, differences)[:, None] * -np.diff(DISTORTION)
    order: Array = np.argsort(-gains.ravel(), kind="stable") // MAX_DEPTH
    return order


def distortions(order: Array, weights: Array) -> Array:
    """For a code of 0, 1, 2, ... planes in this `order`: the sum of each axis's distortion times its group's weight."""
    wide, gains = weights.astype(np.float64), np.empty(len(order))
    gains[np.argsort(order, kind="stable")] = (wide[:, None] * -np.diff(DISTORTION)).ravel()
    errors: Array = GROUP * np.cumsum([math.fsum(wide) * DISTORTION[-1], *gains[::-1]])[::-1]
    return errors


def plan(variances: Array, differences: Array, count: int) -> Planes:
    """The meaning of a code of `count` planes."""
    order = plane_order(variances, differences)[:count]
    depths = np.bincount(order)
    places = np.zeros((len(depths), MAX_DEPTH), np.uint16)
    places[np.arange(MAX_DEPTH) < depths[:, None]] = 1 + np.argsort(order, kind="stable")
    return _plan(variances, differences, depths, places)


def with_depths(variances: Array, differences: Array, planes: Planes, depths: Array) -> Planes:
    """The meaning of only the first `depths` planes of the first groups, in a code of the plan `planes`."""
    return _plan(variances, differences, depths.astype(np.int64), planes.places)


def _plan(variances: Array, differences: Array, depths: Array, places: Array) -> Planes:
    wide, signature = variances.astype(np.float64), np.zeros(len(variances), np.int64)
    signature[: len(depths)] = ((places > 0) & (places <= SIGNATURE_PLANES)).sum(axis=1)[: len(depths)]
    kept, scanned, shares = wide[: len(depths)], signature[: len(depths)], DISTORTION[depths]
    count = max(int(places[np.arange(len(depths)), depths - 1].max()), SIGNATURE_PLANES)
    deviations, steps = np.sqrt(kept), 2 / (1 << depths)
    columns = {
        STEP: steps,
        LEVEL_A: LEVELS[depths, 0] * deviations,
        LEVEL_B: LEVELS[depths, 1] * deviations,
        UNBIAS: shares / (1 - shares),
        PER_DEVIATION: 1 / deviations,
        GAIN_WEIGHT: depths / (kept * GROUP * count),
        PEAK_WEIGHT: 1 / (deviations * _PEAKS[depths]),
        SLOPE: SLOPES[scanned] * deviations,
        SHRINK: 1 - LINEAR_DISTORTION[scanned],
    }
    length_noise = 4 * GROUP * math.fsum(kept * kept * shares)
    length_trust = length_noise / (length_noise + _STORED_LENGTH_NOISE)
    return Planes(
        count,
        depths.astype(np.uint8),
        scanned.astype(np.uint8),
        places,
        np.column_stack([columns[i] for i in range(len(columns))]).astype(np.float32),
        GROUP * math.fsum(kept * shares),
        GROUP * math.fsum(wide[len(depths) :]),
        GROUP * math.fsum(wide * LINEAR_DISTORTION[signature]),
        _OUTSIDE * math.fsum(differences[len(depths) :]) / math.fsum(differences[: len(depths)]),
        length_trust if length_trust >= _LEAST_TRUST else 0.0,
        math.fsum(wide * DISTORTION[signature]) / math.fsum(wide * LINEAR_DISTORTION[signature]),
    )
