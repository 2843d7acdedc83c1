"""Measuring codes roughly: by the first few planes of every group, in bytes, and two codes at a time.

It takes a fraction of the time of `measure`. Since it leaves no group out, it differs from `measure` by noise of a
known size, which tells a search which codes are worth measuring in full.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..native.jit import Array, compiled, inlined, signed
from ..native.plane_pairs import BIT_OF_BYTE, append_planes, level_products
from ..native.simd import LANES, floats, greatest, largest, load, magnitude, total, words
from .code_loops import Codes, error_scale, estimate, fetch, gain_of, stretch
from .planes import LEVEL_A, LEVEL_B, STEP, UNBIAS, Planes, plan, with_depths
from .transform import GROUP

# A sign, and four bits that pick a level from a table.
_DEEPEST = 5
# It reads about this many planes, and this many more for each group.
_PLANES, _PLANES_FOR_EACH = 12, 2
# The share of a group's variance that is added by rounding its levels to bytes.
_BYTE_NOISE = 1.5e-4
_TABLE_BYTES = LANES + GROUP
_AXIS_OF_BYTE = BIT_OF_BYTE // 2 + BIT_OF_BYTE % 2 * LANES
_FIRST_CODE = np.repeat(np.array([1, 0], np.float32), LANES // 2)


class Rough(NamedTuple):
    """How the codes of one plan are measured roughly."""

    #: The planes that are read. Its `length` reaches to the last of them.
    planes: Planes
    #: For each group, its positive levels (groups, 16) as int8, and the size of their step.
    levels: Array
    steps: Array
    #: At a gain of 1, what the planes that are left out add to the variance: along the worst axis, and in all.
    worst_noise: float
    whole_noise: float
    #: The length of the int32 scratch space that `measure_roughly` needs.
    scratch_size: int


def rough_plan(variances: Array, differences: Array, full: Planes) -> Rough:
    """How to measure codes of the plan `full`, which was made from these `variances` and `differences`."""
    groups = len(full.depths)
    depths = plan(variances, differences, min(_PLANES + _PLANES_FOR_EACH * groups, full.length)).depths
    planes = with_depths(variances, differences, full, np.clip(np.pad(depths, (0, groups - len(depths))), 1, _DEEPEST))
    t = np.minimum((np.arange(LANES) + 0.5) * planes.groups[:, STEP, None], 1 - planes.groups[:, STEP, None] / 2)
    levels = t * (planes.groups[:, LEVEL_A, None] + planes.groups[:, LEVEL_B, None] * ((t * t) * (t * t)))
    steps = levels[:, -1] / 127
    noise = (planes.groups[:, UNBIAS] - full.groups[:, UNBIAS] + _BYTE_NOISE) * variances[:groups].astype(np.float64)
    rounded = np.rint(levels / steps[:, None]).astype(np.int8)
    scratch_size = 2 * (planes.length + 2 * LANES) + (GROUP + 1 + _TABLE_BYTES // 4) * groups
    return Rough(planes, rounded, steps.astype(np.float32), float(noise.max()), GROUP * math.fsum(noise), scratch_size)


@inlined
def _round_query(rough: Rough, stretched: Array, tables: Array, weights: Array) -> tuple[float, float]:
    """Fill the `tables` for `level_products`, and each group's factor for its products. Returns the squared length of
    the query as it was rounded, and the variance that the rounding adds along the worst axis.
    """
    square = noise = 0.0
    for group in range(len(rough.steps)):
        own, table = stretched[group * GROUP :], tables[group * _TABLE_BYTES :]
        peak = largest(greatest(greatest(magnitude(load(own, 0)), magnitude(load(own, LANES))), floats(1e-30)))
        step, per_step, squares = peak / np.float32(127), np.float32(127) / peak, 0
        for i in range(LANES):
            table[i] = rough.levels[group, i]
        for i in range(GROUP):
            number = signed(own[np.uint64(_AXIS_OF_BYTE[i])] * per_step + np.float32(128.5)) - 128
            table[LANES + i], squares = number, squares + number * number
        weights[group], square = step * rough.steps[group], square + squares * float(step) * float(step)
        noise = max(noise, float(step) * float(step) / 12)
    return square, noise


@inlined
def _sums(rough: Rough, tables: Array, weights: Array, first: Array, second: Array) -> tuple[Any, Any]:
    """For two codes of gain 1, the lanes of their products with the query, and those of their squared lengths."""
    products = squares = floats(0.0)
    for group in range(len(rough.steps)):
        places, numbers = rough.planes.places[np.uint64(group)], words(0)
        a, b = first[places[0]], second[places[0]]
        for plane in range(1, rough.planes.depths[np.uint64(group)]):
            # Below the sign, a negative number's bits count towards zero.
            at = places[np.uint64(plane)]
            numbers = append_planes(numbers, ~(first[at] ^ a), ~(second[at] ^ b))
        own, levels = level_products(tables, group * _TABLE_BYTES, numbers, a, b)
        step = rough.steps[np.uint64(group)]
        products = products + floats(own) * floats(weights[np.uint64(group)])
        squares = squares + floats(levels) * floats(step * step)
    return products, squares


@compiled
def measure_roughly(
    rough: Rough, codes: Codes, places: Array, query: Array, tail: float, scratch: Array, out: Array
) -> None:
    """Fill `out` (2, count) with about what `measure` gives for `places` (count,), and with the standard deviation of
    each one's difference from that.
    """
    planes, groups, size = rough.planes, len(rough.steps), rough.planes.length + 2 * LANES
    first, second = scratch[:size].view(np.uint32), scratch[size : 2 * size].view(np.uint32)
    real, tables = scratch[2 * size :].view(np.float32), scratch[2 * size + (GROUP + 1) * groups :].view(np.int8)
    asked, weights = stretch(planes, query, tail, real), real[GROUP * groups :]
    square, own_noise = _round_query(rough, real, tables, weights)
    for i in range(0, len(places), 2):
        last = min(i + 1, len(places) - 1)
        headers = fetch(planes, codes, places, i, first), fetch(planes, codes, places, last, second)
        (products, squares), own = _sums(rough, tables, weights, first, second), load(_FIRST_CODE, 0)
        for at, header, lanes in ((i, headers[0], own), (last, headers[1], floats(1.0) - own)):
            gain, scale = float(gain_of(header)), error_scale(header)
            levels = gain * gain * total(squares * lanes)
            out[0, at] = estimate(planes, header, square - 2 * gain * total(products * lanes) + levels, levels, asked)
            # The error is the noise along the line to the query, and that in the noise's own squared length.
            along, length = scale * scale * rough.worst_noise + own_noise, 2 * scale * scale * rough.whole_noise
            out[1, at] = 2 * np.sqrt(along * (out[0, at] + length))
