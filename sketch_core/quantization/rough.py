"""Measuring codes roughly: by the first few planes of every group, in bytes, and sixteen codes at a time.

It takes a fraction of the time of `measure`. Since it leaves no group out, it differs from `measure` by noise of a
known size, which tells a search which codes are worth measuring in full.
"""

from typing import Any, NamedTuple

import numpy as np

from ..native.jit import Array, compiled, inlined, signed
from ..native.plane_lanes import add_small_products, four_columns, look_up, negated_unless, rearrangement
from ..native.simd import (
    LANES,
    floats,
    floor,
    greatest,
    largest,
    load,
    magnitude,
    prefetch,
    square_root,
    store,
    total,
    words,
)
from .code_loops import Codes, ask_for, estimate, read_headers, rest_start, stretch
from .planes import LEVEL_A, LEVEL_B, SIGNATURE_PLANES, SIGNATURE_WORDS, STEP, UNBIAS, Planes, plan, with_depths
from .signature_blocks import header_at, planes_at
from .transform import GROUP

# A sign, and four bits that pick a level from a table.
_DEEPEST = 5
# It reads about this many planes, and this many more for each group.
_PLANES, _PLANES_FOR_EACH = 12, 2
# The share of a group's variance that is added by rounding its levels to bytes.
_BYTE_NOISE = 1.5e-4
_ASKED_AT_ONCE = 256
# A plane's bits 0, 8, 16 and 24 are read together, then its bits 1, 9, 17 and 25, and so on. Bit 2i of a plane is
# for lane i of a group's first sixteen axes, and the next bit for that lane of the others.
_BITS = [8 * byte + bit for bit in range(8) for byte in range(4)]
_as_bits_are_read = rearrangement([bit // 2 * 4 + bit % 2 for bit in _BITS])
#: The columns of `_Scratch.figures`.
_WEIGHT, _SQUARE, _NOISE = range(3)


class Rough(NamedTuple):
    """How the codes of one plan are measured roughly."""

    #: The planes that are read. Its `length` reaches to the last of them.
    planes: Planes
    #: For each group, where the planes of its sign and of a level's four bits stand, highest first. The sign's plane
    #: stands in for the high bits that a group lacks.
    places: Array
    #: For each group, its sixteen positive levels as int8, greatest first and four times over, and their step.
    levels: Array
    steps: Array
    #: For each group, what the planes that are left out add to the variance along an axis, at a gain of 1.
    noise: Array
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
    #: as it was rounded, and the variance that this rounding adds along an axis.
    query: Array
    figures: Array
    stretched: Array
    #: The sixteen codes' squared distances from the query, their squared lengths, and the variances of the first.
    lanes: Array


def rough_plan(variances: Array, differences: Array, full: Planes) -> Rough:
    """How to measure codes of the plan `full`, which was made from these `variances` and `differences`."""
    groups = len(full.depths)
    depths = plan(variances, differences, min(_PLANES + _PLANES_FOR_EACH * groups, full.length)).depths
    depths = np.clip(np.pad(depths, (0, groups - len(depths))), 1, _DEEPEST).astype(np.int64)
    planes = with_depths(variances, differences, full, depths)
    places = np.take_along_axis(full.places, np.maximum(np.arange(_DEEPEST) - _DEEPEST + depths[:, None], 0), 1)
    step = planes.groups[:, STEP, None]
    t = np.maximum(1 - (np.arange(LANES) + 0.5) * step, step / 2)
    levels = t * (planes.groups[:, LEVEL_A, None] + planes.groups[:, LEVEL_B, None] * ((t * t) * (t * t)))
    steps = levels[:, 0] / 127
    noise = (planes.groups[:, UNBIAS] - full.groups[:, UNBIAS] + _BYTE_NOISE) * variances[:groups]
    tables = np.tile(np.rint(levels / steps[:, None]).astype(np.int8), 4)
    scratch_size = LANES * (planes.length + 21) + (GROUP + 11) * groups
    return Rough(planes, places, tables, steps.astype(np.float32), noise.astype(np.float32), scratch_size)


@inlined
def _round_query(rough: Rough, scratch: _Scratch) -> None:
    for group in range(len(rough.steps)):
        low, high = load(scratch.stretched, group * GROUP), load(scratch.stretched, group * GROUP + LANES)
        peak = largest(greatest(greatest(magnitude(low), magnitude(high)), floats(1e-30)))
        step, per_step = peak / np.float32(127), floats(np.float32(127) / peak)
        low, high = floor(low * per_step + floats(0.5)), floor(high * per_step + floats(0.5))
        store(scratch.query, 8 * group, _as_bits_are_read((words(low) & words(255)) + (words(high) << words(8))))
        own = scratch.figures[3 * group :]
        own[_WEIGHT], own[_NOISE] = 2 * step * rough.steps[group], step * step / 12
        own[_SQUARE] = total(low * low + high * high) * step * step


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
    return floats(sums[0]), floats(sums[1])


@inlined
def _measure_columns(rough: Rough, codes: Codes, ahead: Array, scratch: _Scratch) -> None:
    """Fill the `lanes` from the columns. Meanwhile it asks for the codes at the places `ahead`, a few at a time."""
    (_, gains, _, spreads), groups = read_headers(load(scratch.columns, 0)), len(rough.steps)
    scales, asked_for = greatest(gains, spreads) * greatest(gains, spreads), 0
    apart = levels = variances = floats(0.0)
    for group in range(groups):
        while asked_for * groups < len(ahead) * (group + 1):
            ask_for(rough.planes, codes, signed(ahead[np.uint64(asked_for)]))
            asked_for += 1
        (products, squares), figures = _group_sums(rough, scratch, group), scratch.figures[3 * group :]
        lengths = gains * floats(rough.steps[np.uint64(group)])
        squares, noise = squares * (lengths * lengths), scales * floats(rough.noise[np.uint64(group)])
        own = floats(figures[_SQUARE]) - gains * floats(figures[_WEIGHT]) * products + squares
        # The error is the noise along the line to the query, and that in the noise's own squared length.
        variances = variances + (noise + floats(figures[_NOISE])) * (magnitude(own) + noise * floats(GROUP))
        apart, levels = apart + own, levels + squares
    for number, lanes in enumerate((apart, levels, floats(2.0) * square_root(variances))):
        store(scratch.lanes, number * LANES, lanes)


@inlined
def _measure_all(rough: Rough, codes: Codes, places: Array, asked: Any, scratch: _Scratch, out: Array) -> None:
    for first in range(0, len(places), LANES):
        _fetch(rough, codes, places, first, scratch)
        _measure_columns(rough, codes, places[first + LANES : first + 2 * LANES], scratch)
        squares, deviations = out[0, first:], out[1, first:]
        for lane in range(min(LANES, len(places) - first)):
            apart, levels = float(scratch.lanes[lane]), float(scratch.lanes[np.uint64(LANES + lane)])
            squares[lane] = estimate(rough.planes, signed(scratch.columns[lane]), apart, levels, asked)
            deviations[lane] = scratch.lanes[np.uint64(2 * LANES + lane)]


@compiled
def measure_roughly(
    rough: Rough, codes: Codes, places: Array, query: Array, tail: float, space: Array, out: Array
) -> None:
    """Fill `out` (2, count) with about what `measure` gives for `places` (count,), and with the standard deviation of
    each one's difference from that. `space` is scratch space.
    """
    # Asking for many rows at once lets the processor look up their pages side by side.
    for place in places[:_ASKED_AT_ONCE]:
        prefetch(codes.rest, rest_start(codes, signed(place)))
    for place in places[:LANES]:
        ask_for(rough.planes, codes, signed(place))
    groups, rest = len(rough.steps), space[LANES * (rough.planes.length + 4) :]
    starts, real = rest[9 * LANES : 13 * LANES].view(np.int64), rest[14 * LANES + 8 * groups :].view(np.float32)
    for lane in range(LANES):
        starts[lane] = SIGNATURE_WORDS * lane
    figures, stretched = real[3 * LANES :], real[3 * LANES + 3 * groups :]
    scratch = _Scratch(space, rest, starts, starts[LANES:], rest[13 * LANES :], figures, stretched, real)
    asked = stretch(rough.planes, query, tail, stretched)
    _round_query(rough, scratch)
    _measure_all(rough, codes, places, asked, scratch, out)
