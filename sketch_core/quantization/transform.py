"""The rotation of vectors onto a codec's axes, which are stored as int8 and applied in integer arithmetic.

The input is cut into blocks of equal width, and each group of 32 axes lies within one block. One block spans the whole
vector if the memory allows, since the axes take the dimension times the block's width in bytes.
"""

import math
from typing import NamedTuple

import numpy as np

from ..native.jit import Array, allocating, inlined, signed, to_cache_line
from ..native.padded import pad_into, unit_factor
from ..native.simd import LANES, floats, greatest, largest, least, load, magnitude, prefetch, store, total
from .exact_products import GROUP as GROUP
from .exact_products import LOW_BITS, Group, Rounded, multiply_four, multiply_one, pack, room_for, round_into, unpack

#: Coordinates are clamped at this many times a typical vector's length, which keeps every square finite.
FARTHEST = 1e12
# Rounded axes change a squared length by up to this share, so a smaller remainder is noise.
_LENGTH_NOISE = 0.003
# This many vectors pass over a group of axes while it is in the cache, and this many are rounded together.
_TILE, _FEW = 32, 4
# The largest of a vector's numbers is typically this many times their root mean square.
_USUAL_PEAK = 3


class Transform(NamedTuple):
    """Subtracts `center`, multiplies by `scale`, and projects on the axes."""

    #: Padded with zeros to whole blocks.
    center: Array
    scale: float
    #: The axes, as `pack` gives them.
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
    lengths = np.sqrt(np.maximum(np.square(axes, dtype=np.int32).sum(axis=1), 1))
    factors = (1 / lengths).astype(np.float32)
    return Transform(np.array(center), scale, pack(axes), starts.astype(np.int32), factors, passes, normalise)


def leading(transform: Transform, axes: int) -> Transform:
    """The transform onto only this many axes, which must be whole groups."""
    groups = slice(axes // GROUP)
    return transform._replace(
        packed=transform.packed[groups], starts=transform.starts[groups], factors=transform.factors[:axes]
    )


def axes_of(transform: Transform) -> Array:
    """The `axes` that `make_transform` was given."""
    return unpack(transform.packed)


def _skew(transform: Transform, differences: Array) -> float:
    """The variance of the change to a squared distance that comes from the axes not being quite orthogonal."""
    axes, weights = axes_of(transform).astype(np.float64), np.repeat(differences[: len(transform.starts)], GROUP)
    starts, scales = np.repeat(transform.starts, GROUP), transform.factors * np.sqrt(weights, dtype=np.float64)
    # The products are whole numbers, and so exact.
    overlaps = np.triu(axes @ axes.T, 1) * (starts == starts[:, None]) * scales * scales[:, None]
    return 4 * math.fsum(np.square(overlaps).ravel().tolist())


def rounding_error(transform: Transform, differences: Array, measured: bool) -> float:
    """How much rounding the axes and the input typically changes the distance between two vectors of length 1.

    For each group, `differences` has the mean square of their difference along one axis. The axes' overlaps are
    `measured`, or else taken to be those of plain rounding.
    """
    width, block, factors = len(transform.center), 4 * transform.packed.shape[1], transform.factors.astype(np.float64)
    square = GROUP * math.fsum(differences)
    # Rounding adds a variance of a twelfth of a squared step. An axis of length 1 has steps as large as its factor.
    of_axes = square * block / width * math.fsum(factors * factors) / len(factors) / 12
    if measured:
        of_axes = _skew(transform, differences) / (4 * square)
    step = _USUAL_PEAK / math.sqrt(width) / (127 << LOW_BITS * (transform.passes - 1))
    return math.sqrt(of_axes + 2 * step * step / 12)


@inlined
def _place(transform: Transform, work: Array, factor: float) -> tuple[float, float]:
    """Multiply a vector by a factor, and then centre and scale it. Returns its squared length and its peak."""
    squares, peak = floats(0.0), floats(1e-30)
    for i in range(0, len(work), LANES):
        scaled = (load(work, i) * floats(factor) - load(transform.center, i)) * floats(transform.scale)
        clamped = least(greatest(scaled, floats(-FARTHEST)), floats(FARTHEST))
        store(work, i, clamped)
        squares, peak = squares + clamped * clamped, greatest(peak, magnitude(clamped))
    return total(squares), largest(peak)


@inlined
def _round_few(transform: Transform, vectors: Array, rows: Array, work: Array, out: tuple[Rounded, int, Array]) -> None:
    """Write a few vectors to some `Rounded` from a row on, and their squared lengths to an array. Each step is taken
    for all of them in turn, so that none waits for the one before it.
    """
    rounded, first, squares = out
    # The steps' places hold each vector's factor at first, and then its peak.
    figures = rounded.steps[first:]
    for i, row in enumerate(rows):
        pad_into(work[i], vectors[row])
        figures[i] = unit_factor(work[i], vectors.shape[1]) if transform.normalise else 1.0
    for i in range(len(rows)):
        squares[i], figures[i] = _place(transform, work[i], figures[i])
    for i in range(len(rows)):
        round_into(rounded, first + i, work[i], figures[i])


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
    width, block = len(transform.center), 4 * transform.packed.shape[1]
    rounded = room_for(min(_TILE, len(rows)), width, block, transform.passes)
    room = np.empty((_FEW + 1) * width, np.float32)
    work = room[to_cache_line(room) :][: _FEW * width].reshape(_FEW, width)
    for first in range(0, len(rows), _TILE):
        count = min(_TILE, len(rows) - first)
        for i in range(0, count, _FEW):
            _round_few(transform, vectors, rows[first + i :][:_FEW], work, (rounded, i, tails[first + i :]))
        for number, start in enumerate(transform.starts):
            group = Group(transform.packed, transform.factors, number, signed(start), start // block, out[first:])
            for i in range(0, count - 3, 4):
                _ask_for_part(vectors, rows[first + _TILE + i :][:4], number, len(transform.starts))
                multiply_four(group, rounded, i)
            for i in range(count - count % 4, count):
                multiply_one(group, rounded, i)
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
