"""The rotation of vectors onto a codec's axes, which are stored as int8 and applied in integer arithmetic.

The input is cut into blocks of equal width, and each group of 32 axes lies within one block. One block spans the whole
vector if the memory allows, since the axes take the dimension times the block's width in bytes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..native.byte_tiles import reads_wide, tile_products
from ..native.jit import Array, aligned, allocating, frozen, inlined, signed
from ..native.matrix import multiply
from ..native.padded import normalise_in_place, pad_into
from ..native.simd import (
    LANES,
    add_byte_products,
    floats,
    floor,
    greatest,
    largest,
    least,
    load,
    magnitude,
    prefetch,
    store,
    store_low_bytes,
    total,
    words,
)

#: Axes come in groups of this many, so that one bit of each fills a word.
GROUP = 32
#: Coordinates are clamped at this many times a typical vector's length, which keeps every square finite.
FARTHEST = 1e12
# Rounded axes change a squared length by up to this share, so a smaller remainder is noise.
_LENGTH_NOISE = 0.003
# This many vectors pass over a group of axes while it is in the cache.
_TILE = 32
# A second byte adds this many bits to a number. With more, a block's products could overflow 32 bits.
_LOW_BITS = 7
# The largest of a vector's numbers is typically this many times their root mean square.
_USUAL_PEAK = 3
# Flipping this bit of a signed byte adds 128 to it.
_SIGN = np.int8(-128)


class Transform(NamedTuple):
    """Subtracts `center`, multiplies by `scale`, and projects on the axes."""

    #: Padded with zeros to whole blocks.
    center: Array
    scale: float
    #: The axes plus 128, as (groups, block / 4, 32) words, so that one load gives four coordinates of sixteen axes.
    packed: Array
    #: For each group, where its block starts.
    starts: Array
    #: For each axis, 1 over its length.
    factors: Array
    #: How many bytes each input number is rounded to: 1, or 2 where neighbours are very close.
    passes: int
    #: Whether vectors are first scaled to length 1.
    normalise: bool


def make_transform(center: Array, scale: float, axes: Array, starts: Array, passes: int, normalise: bool) -> Transform:
    """Pack `axes` (groups * 32, block) of int8 for the loops."""
    interleaved = (np.ascontiguousarray(axes) ^ _SIGN).view(np.int32).reshape(len(starts), GROUP, -1).transpose(0, 2, 1)
    packed = aligned(interleaved.size, np.int32).reshape(interleaved.shape)
    packed[:] = interleaved
    lengths = np.sqrt(np.maximum(np.square(axes, dtype=np.int32).sum(axis=1), 1))
    factors = (1 / lengths).astype(np.float32)
    return Transform(np.array(center), scale, packed, starts.astype(np.int32), factors, passes, normalise)


def leading(transform: Transform, axes: int) -> Transform:
    """The transform onto only this many axes, which must be whole groups."""
    groups = slice(axes // GROUP)
    return transform._replace(
        packed=transform.packed[groups], starts=transform.starts[groups], factors=transform.factors[:axes]
    )


def axes_of(transform: Transform) -> Array:
    """The `axes` that `make_transform` was given."""
    return transform.packed.transpose(0, 2, 1).copy().view(np.int8).reshape(len(transform.factors), -1) ^ _SIGN


def rounding_error(transform: Transform, distance: float) -> float:
    """How much rounding the axes and the input typically changes this distance between two vectors of length 1."""
    width, block, factors = len(transform.center), 4 * transform.packed.shape[1], transform.factors.astype(np.float64)
    # Rounding adds a variance of a twelfth of a squared step. An axis of length 1 has steps as large as its factor.
    of_axes = distance * distance * block / width * math.fsum(factors * factors) / len(factors)
    step = _USUAL_PEAK / math.sqrt(width) / (127 << _LOW_BITS * (transform.passes - 1))
    return math.sqrt((of_axes + 2 * step * step) / 12)


@inlined
def _place(transform: Transform, vector: Array, work: Array) -> float:
    """Write a vector to `work`, centred and scaled, and return its squared length."""
    pad_into(work, vector)
    if transform.normalise:
        normalise_in_place(work, len(vector))
    squares = floats(0.0)
    for i in range(0, len(work), LANES):
        scaled = (load(work, i) - load(transform.center, i)) * floats(transform.scale)
        clamped = least(greatest(scaled, floats(-FARTHEST)), floats(FARTHEST))
        store(work, i, clamped)
        squares = squares + clamped * clamped
    return float(total(squares))


class _Rounded(NamedTuple):
    """A tile of vectors as whole numbers: each one's high byte and its low bits as int8, and all of it as int16."""

    high: Array
    low: Array
    wide: Array
    #: For each vector, the size of a step. For each of its blocks, what the 128 in the axes adds to a product.
    steps: Array
    excesses: Array


@inlined
def _round(work: Array, low_bits: int, rounded: _Rounded, row: int) -> None:
    """Round `work` to a byte and `low_bits` more, and write that to a row of `rounded`."""
    peak, blocks = floats(1e-30), rounded.excesses.shape[1]
    for i in range(0, len(work), LANES):
        peak = greatest(peak, magnitude(load(work, i)))
    step, high, low = largest(peak) / np.float32(127 << low_bits), rounded.high[row], rounded.low[row]
    for block in range(blocks):
        sums = words(0)
        for i in range(block * len(work) // blocks, (block + 1) * len(work) // blocks, LANES):
            steps = words(floor(load(work, i) * floats(np.float32(1) / step) + floats(0.5)))
            store_low_bytes(high, i, steps >> words(low_bits))
            store_low_bytes(low, i, steps & words((1 << low_bits) - 1))
            sums = sums + steps
        rounded.excesses[row, block] = 128 * total(sums)
    wide = rounded.wide[row]
    for i in range(len(wide) if reads_wide() else 0):
        wide[i] = high[i] * np.int16(1 << low_bits) + low[i]
    rounded.steps[row] = step


@inlined
def _put_group(
    transform: Transform, group: int, sums: tuple[Any, Any], rounded: _Rounded, row: int, out: Array
) -> None:
    excess = words(rounded.excesses[row, transform.starts[group] // (4 * transform.packed.shape[1])])
    for at, own in ((group * GROUP, sums[0]), (group * GROUP + LANES, sums[1])):
        products = floats(own - excess) * load(transform.factors, at)
        store(out[row], at, products * floats(rounded.steps[row]))


@inlined
def _tile(transform: Transform, group: int, rows: Array, wide: Array) -> Any:
    depth, start = transform.packed.shape[1], signed(transform.starts[group])
    return tile_products(transform.packed, group * depth * GROUP, GROUP, rows, wide, start, depth)


@inlined
def _rotate_four(transform: Transform, group: int, rounded: _Rounded, row: int, out: Array) -> None:
    wide = rounded.wide[row : row + 4]
    a, b, c, d, e, f, g, h = _tile(transform, group, rounded.high[row : row + 4], wide)
    if transform.passes > 1 and not reads_wide():
        low, by = _tile(transform, group, rounded.low[row : row + 4], wide), words(_LOW_BITS)
        a, b, c, d = (a << by) + low[0], (b << by) + low[1], (c << by) + low[2], (d << by) + low[3]
        e, f, g, h = (e << by) + low[4], (f << by) + low[5], (g << by) + low[6], (h << by) + low[7]
    for i, sums in enumerate(((a, e), (b, f), (c, g), (d, h))):
        _put_group(transform, group, sums, rounded, row + i, out)


@inlined
def _rotate_one(transform: Transform, group: int, rounded: _Rounded, row: int, out: Array) -> None:
    packed, first, left, right = transform.packed, transform.starts[group] // 4, words(0), words(0)
    for byte in range(transform.passes):
        fours = (rounded.low[row] if byte else rounded.high[row]).view(np.int32)
        left, right = left << words(_LOW_BITS), right << words(_LOW_BITS)
        for j in range(packed.shape[1]):
            at, four = (group * packed.shape[1] + j) * GROUP, words(fours[np.uint64(first + j)])
            left = add_byte_products(left, load(packed, at), four)
            right = add_byte_products(right, load(packed, at + LANES), four)
    _put_group(transform, group, (left, right), rounded, row, out)


@inlined
def _ask_for_part(vectors: Array, rows: Array, part: int, parts: int) -> None:
    """Start loading one of so many parts of each of `vectors[rows]`."""
    size = -(-vectors.shape[1] // (parts * LANES)) * LANES
    for row in rows:
        for at in range(part * size, min((part + 1) * size, vectors.shape[1]), LANES):
            prefetch(vectors, row * vectors.shape[1] + at)


@allocating
def _project(transform: Transform, vectors: Array, rows: Array, out: Array, tails: Array) -> None:
    """Write the projections of `vectors[rows]` to `out` (count, axes), and fill `tails` (count,)."""
    tile, width = min(_TILE, len(rows)), len(transform.center)
    work, block = np.empty(width + tile, np.float32), 4 * transform.packed.shape[1]
    both, wide = np.empty((2, tile, width), np.int8), np.empty((tile, width), np.int16)
    rounded = _Rounded(both[0], both[1], wide, work[width:], np.empty((tile, width // block), np.int32))
    for first in range(0, len(rows), _TILE):
        count = min(_TILE, len(rows) - first)
        for i in range(count):
            tails[first + i] = _place(transform, vectors[rows[first + i]], work[:width])
            _round(work[:width], _LOW_BITS * (transform.passes - 1), rounded, i)
        for group in range(len(transform.starts)):
            for i in range(0, count - 3, 4):
                _ask_for_part(vectors, rows[first + _TILE + i :][:4], group, len(transform.starts))
                _rotate_four(transform, group, rounded, i, out[first:])
            for i in range(count - count % 4, count):
                _rotate_one(transform, group, rounded, i, out[first:])
        for i in range(first, first + count):
            squares = floats(0.0)
            for j in range(0, out.shape[1], LANES):
                squares = squares + load(out[i], j) * load(out[i], j)
            tail = tails[i] - total(squares)
            tails[i] = tail if out.shape[1] < width and tail > _LENGTH_NOISE * tails[i] else 0


class Projected(NamedTuple):
    """Vectors on a codec's axes."""

    coordinates: Array
    #: For each vector, the squared length of its part outside the axes.
    tails: Array


def project(transform: Transform, vectors: Array, rows: Array | None = None) -> Projected:
    """Project all of the read-only `vectors` (count, dim), or those in `rows`."""
    rows = np.arange(len(vectors)) if rows is None else rows
    out, tails = np.empty((len(rows), len(transform.factors)), np.float32), np.empty(len(rows), np.float32)
    _project(transform, vectors, rows, out, tails)
    return Projected(out, tails)


def unproject(transform: Transform, coordinates: Array, dim: int) -> Array:
    """The vectors (count, dim) that have these coordinates, and no part outside the axes."""
    axes = axes_of(transform) * transform.factors[:, None]
    blocks, block = np.repeat(transform.starts, GROUP), axes.shape[1]
    rotation = transform._replace(center=np.zeros_like(transform.center), scale=1.0, normalise=False)
    offsets, missing = np.zeros((len(coordinates), len(transform.center)), np.float32), coordinates
    # The rounded axes are not quite orthogonal, so each further round corrects what the one before got wrong.
    for round_number in range(1 + transform.passes):
        if round_number:
            missing = coordinates - project(rotation._replace(passes=2), frozen(offsets)).coordinates
        for start in np.unique(blocks).tolist():
            offsets[:, start : start + block] += multiply(missing[:, blocks == start], axes[blocks == start])
    vectors = offsets[:, :dim] / np.float64(transform.scale) + transform.center[:dim]
    most = np.finfo(np.float32).max
    return frozen(np.clip(vectors, -most, most).astype(np.float32))
