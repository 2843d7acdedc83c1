"""A shorter spelling for the commonest kinds of id, which starts with a byte that no UTF-8 text starts with.

    0x80 to 0xBF   a whole number of up to 18 digits: six bits of it here, and the rest in the bytes that follow
    0xF8           an even count of hexadecimal digits in lower case, two to a byte
    0xF9           a UUID in lower case, without its dashes

Any other id stays as it is. Each id has one spelling, so two are equal exactly if their spellings are.
"""

import numpy as np

from ..common.ids import MAX_ID_BYTES, Ids
from ..native.jit import Array, compiled, frozen, inlined, signed

_NUMBER, _HEXADECIMAL, _UUID = 0x80, 0xF8, 0xF9
_MOST_DIGITS, _UUID_LENGTH = 18, 36
#: A bit for each position of a UUID that has a dash.
_DASHES = sum(1 << position for position in (8, 13, 18, 23))
_ZERO, _DASH = ord("0"), ord("-")
_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
_VALUES = np.full(256, 16, np.uint8)
_VALUES[_DIGITS] = np.arange(16)
# No id is more than this many times as long as its spelling.
_GROWTH = 3


@inlined
def _as_number(text: Array, start: int, end: int, out: Array, at: int) -> int:
    """Spell an id at `out[at]`, and return the spelling's length, or 0 if the id is not of this kind."""
    if end - start > _MOST_DIGITS or (text[start] == _ZERO and end - start > 1):
        return 0
    number = 0
    for i in range(start, end):
        digit = signed(_VALUES[text[np.uint64(i)]])
        if digit > 9:
            return 0
        number = 10 * number + digit
    out[at], number, length = _NUMBER | number & 63, number >> 6, 1
    while number:
        out[np.uint64(at + length)], number, length = number, number >> 8, length + 1
    return length


@inlined
def _as_nibbles(text: Array, start: int, end: int, out: Array, at: int) -> int:
    """As `_as_number`, for the other two kinds."""
    if (end - start) % 2:
        return 0
    dashes = _DASHES if end - start == _UUID_LENGTH and text[start + 8] == _DASH else 0
    out[at], length, i = _UUID if dashes else _HEXADECIMAL, 1, start
    while i < end:
        if dashes and dashes >> (i - start) & 1:
            if text[np.uint64(i)] != _DASH:
                return 0
            i += 1
        high, low = _VALUES[text[np.uint64(i)]], _VALUES[text[np.uint64(i + 1)]]
        if high | low > 15:
            return 0
        out[np.uint64(at + length)], length, i = high << 4 | low, length + 1, i + 2
    return length


@inlined
def _copy(text: Array, start: int, end: int, out: Array, at: int) -> int:
    for i in range(end - start):
        out[np.uint64(at + i)] = text[np.uint64(start + i)]
    return end - start


@compiled
def _shorten(text: Array, starts: Array, out: Array, ends: Array) -> None:
    at = ends[0] = 0
    for i in range(len(starts) - 1):
        start, end = starts[i], starts[i + 1]
        at += (
            _as_number(text, start, end, out, at)
            or _as_nibbles(text, start, end, out, at)
            or _copy(text, start, end, out, at)
        )
        ends[i + 1] = at


def shortened(ids: Ids) -> Ids:
    """The spellings of some ids. None is longer than its id."""
    text, starts = np.empty(ids.starts[-1] - ids.starts[0], np.uint8), np.empty(len(ids) + 1, np.int64)
    _shorten(frozen(ids.text), ids.starts, text, starts)
    return Ids(frozen(text[: starts[-1]]), starts)


@inlined
def is_number(spelling: Array) -> bool:
    """Whether an id is spelt as a number, whose later bytes count for more."""
    return bool(spelling[0] >> 6 == _NUMBER >> 6)


@inlined
def _from_number(text: Array, start: int, end: int, out: Array, at: int) -> int:
    number = np.uint64(0)
    for i in range(end - 1, start, -1):
        number = number << np.uint64(8) | np.uint64(text[np.uint64(i)])
    number, length, ten = number << np.uint64(6) | np.uint64(text[start] & 63), 1, np.uint64(10)
    rest = number
    while rest >= ten:
        rest, length = rest // ten, length + 1
    for i in range(at + length - 1, at - 1, -1):
        out[np.uint64(i)], number = np.uint64(_ZERO) + number % ten, number // ten
    return length


@inlined
def _from_nibbles(text: Array, start: int, end: int, out: Array, at: int) -> int:
    dashes, length = _DASHES if text[start] == _UUID else 0, 0
    for i in range(start + 1, end):
        if dashes >> min(length, _UUID_LENGTH) & 1:
            out[np.uint64(at + length)], length = _DASH, length + 1
        both = text[np.uint64(i)]
        out[np.uint64(at + length)], out[np.uint64(at + length + 1)] = _DIGITS[both >> 4], _DIGITS[both & 15]
        length += 2
    return length


@compiled
def _spell_out(text: Array, short: Array, spacing: int, out: Array, lengths: Array) -> int:
    start = at = 0
    for i in range(len(short)):
        first, end = text[start], start + short[i]
        if is_number(text[start:]):
            lengths[i] = _from_number(text, start, end, out, at)
        elif first >= _HEXADECIMAL:
            lengths[i] = _from_nibbles(text, start, end, out, at)
        else:
            lengths[i] = _copy(text, start, end, out, at)
        start, at = end, at + lengths[i] + spacing
    return at


def spelt_out(text: Array, short: Array, spacing: int = 0) -> tuple[Array, Array]:
    """The text and the lengths of the ids whose spellings lie end to end in `text`, with the lengths `short`. Each id
    is followed by `spacing` zeros.
    """
    out, lengths = np.zeros(_GROWTH * len(text) + spacing * len(short), np.uint8), np.empty(len(short), np.int64)
    return out[: _spell_out(frozen(text), short, spacing, out, lengths)], lengths


def checked_ids(text: Array, short: Array) -> Ids:
    """The ids of spellings that were stored. Raises `ValueError` unless each stands for an id."""
    whole, lengths = spelt_out(text, short)
    if lengths.max(initial=0) > MAX_ID_BYTES:
        raise ValueError("an id is too long")
    return Ids.from_lengths(whole.tobytes(), lengths).checked()
