"""Compiled loops that find a list of JSON numbers in a text, and parse it."""

import numpy as np

from ..sketch_core.native.jit import Array, allocating, inlined, signed
from ..sketch_core.native.simd import bytes_reaching, eight_bytes, load, lowest_bit, words

POWERS = np.array([float(10**n) for n in range(61)])
_SPACE, _TAB, _NEWLINE, _RETURN, _OPEN, _CLOSE, _COMMA, _MINUS, _PLUS, _POINT, _ZERO, _E = b" \t\n\r[],-+.0e"
FAILED = -1
#: Numbers are parsed in runs of up to this many. A run's scratch space has five rows: each number's length, sign and
#: first two bytes; three rows of eight more bytes; and the positions of the commas.
_RUN = 128
_COMMAS = 4 * _RUN
# A double has this many bits that a float32 has not. These loops get the last few of them wrong.
_EXTRA_BITS, _DOUBTFUL = 29, 16
_LEAST_NORMAL = 2.0**-126
_EXACT_POWERS = 22


@inlined
def _byte(text: Array, at: int) -> int:
    return signed(text[np.uint64(at)]) if at < len(text) else 0


@inlined
def _skip_spaces(text: Array, at: int) -> int:
    while _byte(text, at) <= _SPACE and _byte(text, at) in (_SPACE, _TAB, _NEWLINE, _RETURN):
        at += 1
    return at


@inlined
def _not_digits(eight: int) -> int:
    """Not zero if any of these bytes is above 9."""
    return (eight | (eight + 0x0606060606060606)) & -0x0F0F0F0F0F0F0F10


@inlined
def _join_digits(eight: int) -> int:
    """The number whose decimal digits are these bytes, the first lowest."""
    eight = (eight * 10 + (eight >> 8)) & 0x00FF00FF00FF00FF
    eight = (eight * 100 + (eight >> 16)) & 0x0000FFFF0000FFFF
    return (eight * 10_000 + (eight >> 32)) & 0xFFFFFFFF


@inlined
def _digits(text: Array, at: int, mantissa: int) -> tuple[int, int, int]:
    """Append digits while they fit. Returns where they end, the mantissa, and how many it took."""
    taken = 0
    while at + 8 <= len(text) and mantissa < 10**10:
        eight = eight_bytes(text, at) - 0x3030303030303030
        if _not_digits(eight):
            break
        mantissa, at, taken = mantissa * 10**8 + _join_digits(eight), at + 8, taken + 8
    while 0 <= _byte(text, at) - _ZERO <= 9:
        if mantissa < 10**17:
            mantissa, taken = 10 * mantissa + _byte(text, at) - _ZERO, taken + 1
        at += 1
    return at, mantissa, taken


@inlined
def _near_midpoint(value: float) -> bool:
    """Whether `value` is so nearly midway between two float32s that an exact parser might round it the other way."""
    bits = signed(np.float64(value).view(np.int64))
    return (bits - (1 << _EXTRA_BITS - 1) + _DOUBTFUL) & ((1 << _EXTRA_BITS) - 1) < 2 * _DOUBTFUL


@inlined
def _number(text: Array, at: int, powers: Array) -> tuple[int, float]:
    """Where a JSON number ends, and its value. It fails if it cannot be sure of the nearest float32."""
    negative = _byte(text, at) == _MINUS
    start = first_digit = at + negative
    at, mantissa, taken = (start + 1, 0, 1) if _byte(text, start) == _ZERO else _digits(text, start, 0)
    exponent, valid = at - start - taken, at > start
    if _byte(text, at) == _POINT:
        start = at + 1
        at, mantissa, taken = _digits(text, start, mantissa)
        exponent, valid = exponent - taken, valid and at > start
    if _byte(text, at) | 0x20 == _E:
        sign = _byte(text, at + 1)
        start = at + 1 + (sign in (_MINUS, _PLUS))
        at, written, _ = _digits(text, start, 0)
        exponent, valid = exponent + (-written if sign == _MINUS else written), valid and at > start
    if not valid or abs(exponent) >= len(powers):
        return FAILED, 0.0
    value = mantissa * powers[exponent] if exponent >= 0 else mantissa / powers[-exponent]
    # With two exact operands the double is the nearest one, just as an exact parser finds it.
    exact = mantissa < 2**53 and abs(exponent) <= _EXACT_POWERS
    if not exact and (_near_midpoint(value) or 0 < value < _LEAST_NORMAL):
        return FAILED, 0.0
    # The whole number -0 is plain zero.
    return at, value * (1 - 2 * (negative and (mantissa != 0 or at > first_digit + 1)))


@inlined
def _cut_run(text: Array, at: int, run: Array, most: int) -> int:
    """Split the text after the comma at `at` into up to `most` pieces, each ending at a comma. Returns how many it
    put in `run`.
    """
    count, run[_COMMAS] = 0, at
    for block in range(at + 1, len(text) - 96, 64):
        commas = bytes_reaching(words(0), load(text, block) ^ words(0x2C2C2C2C))
        while commas and count < most:
            start = at + 1 + (text[np.uint64(at + 1)] == _SPACE)
            negative = signed(text[np.uint64(start)] == _MINUS)
            start, at, commas = start + negative, block + lowest_bit(commas), commas & (commas - 1)
            run[np.uint64(count)] = (at - start - 2) << 17 | negative << 16 | eight_bytes(text, start) & 0xFFFF
            for part in range(3):
                run[np.uint64((part + 1) * _RUN + count)] = eight_bytes(text, start + 2 + 8 * part)
            count += 1
            run[np.uint64(_COMMAS + count)] = at
        if count == most or at < block:
            break
    return count


@inlined
def _padded(eight: int, count: int) -> tuple[int, int]:
    """Up to eight of `count` digits followed by zeros, and bits that are set if any is no digit."""
    half = 4 * min(max(count, 0), 8)
    digits = (eight ^ 0x3030303030303030) & ~(-1 << half << half)
    return _join_digits(digits), _not_digits(digits)


@inlined
def _read_run(run: Array, numbers: Array) -> int:
    """Parse the pieces that have one digit, a point and up to 24 more digits. The loop compiles to vector instructions.

    Any other piece gives NaN. Returns how many did.
    """
    others = 0
    for i in range(len(numbers)):
        whole, negative, count = run[i] & 0xFFFF ^ (_POINT << 8 | _ZERO), run[i] >> 16 & 1, run[i] >> 17
        first, odd_first = _padded(run[_RUN + i], count)
        second, odd_second = _padded(run[2 * _RUN + i], count - 8)
        third, odd_third = _padded(run[3 * _RUN + i], count - 16)
        other = (odd_first | odd_second | odd_third != 0) | (whole > 9) | (count < 1) | (count > 24)
        value = ((whole * 10**8 + first) * 10**8 + second + third * 1e-8) / (1e16 - 2e16 * negative)
        other |= _near_midpoint(value)
        numbers[i], others = np.nan if other else value, others + other
    return others


@inlined
def _short_numbers(text: Array, at: int, powers: Array, run: Array, numbers: Array) -> tuple[int, int]:
    """Parse the numbers after the comma at `at`, as long as each ends in a comma. Returns the last comma and their
    count.
    """
    count = _cut_run(text, at, run, min(len(numbers), _RUN))
    if _read_run(run, numbers[:count]):
        for i in range(count):
            if np.isnan(numbers[i]):
                end, numbers[i] = _number(text, _skip_spaces(text, run[_COMMAS + i] + 1), powers)
                if end != run[_COMMAS + i + 1]:
                    return run[_COMMAS + i], i
    return run[_COMMAS + count], count


@inlined
def _find_list(text: Array, powers: Array, run: Array, numbers: Array) -> tuple[int, int]:
    """Fill `numbers` from the first list of exactly that length. Returns the span between its brackets."""
    for opening in range(len(text)):
        at, count = opening, 0
        while count < len(numbers) and _byte(text, at) == (_COMMA if count else _OPEN):
            start = _skip_spaces(text, at + 1)
            end, numbers[count] = _number(text, start, powers)
            if end == FAILED:
                at = end
                break
            at, count = _skip_spaces(text, end), count + 1
            # Where one number looks like an embedding's, those after it will too.
            if end - start > 3 and abs(numbers[count - 1]) < 10 and _byte(text, end) == _COMMA:
                at, more = _short_numbers(text, at, powers, run, numbers[count:-1])
                count += more
        if count == len(numbers) and _byte(text, at) == _CLOSE:
            return opening + 1, at
    return FAILED, FAILED


@allocating
def find_lists(text: Array, ends: Array, powers: Array, vectors: Array, spans: Array) -> None:
    """Parse one list from each text `text[ends[i] : ends[i + 1]]` into `vectors` (texts, dim).

    `spans` (texts, 2) gets where the list's numbers stood, or `FAILED`. `powers` holds the powers of ten.
    """
    run = np.empty(5 * _RUN + 1, np.int64)
    for i in range(len(vectors)):
        spans[i, 0], spans[i, 1] = _find_list(text[ends[i] : ends[i + 1]], powers, run, vectors[i])
