"""Measuring codes roughly: by their first planes, in bytes, and sixteen codes at a time.

It takes a fraction of the time of `measure`, and differs from that by noise of a known size. So it tells a search which
codes are worth measuring in full.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..native.jit import Array, compiled, inlined, signed
from ..native.plane_lanes import four_columns, look_up, negated_unless, rearrangement
from ..native.simd import (
    LANES,
    count_ones,
    floats,
    floor,
    greatest,
    largest,
    load,
    magnitude,
    square_root,
    store,
    total,
    words,
)
from ..native.small_products import add_small_products
from .code_loops import Codes, ask_for, read_headers, rest_start
from .measuring import estimate, stretch
from .planes import (
    LEVEL_A,
    LEVEL_B,
    LINEAR_DISTORTION,
    SIGNATURE_PLANES,
    SIGNATURE_WORDS,
    SLOPES,
    STEP,
    UNBIAS,
    Planes,
    plan,
    with_depths,
)
from .signature_blocks import header_at, planes_at
from .transform import GROUP

# A sign, and four bits that pick a level from a table.
_DEEPEST = 5
# Up to this depth the levels are all but evenly spaced, and need no table. They count as -3, -1, 1 and 3 steps.
_SHALLOW = 2
# It reads about this many planes, and this many more for each group.
_PLANES, _PLANES_FOR_EACH = 12, 2
# The share of a group's variance that is added by rounding its levels to bytes.
_BYTE_NOISE = 1.5e-4
# A plane's bits 0, 8, 16 and 24 are read together, then its bits 1, 9, 17 and 25, and so on. Bit 2i of a plane is
# for lane i of a group's first sixteen axes, and the next bit for that lane of the others.
_BITS = [8 * byte + bit for bit in range(8) for byte in range(4)]
_as_bits_are_read = rearrangement([bit // 2 * 4 + bit % 2 for bit in _BITS])
#: The columns of `_Scratch.figures`.
_FIGURES = 4
_WEIGHT, _SQUARE, _NOISE, _SUM = range(_FIGURES)


class Rough(NamedTuple):
    """How the codes of one plan are measured roughly."""

    #: The planes that are read. Its `length` reaches to the last of them.
    planes: Planes
    #: For each group, where the planes of its sign and of a level's four bits stand, highest first. The sign's plane
    #: stands in for the high bits that a group lacks.
    places: Array
    #: For each of the deep groups, which come first: its sixteen positive levels as int8, greatest first and four times
    #: over. For every group, the step of its levels.
    levels: Array
    steps: Array
    #: For each group, what the planes that are left out add to the variance along an axis, at a gain of 1.
    noise: Array
    #: For the weakest groups, which are not read at all: the greatest variance along an axis, and the sum of them all.
    unread_noise: float
    unread_variance: float
    #: The length of the int32 scratch space that `measure_roughly` needs.
    scratch_size: int


class _Scratch(NamedTuple):
    #: Sixteen codes word by word: their headers, then their first planes, and so on.
    columns: Array
    #: Their signatures code by code, where each of those starts, and where each code's other planes do.
    signatures: Array
    signature_starts: Array
    rest_starts: Array
    #: The query as bytes, eight words for each group. For each group, the factor for its products, its squared length
    #: as it was rounded, the variance that this rounding adds along an axis, and the sum of its bytes.
    query: Array
    figures: Array
    stretched: Array
    #: For each group, the sixteen codes' products with the query, and then their squared lengths.
    sums: Array


def rough_plan(variances: Array, differences: Array, full: Planes) -> Rough:
    """How to measure codes of the plan `full`, which was made from these `variances` and `differences`."""
    depths = plan(variances, differences, min(_PLANES + _PLANES_FOR_EACH * len(full.depths), full.length)).depths
    depths, groups = np.minimum(depths, _DEEPEST).astype(np.int64), len(depths)
    unread = variances[groups : len(full.depths)].astype(np.float64)
    planes = with_depths(variances, differences, full, depths)
    own = np.maximum(np.arange(_DEEPEST) - _DEEPEST + depths[:, None], 0)
    places = np.take_along_axis(full.places[:groups], own, 1)
    step = planes.groups[:, STEP, None]
    t = np.maximum(1 - (np.arange(LANES) + 0.5) * step, step / 2)
    levels = t * (planes.groups[:, LEVEL_A, None] + planes.groups[:, LEVEL_B, None] * ((t * t) * (t * t)))
    shallow = np.minimum(depths, _SHALLOW)
    outermost = SLOPES[shallow] * (1 - LINEAR_DISTORTION[shallow]) * (1 - 0.5**shallow) * np.sqrt(variances[:groups])
    steps = np.where(depths > _SHALLOW, levels[:, 0] / 127, outermost / 3)
    noise = (planes.groups[:, UNBIAS] - full.groups[:groups, UNBIAS] + _BYTE_NOISE) * variances[:groups]
    tables = np.tile(np.rint(levels / steps[:, None])[depths > _SHALLOW].astype(np.int8), 4)
    scratch_size = LANES * (planes.length + 18) + (2 * GROUP + 8 + _FIGURES) * groups
    return Rough(
        planes,
        places,
        tables,
        steps.astype(np.float32),
        noise.astype(np.float32),
        float(unread.max(initial=0)),
        GROUP * math.fsum(unread),
        scratch_size,
    )


@inlined
def _round_query(rough: Rough, scratch: _Scratch) -> None:
    """Its two passes are short, so that the processor works on several groups at once."""
    for group in range(len(rough.steps)):
        low, high = load(scratch.stretched, group * GROUP), load(scratch.stretched, group * GROUP + LANES)
        peak = largest(greatest(greatest(magnitude(low), magnitude(high)), floats(1e-30)))
        # Until the second pass, two of the figures hold the step and its inverse.
        own = scratch.figures[_FIGURES * group :]
        own[_NOISE], own[_WEIGHT] = peak / np.float32(127), np.float32(127) / peak
    for group in range(len(rough.steps)):
        low, high = load(scratch.stretched, group * GROUP), load(scratch.stretched, group * GROUP + LANES)
        own = scratch.figures[_FIGURES * group :]
        per_step, step = floats(own[_WEIGHT]), own[_NOISE]
        low, high = floor(low * per_step + floats(0.5)), floor(high * per_step + floats(0.5))
        store(scratch.query, 8 * group, _as_bits_are_read((words(low) & words(255)) + (words(high) << words(8))))
        own[_WEIGHT], own[_NOISE] = 2 * step * rough.steps[group], step * step / 12
        own[_SQUARE], own[_SUM] = total(low * low + high * high) * step * step, total(low + high)


@inlined
def _put_columns(scratch: _Scratch, first: int, four: tuple[Any, ...]) -> None:
    for number in range(4):
        store(scratch.columns, (first + number) * LANES, four[number])


@inlined
def _fetch(rough: Rough, codes: Codes, places: Array, first: int, scratch: _Scratch) -> None:
    """Fill the columns with the sixteen codes from `places[first]` on. The last code fills any lanes that are left."""
    for lane in range(LANES):
        place = signed(places[min(first + lane, len(places) - 1)])
        store(scratch.signatures, SIGNATURE_WORDS * lane, planes_at(codes.signatures, place))
        scratch.columns[lane], scratch.rest_starts[lane] = header_at(codes.signatures, place), rest_start(codes, place)
    for word in range(0, SIGNATURE_PLANES, 4):
        _put_columns(scratch, 1 + word, four_columns(scratch.signatures, word, scratch.signature_starts))
    for word in range(0, rough.planes.length - SIGNATURE_PLANES, 4):
        _put_columns(scratch, SIGNATURE_WORDS + word, four_columns(codes.rest, word, scratch.rest_starts))


@inlined
def _exchange(high: Any, low: Any, shift: int, mask: int) -> tuple[Any, Any]:
    """Exchange the bits of `high` under a mask with those of `low` that lie `shift` above them."""
    differing = ((low >> words(shift)) ^ high) & words(mask)
    return high ^ differing, low ^ (differing << words(shift))


@inlined
def _level_numbers(columns: Array, places: Array, signs: Any) -> tuple[Any, Any, Any, Any]:
    """Each axis's level as a nibble. Nibble n of the i-th result is for the axis that bit 4n + i of a plane is for."""
    # Below the sign, a negative number's bits count towards zero. A positive one's are flipped to do so too.
    a, b = load(columns, LANES * places[1]) ^ signs, load(columns, LANES * places[2]) ^ signs
    c, d = load(columns, LANES * places[3]) ^ signs, load(columns, LANES * places[4]) ^ signs
    (a, b), (c, d) = _exchange(a, b, 1, 0x55555555), _exchange(c, d, 1, 0x55555555)
    (a, c), (b, d) = _exchange(a, c, 2, 0x33333333), _exchange(b, d, 2, 0x33333333)
    return d, c, b, a


@inlined
def _add_axes(sums: tuple[Any, Any], table: Any, nibbles: Any, signs: Any, query: Array, bit: int) -> tuple[Any, Any]:
    """Add to the products and the squares those of the four axes that this bit of each byte of a plane is for."""
    levels = look_up(table, nibbles & words(0x0F0F0F0F))
    own = negated_unless(signs & words(0x01010101 << bit), words(query[bit]))
    return add_small_products(sums[0], levels, own), add_small_products(sums[1], levels, levels)


@inlined
def _group_sums(rough: Rough, scratch: _Scratch, group: int) -> tuple[Any, Any]:
    """For one group, the products of the codes' levels with the query, and their squared lengths."""
    places, query = rough.places[np.uint64(group)], scratch.query[8 * group :]
    table = load(rough.levels, 4 * LANES * group)
    signs, sums = load(scratch.columns, LANES * places[0]), (words(0), words(0))
    numbers = _level_numbers(scratch.columns, places, signs)
    for bit in range(4):
        sums = _add_axes(sums, table, numbers[bit], signs, query, bit)
        sums = _add_axes(sums, table, numbers[bit] >> words(4), signs, query, bit + 4)
    return sums


@inlined
def _shallow_sums(rough: Rough, scratch: _Scratch, group: int) -> tuple[Any, Any]:
    """As `_group_sums`, for a group of one or two planes. With only one, the signs stand in for the second."""
    places, query, products = rough.places[np.uint64(group)], scratch.query[8 * group :], words(0)
    signs, seconds = load(scratch.columns, LANES * places[0]), load(scratch.columns, LANES * places[_DEEPEST - 1])
    odd, even = _exchange(signs, seconds, 1, 0x55555555)
    for bit in range(0, 8, 2):
        products = add_small_products(products, (even >> words(bit)) & words(0x03030303), words(query[bit]))
        products = add_small_products(products, (odd >> words(bit)) & words(0x03030303), words(query[bit + 1]))
    inner = count_ones(signs ^ seconds)
    offset = words(floats(scratch.figures[np.uint64(_FIGURES * group + _SUM)] * np.float32(3)))
    return products + products - offset, words(9 * GROUP) - (inner << words(3))


@inlined
def _sum_columns(rough: Rough, codes: Codes, ahead: Array, scratch: _Scratch) -> None:
    """Fill the sums for the codes in the columns. Meanwhile it asks for the codes at the places `ahead`."""
    groups, asked_for = len(rough.steps), 0
    for group in range(groups):
        while asked_for * groups < len(ahead) * (group + 1):
            ask_for(codes, signed(ahead[np.uint64(asked_for)]), rough.planes.length)
            asked_for += 1
        is_deep = group < len(rough.levels)
        products, squares = _group_sums(rough, scratch, group) if is_deep else _shallow_sums(rough, scratch, group)
        store(scratch.sums, GROUP * group, products)
        store(scratch.sums, GROUP * group + LANES, squares)


@inlined
def _measure_columns(rough: Rough, asked: Any, scratch: _Scratch) -> tuple[Any, Any]:
    """From the sums: the squared distances of the codes in the columns, and their standard deviations."""
    _, gains, _, spreads = read_headers(load(scratch.columns, 0))
    scales, apart, levels = greatest(gains, spreads) * greatest(gains, spreads), floats(0.0), floats(0.0)
    variances = scales * floats(rough.unread_noise) * (floats(asked[1]) + scales * floats(rough.unread_variance))
    for group in range(len(rough.steps)):
        products, squares = floats(load(scratch.sums, GROUP * group)), floats(load(scratch.sums, GROUP * group + LANES))
        lengths, figures = gains * floats(rough.steps[np.uint64(group)]), scratch.figures[_FIGURES * group :]
        squares, noise = squares * (lengths * lengths), scales * floats(rough.noise[np.uint64(group)])
        own = floats(figures[_SQUARE]) - gains * floats(figures[_WEIGHT]) * products + squares
        # The error is the noise along the line to the query, and that in the noise's own squared length.
        variances = variances + (noise + floats(figures[_NOISE])) * (magnitude(own) + noise * floats(GROUP))
        apart, levels = apart + own, levels + squares
    return estimate(rough.planes, load(scratch.columns, 0), apart, levels, asked), floats(2.0) * square_root(variances)


@compiled
def measure_roughly(
    rough: Rough, codes: Codes, places: Array, query: Array, tail: float, space: Array, out: Array
) -> None:
    """Fill `out` (2, count) with about what `measure` gives for `places` (count,), and with the standard deviation of
    each one's difference from that. Its rows need room for whole sixteens. `space` is scratch space.
    """
    for place in places[:LANES]:
        ask_for(codes, signed(place), rough.planes.length)
    groups, sums = len(rough.steps), space[LANES * (rough.planes.length + 4) :]
    rest = sums[GROUP * groups :]
    starts, real = rest[9 * LANES : 13 * LANES].view(np.int64), rest[14 * LANES + 8 * groups :].view(np.float32)
    for lane in range(LANES):
        starts[lane] = SIGNATURE_WORDS * lane
    scratch = _Scratch(space, rest, starts, starts[LANES:], rest[13 * LANES :], real[GROUP * groups :], real, sums)
    asked = stretch(rough.planes, query, tail, scratch.stretched)
    _round_query(rough, scratch)
    for first in range(0, len(places), LANES):
        _fetch(rough, codes, places, first, scratch)
        _sum_columns(rough, codes, places[first + LANES : first + 2 * LANES], scratch)
        found = _measure_columns(rough, asked, scratch)
        store(out[0], first, found[0])
        store(out[1], first, found[1])
