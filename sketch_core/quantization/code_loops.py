"""Writing codes, and reading their headers.

A code is split between two arrays: its signature of eight words, and the rest of its planes. The header word holds
four numbers. The first three are stored as the leading bits of a float32, and the last in even steps.

    bits 18-31  the vector's length
    bits 12-17  the gain, by which its levels are multiplied, over its length
    bits 7-11   the spread: the length of its signature's error, over what its length predicts
    bits 0-6    the excess: the factor by which its signature overstates inner products along the vector
"""

from typing import Any, NamedTuple

import numpy as np

from ..native.bit_planes import bit_plane
from ..native.jit import Array, allocating, compiled, inlined, signed
from ..native.narrow import number_at
from ..native.simd import (
    LANES,
    floats,
    greatest,
    largest,
    least,
    load,
    magnitude,
    prefetch,
    reinterpret,
    store,
    total,
    words,
)
from .planes import (
    GAIN_WEIGHT,
    LINEAR,
    PEAK_WEIGHT,
    PER_DEVIATION,
    QUINTIC,
    SHRINK,
    SIGNATURE_PLANES,
    SIGNATURE_WORDS,
    SLOPE,
    Planes,
)
from .signature_blocks import ask_for_block
from .transform import GROUP, Projected

#: Each field of the header: its lowest bit, its width, its bits of mantissa, and the exponent of its least value.
_LENGTH, _GAIN, _SPREAD = (18, 14, 8, -22), (12, 6, 3, -4), (7, 5, 3, -2)
_EXCESS_BITS, _LEAST_EXCESS, _EXCESS_STEP = 7, 0.75, 1 / 256
# This many points go through each step of coding together.
_TILE = 16


class Codes(NamedTuple):
    """The blocks of signatures, and the other planes by row (rows * `width`,) as uint32."""

    signatures: Array
    rest: Array
    width: int
    #: The row of the point in each place, in `row_bytes` bytes.
    rows: Array
    row_bytes: int


@inlined
def _field(header: Any, field: tuple[int, int, int, int]) -> Any:
    lowest, width, mantissa, exponent = field
    bits = (header >> words(lowest)) & words((1 << width) - 1)
    return reinterpret((bits << words(23 - mantissa)) + words((127 + exponent) << 23))


@inlined
def _one_field(header: int, field: tuple[int, int, int, int]) -> Any:
    lowest, width, mantissa, exponent = field
    bits = (header >> lowest) & ((1 << width) - 1)
    return np.int32((bits << (23 - mantissa)) + ((127 + exponent) << 23)).view(np.float32)


@inlined
def _as_field(value: float, field: tuple[int, int, int, int]) -> int:
    lowest, width, mantissa, exponent = field
    bits = signed(np.float32(value).view(np.int32)) - ((127 + exponent) << 23) + (1 << (22 - mantissa))
    return min(max(bits >> (23 - mantissa), 0), (1 << width) - 1) << lowest


@inlined
def gain_of(header: int) -> Any:
    """The factor for a code's levels."""
    return _one_field(header, _LENGTH) * _one_field(header, _GAIN)


@inlined
def read_headers(headers: Any) -> tuple[Any, Any, Any, Any]:
    """For sixteen headers: the length, the gain, the signature's excess, and its error in units of the usual one."""
    lengths, steps = _field(headers, _LENGTH), floats(headers & words((1 << _EXCESS_BITS) - 1))
    excesses = steps * floats(_EXCESS_STEP) + floats(_LEAST_EXCESS)
    return lengths, lengths * _field(headers, _GAIN), excesses, lengths * _field(headers, _SPREAD)


@inlined
def _eighths(header: int, field: tuple[int, int, int, int]) -> int:
    lowest, width, _, exponent = field
    return (header >> lowest & (1 << width) - 1) + 8 * exponent


@compiled
def note_misfits(signatures: Array, misfits: Array) -> None:
    """Fill `misfits` (2, count) with the logarithms of the expected squared error and the squared length of each of
    `signatures` (count, 8), in eighths of an octave.
    """
    for i in range(len(signatures)):
        header = signed(signatures[i, 0])
        square = header >> _LENGTH[0] + _LENGTH[2] - 4
        blur = max(_eighths(header, _GAIN), _eighths(header, _SPREAD)) - 8 * _SPREAD[3]
        misfits[0, i], misfits[1, i] = square + 2 * blur, square


@inlined
def _number(scaled: Any, rounds: int) -> Any:
    """The 16-bit numbers for coordinates in standard deviations. Newton's method inverts the levels' polynomial."""
    size = least(magnitude(scaled), floats(LINEAR + QUINTIC))
    t = least(least(size * floats(0.485), size * floats(0.265) + floats(0.215)), size * floats(0.115) + floats(0.525))
    for _ in range(rounds):
        quartic = (t * t) * (t * t) * floats(QUINTIC)
        t = t - (t * (quartic + floats(LINEAR)) - size) / (quartic * floats(5.0) + floats(LINEAR))
    half = words(least(t * floats(32768.0), floats(32767.0)))
    negative = words(0) - (reinterpret(scaled) >> words(31))
    return (half ^ negative) + words(32768)


@inlined
def _fit(planes: Planes, point: Array, tail: float) -> tuple[float, float]:
    """A point's squared length, and the gain that fits it to the levels."""
    squares = weighted = peak = floats(0.0)
    for group in range(len(planes.depths)):
        low, high = load(point, group * GROUP), load(point, group * GROUP + LANES)
        both = low * low + high * high
        squares, weighted = squares + both, weighted + both * floats(planes.groups[group, GAIN_WEIGHT])
        peak = greatest(peak, greatest(magnitude(low), magnitude(high)) * floats(planes.groups[group, PEAK_WEIGHT]))
    return total(squares) + tail, max(float(np.sqrt(total(weighted))), float(largest(peak)) * 1.07)


@inlined
def _encode(planes: Planes, point: Array, gain: float, code: Array) -> tuple[float, float]:
    """Write the planes of a code. Returns the two sums that `_finished` needs."""
    along = error = floats(0.0)
    for group in range(len(planes.depths)):
        constants, depth, scanned = planes.groups[group], planes.depths[group], signed(planes.signature_depths[group])
        low, high = load(point, group * GROUP), load(point, group * GROUP + LANES)
        factor, rounds = floats(constants[PER_DEVIATION] / gain), 1 + (depth > 8)
        low_number, high_number = _number(low * factor, rounds), _number(high * factor, rounds)
        numbers = low_number + (high_number << words(16))
        for plane in range(depth):
            code[planes.places[group, plane]] = bit_plane(numbers)
            numbers = numbers + numbers
        if scanned:
            step = 2 / (1 << scanned)
            for value, number in ((low, low_number), (high, high_number)):
                t = floats(number >> words(16 - scanned)) * floats(step) + floats(step / 2 - 1)
                level = t * floats(constants[SLOPE] * gain)
                shrunk = level * floats(constants[SHRINK])
                along, error = along + value * (level - value), error + shrunk * (shrunk - value - value)
    return total(along), total(error)


@inlined
def _header(square: float, fitted: float) -> int:
    """The header's first two fields, from what `_fit` gave."""
    header = _as_field(np.sqrt(square), _LENGTH)
    return header | _as_field(fitted / _one_field(header, _LENGTH), _GAIN)


@inlined
def _finished(planes: Planes, header: int, square: float, along: float, error: float) -> int:
    """The header with its other two fields."""
    length = _one_field(header, _LENGTH)
    scale = float(length) * float(length)
    # The mean of the true and the stored squared length makes up for the rounding of the second.
    steps = (((square + scale) / 2 + along) / scale - _LEAST_EXCESS) / _EXCESS_STEP
    spread = np.sqrt(max(square + error, 0.0) / (scale * planes.signature_error))
    return header | _as_field(spread, _SPREAD) | signed(min(max(steps + 0.5, 0), (1 << _EXCESS_BITS) - 1))


@allocating
def encode(planes: Planes, points: Projected, signatures: Array, rest: Array, first: int, code: Array) -> None:
    """Write the points' `signatures` (count + 1, 8), and their other planes to `rest` from row `first` on.

    `code` is scratch space. Each step is taken for a few points in turn, so that none waits for the one before it.
    """
    width, fitted, headers = planes.length - SIGNATURE_PLANES, np.empty(_TILE), np.empty(_TILE, np.int64)
    squares, along, errors = np.empty((3, _TILE), np.float32)
    for start in range(0, len(points.tails), _TILE):
        count = min(_TILE, len(points.tails) - start)
        for i in range(count):
            squares[i], fitted[i] = _fit(planes, points.coordinates[start + i], points.tails[start + i])
        for i in range(count):
            headers[i] = _header(squares[i], fitted[i])
        for i in range(count):
            along[i], errors[i] = _encode(planes, points.coordinates[start + i], gain_of(headers[i]), code)
            # A store may run over into the next row, which is not in use yet.
            store(signatures, (start + i) * SIGNATURE_WORDS, load(code, 0))
            for j in range(0, width, LANES):
                store(rest, (first + start + i) * width + j, load(code, SIGNATURE_WORDS + j))
        for i in range(count):
            signatures[start + i, 0] = _finished(planes, headers[i], squares[i], along[i], errors[i])


@inlined
def rest_start(codes: Codes, place: int) -> int:
    """Where the planes that follow the signature of a place begin."""
    return number_at(codes.rows, codes.row_bytes, place) * codes.width


@inlined
def ask_for_rest(codes: Codes, place: int, length: int) -> None:
    """Start loading those of the first `length` planes of a place that follow its signature."""
    start, width = rest_start(codes, place), length - SIGNATURE_PLANES
    for j in range(0, width + LANES - 1, LANES):
        prefetch(codes.rest, start + min(j, width - 1))


@inlined
def ask_for(codes: Codes, place: int, length: int) -> None:
    """Start loading the first `length` planes of the code at a place."""
    ask_for_block(codes.signatures, place)
    ask_for_rest(codes, place, length)
